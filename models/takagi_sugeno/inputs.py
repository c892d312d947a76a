"""What each rule reads. `temperatures` is a `Timeline.temperature_span` that starts at a midnight."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, State, Stored
from models.climate import COOLING_ABOVE, HEATING_BELOW
from models.days import MONDAY, SATURDAY, SUNDAY, day_type, weekday
from models.jit.kernel import borrowing, kernel, vector_kernel
from models.takagi_sugeno.state import AIR_DAYS, AIR_STEPS, CURVE_PREMISES, HIGHEST, LAGGED, LOWEST, MEAN, RULES
from models.timeline import HORIZON, HOURS_PER_DAY, Holidays, Timeline

LAGS = (1, 7, 364)
PUBLISHED_LAGS = (1, 7, 365)
# How much further back than its lag a rule looks for a day that suits it.
SEARCH_DAYS = 14
# How far from 365 days back the same holiday may lie: lunar ones and Easter move by up to three weeks.
HOLIDAY_DRIFT_DAYS = 22
# The hours at the end of a day that tell the level at which the next one starts.
CLOSING_HOURS = 3
# A day with fewer readings is neither read by a rule nor learned from.
LEAST_HOURS = 18
NO_DAY = -1
# The rows of what `peak_inputs` gives.
PREMISE, BASE, INPUT = range(3)
NO_LOADS: Floats = np.empty(0)
# The rule for the week before may search back for a day, and then for that day's eve.
RECENT_DAYS = LAGS[1] + SEARCH_DAYS + 1 + SEARCH_DAYS


class Past(NamedTuple):
    """The loads that the rules may read, at today's level: the recent days, and some days of a year ago."""

    # From a midnight up to the hour `end`.
    recent: Floats
    # Whole days, from `year_ago_day` on.
    year_ago: Floats
    year_ago_day: int
    # The first day that the timeline holds.
    first_day: int
    end: int
    unit: float


class Examples(NamedTuple):
    """A row for each past day, with NaN for what is missing."""

    classes: NDArray[np.int64]
    curves: Floats
    curve_inputs: Floats
    curve_premises: Floats
    peak_inputs: Floats


@kernel
def day_class(holidays: Holidays, day: int, published: bool) -> int:
    """The index into `CLASSES`."""
    kind = weekday(day) if published else day_type(holidays, day)
    return (kind > MONDAY) + (kind >= SATURDAY) + (kind == SUNDAY)


@borrowing
@kernel
def read_day(past: Past, day: int, out: Floats) -> int:
    """Fill `out` with a day's loads at today's level, NaN where there are none, and count the others."""
    into_recent = day * HOURS_PER_DAY - (past.end - len(past.recent))
    into_year_ago = (day - past.year_ago_day) * HOURS_PER_DAY
    if into_recent < 0 and not 0 <= into_year_ago < len(past.year_ago):
        raise IndexError("a rule reads a day that was not taken from the timeline")
    loads = past.recent[into_recent:] if into_recent >= 0 else past.year_ago[into_year_ago:]
    count, inverse = 0, 1 / past.unit
    for hour in range(HOURS_PER_DAY):
        out[hour] = loads[hour] * inverse if hour < len(loads) else np.nan
        count += math.isfinite(out[hour])
    return count


@borrowing
@kernel
def _whole_day(past: Past, day: int, out: Floats) -> bool:
    """As `read_day`, with lines drawn through the gaps. False if too little of the day was read."""
    count, last = read_day(past, day, out), -1
    if LEAST_HOURS <= count < HOURS_PER_DAY:
        for hour in range(HOURS_PER_DAY):
            load = out[hour]
            if math.isfinite(load):
                for gap in range(last + 1, hour):
                    out[gap] = load if last < 0 else out[last] + (load - out[last]) * (gap - last) / (hour - last)
                last = hour
        for gap in range(last + 1, HOURS_PER_DAY):
            out[gap] = out[last]
    return count >= LEAST_HOURS


@borrowing
@kernel
def _same_holiday(holidays: Holidays, day: int) -> int:
    """Last year's day of this holiday, at the same place in a run of days if possible, or `NO_DAY`."""
    best, least = NO_DAY, np.inf
    for source in range(max(day - 365 - HOLIDAY_DRIFT_DAYS, 1), day - 364 + HOLIDAY_DRIFT_DAYS):
        if holidays[source] == holidays[day]:
            unlike = int(holidays[source - 1] != holidays[day - 1]) + int(holidays[source + 1] != holidays[day + 1])
            distance = unlike + abs(day - 365 - source) / 365
            if distance < least:
                best, least = source, distance
    return best


@borrowing
@kernel
def _source(past: Past, ahead: Floats, holidays: Holidays, day: int, rule: int, published: bool, out: Floats) -> int:
    """Fill `out` with the day that a rule reads for `day`, and return which that is, or `NO_DAY`."""
    if rule == LAGGED - 1 and holidays[day] and not published:
        source = _same_holiday(holidays, day)
        if source >= past.first_day and _whole_day(past, source, out):
            return source
    first = day - (PUBLISHED_LAGS[rule] if published else LAGS[rule])
    kind, today = day_type(holidays, day), past.end // HOURS_PER_DAY
    for source in range(first, max(first - (0 if published else SEARCH_DAYS), past.first_day) - 1, -1):
        # It must be the kind of day that the rule reads in a week without holidays.
        found = day_type(holidays, source)
        is_eve = found < SATURDAY if MONDAY < kind < SUNDAY else found == (kind - 1) % 7
        if not (published or (found == kind if rule else is_eve)):
            continue
        if source >= today:
            for hour in range(HOURS_PER_DAY):
                out[hour] = ahead[(source - today) * HOURS_PER_DAY + hour]
            return source
        if _whole_day(past, source, out):
            return source
    return NO_DAY


@borrowing
@vector_kernel
def _mean(values: Floats, start: int) -> float:
    total = 0.0
    for hour in range(HOURS_PER_DAY):
        total += values[start + hour]
    return total / HOURS_PER_DAY


@borrowing
@kernel
def curve_inputs(past: Past, ahead: Floats, holidays: Holidays, day: int, published: bool, x: Floats, z: Floats) -> int:
    """Fill `x` with each rule's curve, and `z` with its mean, minimum and maximum, or with NaN if there is none.

    `ahead` holds the completed days from today on, and the last row of `x` is working space. Returns the day that the
    first rule reads.
    """
    latest, spare = NO_DAY, x[LAGGED]
    for rule in range(LAGGED):
        curve = x[rule]
        source = _source(past, ahead, holidays, day, rule, published, curve)
        z[rule, MEAN] = z[rule, LOWEST] = z[rule, HIGHEST] = np.nan
        if source == NO_DAY:
            continue
        # An older day is raised by as much as the latest day closed above that day's own eve.
        rise, low, high = 0.0, np.inf, -np.inf
        if rule == 0:
            latest = source
        elif not published and latest != NO_DAY and _source(past, ahead, holidays, source, 0, False, spare) != NO_DAY:
            for hour in range(HOURS_PER_DAY - CLOSING_HOURS, HOURS_PER_DAY):
                rise += (x[0, hour] - spare[hour]) / CLOSING_HOURS
        for hour in range(HOURS_PER_DAY):
            curve[hour] += rise
            low, high = min(low, curve[hour]), max(high, curve[hour])
        z[rule, MEAN], z[rule, LOWEST], z[rule, HIGHEST] = _mean(curve, 0), low, high
    return latest


@borrowing
@kernel
def _weather(state: State, temperatures: Floats, today: int, day: int, quantity: int) -> float:
    """A day's mean temperature (0), wind (1) or humidity (2)."""
    if quantity:
        code = state.air[day % AIR_DAYS, quantity - 1] if 0 <= state.air_day - day < AIR_DAYS else 0
        return (code - 1.0) * AIR_STEPS[quantity - 1] if code else np.nan
    start = ((len(temperatures) - HORIZON) // HOURS_PER_DAY + day - today) * HOURS_PER_DAY
    return _mean(temperatures, start) if start >= 0 else np.nan


@kernel
def _degrees(temperature: float) -> float:
    """How far it is into heating or cooling."""
    return HEATING_BELOW - temperature if temperature < HEATING_BELOW else max(temperature - COOLING_ABOVE, 0.0)


@borrowing
@kernel
def peak_inputs(state: State, temperatures: Floats, today: int, day: int, latest: int, z: Floats, out: Floats) -> None:
    """Fill the rows of `out` with each rule's premise, base and input: its peak is base + slope × input + intercept.

    `latest` and `z` are from `curve_inputs`. The premise is NaN for a rule that lacks anything.
    """
    for rule in range(RULES):
        if rule < LAGGED:
            premise = base = value = z[rule, HIGHEST]
        else:
            premise = value = _weather(state, temperatures, today, day, rule - LAGGED)
            base = 0.0
            if not state.published:
                base, before = z[0, HIGHEST], _weather(state, temperatures, today, latest, rule - LAGGED)
                value = value - before
                if rule == LAGGED and math.isfinite(value):
                    value = _degrees(premise) - _degrees(before)
        out[PREMISE, rule] = premise if math.isfinite(base + value) else np.nan
        out[BASE, rule], out[INPUT, rule] = base, value


@borrowing
@kernel
def _fill(stored: Stored, past: Past, temperatures: Floats, holidays: Holidays, rows: Examples) -> None:
    state, today = stored[0], past.end // HOURS_PER_DAY
    for row, day in enumerate(range(past.first_day, today)):
        if _whole_day(past, day, rows.curves[row]):
            rows.classes[row] = day_class(holidays, day, state.published)
            x, z = rows.curve_inputs[row], rows.curve_premises[row]
            latest = curve_inputs(past, temperatures[:0], holidays, day, state.published, x, z)
            peak_inputs(state, temperatures, today, day, latest, z, rows.peak_inputs[row])


def year_ago_hours(holidays: Holidays, today: int) -> tuple[int, int]:
    """From which hour to which the rules may read a year ago, to forecast today and the two days after it."""
    first, last = today - LAGS[2] - SEARCH_DAYS, today + 2 - LAGS[2]
    if holidays.item(today) or holidays.item(today + 1) or holidays.item(today + 2):
        first, last = today - 365 - HOLIDAY_DRIFT_DAYS, last + HOLIDAY_DRIFT_DAYS
    # The eve of the day that is found is searched for too.
    return (first - 1 - SEARCH_DAYS) * HOURS_PER_DAY, (last + 1) * HOURS_PER_DAY


def past_of(timeline: Timeline, unit: float) -> tuple[Floats, Floats, int, int, int, float]:
    """The fields of the `Past` for a forecast, which are quicker to hand to a kernel than it is."""
    today, hours_today = divmod(timeline.hour, HOURS_PER_DAY)
    recent = timeline.padded_loads(RECENT_DAYS * HOURS_PER_DAY + hours_today)
    first, stop = year_ago_hours(timeline.holidays, today)
    first_held = timeline.hour - timeline.length
    year_ago = timeline.loads_between(first, stop) if first_held < stop else NO_LOADS
    return recent, year_ago, first // HOURS_PER_DAY, first_held // HOURS_PER_DAY, timeline.hour, unit * timeline.level


def examples(stored: Stored, timeline: Timeline) -> Examples:
    """The days before today. The class is -1 for those with too few readings."""
    first_day = (timeline.hour - timeline.length) // HOURS_PER_DAY
    loads = timeline.padded_loads(timeline.hour - first_day * HOURS_PER_DAY)
    past = Past(loads, NO_LOADS, 0, first_day, timeline.hour, stored["unit"].item() * timeline.level)
    days = timeline.hour // HOURS_PER_DAY - past.first_day
    shapes = (HOURS_PER_DAY,), (LAGGED + 1, HOURS_PER_DAY), (LAGGED, CURVE_PREMISES), (3, RULES)
    rows = Examples(np.full(days, -1), *(np.full((days, *shape), np.nan) for shape in shapes))
    _fill(
        stored, past, timeline.temperature_span(timeline.hour - past.first_day * HOURS_PER_DAY), timeline.holidays, rows
    )
    return rows
