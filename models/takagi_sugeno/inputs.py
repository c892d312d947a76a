"""What each rule reads: an earlier day's loads, or a day's mean weather.

A forecast takes two windows from the timeline, the recent weeks and some days of a year ago, as `PastLoads`. To read a
day outside them is an error. `temperatures` is always a `Timeline.temperature_span` that starts at a midnight.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, State, Stored
from models.climate import COOLING_ABOVE, HEATING_BELOW
from models.days import MONDAY, SATURDAY, SUNDAY, day_type, weekday
from models.jit.kernel import borrowing, kernel, vector_kernel
from models.takagi_sugeno.state import (
    AIR_DAYS,
    AIR_STEPS,
    CURVE_PREMISES,
    CURVE_RULE_COUNT,
    DAY_BEFORE,
    HIGHEST,
    LOWEST,
    MEAN,
    PEAK_RULE_COUNT,
    TEMPERATURE,
    WEEK_BEFORE,
    WIND,
    YEAR_BEFORE,
)
from models.timeline import HORIZON, HOURS_PER_DAY, Holidays, Timeline

# How many days back each curve rule reads. 364 days back is the same weekday.
LAG_DAYS = (1, 7, 364)
PUBLISHED_LAG_DAYS = (1, 7, 365)
# How much further back than its lag a rule looks for a day that suits it.
SEARCH_DAYS = 14
# How far from 365 days back the same holiday may lie: lunar ones and Easter move by up to three weeks.
HOLIDAY_DRIFT_DAYS = 22
# The recent window. The rule for the week before may search back for a day, and then for that day's eve.
RECENT_DAYS = LAG_DAYS[WEEK_BEFORE] + SEARCH_DAYS + 1 + SEARCH_DAYS
# The hours at the end of a day that tell the level at which the next one starts.
CLOSING_HOURS = 3
# A day with fewer readings is neither read by a rule nor learned from.
LEAST_HOURS = 18
# A day for which fewer hours of wind or humidity are expected has no mean of it.
LEAST_EXPECTED_HOURS = 12

NO_DAY = -1
NO_CLASS = -1
NO_LOADS: Floats = np.empty(0)
# The rows of what `peak_inputs` gives.
PREMISE, BASE, INPUT = range(3)
PEAK_INPUTS_SHAPE = 3, PEAK_RULE_COUNT
# What `curve_inputs` gives has a row for each rule, and one more to work in.
SPARE_ROW = CURVE_RULE_COUNT
CURVE_INPUTS_SHAPE = CURVE_RULE_COUNT + 1, HOURS_PER_DAY


class PastLoads(NamedTuple):
    """The loads that the rules may read, at today's level: the recent days, and some days of a year ago."""

    # From a midnight up to the hour `end`.
    recent: Floats
    # Whole days, from `year_ago_day` on.
    year_ago: Floats
    year_ago_day: int
    # The first day that the timeline holds.
    first_day: int
    end: int
    # The load that is scaled to 1.
    unit: float


# The same as a plain tuple, which is quicker to hand to a kernel.
PastFields = tuple[Floats, Floats, int, int, int, float]


class TrainingDays(NamedTuple):
    """What a refit learns from: a row for each past day, with NaN for what is missing."""

    # `NO_CLASS` for a day with too few readings.
    classes: NDArray[np.int64]
    # y, x and z.
    curves: Floats
    curve_inputs: Floats
    curve_premises: Floats
    peak_inputs: Floats


@kernel
def day_class(holidays: Holidays, day: int, published: bool) -> int:
    """The index into `CLASSES`. A holiday counts as a Sunday, except in the published form."""
    kind = weekday(day) if published else day_type(holidays, day)
    if kind == MONDAY:
        return 0
    if kind < SATURDAY:
        return 1
    return 2 if kind == SATURDAY else 3


# From the timeline


def past_for_forecast(timeline: Timeline, unit: float) -> PastFields:
    """The two windows of loads that a forecast may read."""
    today, hours_today = divmod(timeline.hour, HOURS_PER_DAY)
    recent = timeline.padded_loads(RECENT_DAYS * HOURS_PER_DAY + hours_today)
    first, stop = year_ago_window(timeline.holidays, today)
    first_held = timeline.hour - timeline.length
    year_ago = timeline.loads_between(first, stop) if first_held < stop else NO_LOADS
    return recent, year_ago, first // HOURS_PER_DAY, first_held // HOURS_PER_DAY, timeline.hour, unit * timeline.level


def year_ago_window(holidays: Holidays, today: int) -> tuple[int, int]:
    """From which hour to which the rules may read a year ago, to forecast today and the two days after it."""
    first_day = today - LAG_DAYS[YEAR_BEFORE] - SEARCH_DAYS
    last_day = today + 2 - LAG_DAYS[YEAR_BEFORE]
    if holidays.item(today) or holidays.item(today + 1) or holidays.item(today + 2):
        first_day = today - 365 - HOLIDAY_DRIFT_DAYS
        last_day += HOLIDAY_DRIFT_DAYS
    # The eve of the day that is found is searched for too.
    return (first_day - 1 - SEARCH_DAYS) * HOURS_PER_DAY, (last_day + 1) * HOURS_PER_DAY


def training_days(stored: Stored, timeline: Timeline) -> TrainingDays:
    """All the days that the timeline holds before today, each with the inputs that the rules would have read."""
    first_day = (timeline.hour - timeline.length) // HOURS_PER_DAY
    hours = timeline.hour - first_day * HOURS_PER_DAY
    unit = stored["unit"].item() * timeline.level
    past = PastLoads(timeline.padded_loads(hours), NO_LOADS, 0, first_day, timeline.hour, unit)
    count = hours // HOURS_PER_DAY
    days = TrainingDays(
        classes=np.full(count, NO_CLASS),
        curves=np.full((count, HOURS_PER_DAY), np.nan),
        curve_inputs=np.full((count, *CURVE_INPUTS_SHAPE), np.nan),
        curve_premises=np.full((count, CURVE_RULE_COUNT, CURVE_PREMISES), np.nan),
        peak_inputs=np.full((count, *PEAK_INPUTS_SHAPE), np.nan),
    )
    _fill_training_days(stored, past, timeline.temperature_span(hours), timeline.holidays, days)
    return days


@borrowing
@kernel
def _fill_training_days(
    stored: Stored, past: PastLoads, temperatures: Floats, holidays: Holidays, days: TrainingDays
) -> None:
    state = stored[0]
    today = past.end // HOURS_PER_DAY
    no_forecasts = temperatures[:0]
    for row, day in enumerate(range(past.first_day, today)):
        if _read_whole_day(past, day, days.curves[row]):
            days.classes[row] = day_class(holidays, day, state.published)
            x, z = days.curve_inputs[row], days.curve_premises[row]
            eve = curve_inputs(past, no_forecasts, holidays, day, state.published, x, z)
            peak_inputs(state, temperatures, today, day, eve, z, days.peak_inputs[row])


# The curve's inputs


@borrowing
@kernel
def curve_inputs(
    past: PastLoads, forecasts: Floats, holidays: Holidays, day: int, published: bool, x: Floats, z: Floats
) -> int:
    """Fill `x` with the curve that each rule reads for `day`, and `z` with its premise variables, NaN if it has none.

    `forecasts` has the curves from today on, for a rule that reads a day which is not over. Returns the eve: the day
    that the rule for the day before reads, or `NO_DAY`.
    """
    eve = NO_DAY
    for rule in range(CURVE_RULE_COUNT):
        curve = x[rule]
        source = _read_source_day(past, forecasts, holidays, day, rule, published, curve)
        if source == NO_DAY:
            z[rule, MEAN] = z[rule, LOWEST] = z[rule, HIGHEST] = np.nan
            continue

        # An older day is raised by as much as the eve closed above that day's own eve.
        rise = 0.0
        if rule == DAY_BEFORE:
            eve = source
        elif not published and eve != NO_DAY:
            own_eve = x[SPARE_ROW]
            if _read_source_day(past, forecasts, holidays, source, DAY_BEFORE, False, own_eve) != NO_DAY:
                for hour in range(HOURS_PER_DAY - CLOSING_HOURS, HOURS_PER_DAY):
                    rise += (x[DAY_BEFORE, hour] - own_eve[hour]) / CLOSING_HOURS

        lowest, highest = np.inf, -np.inf
        for hour in range(HOURS_PER_DAY):
            curve[hour] += rise
            lowest = min(lowest, curve[hour])
            highest = max(highest, curve[hour])
        z[rule, MEAN] = _day_mean(curve, 0)
        z[rule, LOWEST] = lowest
        z[rule, HIGHEST] = highest
    return eve


@borrowing
@kernel
def _read_source_day(
    past: PastLoads, forecasts: Floats, holidays: Holidays, day: int, rule: int, published: bool, out: Floats
) -> int:
    """Fill `out` with the day that a rule reads for `day`, and return which that is, or `NO_DAY`."""
    if rule == YEAR_BEFORE and holidays[day] and not published:
        source = _same_holiday_last_year(holidays, day)
        if source >= past.first_day and _read_whole_day(past, source, out):
            return source

    today = past.end // HOURS_PER_DAY
    latest = day - (PUBLISHED_LAG_DAYS[rule] if published else LAG_DAYS[rule])
    earliest = max(latest if published else latest - SEARCH_DAYS, past.first_day)
    for source in range(latest, earliest - 1, -1):
        if not published and not _suits(rule, day_type(holidays, day), day_type(holidays, source)):
            continue
        if source >= today:
            for hour in range(HOURS_PER_DAY):
                out[hour] = forecasts[(source - today) * HOURS_PER_DAY + hour]
            return source
        if _read_whole_day(past, source, out):
            return source
    return NO_DAY


@kernel
def _suits(rule: int, target_type: int, source_type: int) -> bool:
    """Whether a source is the type of day that the rule would read in a week without holidays."""
    if rule != DAY_BEFORE:
        return source_type == target_type
    if MONDAY < target_type < SUNDAY:
        return source_type < SATURDAY
    return source_type == (target_type - 1) % 7


@borrowing
@kernel
def _same_holiday_last_year(holidays: Holidays, day: int) -> int:
    """Last year's day of this holiday, at the same place in a run of days if possible, or `NO_DAY`."""
    same_date = day - 365
    best, least_distance = NO_DAY, np.inf
    for source in range(max(same_date - HOLIDAY_DRIFT_DAYS, 1), same_date + HOLIDAY_DRIFT_DAYS + 1):
        if holidays[source] == holidays[day]:
            differs_before = holidays[source - 1] != holidays[day - 1]
            differs_after = holidays[source + 1] != holidays[day + 1]
            # The nearer date only breaks a tie.
            distance = int(differs_before) + int(differs_after) + abs(same_date - source) / 365
            if distance < least_distance:
                best, least_distance = source, distance
    return best


@borrowing
@kernel
def _read_whole_day(past: PastLoads, day: int, out: Floats) -> bool:
    """As `read_day`, with lines drawn through the gaps. False if too little of the day was read."""
    count = read_day(past, day, out)
    if LEAST_HOURS <= count < HOURS_PER_DAY:
        last_read = -1
        for hour in range(HOURS_PER_DAY):
            load = out[hour]
            if math.isfinite(load):
                before = out[last_read] if last_read >= 0 else load
                for gap in range(last_read + 1, hour):
                    out[gap] = before + (load - before) * (gap - last_read) / (hour - last_read)
                last_read = hour
        for gap in range(last_read + 1, HOURS_PER_DAY):
            out[gap] = out[last_read]
    return count >= LEAST_HOURS


@borrowing
@kernel
def read_day(past: PastLoads, day: int, out: Floats) -> int:
    """Fill `out` with a day's scaled loads, NaN where there are none, and return how many there are."""
    into_recent = day * HOURS_PER_DAY - (past.end - len(past.recent))
    into_year_ago = (day - past.year_ago_day) * HOURS_PER_DAY
    if into_recent < 0 and not 0 <= into_year_ago < len(past.year_ago):
        raise IndexError("a rule reads a day that was not taken from the timeline")
    loads = past.recent[into_recent:] if into_recent >= 0 else past.year_ago[into_year_ago:]
    scale = 1 / past.unit
    count = 0
    for hour in range(HOURS_PER_DAY):
        out[hour] = loads[hour] * scale if hour < len(loads) else np.nan
        count += math.isfinite(out[hour])
    return count


@borrowing
@vector_kernel
def _day_mean(values: Floats, start: int) -> float:
    total = 0.0
    for hour in range(HOURS_PER_DAY):
        total += values[start + hour]
    return total / HOURS_PER_DAY


# The peak's inputs


@borrowing
@kernel
def peak_inputs(state: State, temperatures: Floats, today: int, day: int, eve: int, z: Floats, out: Floats) -> None:
    """Fill the rows of `out` with each rule's premise, base and input: its peak is base + slope × input + intercept.

    `eve` and `z` are from `curve_inputs`. The premise is NaN for a rule that lacks anything.
    """
    for rule in range(PEAK_RULE_COUNT):
        if rule < CURVE_RULE_COUNT:
            premise = base = value = z[rule, HIGHEST]
        elif state.published:
            premise = value = _mean_weather(state, temperatures, today, day, rule)
            base = 0.0
        else:
            # The change from the eve's peak is forecast from the change in the weather.
            premise = _mean_weather(state, temperatures, today, day, rule)
            on_eve = _mean_weather(state, temperatures, today, eve, rule)
            base = z[DAY_BEFORE, HIGHEST]
            value = premise - on_eve
            if rule == TEMPERATURE and math.isfinite(value):
                value = _heating_or_cooling_degrees(premise) - _heating_or_cooling_degrees(on_eve)
        out[PREMISE, rule] = premise if math.isfinite(base + value) else np.nan
        out[BASE, rule] = base
        out[INPUT, rule] = value


@kernel
def _heating_or_cooling_degrees(temperature: float) -> float:
    return HEATING_BELOW - temperature if temperature < HEATING_BELOW else max(temperature - COOLING_ABOVE, 0.0)


@borrowing
@kernel
def _mean_weather(state: State, temperatures: Floats, today: int, day: int, rule: int) -> float:
    """A day's mean of what a weather rule reads, or NaN if it is not known."""
    if rule == TEMPERATURE:
        days_before_today = (len(temperatures) - HORIZON) // HOURS_PER_DAY
        start = (days_before_today + day - today) * HOURS_PER_DAY
        return _day_mean(temperatures, start) if start >= 0 else np.nan
    column = rule - WIND
    code = state.air[day % AIR_DAYS, column] if 0 <= state.air_day - day < AIR_DAYS else 0
    return (code - 1.0) * AIR_STEPS[column] if code else np.nan


def record_wind_and_humidity(air: NDArray[np.uint8], air_day: NDArray[np.int32], timeline: Timeline) -> None:
    """Put tomorrow's expected means into the state's fields `air` and `air_day`, if either mean is known."""
    wind_step, humidity_step = AIR_STEPS
    codes = _code_for_tomorrow(timeline, "wind", wind_step), _code_for_tomorrow(timeline, "humidity", humidity_step)
    if any(codes):
        tomorrow = timeline.hour // HOURS_PER_DAY + 1
        for unknown_day in range(max(air_day.item(), tomorrow - AIR_DAYS) + 1, tomorrow):
            air[unknown_day % AIR_DAYS] = 0
        air[tomorrow % AIR_DAYS] = codes
        air_day[0] = tomorrow


def _code_for_tomorrow(timeline: Timeline, name: str, step: float) -> int:
    """An input's expected mean as a byte of `air`."""
    midnight = HOURS_PER_DAY - timeline.hour % HOURS_PER_DAY
    expected = timeline.input(name).expected[midnight : midnight + HOURS_PER_DAY]
    known = expected[np.isfinite(expected)]
    if len(known) < LEAST_EXPECTED_HOURS:
        return 0
    mean = float(known.sum()) / len(known)
    return min(max(1 + round(mean / step), 1), 255)
