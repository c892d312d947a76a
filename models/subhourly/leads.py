"""The next four hours: the intervals after the next, and the bands of all.

    forecast(lead) = curve + shape + left(lead) × next interval's gap + features · coefficients(lead)
    quantile = forecast + q(lead) × (1 + excess(lead)) × √(next interval's scale² + share(lead) × hour's scale²)

Lead 0 is the interval after the last one that was read, so unread intervals put a forecast at a longer lead. What goes
by lead is learned at `KNOTS` leads and interpolated in the logarithm of the lead.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Singles, State, Stored
from models.jit.kernel import borrowing, kernel
from models.quantiles import put_in_order
from models.spec import FORECAST, MEAN
from models.subhourly.curve import curves_at, group_of, index_of, shape_at
from models.subhourly.errors import LATELY_SHARE, usual_error
from models.subhourly.features import LATER, LaterTerms, write_later
from models.subhourly.screening import jump_limit
from models.subhourly.state import KNOTS, NEXT_HOURS, READ
from models.subhourly.step import forecast_step

LATER_COUNT = len(LATER)
# The share of the next interval's gap that is left after an hour, until the equation knows better.
STARTING_GAP_LEFT = 0.5
# The earlier curve counts as at most this many expected errors from the present one.
FURTHEST_EARLIER = 12.0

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
def base_at(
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
def unread_count(core: State, slots: Stored, most: int) -> int:
    """How many of the latest intervals have no load, up to `most`."""
    count = 0
    while count < most and slots[(core.position - 1 - count) % len(slots)].status != READ:
        count += 1
    return count


@borrowing
@kernel
def origin_at(
    core: State, hours: Stored, slots: Stored, weights: Floats, position: int, forecast: float, offset: float, x: Floats
) -> Origin:
    limit, last_gap, total, count = jump_limit(core, position // len(weights)), 0.0, 0.0, 0
    for back in range(len(weights), 0, -1):
        slot = slots[(position - back) % len(slots)]
        if slot.status == READ:
            gap = slot.load - offset - base_at(core, hours, slots, weights, position - back, x)[0]
            if abs(gap) <= limit:
                last_gap, total, count = gap, total + gap, count + 1
    next_gap = forecast - offset - base_at(core, hours, slots, weights, position, x)[0]
    return Origin(position, forecast, offset, next_gap, last_gap, total / max(count, 1))


@kernel
def at_lead(values: Singles, lead: State) -> float:
    return float(values[lead.below] + lead.share_above * (values[lead.below + 1] - values[lead.below]))


@borrowing
@kernel
def forecast_at(
    core: State, hours: Stored, slots: Stored, weights: Floats, leads: Stored, origin: Origin, ahead: int, x: Floats
) -> tuple[float, float, float]:
    """The forecast at a lead, the part of it that is not the equation's, and the scale. `x` gets the features."""
    position, per_hour, lead = origin.position + ahead, len(weights), leads[min(ahead, len(leads) - 1)]
    own = usual_error(core, position // per_hour) * (1 + lead.lately_share * core.errors.lately)
    of_hour = np.float64(hours[index_of(core, position // per_hour)].scale)
    scale = math.sqrt(own**2 + lead.hours_share * (of_hour**2 + origin.offset**2 / 4))
    if ahead == 0:
        return origin.forecast, origin.forecast, scale
    base, shape, earlier_above = base_at(core, hours, slots, weights, position, x)
    if ahead >= len(leads):
        return base + origin.offset, base, scale
    lateness = (origin.position % per_hour + 0.5) / per_hour - 0.5
    earlier_above = min(max(earlier_above, -FURTHEST_EARLIER * scale), FURTHEST_EARLIER * scale)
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
    unread, floor = unread_count(core, slots, len(leads)), -np.inf if core.has_exported else 0.0
    origin = Origin(core.position - unread, 0.0, 0.0, 0.0, 0.0, 0.0)
    if unread < len(leads):
        step = forecast_step(core, hours, slots, parts, weights, origin.position)
        origin = origin_at(core, hours, slots, weights, origin.position, step.forecast, step.offset, x)
    for k in range(len(rows)):
        forecast, _, scale = forecast_at(core, hours, slots, weights, leads, origin, unread + k, x)
        lead, row = leads[min(unread + k, len(leads) - 1)], rows[k]
        scale *= 1 + at_lead(core.excess, lead)
        row[FORECAST] = forecast = max(forecast, floor)
        row[MEAN] = max(forecast + scale * at_lead(core.bias, lead), floor)
        for i in range(len(probabilities)):
            row[1 + i] = forecast + scale * at_lead(quantiles[:, i], lead)
        put_in_order(row, probabilities, floor)
    return rows
