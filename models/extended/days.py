"""The way of a day through the stages: learning from one that is over, and forecasting those to come.

No forecast is kept until its day comes. Every few days the first stage's coefficients are *saved*, and as each day
ends it is forecast again from each saved set, with the weather that it turned out to have. So the second stage and the
errors learn from forecasts that knew no later load, at every lead in turn, and no weather forecast is needed.
"""

from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Singles, Stored
from models.extended import errors, expected_load, recent_weeks
from models.extended.errors import DAYS_PER_RANGE, RANGES
from models.jit.kernel import kernel
from models.numerics.tracking import copy_into, packed_fields, width
from models.periods import HOURS_PER_DAY
from models.regression.scale import to_load
from models.timeline import Holidays

LEARNED_DAYS_AHEAD = RANGES * DAYS_PER_RANGE
KEPT_DAYS = recent_weeks.DAYS + LEARNED_DAYS_AHEAD
# Far above any load, and far below where the exponential overflows.
HIGHEST_Z = 50.0

# What a forecast reads.
EQUATIONS = np.dtype(
    [
        ("expected_load", expected_load.LAYOUT),
        # A ring by day number.
        ("past_days", recent_weeks.PAST_DAY, (KEPT_DAYS,)),
        ("recent_weeks", "f4", (RANGES, width(recent_weeks.FEATURE_COUNT))),
        ("errors", errors.LAYOUT),
        # By hour of the day: whether the first stage has had a load.
        ("is_known", "u1", (HOURS_PER_DAY,)),
    ],
    align=True,
)
SAVED = np.dtype(
    [
        # The first day that these had not learned from.
        ("day", "i8"),
        ("coefficients", "f4", (HOURS_PER_DAY, expected_load.FEATURE_COUNT)),
        ("typical_errors", "f4", (RANGES,)),
    ],
    align=True,
)
# What only learning reads.
TRAINING = np.dtype(
    [
        ("saved", SAVED, (RANGES,)),
        ("covariances", np.dtype(packed_fields("expected", expected_load.FEATURE_COUNT), align=True), (HOURS_PER_DAY,)),
    ],
    align=True,
)


class Days(NamedTuple):
    """Some days in a row, from the day number `first` on."""

    first: int
    holidays: Holidays
    # The first stage's features, by day and hour.
    x: Singles


@kernel
def learn_days(
    stored: Stored, training: Stored, quantiles: Singles, probabilities: Floats, days: Days, z: Floats, offset: float
) -> None:
    """Take in the days' loads `z`, by day and hour, on a working scale that has this `offset`."""
    state, saved, holidays = stored[0], training[0].saved, days.holidays
    for i in range(len(z)):
        day, x, loads = days.first + i, days.x[i], z[i]
        read_hours = known_hours = 0
        for hour in range(HOURS_PER_DAY):
            read_hours += np.isfinite(loads[hour])
            known_hours += state.is_known[hour]
        if not read_hours:
            continue

        # 1. Save the coefficients, if the last that were saved are old enough.
        newest = oldest = 0
        for j in range(RANGES):
            newest = j if saved[j].day > saved[newest].day else newest
            oldest = j if saved[j].day < saved[oldest].day else oldest
        if known_hours and day - saved[newest].day >= DAYS_PER_RANGE:
            saved[oldest].day = day
            copy_into(state.errors.typical[:], saved[oldest].typical_errors[:])
            for hour in range(HOURS_PER_DAY):
                copy_into(state.expected_load.coefficients[hour], saved[oldest].coefficients[hour])

        # 2. Forecast the day from each saved set, and learn from the errors.
        effects = expected_load.occasion_effects(state.expected_load, holidays, day)
        for then in saved:
            lead = (day - then.day) // DAYS_PER_RANGE
            if lead < RANGES:
                expected = expected_load.expect(then.coefficients[:], x, effects)
                weeks = recent_weeks.weeks_before(state.past_days[:], holidays, then.day)
                recent = recent_weeks.features_of(weeks, holidays, day, expected, effects)
                forecast = recent_weeks.corrected(state.recent_weeks[lead], weeks, recent, expected)
                typical = np.float64(then.typical_errors[lead])
                errors.learn(
                    state.errors, quantiles, probabilities, holidays, day, lead, typical, forecast, loads, offset
                )
                recent_weeks.learn(state.recent_weeks[lead], recent, expected, loads)

        # 3. Keep the day for the second stage, and teach it to the first.
        past, expected = (
            state.past_days[day % KEPT_DAYS],
            expected_load.expect(state.expected_load.coefficients[:], x, effects),
        )
        past.day = day
        for hour in range(HOURS_PER_DAY):
            past.z[hour], past.expected[hour] = loads[hour], expected[hour] if state.is_known[hour] else np.nan
            state.is_known[hour] |= np.isfinite(loads[hour])
        expected_load.learn(state.expected_load, training[0].covariances, holidays, day, x, loads)


@kernel
def forecast_days(stored: Stored, days: Days) -> tuple[Floats, Floats]:
    """Each hour of the days that follow the last one learned: its z, and its error in typical ones."""
    state, holidays = stored[0], days.holidays
    z, pattern = np.empty(len(days.x) * HOURS_PER_DAY), np.empty(len(days.x) * HOURS_PER_DAY)
    weeks = recent_weeks.weeks_before(state.past_days[:], holidays, days.first)
    for i in range(len(days.x)):
        day, equation = days.first + i, state.recent_weeks[min(i // DAYS_PER_RANGE, RANGES - 1)]
        effects = expected_load.occasion_effects(state.expected_load, holidays, day)
        expected = expected_load.expect(state.expected_load.coefficients[:], days.x[i], effects)
        recent = recent_weeks.features_of(weeks, holidays, day, expected, effects)
        forecast = recent_weeks.corrected(equation, weeks, recent, expected)
        by_hour = errors.pattern_of(state.errors, holidays, day)
        for hour in range(HOURS_PER_DAY):
            z[i * HOURS_PER_DAY + hour], pattern[i * HOURS_PER_DAY + hour] = forecast[hour], by_hour[hour]
    return z, pattern


@kernel
def to_loads(z: Floats, unit: float, offset: float) -> Floats:
    """`to_load` for each of a row of values. What rounding has left of a load of zero is zero."""
    loads = np.empty(len(z))
    for i in range(len(z)):
        load = to_load(min(z[i], HIGHEST_Z), unit, offset)
        loads[i] = load if abs(load) > errors.ROUNDING * unit else 0.0
    return loads
