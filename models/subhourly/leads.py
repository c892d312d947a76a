"""The next four hours: the intervals after the next, the bands of all, and the closing of an interval.

    forecast(lead) = curve + shape + left(lead) × next interval's gap + features · coefficients(lead)
    quantile = forecast + q(lead) × (1 + excess(lead)) × √(next interval's scale² + share(lead) × hour's scale²)

Lead 0 is the interval after the last one that was read, so unread intervals put a forecast at a longer lead. What goes
by lead is learned at `KNOTS` leads and interpolated in the logarithm of the lead. Each lead keeps one forecast at a
time to learn from, since those that overlap would tell much the same.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Singles, State, Stored
from models.jit.kernel import borrowing, kernel
from models.numerics.tracking import track
from models.quantiles import learn_quantiles, put_in_order
from models.spec import FORECAST, MEAN
from models.subhourly.curve import curves_at, group_of, in_errors, index_of, shape_at
from models.subhourly.errors import LATELY_SHARE, learn_error, usual_error
from models.subhourly.features import LATER, LaterTerms, write_later
from models.subhourly.screening import bears_out, is_faulty, jump_limit, note_load
from models.subhourly.state import HELD, KNOTS, NEXT_HOURS, READ, UNREAD
from models.subhourly.step import forecast_step, learn_step

LATER_COUNT = len(LATER)
# The share of the next interval's gap that is left after an hour, until the equation knows better.
STARTING_GAP_LEFT = 0.5
# The memory of the equation in days, and of `excess` and `bias` in errors.
EQUATION_DAYS, EXCESS_ERRORS, BIAS_ERRORS = 60, 400, 2000
# Their starting values count as this many errors, and one error as at most this many expected ones.
STARTING_EXCESS_ERRORS, STARTING_BIAS_ERRORS, LARGEST_SURPRISE = 20, 200, 12.0
# Errors come several times an hour, and in runs.
QUANTILE_SPEED = 0.5
# No load is larger. Sums of a few such still fit in single precision.
LARGEST_LOAD = 1e36

LEAD = np.dtype(
    [
        # The lead lies between this row of what is learned and the next. Row 0 is the next interval's alone.
        ("below", "i8"),
        ("share_above", "f8"),
        ("gap_left", "f8"),
        # Of the square of the hour's scale, and of `lately`.
        ("hours_share", "f8"),
        ("lately_share", "f8"),
        # A forecast is kept every so many intervals. No factor is shared with a day, so all times get their turn.
        ("period", "i8"),
    ]
)


@cache
def leads_for(per_hour: int) -> Stored:
    table = np.zeros(NEXT_HOURS * per_hour, LEAD)
    leads = np.arange(len(table))
    rows = np.append(0, 1 + (KNOTS - 1) * np.log((leads[1:] + 1) / 2) / np.log(len(table) / 2))
    table["below"] = np.minimum(rows, KNOTS - 1)
    table["share_above"] = rows - table["below"]
    table["gap_left"] = STARTING_GAP_LEFT ** (leads / per_hour)
    table["hours_share"] = 1 - table["gap_left"] ** 2
    table["lately_share"] = LATELY_SHARE * table["gap_left"] ** 0.5
    table["period"] = [next(p for p in range(lead + 1, lead + 7) if math.gcd(p, 6) == 1) for lead in leads.tolist()]
    return table


class Origin(NamedTuple):
    """The interval after the last one that was read, and the gaps that later ones are forecast from."""

    position: int
    forecast: float
    offset: float
    next_gap: float
    last_gap: float
    hours_gap: float


@borrowing
@kernel
def _base_at(
    core: State, hours: Stored, slots: Stored, weights: Floats, position: int, x: Floats
) -> tuple[float, float, float]:
    """The curve with the shape added, that shape, and how far the earlier curve is above this one."""
    hour = hours[index_of(core, position // len(weights))]
    curve, earlier = curves_at(core, hours, weights, position)
    slot, place = slots[position % len(slots)], position % len(weights)
    shape = shape_at(core, slot, group_of(hour.day_type), place, curve - hour.load, x)
    return curve + shape, shape, earlier - curve


@borrowing
@kernel
def _unread(core: State, slots: Stored, most: int) -> int:
    """How many of the latest intervals have no load, up to `most`."""
    count = 0
    while count < most and slots[(core.position - 1 - count) % len(slots)].status != READ:
        count += 1
    return count


@borrowing
@kernel
def _origin_at(
    core: State, hours: Stored, slots: Stored, weights: Floats, position: int, forecast: float, offset: float, x: Floats
) -> Origin:
    limit, last_gap, total, count = jump_limit(core, position // len(weights)), 0.0, 0.0, 0
    for back in range(len(weights), 0, -1):
        slot = slots[(position - back) % len(slots)]
        if slot.status == READ:
            gap = slot.load - offset - _base_at(core, hours, slots, weights, position - back, x)[0]
            if abs(gap) <= limit:
                last_gap, total, count = gap, total + gap, count + 1
    next_gap = forecast - offset - _base_at(core, hours, slots, weights, position, x)[0]
    return Origin(position, forecast, offset, next_gap, last_gap, total / max(count, 1))


@kernel
def _between(values: Singles, lead: State) -> float:
    return float(values[lead.below] + lead.share_above * (values[lead.below + 1] - values[lead.below]))


@borrowing
@kernel
def _forecast_at(
    core: State, hours: Stored, slots: Stored, weights: Floats, leads: Stored, origin: Origin, ahead: int, x: Floats
) -> tuple[float, float, float]:
    """The forecast at a lead, the part of it that is not the equation's, and the scale. `x` gets the features."""
    position, per_hour, lead = origin.position + ahead, len(weights), leads[min(ahead, len(leads) - 1)]
    own = usual_error(core, position // per_hour) * (1 + lead.lately_share * core.errors.lately)
    of_hour = np.float64(hours[index_of(core, position // per_hour)].scale)
    scale = math.sqrt(own**2 + lead.hours_share * (of_hour**2 + origin.offset**2 / 4))
    if ahead == 0:
        return origin.forecast, origin.forecast, scale
    base, shape, earlier_above = _base_at(core, hours, slots, weights, position, x)
    if ahead >= len(leads):
        return base + origin.offset, base, scale
    lateness = (origin.position % per_hour + 0.5) / per_hour - 0.5
    earlier_above = min(max(earlier_above, -LARGEST_SURPRISE * scale), LARGEST_SURPRISE * scale)
    write_later(LaterTerms(origin.next_gap, origin.last_gap, origin.hours_gap, lateness, shape, earlier_above), x)
    forecast = base = base + origin.offset + lead.gap_left * origin.next_gap
    equation, first = core.later_equation, (lead.below - 1) * LATER_COUNT
    for i in range(LATER_COUNT):
        below = equation[first + i]
        forecast += x[i] * (below + lead.share_above * (equation[first + LATER_COUNT + i] - below))
    return forecast, base, scale


@kernel
def next_rows(
    stored: Stored,
    hours: Stored,
    slots: Stored,
    parts: Stored,
    weights: Floats,
    leads: Stored,
    quantiles: Singles,
    probabilities: Floats,
) -> Floats:
    core, x, rows = stored[0], np.empty(LATER_COUNT), np.empty((len(leads), len(probabilities) + 2))
    unread, floor = _unread(core, slots, len(leads)), -np.inf if core.has_exported else 0.0
    origin = Origin(core.position - unread, 0.0, 0.0, 0.0, 0.0, 0.0)
    if unread < len(leads):
        step = forecast_step(core, hours, slots, parts, weights, origin.position)
        origin = _origin_at(core, hours, slots, weights, origin.position, step.forecast, step.offset, x)
    for k in range(len(rows)):
        forecast, _, scale = _forecast_at(core, hours, slots, weights, leads, origin, unread + k, x)
        lead, row = leads[min(unread + k, len(leads) - 1)], rows[k]
        scale *= 1 + _between(core.excess, lead)
        row[FORECAST] = forecast = max(forecast, floor)
        row[MEAN] = max(forecast + scale * _between(core.bias, lead), floor)
        for i in range(len(probabilities)):
            row[1 + i] = forecast + scale * _between(quantiles[:, i], lead)
        put_in_order(row, probabilities, floor)
    return rows


@kernel
def take(
    stored: Stored,
    hours: Stored,
    slots: Stored,
    parts: Stored,
    pending: Stored,
    weights: Floats,
    leads: Stored,
    quantiles: Singles,
    probabilities: Floats,
    load: float,
    is_screened: bool,
) -> bool:
    """Close the interval at `core.position`, and say whether its load was used."""
    core, per_hour, status = stored[0], len(weights), READ if abs(load) <= LARGEST_LOAD else UNREAD
    position, hour = core.position, core.position // per_hour
    slot, before = slots[position % len(slots)], slots[(position - 1) % len(slots)]
    if status == READ and core.hour:
        x, unread, floor = (
            np.empty(LATER_COUNT),
            _unread(core, slots, len(leads)),
            -np.inf if core.has_exported else 0.0,
        )
        curve = _base_at(core, hours, slots, weights, position, x)[0]
        # Without a load in the last hours the step is of no use, and `_forecast_at` leaves it out.
        step = forecast_step(core, hours, slots, parts, weights, position - unread)
        offset = step.offset if unread < len(leads) else 0.0
        origin = _origin_at(core, hours, slots, weights, position - unread, step.forecast, offset, x)
        forecast = max(_forecast_at(core, hours, slots, weights, leads, origin, unread, x)[0], floor)

        is_held = is_screened and is_faulty(core, slot, per_hour, load, forecast, curve)
        has_jumped = abs(load - forecast) > jump_limit(core, hour)
        if is_held:
            status = HELD
        elif has_jumped and before.status == HELD and bears_out(np.float64(before.load), load, forecast):
            before.status = READ
        elif offset == 0 and not has_jumped and index_of(core, hour) - index_of(core, core.hour) == hour - core.hour:
            for ahead in range(len(leads)):
                issued = pending[ahead]
                if unread == 0 and position % leads[ahead].period == 0:
                    coming, issued.base, issued.scale = _forecast_at(
                        core, hours, slots, weights, leads, origin, ahead, x
                    )
                    issued.position, issued.forecast = position + ahead, max(coming, floor)
                    for i in range(LATER_COUNT):
                        issued.x[i] = x[i] if ahead else 0.0
                if issued.position == position:
                    _learn_lead(core, leads[ahead], issued, quantiles, probabilities, load, len(slots))
            if unread == 0:
                learn_step(core, hours, slots, parts, step, load)
        if unread == 0 and not is_held:
            limit = jump_limit(core, hour)
            learn_error(core, hour, per_hour, min(abs(load - forecast), limit))
        note_load(core, per_hour, load, load - forecast, is_held)
    slot.load, slot.status = 0.0 if status == UNREAD else load, status
    core.position += 1
    return status == READ


@kernel
def _learn_lead(
    core: State, lead: State, issued: State, quantiles: Singles, probabilities: Floats, load: float, per_day: int
) -> None:
    """Learn from a forecast whose interval has come."""
    error, scale = np.float64(np.float32(load) - issued.forecast), np.float64(issued.scale)
    if not scale > 0:
        return
    # The bands learn at the nearer knot.
    row = lead.below + (lead.share_above > 0.5)
    stretch = 1 + _between(core.excess, lead)
    learn_quantiles(quantiles[row], probabilities, error, stretch * scale, QUANTILE_SPEED)
    if error != 0:
        core.scored[row] = scored = min(core.scored[row] + 1, BIAS_ERRORS)
        surprise = min(max(error / (stretch * scale), -LARGEST_SURPRISE), LARGEST_SURPRISE)
        core.bias[row] += (surprise - core.bias[row]) / (scored + STARTING_BIAS_ERRORS)
        gain = 1 / min(scored + STARTING_EXCESS_ERRORS, EXCESS_ERRORS)
        core.excess[row] = max(core.excess[row] + (1 + core.excess[row]) * gain * (abs(surprise) - 1), -0.9)

    if lead.below:
        raw, x, first = np.zeros(KNOTS * LATER_COUNT), np.empty(KNOTS * LATER_COUNT, np.float32), lead.below - 1
        for i in range(LATER_COUNT):
            raw[first * LATER_COUNT + i] = (1 - lead.share_above) * issued.x[i]
            raw[(first + 1) * LATER_COUNT + i] = lead.share_above * issued.x[i]
        target = load - issued.base
        unit = in_errors(raw, math.sqrt(stretch * scale * max(core.errors.typical, scale / 4)), target, x)
        track(core.later_equation, x, target / unit, float(EQUATION_DAYS * per_day), 1.0, 0.0)
