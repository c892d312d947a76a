"""Place a reading in time."""

import datetime as dt

from stream_app.config.durations import seconds_of
from stream_app.errors import InvalidInputError
from stream_app.messages.readings import Reading
from stream_app.messages.timestamps import YEARS
from stream_app.meter.clock import SECONDS_PER_HOUR, rfc3339
from stream_app.meter.hourly import snapped
from stream_app.meter.meter import Meter


def begin_of(meter: Meter, reading: Reading, received: float) -> int:
    """The second at which what the reading measures begins. Raises `InvalidInputError` if there is none."""
    stamp = reading.timestamp
    if stamp.year not in YEARS:
        raise InvalidInputError(f"the timestamp is not between {YEARS[0]} and {YEARS[-1]}")
    seconds = stamp.timestamp() if stamp.tzinfo else _on_own_clock(meter, reading)
    if seconds > received + seconds_of(meter.settings.max_ahead):
        raise InvalidInputError(
            f"the timestamp is in the future: the reading was received at {rfc3339(int(received))}; check the "
            "sender's clock and time zone, or raise the setting `max_ahead`"
        )
    if not reading.hourly:
        return _begin(meter, seconds)
    if meter.clock.hour_start(int(seconds)) != seconds:
        raise InvalidInputError(
            f"an hourly reading must be stamped with the start of an hour in {meter.settings.timezone}"
        )
    return int(seconds)


def _begin(meter: Meter, seconds: float) -> int:
    return int(seconds) - meter.sampling.lag if seconds % 900 == 0 else int(snapped(seconds, meter.sampling))


def _on_own_clock(meter: Meter, reading: Reading) -> float:
    """Of a time that autumn repeats, the second is meant once the meter has been through the first."""
    local = reading.timestamp.replace(tzinfo=meter.clock.zone)
    first, second = local.replace(fold=0).timestamp(), local.replace(fold=1).timestamp()
    if second < first:
        wall = dt.datetime.isoformat(reading.timestamp)
        raise InvalidInputError(
            f"{wall} does not exist in {meter.settings.timezone}; check the time zone, or send offsets"
        )
    if first == second:
        return first
    begin = _begin(meter, first)
    before = meter.samples.get(begin, meter.clock)
    if before is None:
        return second if meter.samples.newest - begin > SECONDS_PER_HOUR / 2 else first
    # The same value again is a duplicate, unless the meter has since gone on to the second pass.
    is_next = 0 <= _begin(meter, second) - meter.samples.newest <= meter.sampling.interval < SECONDS_PER_HOUR
    return first if before[0] == reading.load and not is_next else second
