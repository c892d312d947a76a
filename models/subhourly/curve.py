"""From hours to intervals: a smooth curve through the hourly loads, and the shape that the meter adds to it.

Within an hour, the curve is the polynomial of degree four whose means over that hour and the two on either side are
those hours' loads. The shape is learned from how true intervals depart from the curve through true hours. Both leave
each hour's mean as it is.
"""

import math
from functools import cache

import numpy as np

from models.arrays import Floats, Singles, State, Stored
from models.days import SATURDAY, SUNDAY, day_type
from models.jit.kernel import borrowing, kernel
from models.numerics.tracking import STARTING_ERROR, predict, track
from models.periods import HOURS_PER_DAY, HOURS_PER_WEEK
from models.quantiles import put_in_order
from models.spec import FORECAST, MEAN
from models.subhourly.features import SHAPE, ShapeTerms, write_shape
from models.subhourly.state import KEPT_HOURS, PAST_HOURS, READ
from models.timeline import Holidays

# The hours on either side that the curve depends on.
SIDE = 2
SHAPE_COUNT = len(SHAPE)
# Until the equation knows better, the shape is this share of each of the two departures at its slot.
STARTING_SHARE = 0.3
# Memories: of the departures on all days and within a day group, and of those by place, the equation and `within_hour`.
DEPARTURE_DAYS, GROUP_DEPARTURE_DAYS = 10, 15
PLACE_HOURS, EQUATION_DAYS, WITHIN_HOUR_DAYS = 3 * HOURS_PER_WEEK, 30, 14
# How far intervals lie from their hour's shape until that is learned, in errors of the next interval.
STARTING_WITHIN_HOUR = 0.7
# Those distances have lighter tails than Laplace's, once they are added to the hour's error.
WITHIN_HOUR_SHARE = 0.9


@cache
def curve_weights(per_hour: int) -> Floats:
    """By place: what each of five hours in a row adds to an interval of the middle one.

    >>> (curve_weights(4) @ [0.0, 10.0, 20.0, 30.0, 40.0]).round(2).tolist()
    [16.25, 18.75, 21.25, 23.75]
    """
    edges = np.arange(-SIDE, SIDE + 2.0)
    energy_by_edge = np.tril(np.ones((len(edges), len(edges) - 1)), -1)
    polynomial = np.linalg.solve(np.vander(edges), energy_by_edge)
    energy = np.vander(np.linspace(0, 1, per_hour + 1), len(edges)) @ polynomial
    return per_hour * np.diff(energy, axis=0)


@kernel
def group_of(kind: int) -> int:
    """Where a day type's group is in a profile."""
    return 1 + (kind == SATURDAY) + 2 * (kind == SUNDAY)


@kernel
def index_of(core: State, hour: int) -> int:
    """Where an hour is among those that are kept. For one that is not, the same time on a day that is."""
    index: int = hour - core.hour + PAST_HOURS
    if index < SIDE:
        return SIDE + (index - SIDE) % HOURS_PER_DAY
    last = KEPT_HOURS - 1 - SIDE
    return index if index <= last else last - (last - index) % HOURS_PER_DAY


@borrowing
@kernel
def curves_at(core: State, hours: Stored, weights: Floats, position: int) -> tuple[float, float]:
    """The curve, and the one that was forecast on the day before."""
    hour, place = divmod(position, len(weights))
    index = index_of(core, hour)
    # Summing differences keeps a constant load exact.
    now, earlier = np.float64(hours[index].load), np.float64(hours[index].earlier)
    rise = earlier_rise = 0.0
    for j in range(2 * SIDE + 1):
        rise += weights[place, j] * (hours[index - SIDE + j].load - now)
        earlier_rise += weights[place, j] * (hours[index - SIDE + j].earlier - earlier)
    return now + rise, earlier + earlier_rise


@borrowing
@kernel
def _write_shape(core: State, slot: State, group: int, place: int, curve: float, x: Floats) -> float:
    """Write the features, and return the shape that the equation corrects."""
    departure, of_group = float(slot.departures[0]), float(slot.departures[group])
    write_shape(ShapeTerms(curve, departure, of_group, float(core.place_departures[place])), x)
    return STARTING_SHARE * (departure + of_group)


@borrowing
@kernel
def shape_at(core: State, slot: State, group: int, place: int, curve: float, x: Floats) -> float:
    """What to add to a curve that is `curve` above its hour's mean. `x` is room to work in."""
    shape = _write_shape(core, slot, group, place, curve, x)
    for i in range(SHAPE_COUNT):
        shape += core.shape_equation[i] * x[i]
    return shape


@kernel
def learn_shape(core: State, hours: Stored, slots: Stored, weights: Floats, hour: int) -> None:
    """Learn from an hour if all its intervals were read, and so were the hours around it."""
    per_hour, index, time_of_day = len(weights), index_of(core, hour), hour % HOURS_PER_DAY
    own = slots[time_of_day * per_hour : (time_of_day + 1) * per_hour]
    for place in range(per_hour):
        if own[place].status != READ:
            return
    if not (hours[index - 1].is_read and hours[index].is_read and hours[index + 1].is_read):
        return
    errors, group, mean = core.errors, group_of(hours[index].day_type), np.float64(hours[index].load)
    unit = max(errors.typical, within_hour(core, hour))
    raw, x, distance = np.empty(SHAPE_COUNT), np.empty(SHAPE_COUNT, np.float32), 0.0
    core.shaped_hours = min(core.shaped_hours + 1, PLACE_HOURS)
    for place in range(per_hour):
        slot = own[place]
        true_curve, earlier_curve = curves_at(core, hours, weights, hour * per_hour + place)
        # The equation learns what to add to a curve that is forecast, and the departures what a true one lacks.
        rise = earlier_curve - hours[index].earlier
        target = slot.load - mean - rise - _write_shape(core, slot, group, place, rise, raw)
        size = in_errors(raw, unit, target, x)
        if size > 0:
            distance += abs(target - size * predict(core.shape_equation, x)) / per_hour
            track(core.shape_equation, x, target / size, float(EQUATION_DAYS * len(slots)), 1.0, 0.0)
        departure = slot.load - true_curve
        for row in (0, group):
            memory = GROUP_DEPARTURE_DAYS if row else DEPARTURE_DAYS
            slot.departure_days[row] = days = min(slot.departure_days[row] + 1, memory)
            slot.departures[row] += (departure - slot.departures[row]) / (days + 1)
        core.place_departures[place] += (departure - core.place_departures[place]) / (core.shaped_hours + HOURS_PER_DAY)
    before = within_hour(core, hour)
    errors.within_hours[time_of_day] = days = min(errors.within_hours[time_of_day] + 1, WITHIN_HOUR_DAYS)
    errors.within_hour[time_of_day] = before + (distance - before) / (days + 1)


# Beyond this many expected errors, a feature or a target makes its interval count for less.
MOST_ERRORS = 30.0


@borrowing
@kernel
def in_errors(raw: Floats, scale: float, target: float, x: Singles) -> float:
    """Divide features by a unit, and return it. In that unit, `scale` is the error that `track` expects at first."""
    largest = abs(target)
    for i in range(len(x)):
        largest = max(largest, abs(raw[i]))
    unit = max(scale, largest / MOST_ERRORS) / STARTING_ERROR
    inverse = 1 / unit if unit > 0 else 0.0
    for i in range(len(x)):
        x[i] = raw[i] * inverse
    return unit


@kernel
def within_hour(core: State, hour: int) -> float:
    """How far an interval is expected to lie from its hour's shape."""
    errors, time_of_day = core.errors, hour % HOURS_PER_DAY
    if errors.within_hours[time_of_day]:
        return float(errors.within_hour[time_of_day])
    return float(STARTING_WITHIN_HOUR * errors.typical)


@kernel
def split_hours(
    stored: Stored,
    slots: Stored,
    weights: Floats,
    probabilities: Floats,
    starting: Floats,
    first_hour: int,
    rows: Floats,
    holidays: Holidays,
) -> Floats:
    """The rows of the intervals of these hours. `starting` is from `starting_quantiles`."""
    core, per_hour, count = stored[0], len(weights), len(rows)
    out, above, x = np.empty((count * per_hour, rows.shape[1])), np.empty(per_hour), np.empty(SHAPE_COUNT)
    # Beyond either end, the load is taken to change as it does a day further in.
    loads, floor = np.empty(count + 2 * SIDE), -np.inf if core.has_exported else 0.0
    for k in range(count):
        loads[SIDE + k] = rows[k, FORECAST]
        floor = -np.inf if rows[k, FORECAST] < 0 else floor
    for j in range(SIDE):
        before, after = SIDE - 1 - j, SIDE + count + j
        loads[before] = loads[before + 1] + loads[before + HOURS_PER_DAY] - loads[before + HOURS_PER_DAY + 1]
        loads[after] = loads[after - 1] + loads[after - HOURS_PER_DAY] - loads[after - HOURS_PER_DAY - 1]

    for k in range(count):
        hour, forecast = first_hour + k, rows[k, FORECAST]
        group, centre, lowest = group_of(day_type(holidays, hour // HOURS_PER_DAY)), 0.0, np.inf
        for place in range(per_hour):
            rise = 0.0
            for j in range(2 * SIDE + 1):
                rise += weights[place, j] * (loads[k + j] - forecast)
            above[place] = rise + shape_at(core, slots[hour % HOURS_PER_DAY * per_hour + place], group, place, rise, x)
            centre, lowest = centre + above[place] / per_hour, min(lowest, above[place])
        # An hour close to the floor is flattened until it fits above it.
        room = max(min(forecast, rows[k, MEAN]) - floor, 0.0)
        share = room / (centre - lowest) if centre - lowest > room else 1.0
        # The hour's error and the interval's own add up as independent errors do.
        own, first = WITHIN_HOUR_SHARE * within_hour(core, hour), k * per_hour
        for i in range(len(probabilities)):
            reach = math.copysign(math.hypot(rows[k, 1 + i] - forecast, own * starting[i]), starting[i])
            for place in range(per_hour):
                out[first + place, 1 + i] = forecast + share * (above[place] - centre) + reach * (starting[i] != 0)
        for place in range(per_hour):
            row, rise = out[first + place], share * (above[place] - centre)
            row[FORECAST], row[MEAN] = max(forecast + rise, floor), max(rows[k, MEAN] + rise, floor)
            put_in_order(row, probabilities, floor)
    return out
