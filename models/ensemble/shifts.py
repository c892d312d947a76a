"""Notice when a meter's whole load jumps to a new level, as it does when load is moved between feeders.

A jump far beyond the usual next-hour error opens a case, and freezes the forecast made just before it. If the loads
then keep a steady ratio to that forecast, well beyond the usual day-ahead error, the ratio is taken as a shift: the
timeline shows the past at the new level, so every model carries on with what it knows. The ratio is measured again as
the case goes on, and the shift is withdrawn if the load comes back.
"""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Singles, State, Stored, new_state
from models.jit.kernel import kernel, vector_kernel
from models.leads import DAY_AHEAD, NEXT_HOUR
from models.spec import FORECAST
from models.timeline import HORIZON, HOURS_PER_DAY, HOURS_PER_WEEK, Timeline

# The least change that counts, as a log ratio, and the least in usual errors.
LEAST_SHIFT = 0.15
JUMP_ERRORS = 6.0
SHIFT_ERRORS = 4.0
# Ratios may scatter around their mean by this share of it.
STEADINESS = 0.3
# This share of a case's hours must have a sound load. A few loads amid faults, as in a storm, show no lasting level.
LEAST_READ = 0.5
# Hours into a case at which the ratio is measured. The last closes it.
MEASURED_AT = (6, 12, 24, HORIZON)
# The load is back once this many hours in a row are nearer the old level than the new.
RETURN_HOURS = 3
# Readings that screening held back may have been accepted since, so a jump can lie this far before its case.
HELD_HOURS = 6
# A load that has made this many large jumps of nearly this size in recent weeks is switching, and has no new level.
SWITCHES, LARGE_JUMP, SWITCH_SHARE = 3, 0.4, 0.7

LAYOUT = np.dtype(
    [
        # The latest forecast, or during a case the frozen one.
        ("reference", "f4", (HORIZON,)),
        ("start", "i8"),
        ("hours", "i4"),
        ("readings", "i4"),
        ("hours_back", "i4"),
        ("threshold", "f4"),
        ("ratio_sum", "f8"),
        ("square_sum", "f8"),
        # The same against the loads of the day and the week before: the load must have moved, not just the forecast.
        ("moved_sums", "f8", (2,)),
        # The log ratio that the timeline has been given for this case.
        ("applied", "f8"),
    ],
    align=True,
)


class Shift(NamedTuple):
    """From `hour` on the load is `factor` times what it was; 1 withdraws a shift. `before` is the factor until now."""

    hour: int
    factor: float
    before: float


@kernel
def _log_ratio(load: float, other: float) -> float:
    return math.log(load / other) if load > 0 and other > 0 else 0.0


@vector_kernel
def _mean_reference(state: State) -> float:
    total = 0.0
    for k in range(HORIZON):
        total += abs(state.reference[k])
    return total / HORIZON


@kernel
def _is_switching(ring: Singles, hour: int, jump: float) -> bool:
    switches = 0
    for earlier in range(hour - len(ring) + 2, hour - HELD_HOURS):
        step = _log_ratio(ring[earlier % len(ring)], ring[(earlier - 1) % len(ring)])
        switches += abs(step) > SWITCH_SHARE * jump
    return switches >= SWITCHES


@kernel
def _open_case(state: State, ring: Singles, hour: int, errors: Singles) -> bool:
    level, load = _mean_reference(state), ring[hour % len(ring)]
    jump = abs(_log_ratio(load, state.reference[0]))
    if not jump > max(LEAST_SHIFT / 2, JUMP_ERRORS * errors[NEXT_HOUR] / level):
        return False
    if jump > LARGE_JUMP and _is_switching(ring, hour, jump):
        return False
    state.start = hour
    while hour - state.start < HELD_HOURS and abs(math.log(ring[(state.start - 1) % len(ring)] / load)) < jump / 3:
        state.start -= 1
    if hour - state.start == HELD_HOURS:
        state.start = hour
    state.readings = state.hours_back = 0
    state.ratio_sum = state.square_sum = state.applied = 0.0
    state.moved_sums[:] = 0.0
    state.threshold = max(LEAST_SHIFT, SHIFT_ERRORS * errors[DAY_AHEAD] / level)
    return True


@kernel
def _follow_case(state: State, ring: Singles, hour: int) -> None:
    load = ring[hour % len(ring)]
    if math.isfinite(load):
        ratio = _log_ratio(load, state.reference[state.hours])
        is_back = abs(ratio) < max(abs(state.applied), state.threshold) / 2
        state.hours_back = state.hours_back + 1 if is_back else 0
        state.readings += 1
        state.ratio_sum += ratio
        state.square_sum += ratio * ratio
        for i, lag in enumerate((HOURS_PER_DAY * ((hour - state.start) // HOURS_PER_DAY + 1), HOURS_PER_WEEK)):
            # Screening may have held back a week of loads before it believed them.
            earlier = hour - lag if math.isfinite(ring[(hour - lag) % len(ring)]) else hour - lag - HOURS_PER_WEEK
            state.moved_sums[i] += _log_ratio(load, ring[earlier % len(ring)])
    state.hours += 1
    if state.hours_back >= RETURN_HOURS:
        state.applied, state.hours = 0.0, 0
    elif state.hours in MEASURED_AT and state.readings >= MEASURED_AT[0] - 1:
        mean = state.ratio_sum / state.readings
        scatter = math.sqrt(max(state.square_sum / state.readings - mean * mean, 0.0))
        # An early decision takes a larger ratio: a thunderstorm can hold a load down for half a day.
        needed = state.threshold * max(math.sqrt(HOURS_PER_DAY / state.hours), 1.0)
        has_moved = max(state.moved_sums[0] / state.ratio_sum, state.moved_sums[1] / state.ratio_sum) > 0.6
        is_steady = scatter < STEADINESS * abs(mean) and state.readings >= LEAST_READ * state.hours
        state.applied = mean if has_moved and abs(mean) > needed and is_steady else 0.0
    state.hours %= HORIZON


@kernel
def _watch_level(stored: Stored, ring: Singles, hour: int, rows: Floats, errors: Singles) -> float:
    """Judge the load of `hour`. `rows` is the forecast made since, and `errors` the usual ones by lead.

    Returns the log ratio that was applied until now if it has changed, and otherwise NaN.
    """
    state, before = stored[0], np.nan
    if state.hours or _open_case(state, ring, hour, errors):
        applied = state.applied
        _follow_case(state, ring, hour)
        before = applied if applied != state.applied else np.nan
    if state.hours == 0:
        for k in range(HORIZON):
            state.reference[k] = rows[k, FORECAST]
    return before


class ShiftWatch:
    """Watches one meter's loads for a level shift, and follows one case at a time."""

    def __init__(self) -> None:
        self.state = new_state(LAYOUT)

    def advance(self, timeline: Timeline, rows: Floats, typical_errors: Singles) -> Shift | None:
        """Judge the latest load, given the forecast made since. Returns a shift that is new, revised or withdrawn."""
        before = _watch_level(self.state, timeline.recent_loads, timeline.hour - 1, rows, typical_errors)
        if math.isnan(before):
            return None
        return Shift(self.state["start"].item(), math.exp(self.state["applied"].item()), math.exp(before))

    def forget_pending(self) -> None:
        self.state.view(np.uint8)[:] = 0
