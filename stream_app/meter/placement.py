"""Place a reading in time."""

import datetime as dt

from stream_app.config.durations import seconds_of
from stream_app.errors import InvalidInputError
from stream_app.messages.readings import Reading
from stream_app.messages.timestamps import YEARS
from stream_app.meter.clock import SECONDS_PER_HOUR, rfc3339
from stream_app.meter.hourly import QUARTER_HOUR_SECONDS, snapped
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
    if seconds % QUARTER_HOUR_SECONDS == 0:
        # There is no jitter to take out, so NumPy's overhead is spared.
        return int(seconds) - meter.sampling.stamp_offset
    return int(snapped(seconds, meter.sampling))


def _on_own_clock(meter: Meter, reading: Reading) -> float:
    """The instant of a stamp that has no offset.

    Of a time that autumn repeats, the second is meant once the meter has been through the first.
    """
    local = reading.timestamp.replace(tzinfo=meter.clock.zone)
    first, second = local.replace(fold=0).timestamp(), local.replace(fold=1).timestamp()
    if second < first:
        wall = dt.datetime.isoformat(reading.timestamp)
        raise InvalidInputError(
            f"{wall} does not exist in {meter.settings.timezone}; check the time zone, or send offsets"
        )
    if first == second:
        return first
    samples, first_begin = meter.samples, _begin(meter, first)
    at_first = samples.get(first_begin, meter.clock)
    if at_first is None:
        # A sample of the first pass that is a little late, or else one of the second.
        return second if samples.newest - first_begin > SECONDS_PER_HOUR / 2 else first
    # The same value again is a duplicate, unless the second pass of this time is what the meter would send next.
    is_due_next = 0 <= _begin(meter, second) - samples.newest <= meter.sampling.interval < SECONDS_PER_HOUR
    return first if at_first[0] == reading.load and not is_due_next else second
