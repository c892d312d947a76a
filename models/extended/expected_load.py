"""The first stage: the load that calendar and temperature lead one to expect, with an equation for each hour of a day.

    expected(day, hour) = FEATURES(day, hour) · coefficients[hour] + the effect of the day's occasion, if it has one

It is the regression's first stage, learned apart so that every meter has it, whatever its models. Far ahead no recent
load can make up for what it leaves out, so it has a few features more, and gives the temperature more room.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, Singles, State
from models.days import FRIDAY, MONDAY, SATURDAY, SUNDAY, day_type, is_off, is_year_end, weekday
from models.jit.kernel import kernel
from models.numerics.tracking import PRIOR_VARIANCE, PackedEquation, correct, predict, track_packed, width
from models.periods import HOURS_PER_DAY
from models.regression import occasions
from models.regression.expected_load import CALENDAR, MEAN_HOURS, MEMORY_DAYS, ROBUST_PAST, WEATHER
from models.regression.features import (
    HOLIDAY,
    PER_10_CELSIUS,
    PER_ONE,
    PER_Z,
    TEMPERATURE,
    USUAL,
    Feature,
    FeatureTable,
)
from models.regression.formulas import above, below
from models.regression.frame import WeatherInputs
from models.timeline import Holidays

LEVEL_DRIFT = 0.005
# The running means of the temperature start this many days before the first day whose features are wanted.
LEAD_IN_DAYS = 10
# An occasion comes once a year, and what else happened on that day stays in its effect. So a day counts for little.
HOURS_PER_OBSERVATION = 48.0


class HourTerms(NamedTuple):
    """What the formulas may use: the regression's `DayTerms` and `WeatherTerms`, and the whole day's temperature."""

    day: int
    holidays: Holidays
    kind: int
    off: bool
    year_end: bool
    summer_time: bool
    weather: WeatherInputs
    means: Floats
    t: int
    daily_mean: float
    daily_high: float


FEATURES = (
    CALENDAR
    + WEATHER.with_priors_times(2.0)
    + FeatureTable(
        Feature("day off", USUAL, 0.2, PER_ONE, lambda off: off),
        Feature(
            "day's mean below 12 °C", TEMPERATURE, 0.08, PER_10_CELSIUS, lambda daily_mean: below(daily_mean, 12.0)
        ),
        Feature(
            "day's mean above 17 °C", TEMPERATURE, 0.08, PER_10_CELSIUS, lambda daily_mean: above(daily_mean, 17.0)
        ),
        Feature(
            "day's high above 22 °C", TEMPERATURE, 0.08, PER_10_CELSIUS, lambda daily_high: above(daily_high, 22.0)
        ),
    )
)
FEATURE_COUNT = len(FEATURES)
_write_features = FEATURES.writer(HourTerms)


def _features_of_weekday(day_of_week: int) -> Singles:
    """Those that tell it from the other days of the week."""
    names = {MONDAY: "Monday", FRIDAY: "Friday", SATURDAY: "Saturday", SUNDAY: "Sunday or holiday"}
    held = names.get(day_of_week), "day off" if day_of_week >= SATURDAY else None
    return np.array([feature.factor * (feature.name in held) for feature in FEATURES], np.float32)


# By weekday: how the features would change if the day were a Sunday.
TO_SUNDAY = np.array([_features_of_weekday(SUNDAY) - _features_of_weekday(each) for each in range(7)])


class OccasionTerms(NamedTuple):
    """What the formulas of `OCCASION_FEATURES` may use."""

    hour: int
    to_sunday: float


# As the regression's, but far ahead the way to a Sunday has to come from the equation, and not from recent loads.
OCCASION_FEATURES = FeatureTable(
    Feature("the way to a Sunday", HOLIDAY, 0.5, PER_Z, lambda to_sunday: to_sunday),
    *(feature for feature in occasions.FEATURES if "z" not in feature.term_names),
)
OCCASION_COUNT = len(OCCASION_FEATURES)
_write_occasion = OCCASION_FEATURES.writer(OccasionTerms)

LAYOUT = np.dtype(
    [
        ("coefficients", "f4", (HOURS_PER_DAY, FEATURE_COUNT)),
        # For each slot: its occasion, the day when that was last seen, and its whole equation.
        ("occasion", "i4", (occasions.SLOTS,)),
        ("occasion_day", "i4", (occasions.SLOTS,)),
        ("occasion_effect", "f4", (occasions.SLOTS, width(OCCASION_COUNT))),
        # The level and the scatter of the residuals on ordinary days.
        ("ordinary_level", "f4"),
        ("ordinary_error", "f4"),
    ]
)


@kernel
def features_of(first_day: int, temperature: Floats, holidays: Holidays, summer_time: NDArray[np.bool_]) -> Singles:
    """By day and hour. `temperature` is of whole days, and starts `LEAD_IN_DAYS` before `first_day`."""
    means = np.empty((len(MEAN_HOURS), len(temperature)))
    for row, hours in enumerate(MEAN_HOURS):
        mean = temperature[0]
        for t in range(len(temperature)):
            means[row, t] = mean = mean + (temperature[t] - mean) / hours

    x = np.empty((len(temperature) // HOURS_PER_DAY - LEAD_IN_DAYS, HOURS_PER_DAY, FEATURE_COUNT), np.float32)
    for i in range(len(x)):
        day, midnight = first_day + i, (LEAD_IN_DAYS + i) * HOURS_PER_DAY
        total, high = 0.0, temperature[midnight]
        for t in range(midnight, midnight + HOURS_PER_DAY):
            total, high = total + temperature[t], max(high, temperature[t])
        for hour in range(HOURS_PER_DAY):
            terms = HourTerms(
                day=day,
                holidays=holidays,
                kind=day_type(holidays, day),
                off=is_off(holidays, day),
                year_end=is_year_end(day) and holidays[day] == 0,
                summer_time=summer_time[day],
                weather=WeatherInputs(temperature),
                means=means,
                t=midnight + hour,
                daily_mean=total / HOURS_PER_DAY,
                daily_high=high,
            )
            _write_features(terms, x[i, hour])
    return x


@kernel
def occasion_effects(state: State, holidays: Holidays, day: int) -> Floats:
    """What the day's occasion adds to each of its hours, as far as earlier years have shown."""
    effects, x = np.zeros(HOURS_PER_DAY), np.empty(OCCASION_COUNT, np.float32)
    occasion = occasions.occasion_of(holidays, day)
    slot = _slot_for(state, occasion)
    if occasion != occasions.ORDINARY and state.occasion[slot] == occasion:
        for hour in range(HOURS_PER_DAY):
            _occasion_features(state, day, hour, x)
            effects[hour] = predict(state.occasion_effect[slot], x)
    return effects


@kernel
def expect(coefficients: Singles, x: Singles, effects: Floats) -> Floats:
    """One day's hours, from their features and its `occasion_effects`."""
    expected = effects.copy()
    for hour in range(HOURS_PER_DAY):
        expected[hour] += predict(coefficients[hour], x[hour])
    return expected


@kernel
def learn(state: State, covariances: State, holidays: Holidays, day: int, x: Singles, z: Floats) -> None:
    """Take in one day's loads, on the working scale."""
    effects, occasion = occasion_effects(state, holidays, day), occasions.occasion_of(holidays, day)
    residuals = z - expect(state.coefficients[:], x, np.zeros(HOURS_PER_DAY))
    if occasion != occasions.ORDINARY:
        _learn_occasion(state, occasion, day, residuals)
    for hour in range(HOURS_PER_DAY):
        if math.isfinite(z[hour]):
            if occasion == occasions.ORDINARY:
                surprise = residuals[hour] - state.ordinary_level
                state.ordinary_error += (abs(surprise) - state.ordinary_error) / occasions.ERROR_MEMORY_HOURS
                state.ordinary_level += surprise / occasions.LEVEL_MEMORY_HOURS
            own = covariances[hour]
            equation = PackedEquation(state.coefficients[hour], own.expected_high[:], own.expected_low[:])
            track_packed(equation, x[hour], z[hour] - effects[hour], MEMORY_DAYS, ROBUST_PAST, LEVEL_DRIFT)


@kernel
def _occasion_features(state: State, day: int, hour: int, x: Singles) -> None:
    _write_occasion(OccasionTerms(hour, predict(state.coefficients[hour], TO_SUNDAY[weekday(day)])), x)


@kernel
def _slot_for(state: State, occasion: int) -> int:
    """Its own, or else that of the occasion that was seen longest ago."""
    oldest = 0
    for slot in range(occasions.SLOTS):
        if state.occasion[slot] == occasion:
            return slot
        oldest = slot if state.occasion_day[slot] < state.occasion_day[oldest] else oldest
    return oldest


@kernel
def _learn_occasion(state: State, occasion: int, day: int, residuals: Floats) -> None:
    slot, x = _slot_for(state, occasion), np.empty(OCCASION_COUNT, np.float32)
    equation, is_new = state.occasion_effect[slot], state.occasion[slot] != occasion
    state.occasion[slot], state.occasion_day[slot] = occasion, day
    if is_new:
        equation[:] = 0
    for j in range(OCCASION_COUNT, 2 * OCCASION_COUNT):
        equation[j] = PRIOR_VARIANCE if is_new else min(equation[j] * occasions.INFLATION, PRIOR_VARIANCE)
    noise_variance = HOURS_PER_OBSERVATION * max(state.ordinary_error, occasions.LEAST_ERROR) ** 2
    for hour in range(HOURS_PER_DAY):
        if math.isfinite(residuals[hour]):
            _occasion_features(state, day, hour, x)
            correct(equation, x, residuals[hour] - state.ordinary_level - predict(equation, x), noise_variance)
