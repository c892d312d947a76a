"""What a live service would have published for recorded readings, in the order of its issue."""

import itertools
import math
from collections.abc import Iterable, Iterator

from stream_app.config.durations import seconds_of
from stream_app.evaluate.learning import Notice
from stream_app.evaluate.prefetch import Prefetched
from stream_app.messages.readings import Reading
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.meter.forecast import Forecast
from stream_app.meter.intervals import REACH_HOURS
from stream_app.meter.meter import Meter
from stream_app.meter.products import Product
from stream_app.meter.rolling import stale_products
from stream_app.meter.step import take, take_open_hour
from stream_app.meter.weather import NO_WEATHER, Weather

# A forecast comes with the meter that made it, which in a gap is a copy.
Issued = tuple[Meter, Product] | Notice


def issues(meter: Meter, readings: Iterable[Reading], weather: Weather) -> Iterator[Issued]:
    """If each reading came on time, stale forecasts through gaps included."""
    weather = weather if weather is NO_WEATHER else Prefetched(weather)
    for reading in readings:
        moment = reading.timestamp.timestamp()
        if moment != meter.position.closed_until:
            yield from stale_products(meter, int(moment), weather)
        for result in itertools.chain.from_iterable(take(meter, reading, moment + SECONDS_PER_HOUR, weather)):
            yield result if isinstance(result, Notice) else (meter, result)


def late_issues(
    meter: Meter, readings: Iterable[Reading], weather: Weather, since: int, actuals: dict[int, float]
) -> Iterator[Issued]:
    """From `since` on, if each reading came the meter's `delay` after its hour or interval. Fills in `actuals`."""
    delay, clock, seconds = seconds_of(meter.settings.delay), meter.clock, meter.sampling.seconds_per_part

    def before_arrival(measured_until: int) -> Iterator[Issued]:
        nonlocal since
        if (last_issue := clock.interval_start(measured_until + delay - 1, seconds)) >= since:
            yield from stale_products(meter, last_issue, weather, since)
            since = last_issue + 1

    for reading in readings:
        start = int(reading.timestamp.timestamp())
        # Intervals that come later than this have no bearing on a forecast until their hour closes.
        if reading.intervals and delay < REACH_HOURS * SECONDS_PER_HOUR:
            loads = [math.nan if load is None else load for load in reading.intervals]
            for count in range(1, len(loads)):
                yield from before_arrival(start + count * seconds)
                for output in take_open_hour(meter, start, loads[:count], weather):
                    yield from (result for result in output if isinstance(result, Notice))
        yield from before_arrival(clock.hour_end(start))
        for result in itertools.chain.from_iterable(take(meter, reading, start + SECONDS_PER_HOUR, weather)):
            if isinstance(result, Forecast):
                actuals[start] = result.load
            elif isinstance(result, Notice):
                yield result
