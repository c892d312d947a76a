"""As an hour closes, the sub-hourly model takes over the hourly forecast, and the verdicts on past hours."""

import math

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, State, Stored
from models.days import day_type
from models.jit.kernel import borrowing, kernel
from models.periods import HOURS_PER_DAY, HOURS_PER_WEEK
from models.spec import FORECAST
from models.subhourly.curve import SIDE, learn_shape
from models.subhourly.errors import STARTING_SHARE
from models.subhourly.state import HELD, KEPT_HOURS, PAST_HOURS, READ, UNREAD
from models.timeline import Holidays, Verdict

# An hour's `earlier` forecast is the one from this many hours before it.
EARLIER_HOURS = 20
# From p05 to p95 of Laplace's distribution, in mean absolute errors.
BAND_ERRORS = 4.6
# A week's size that is this many times, or this part of, the usual one is a change of unit or another load altogether.
OTHER_SIZE = 4.0
# An hour's load differs from its intervals' mean if by more than this share of their size.
ROUNDING = 1e-5
# A faulty interval in an hour that passed as sound spoils this many hourly forecasts.
SPOILED_HOURS = 2
# A change is abrupt if one step makes this share of it.
ABRUPT = 0.75
SPIKE, INCOMPLETE, SHUTDOWN = int(Verdict.SPIKE), int(Verdict.INCOMPLETE), int(Verdict.SHUTDOWN)


@borrowing
@kernel
def note_week(stored: Stored, hour: int, loads: Floats) -> bool:
    """Take the measures of the week before `hour`. Returns whether what was learned is of another size."""
    core, count, total, size, smallest, largest = stored[0], 0, 0.0, 0.0, np.inf, 0.0
    for load in loads:
        if math.isfinite(load):
            count, total, size = count + 1, total + load, size + abs(load)
            smallest, largest = min(smallest, abs(load)), max(largest, abs(load))
    if not count:
        return False
    week, spread = core.week, 0.0
    week.mean, week.size, week.smallest, week.largest = total / count, size / count, smallest, largest
    for load in loads:
        if math.isfinite(load):
            spread += abs(load - week.mean)
    week.spread = spread / count
    is_other = not core.size / OTHER_SIZE <= week.size <= core.size * OTHER_SIZE
    core.size = week.size if is_other else core.size + (hour != core.hour) * (week.size - core.size) / HOURS_PER_WEEK
    return is_other


@borrowing
@kernel
def _is_gradual(slots: Stored, hour: int) -> bool:
    """Whether an hour and the interval before it were all read, and no one step makes up most of their change."""
    per_hour, largest = len(slots) // HOURS_PER_DAY, 0.0
    first = last = slots[(hour * per_hour - 1) % len(slots)]
    for position in range(hour * per_hour, (hour + 1) * per_hour):
        before, last = last, slots[position % len(slots)]
        if before.status != READ or last.status != READ:
            return False
        largest = max(largest, abs(last.load - before.load))
    return bool(largest < ABRUPT * abs(last.load - first.load))


@borrowing
@kernel
def _reconcile(core: State, slots: Stored, hour: int, loads: Floats, verdicts: NDArray[np.uint8]) -> None:
    """Have the kept intervals agree with the hours before `hour`, whose loads and verdicts end there."""
    per_hour = len(slots) // HOURS_PER_DAY
    first = max(hour - PAST_HOURS, core.moved_at, (core.position - 1) // per_hour + 1 - HOURS_PER_DAY)
    for past in range(first, min(hour, core.position // per_hour)):
        own, load, verdict = (
            slots[past % HOURS_PER_DAY * per_hour :][:per_hour],
            loads[past - hour],
            verdicts[past - hour],
        )
        count, total, size = 0, 0.0, 0.0
        for slot in own:
            if slot.status == READ:
                count, total, size = count + 1, total + slot.load, size + abs(slot.load)
        # A spike that goes on, or was reached by degrees, is likelier a load that hourly screening has yet to accept.
        is_load = verdict == SPIKE and (verdicts[past - hour - 1] == SPIKE or _is_gradual(slots, past))
        is_faulty = verdict not in (0, INCOMPLETE, SHUTDOWN) and not is_load
        # An hour that lacks intervals cannot be compared closely.
        is_other = 0 < count < per_hour and max(abs(load) * count / size, size / count / core.week.largest) > OTHER_SIZE
        if is_faulty or (is_other and math.isfinite(load)):
            for slot in own:
                slot.status = UNREAD if slot.status == READ else slot.status
        elif count == per_hour and abs(load * count - total) > ROUNDING * size:
            # Loads of both signs have no meaningful ratio.
            is_ratio = abs(total) > size / 2 and load * total >= 0
            for slot in own:
                slot.load = slot.load * (load * count / total) if is_ratio else slot.load + load - total / count


@borrowing
@kernel
def _is_spoiled(core: State, slots: Stored, hour: int, loads: Floats) -> bool:
    """Whether the hourly models have just learned from an hour of which an interval is still kept out."""
    per_hour = len(slots) // HOURS_PER_DAY
    if not hour * per_hour <= core.position < (hour + PAST_HOURS) * per_hour or core.screen.held >= per_hour:
        return False
    for position in range((hour - SPOILED_HOURS) * per_hour, hour * per_hour):
        if slots[position % len(slots)].status == HELD and math.isfinite(loads[position // per_hour - hour]):
            return True
    return False


@kernel
def follow(
    stored: Stored,
    hours: Stored,
    slots: Stored,
    weights: Floats,
    hour: int,
    rows: Floats,
    band: tuple[int, int],
    loads: Floats,
    verdicts: NDArray[np.uint8],
    holidays: Holidays,
    summer_time: NDArray[np.bool_],
) -> None:
    """`rows` begin at `hour`, and `band` has their columns of p05 and p95. `loads` and `verdicts` end there."""
    core, per_hour = stored[0], len(weights)
    _reconcile(core, slots, hour, loads, verdicts)
    before, passed, is_spoiled = hours.copy(), hour - core.hour, _is_spoiled(core, slots, hour, loads)
    for index in range(KEPT_HOURS - 1, -1, -1):
        ahead, kept = index - PAST_HOURS, hours[index]
        is_known, row = 0 <= index + passed < KEPT_HOURS, rows[max(ahead, 0)]
        old = before[index + passed if is_known else 0]
        # After the clock has moved, the hours before it go with the intervals and not with the timeline.
        is_moved = hour + ahead < core.moved_at and is_known
        if is_known and (is_spoiled and ahead >= -SPOILED_HOURS):
            kept.load, kept.scale, kept.is_read = old.load, old.scale, False
        else:
            kept.is_read = ahead < 0 and math.isfinite(loads[ahead]) and not is_moved
            stand_in = row[FORECAST] if ahead >= 0 else old.load if is_known else hours[index + 1].load
            kept.load = loads[ahead] if kept.is_read else stand_in
            kept.scale = old.scale if is_known and ahead < 0 else (row[band[1]] - row[band[0]]) / BAND_ERRORS
        kept.earlier = old.earlier if is_known and ahead < EARLIER_HOURS else kept.load
        day = (hour + ahead) // HOURS_PER_DAY
        kept.day_type, kept.is_summer = day_type(holidays, day), summer_time[day]
    core.hour = hour
    if not core.errors.scored:
        core.errors.typical = STARTING_SHARE * hours[PAST_HOURS].scale

    # An hour's shape can be told once the hours after it are known.
    shaped = hour - 1 - SIDE
    is_held = (shaped + 1) * per_hour <= core.position <= (shaped + HOURS_PER_DAY) * per_hour
    if shaped >= core.shaped_until and is_held:
        core.shaped_until = shaped + 1
        learn_shape(core, hours, slots, weights, shaped)
