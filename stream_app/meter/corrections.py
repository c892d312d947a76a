"""Readings for hours that are already closed. They correct the history that lags and refits use.

A correction publishes no forecast.
"""

import math
from collections.abc import Iterator

from models.timeline import SOUND
from stream_app.errors import InvalidInputError
from stream_app.messages.outgoing import Alert
from stream_app.meter.alerts import alert
from stream_app.meter.meter import Meter
from stream_app.meter.samples import WHOLE, Hour
from stream_app.meter.screening import VERDICTS


def correct(meter: Meter, hour: Hour) -> Iterator[Alert]:
    """Put a closed hour's load and temperature into the history. A faulty load never replaces a sound one."""
    start, load, history = hour.start, hour.load, meter.history
    if not history.reaches(start):
        raise InvalidInputError("the reading is older than the history that the meter keeps")
    sound_load = history[start].sound_load

    if hour.flag:
        if math.isnan(sound_load):
            history.record_load(start, hour.flagged_load, VERDICTS[hour.flag])
    elif not _is_known(meter, start, load, sound_load):
        if meter.settings.screening and (fault := meter.screen.fault_of_late(load)):
            if math.isnan(sound_load):
                history.record_load(start, load, VERDICTS[fault])
            message = f"A late load of {load:g} is far from any other, and is not used"
            yield alert(meter.id, fault, start, message, about="late")
            return
        history.record_load(start, load, SOUND)
    history.record_inputs(start, {"temperature": hour.temperature})


def _is_known(meter: Meter, start: int, load: float, sound_load: float) -> bool:
    """Whether a late load says nothing new: it is missing, the same again, or one that screening has kept out."""
    return (
        math.isnan(load) or math.isclose(load, sound_load, rel_tol=1e-7) or bool(meter.screen.episode_of(start, load))
    )


def correct_from_samples(meter: Meter, begin: int, until: int) -> Iterator[Alert]:
    """Work out again the closed hours before `until` on which the sample at `begin` has a bearing."""
    samples, sampling, clock = meter.samples, meter.sampling, meter.clock
    if meter.position.closed_until is None:
        return
    first = clock.hour_start(begin - (sampling.hold if sampling.quantity == "register" else 0))
    until = min(until, begin + sampling.hold)
    # Where an hour's other samples are gone, only a whole new set may replace its load.
    strict = sampling._replace(hold=sampling.interval)
    whole = {hour.start for hour in samples.hours(first, until, strict, clock) if hour.covered >= WHOLE}
    for hour in samples.hours(first, until, sampling, clock):
        bucket = samples.buckets.get(hour.start)
        has_all_samples = not bucket.is_stray if bucket else hour.start >= samples.dropped_until
        fills_gap = not math.isnan(hour.load) and math.isnan(meter.history[hour.start].sound_load)
        if has_all_samples or hour.start in whole or fills_gap:
            if bucket:
                bucket.is_stray = False
            yield from correct(meter, hour)
