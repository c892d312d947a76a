"""The step function. The worker, the embedded service, `backtest` and `forecast` all go through it."""

import math
from collections.abc import Iterable, Iterator

import msgspec

from stream_app.messages.outgoing import Alert, MeterMessage
from stream_app.messages.readings import Reading, Refusal
from stream_app.meter.alerts import alerts_of
from stream_app.meter.issues import Forecast, messages_of
from stream_app.meter.meter import Meter
from stream_app.meter.weather import NO_WEATHER, Weather

# The years that the calendar covers, less room for lags and horizons.
EARLIEST, LATEST = 63_072_000, 4_102_444_800


def step(
    meter: Meter, arrivals: Iterable[tuple[Reading, float]], weather: Weather = NO_WEATHER
) -> Iterator[MeterMessage | Refusal]:
    """Advance the meter by readings, each with the time it was received, and yield what is to be published.

    Everything goes by event time, so the result does not depend on how the readings are batched.
    """
    for reading, received in arrivals:
        for result in take(meter, reading, received, weather):
            if isinstance(result, Forecast):
                yield from messages_of(meter.id, result)
            else:
                yield result


def take(meter: Meter, reading: Reading, received: float, weather: Weather) -> Iterator[Forecast | Alert | Refusal]:
    """Advance the meter by one reading."""
    start = int(reading.timestamp.timestamp())
    load = reading.load if (reading.quality or "good").lower() == "good" else math.nan
    temperature = math.nan if reading.temperature is None else reading.temperature
    if not EARLIEST <= start < LATEST:
        yield _refusal(reading, "the timestamp is not between 1972 and 2099")
    elif meter.clock.hour_start(start) != start:
        yield _refusal(reading, f"the timestamp is not the start of an hour in {meter.settings.timezone}")
    elif meter.position.closed_until is not None and start < meter.position.closed_until:
        if not meter.mend_hour(start, load, temperature):
            yield _refusal(reading, "the reading is older than the history that the meter keeps")
    else:
        findings = meter.close_hour(start, load, temperature, weather)
        if not reading.history and meter.position.closed_until is not None:
            yield from alerts_of(meter, start, findings)
            meter.latest = meter.forecast()
            yield meter.latest


def stale_forecasts(meter: Meter, until: int, weather: Weather = NO_WEATHER) -> Iterator[tuple[Meter, Forecast]]:
    """The forecast at the end of each silent hour up to `until`, with the copy of the meter that made it.

    The meter itself is left alone, so it computes the same whether or not its readings were waited for.
    """
    start = meter.position.closed_until
    if start is None or meter.clock.hour_end(start) > until:
        return
    copy = Meter.restore(meter.id, meter.settings, meter.parts())
    while (end := meter.clock.hour_end(start)) <= until:
        copy.close_hour(start, math.nan, math.nan, weather)
        yield copy, copy.forecast()
        start = end


def _refusal(reading: Reading, reason: str) -> Refusal:
    return Refusal(reason, msgspec.json.encode(reading).decode())
