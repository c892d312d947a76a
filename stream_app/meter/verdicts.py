"""The verdict on an hour as it closes: by its sender's flag, by what the user has declared, and by screening."""

import math

import numpy as np

from models.periods import HOURS_PER_DAY, HOURS_PER_WEEK
from models.timeline import SOUND, Verdict
from stream_app.messages.outgoing import Alert
from stream_app.meter import alerts
from stream_app.meter.meter import Meter
from stream_app.meter.samples import Hour
from stream_app.meter.screening import VERDICTS, Expectation, Judgement
from stream_app.meter.weather import Weather

# How far back screening looks for the loads that are usual at a time of day.
USUAL_DAYS = 15
# A declared day is compared with the same day of this many weeks before it.
ORDINARY_WEEKS = 5


def verdict_on(meter: Meter, hour: Hour, weather: Weather) -> tuple[Verdict, list[Alert]]:
    """The verdict and its alerts. That needs the hour's own forecast, so any gap before it is passed first."""
    findings = meter.pass_gap(hour.start, weather)
    verdict, raised = _without_load(meter, hour) if math.isnan(hour.load) else _with_load(meter, hour.start, hour.load)
    return verdict, raised + alerts.of_findings(meter, hour.start, findings) if findings else raised


def _without_load(meter: Meter, hour: Hour) -> tuple[Verdict, list[Alert]]:
    if hour.flag:
        return VERDICTS[hour.flag], []
    if not hour.covered:
        return SOUND, []
    # If readings after this hour are flagged too, their alert has said enough.
    is_explained = any(each.end > hour.start and each.kind != "incomplete" for each in meter.screen.episodes)
    return Verdict.INCOMPLETE, [] if is_explained else alerts.note_fault(meter, "incomplete", hour.start)


def _with_load(meter: Meter, start: int, load: float) -> tuple[Verdict, list[Alert]]:
    if meter.relearning.exclusions and meter.relearning.excludes(start, meter.clock):
        return Verdict.EXCLUDED, []
    as_read, load = load, meter.baseline_of(load, start)
    if math.isnan(load):
        return Verdict.SET, []
    screen, is_screened = meter.screen, meter.settings.screening
    if meter.calendar.declared and meter.is_declared(start) and not (is_screened and screen.is_far_above_record(load)):
        # The user has said that this day is unlike the others.
        is_shut = meter.shutdowns.learn(meter.calendar, meter.clock.wall_hour(start), load, _ordinary_load(meter))
        if not is_shut:
            screen.believe(load, meter.position.expected)
        return Verdict.SHUTDOWN if is_shut else SOUND, []
    if not is_screened:
        screen.believe(load, meter.position.expected)
        return SOUND, []
    expectation = Expectation(meter.position.expected, meter.position.spread, lambda: _usual_range(meter))
    judgement = screen.judge(start, load, expectation, meter.sampling.is_held)
    return _carry_out(meter, start, as_read, judgement) if judgement.fault or judgement.accepted else (SOUND, [])


def _carry_out(meter: Meter, start: int, load: float, judgement: Judgement) -> tuple[Verdict, list[Alert]]:
    """A judgement may also change the verdicts on earlier hours."""
    history = meter.history
    for earlier in judgement.accepted:
        if history.reaches(earlier) and history[earlier].verdict is Verdict.SPIKE:
            meter.correct_hour(earlier, history[earlier].load, SOUND)
    if not judgement.fault:
        return SOUND, []
    verdict, raised = VERDICTS[judgement.fault], []
    for earlier in judgement.stuck:
        if history.reaches(earlier) and not math.isnan(history[earlier].sound_load):
            meter.correct_hour(earlier, history[earlier].load, verdict)
    for faulty in (*judgement.stuck, start):
        raised += alerts.note_fault(meter, judgement.fault, faulty, load)
    return verdict, raised


def _usual_range(meter: Meter) -> tuple[float, float]:
    loads = meter.timeline.padded_loads(USUAL_DAYS * HOURS_PER_DAY)[::HOURS_PER_DAY]
    return float(np.fmin.reduce(loads)), float(np.fmax.reduce(loads))


def _ordinary_load(meter: Meter) -> float:
    """What the coming hour would be on an ordinary day. The forecast would follow a load that winds down slowly."""
    loads = meter.timeline.padded_loads(ORDINARY_WEEKS * HOURS_PER_WEEK)[::HOURS_PER_WEEK]
    loads = loads[np.isfinite(loads)]
    return float(np.median(loads)) if len(loads) else meter.position.expected
