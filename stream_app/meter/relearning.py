"""Learning again from the history: when a meter does, and how.

The history is the record. Verdicts, level shifts, models, weights and intervals are all derived from it, so they are
made again by taking a new meter through its hours, the same way as the first time.

A meter is *marked* when its past has changed enough to matter, when its start proves wrong, when it does far worse
than the naive forecast, when its first weather forecast comes, or when its location or its inputs are changed. It
relearns before the next hour closes. All of this goes by the order of the readings, never by batches or the wall clock,
so a rebuild does the same.
"""

import math
from collections.abc import Iterator

import numpy as np

from models.ensemble.ensemble import WARMING_HOURS
from models.periods import HORIZON, HOURS_PER_DAY, HOURS_PER_WEEK
from models.timeline import SOUND, Verdict
from stream_app.messages.outgoing import Alert
from stream_app.meter import alerts
from stream_app.meter.history import FLAGGED, RecordedHour
from stream_app.meter.late_weather import take_all_late_weather
from stream_app.meter.meter import Meter
from stream_app.meter.past_weather import PastWeather, Recorded, backdate_first_forecasts, forecast_of
from stream_app.meter.position import Reason
from stream_app.meter.samples import Hour
from stream_app.meter.screening import FAULT_NAMES
from stream_app.meter.verdicts import verdict_on
from stream_app.meter.weather import NO_WEATHER, Weather
from stream_app.meter.wrong_start import wrong_hours

# A corrected load counts as one changed hour for each this many next-hour errors, or this share of the level if that
# is more. A change within one such error counts for nothing.
ERRORS_PER_CHANGE, LEVELS_PER_CHANGE = 4.0, 0.05
# While history keeps coming, a meter that has relearned this many times running rests this long between times.
LONGEST_STREAK, REST_HOURS = 3, 6
# A load that no model can forecast stays that way, so a failing meter tries only this often.
FAILING_REST_HOURS = HOURS_PER_WEEK
# A young meter looks for a wrong start at these ages in hours.
START_CHECKS = frozenset([4, 6, 8, *range(12, 2 * HOURS_PER_WEEK, 12), *range(0, 8 * HOURS_PER_WEEK, HOURS_PER_DAY)])


# When


def note_new_load(meter: Meter, before: RecordedHour, after: RecordedHour) -> None:
    """Count a correction towards relearning."""
    if math.isnan(before.sound_load):
        # Even a load that is screened for now counts, since many of them would show that screening is wrong.
        meter.note_change(float(after.verdict not in (*FLAGGED, Verdict.EXCLUDED, Verdict.SET)))
    elif after.verdict in FLAGGED:
        # What the models have learned from the load is as wrong as it was unusual.
        meter.note_change(max(_weight(meter, abs(before.load) - meter.screen.record_load), 1.0))
    else:
        change = _weight(meter, abs(after.load - before.load))
        meter.note_change(change if after.verdict is SOUND else 1.0)


def _weight(meter: Meter, difference: float) -> float:
    unit = max(ERRORS_PER_CHANGE * meter.screen.error, LEVELS_PER_CHANGE * meter.screen.level)
    if difference <= unit / ERRORS_PER_CHANGE:
        return 0.0
    return difference / unit if unit else 1.0


def review(meter: Meter) -> None:
    """After an hour has been learned: mark the meter if it is failing, or if its start looks other than it did."""
    state, timeline = meter.relearning, meter.timeline
    age, end = timeline.hour - timeline.first_hour, meter.position.closed_until
    is_checked = age in START_CHECKS and age <= timeline.capacity
    if is_checked and end and _first_trusted(meter, meter.history.hours(end)) != state.trusted_from:
        state.reason = "wrong-start"
    if meter.accuracy.is_failing and not state.reason and timeline.hour - state.done_at >= FAILING_REST_HOURS:
        state.reason = "failing"


def note_first_forecast(meter: Meter, weather: Weather, start: int) -> None:
    """Mark a meter that is about to get its first temperature forecast, having learned for weeks without any.

    Its blend has learned to rely on the models that need none. Relearning lets it weigh the others at once. The
    `light` model learns from observed temperatures anyway.
    """
    if meter.weather_watch.forecast_from or meter.relearning.reason or meter.settings.profile == "light":
        return
    # Release 0.1 kept no stagger, and no note of the forecasts that a meter had had.
    has_learned_without = meter.timeline.input("temperature").observations >= WARMING_HOURS
    if has_learned_without and meter.ensemble.schedule.stagger is not None and len(meter.ensemble.models) > 1:
        is_first = forecast_of(weather, "temperature", start, meter.clock.hour_end(start)) is not None
        meter.relearning.reason = "first-forecast" if is_first else None


def is_due(meter: Meter, *, is_history: bool) -> bool:
    """Whether a marked meter is to relearn before its next hour. While history comes in, more changes may follow."""
    state = meter.relearning
    if state.reason != "changed-history" or not meter.may_relearn:
        return state.reason is not None and meter.may_relearn
    hour = meter.timeline.hour
    is_resting = state.streak >= LONGEST_STREAK and hour - state.done_at < REST_HOURS and state.changed_at == hour
    return not is_history and not is_resting


def _first_trusted(meter: Meter, recorded: Recorded) -> int:
    """The start of the first hour after a wrong start, or 0 if there is none."""
    if not meter.settings.screening:
        return 0
    usable = [(start, meter.baseline_of(hour.load, start)) for start, hour in recorded if _has_load(meter, start, hour)]
    usable = [each for each in usable if not meter.is_declared(each[0])] if meter.calendar.declared else usable
    count = wrong_hours(np.array([load for _, load in usable])) if usable else 0
    return usable[count][0] if count else 0


def _has_load(meter: Meter, start: int, hour: RecordedHour) -> bool:
    is_excluded = meter.relearning.exclusions and meter.relearning.excludes(start, meter.clock)
    return not (math.isnan(meter.baseline_of(hour.load, start)) or hour.verdict in FLAGGED or is_excluded)


# How


def relearn(meter: Meter, weather: Weather, reason: Reason, issued_at: int) -> Iterator[list[Alert]]:
    """Screen the history again and learn from it afresh. That takes seconds, so this yields after each hour.

    The history first takes the weather that had been issued for its gaps by `issued_at`. All that this yields is empty,
    but for the alert at the end. The meter's models change only then.
    """
    end, state = meter.position.closed_until, meter.relearning
    if end is None:
        return
    meter.is_relearning = True
    yield []
    for _ in take_all_late_weather(
        meter, weather, issued_at, however_old=reason in ("command", "exclusion", "adjustment")
    ):
        yield []
    recorded, new = meter.history.hours(end), Meter(meter.id, meter.settings)
    trusted_from = _first_trusted(meter, recorded)
    new.relearning.exclusions, new.relearning.trusted_from, new.is_relearning = state.exclusions, trusted_from, True
    new.set_adjustments(meter.adjustments)
    new.ensemble.drivers.know_feeds_of(meter.ensemble.drivers)
    backdate_first_forecasts(meter, weather, issued_at)
    past = PastWeather(meter, recorded, weather)
    yield from _replay(new, recorded, past if past.first_issues else NO_WEATHER)

    meter.take_learning_of(new)
    if meter.new_loads is not None:
        _note_new_verdicts(meter, recorded)
    meter.accuracy.day_ahead_from = meter.timeline.hour + HORIZON
    state.streak = state.streak + 1 if meter.timeline.hour - state.done_at <= REST_HOURS else 1
    state.change, state.reason, state.done_at, state.trusted_from = 0.0, None, meter.timeline.hour, trusted_from
    meter.is_relearning = False
    hours = sum(start >= trusted_from and _has_load(meter, start, hour) for start, hour in recorded)
    yield [alerts.relearned(meter, reason, hours)]


def _note_new_verdicts(meter: Meter, before: Recorded) -> None:
    after = dict(meter.history.hours(meter.position.closed_until or 0))
    for start, hour in before:
        load = after.get(start, hour).true_load
        if math.isnan(load) != math.isnan(hour.true_load):
            meter.note_load(start, load)


def _replay(new: Meter, recorded: Recorded, weather: Weather) -> Iterator[list[Alert]]:
    """Take a new meter through the hours. It starts at the first load that it may learn from, or else at the last."""
    trusted_from, last = new.relearning.trusted_from, len(recorded) - 1
    usable = (n for n, (start, hour) in enumerate(recorded) if start >= trusted_from and _has_load(new, start, hour))
    first = next(usable, last)
    for number, (start, hour) in enumerate(recorded[first:], first):
        if number == first and not _has_load(new, start, hour):
            new.start_at(start)
        if not hour.is_empty or hour.inputs or number == last:
            _learn_again(new, start, hour, weather)
            yield []
    for start, hour in recorded[:first]:
        _keep_unlearned(new, start, hour)


def _learn_again(meter: Meter, start: int, recorded: RecordedHour, weather: Weather) -> None:
    temperature = recorded.inputs.get("temperature", math.nan)
    if recorded.verdict in FLAGGED:
        verdict = recorded.verdict
        alerts.note_fault(meter, FAULT_NAMES[verdict], start, recorded.load)
    else:
        verdict, _ = verdict_on(meter, Hour(start, recorded.load, temperature, covered=0.0), weather)
    others = {
        name: value for name, value in recorded.inputs.items() if name != "temperature" and name in meter.spec.inputs
    }
    meter.close_hour(start, recorded.load, temperature, weather, verdict, others)


def _keep_unlearned(meter: Meter, start: int, recorded: RecordedHour) -> None:
    """Keep an hour from before the first that was learned."""
    if meter.history.reaches(start):
        meter.history.record_inputs(start, recorded.inputs)
        if recorded.verdict in FLAGGED:
            meter.history.record_load(start, recorded.load, recorded.verdict)
        elif not math.isnan(recorded.load):
            verdict = Verdict.SET if math.isnan(meter.baseline_of(recorded.load, start)) else Verdict.WRONG_START
            is_excluded = meter.relearning.excludes(start, meter.clock)
            meter.history.record_load(start, recorded.load, Verdict.EXCLUDED if is_excluded else verdict)
