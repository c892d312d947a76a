"""Late readings and corrections mend the history that lags and refits use. They publish no forecast."""

import math
from collections.abc import Iterator

from stream_app.errors import InvalidInputError
from stream_app.messages.outgoing import Alert
from stream_app.meter.alerts import alert
from stream_app.meter.meter import Meter
from stream_app.meter.samples import WHOLE, Hour


def mend(meter: Meter, hour: Hour) -> Iterator[Alert]:
    """Put a closed hour's load into the history, unless it is faulty."""
    start, load, screen = hour.start, hour.load, meter.screen
    if math.isnan(load) or math.isclose(load, meter.load_of(start), rel_tol=1e-7) or screen.episode_of(start, load):
        load = meter.load_of(start)
    elif meter.settings.screening and (fault := screen.fault_of_late(load)):
        yield alert(
            meter.id, fault, start, f"A late load of {load:g} is far from any other, and is not used", about="late"
        )
        return
    if not meter.mend_hour(start, load, hour.temperature):
        raise InvalidInputError("the reading is older than the history that the meter keeps")


def mend_from_samples(meter: Meter, begin: int, until: int) -> Iterator[Alert]:
    """Work out again the closed hours before `until` on which the sample at `begin` has a bearing."""
    samples, sampling, clock = meter.samples, meter.sampling, meter.clock
    first = clock.hour_start(begin - (sampling.reach if sampling.quantity == "register" else 0))
    until = min(until, begin + sampling.reach)
    if meter.position.closed_until is None:
        return
    # Where an hour's other samples are gone, only a whole new set may replace its load.
    strict = sampling._replace(reach=sampling.interval)
    whole = {hour.start for hour in samples.hours(first, until, strict, clock) if hour.covered >= WHOLE}
    for hour in samples.hours(first, until, sampling, clock):
        bucket = samples.buckets.get(hour.start)
        is_intact = not bucket.is_stray if bucket else hour.start >= samples.dropped_until
        if is_intact or hour.start in whole or (math.isnan(meter.load_of(hour.start)) and not math.isnan(hour.load)):
            if bucket:
                bucket.is_stray = False
            yield from mend(meter, hour)
