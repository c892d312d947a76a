"""What a meter can be told. Each yields the output of its stages, as `step.take` does."""

import datetime as dt
from collections.abc import Iterator

import numpy as np

from models.inputs import INPUTS
from models.periods import HOURS_PER_DAY, HOURS_PER_WEEK
from stream_app.errors import InvalidInputError
from stream_app.messages.adjustments import Adjustment
from stream_app.meter import relearning
from stream_app.meter.adjustments import MOST_ADJUSTMENTS, Declared
from stream_app.meter.intervals import follow_hour
from stream_app.meter.issuing import issue, issue_again, issue_intervals
from stream_app.meter.late_weather import look_for_late_weather, take_all_late_weather
from stream_app.meter.meter import Meter
from stream_app.meter.position import Reason
from stream_app.meter.step import Output
from stream_app.meter.weather import NO_WEATHER, Weather, known_inputs
from stream_app.meter.weather_watch import LEARNED_HOURS

MOST_EXCLUSIONS = 1000
# After this long with weather forecasts, the models have learned how far to trust them.
FORECAST_LEARNED_HOURS = 4 * HOURS_PER_WEEK


def relearn(meter: Meter, weather: Weather = NO_WEATHER, reason: Reason = "command") -> Iterator[Output]:
    """Learn from the history afresh, and issue the latest forecast again."""
    position = meter.position
    if position.closed_until is None:
        return
    yield from relearning.relearn(meter, weather, reason, position.closed_until)
    position.extended_at = 0
    if meter.subhourly:
        follow_hour(meter)
    if position.stale_published_until > position.closed_until:
        # The latest is one by the clock, which is then due again.
        position.stale_published_until = meter.clock.hour_start(position.stale_published_until - 1)
    else:
        yield issue(meter, weather)
        if position.intervals and position.intervals.closed_until > position.closed_until:
            yield issue_intervals(meter)


def exclude(
    meter: Meter, first: dt.datetime, until: dt.datetime, *, undo: bool = False, weather: Weather = NO_WEATHER
) -> Iterator[Output]:
    """Keep the hours that a period touches from the models, or with `undo` give them back. Raises `InvalidInputError`.

    A time without an offset is on the meter's clock. If the period is past, the meter relearns.
    """
    clock, state, timeline = meter.clock, meter.relearning, meter.timeline
    start, end = (
        int((each if each.tzinfo else each.replace(tzinfo=clock.zone)).timestamp()) for each in (first, until)
    )
    if end <= start:
        raise InvalidInputError("the period must end after it starts")
    start, end = clock.hour_start(start), clock.hour_end(clock.hour_start(end - 1))
    closed_until = meter.position.closed_until or 0
    oldest = clock.start_of(timeline.hour - timeline.length) if closed_until else 0
    state.set_excluded(0, oldest, is_excluded=False)
    if len(state.exclusions) >= MOST_EXCLUSIONS and not undo:
        raise InvalidInputError(f"a meter can have {MOST_EXCLUSIONS:,} excluded periods; join some, or undo them")

    def seconds_excluded() -> int:
        """Of the history."""
        return sum(max(min(stop, closed_until) - max(begin, oldest), 0) for begin, stop in state.exclusions)

    before = seconds_excluded()
    state.set_excluded(start, end, is_excluded=not undo)
    if seconds_excluded() != before:
        yield from relearn(meter, weather, "exclusion")


def adjust(meter: Meter, adjustment: Adjustment, weather: Weather = NO_WEATHER) -> Iterator[Output]:
    """Declare an adjustment, and issue the latest forecasts again. Raises `InvalidInputError`.

    If it reaches into the past, the meter relearns.
    """
    new = check_adjustment(meter, adjustment)
    yield from _change_adjustments(meter, (*_kept_beside(meter, new), new), new, weather)


def check_adjustment(meter: Meter, adjustment: Adjustment) -> Declared:
    """Raise `InvalidInputError` unless the meter can take it."""
    new, oldest = Declared.of(adjustment, meter.clock, meter.latest.issued_at if meter.latest else 0), _oldest(meter)
    if new.end <= max(new.start, oldest):
        cause = "lies before the history that the meter keeps" if new.end > new.start else "is one that the clock skips"
        raise InvalidInputError(f"the period {cause}")
    if len(_kept_beside(meter, new)) >= MOST_ADJUSTMENTS:
        raise InvalidInputError(f"a meter can have {MOST_ADJUSTMENTS:,} adjustments; join some, or take them back")
    return new


def take_back(meter: Meter, id: str, weather: Weather = NO_WEATHER) -> Iterator[Output]:
    """Undo `adjust`, as if the adjustment had never been declared."""
    if not (old := next((each for each in meter.adjustments if each.id == id), None)):
        raise InvalidInputError(f"the meter has no adjustment {id!r}")
    yield from _change_adjustments(meter, tuple(each for each in meter.adjustments if each is not old), old, weather)


def _kept_beside(meter: Meter, new: Declared) -> list[Declared]:
    return [each for each in meter.adjustments if each.id != new.id and each.end > _oldest(meter)]


def _oldest(meter: Meter) -> int:
    """The start of the oldest hour that the history could hold."""
    return meter.clock.start_of(meter.timeline.hour - meter.timeline.capacity) if meter.position.closed_until else 0


def _change_adjustments(
    meter: Meter, adjustments: tuple[Declared, ...], changed: Declared, weather: Weather
) -> Iterator[Output]:
    position, timeline = meter.position, meter.timeline
    meter.set_adjustments(adjustments)
    first_held = meter.clock.start_of(timeline.hour - timeline.length) if position.closed_until else 0
    is_past = changed.start < (position.closed_until or 0) and first_held < changed.end
    if is_past:
        yield from relearn(meter, weather, "adjustment")
    # After relearning, only a forecast by the clock is still to be replaced.
    if not is_past or (meter.latest and meter.latest.issued_at > (position.closed_until or 0)):
        yield issue_again(meter)


def take_weather(meter: Meter, weather: Weather, fetched_by: int) -> Iterator[Output]:
    """Fill the history with what has been fetched. If that matters, or a missing forecast has come, relearn at once."""
    closed_until, timeline, state = meter.position.closed_until, meter.timeline, meter.relearning
    if closed_until is None:
        return
    look_for_late_weather(meter, weather, fetched_by)
    # Taking years of weather is a long job, as relearning is.
    meter.is_relearning = state.reason is not None
    yield []
    before = _hours_known(meter)
    for _ in take_all_late_weather(meter, weather, fetched_by, however_old=True):
        yield []
    meter.note_change(max((hours - before.get(name, 0) for name, hours in _hours_known(meter).items()), default=0))
    if not state.reason and timeline.length < LEARNED_HOURS:
        return

    hour = timeline.hour - 1
    watches = {name: meter.weather_watch.of(name, timeline) for name in INPUTS if name in timeline.inputs}
    lacking = [name for name, watch in watches.items() if not watch.has_forecast(timeline.hour)]
    for name, known in known_inputs(weather, lacking, meter.clock, hour, closed_until).items():
        if known.ahead is not None:
            watches[name].note_forecast(hour, known.ahead)
    has_new_forecast = any(watches[name].has_forecast(timeline.hour) for name in lacking)

    # Models that have learned with no weather forecasts make little use of one. So, as for a meter that has always had
    # them, what was observed stands in for those of the history.
    recent = timeline.hour - min(timeline.length - HOURS_PER_DAY, FORECAST_LEARNED_HOURS)
    has_learned_without = any(watch.forecast_from > recent for watch in watches.values())
    if state.reason or has_new_forecast or has_learned_without:
        for watch in watches.values():
            watch.forecast_from = timeline.hour - timeline.length
            watch.forecast_until = max(watch.forecast_until, hour - 1)
        yield from relearn(meter, weather, state.reason or "changed-history")


def _hours_known(meter: Meter) -> dict[str, int]:
    """For each input, the hours of the history that have it."""
    timeline = meter.timeline
    span = timeline.hour - timeline.length, timeline.hour
    return {name: int(np.isfinite(series.history.between(*span)).sum()) for name, series in timeline.inputs.items()}
