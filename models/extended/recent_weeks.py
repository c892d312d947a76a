"""The second stage: what the four weeks before an issue say about the first stage's error on a later day.

    z(day, hour) = expected(day, hour) + FEATURES(recent residuals) · weights[range of leads]

A residual is a load on the working scale less what was expected of it the day before.
"""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Singles, State
from models.days import day_type, is_off
from models.jit.kernel import kernel
from models.numerics.tracking import predict, track
from models.periods import HOURS_PER_DAY
from models.regression.features import HOLIDAY, PER_Z, RECENT, Feature, FeatureTable
from models.regression.occasions import ORDINARY, occasion_of
from models.regression.scale import keep_in_range
from models.timeline import Holidays

WEEKS = 4
DAYS = 7 * WEEKS
# A holiday or another occasion says little about ordinary days, and has this weight among them.
OCCASION_WEIGHT = 0.2
# The share of the last day's residual that fades is this much smaller with each day of the lead.
DAILY_FADE = 0.55
MEMORY_HOURS, ROBUST_PAST = 8000.0, 1.0

# One past day: its number, its loads on the working scale, and what was expected of them.
PAST_DAY = np.dtype([("day", "i4"), ("z", "f4", (HOURS_PER_DAY,)), ("expected", "f4", (HOURS_PER_DAY,))])


class RecentTerms(NamedTuple):
    """What the formulas may use. All but the last three are residuals, and zero where there are none."""

    # Over all hours of the day.
    last_day: float
    all_weeks: float
    # At this hour, on working days or on days off, whichever the day is.
    like_days_last_week: float
    like_days: float
    # At this hour of this weekday: the latest, and the median.
    weekday_last: float
    weekday_median: float
    # How far the median of the loads themselves lies above what is expected.
    loads_above: float
    occasion_effect: float
    lead_days: int


# Each feature, with the weight that it starts from. Those are what grids, buildings and homes have in common.
_WEIGHTED = (
    (0.14, Feature("last day", RECENT, 0.02, PER_Z, lambda last_day: last_day)),
    (
        0.4,
        Feature("last day, fading", RECENT, 0.02, PER_Z, lambda last_day, lead_days: last_day * DAILY_FADE**lead_days),
    ),
    (-0.15, Feature("all weeks", RECENT, 0.02, PER_Z, lambda all_weeks: all_weeks)),
    (0.18, Feature("like days, last week", RECENT, 0.02, PER_Z, lambda like_days_last_week: like_days_last_week)),
    (0.15, Feature("like days, all weeks", RECENT, 0.02, PER_Z, lambda like_days: like_days)),
    (0.0, Feature("this weekday, last week", RECENT, 0.02, PER_Z, lambda weekday_last: weekday_last)),
    (0.18, Feature("this weekday, median", RECENT, 0.02, PER_Z, lambda weekday_median: weekday_median)),
    (0.0, Feature("the way to this weekday's median load", RECENT, 0.02, PER_Z, lambda loads_above: loads_above)),
    (0.0, Feature("the occasion's effect", HOLIDAY, 0.02, PER_Z, lambda occasion_effect: occasion_effect)),
)
FEATURES = FeatureTable(*(feature for _, feature in _WEIGHTED))
FEATURE_COUNT = len(FEATURES)
STARTING_WEIGHTS = np.array([weight / feature.factor for weight, feature in _WEIGHTED], np.float32)
_write_features = FEATURES.writer(RecentTerms)


class Weeks(NamedTuple):
    """The `DAYS` before an issue, the latest first."""

    issue_day: int
    # By day and hour. Where there is no load, all three are zero.
    z: Floats
    residuals: Floats
    weights: Floats
    # As in `RecentTerms`.
    last_day: float
    all_weeks: float
    # The lowest and the highest of `z`.
    extremes: Floats


@kernel
def weeks_before(past_days: State, holidays: Holidays, issue_day: int) -> Weeks:
    """`past_days` is a ring by day number."""
    shape = DAYS, HOURS_PER_DAY
    z, residuals, weights, extremes = np.zeros(shape), np.zeros(shape), np.zeros(shape), np.empty(2)
    last_day = total = count = 0.0
    lowest, highest = np.inf, -np.inf
    for i in range(DAYS):
        day = issue_day - 1 - i
        past, weight = (
            past_days[day % len(past_days)],
            1.0 if occasion_of(holidays, day) == ORDINARY else OCCASION_WEIGHT,
        )
        for hour in range(HOURS_PER_DAY if past.day == day else 0):
            if math.isfinite(past.z[hour]):
                lowest, highest = min(lowest, past.z[hour]), max(highest, past.z[hour])
            residual = past.z[hour] - past.expected[hour]
            if math.isfinite(residual):
                z[i, hour], residuals[i, hour], weights[i, hour] = past.z[hour], residual, weight
                total, count = total + weight * residual, count + weight
        last_day = last_day if i else total / HOURS_PER_DAY
    extremes[0], extremes[1] = lowest, highest
    return Weeks(issue_day, z, residuals, weights, last_day, total / (count + 1), extremes)


@kernel
def features_of(weeks: Weeks, holidays: Holidays, day: int, expected: Floats, effects: Floats) -> Singles:
    """For each hour of `day`. `effects` are the part of `expected` that is due to an occasion."""
    x, residuals, loads = np.empty((HOURS_PER_DAY, FEATURE_COUNT), np.float32), np.zeros(WEEKS), np.zeros(WEEKS)
    off, kind = is_off(holidays, day), day_type(holidays, day)
    for hour in range(HOURS_PER_DAY):
        total = weight = last_week = 0.0
        count = 0
        for i in range(DAYS):
            if is_off(holidays, weeks.issue_day - 1 - i) == off:
                total += weeks.weights[i, hour] * weeks.residuals[i, hour]
                weight += weeks.weights[i, hour]
                if weeks.weights[i, hour] == 1 and day_type(holidays, weeks.issue_day - 1 - i) == kind:
                    residuals[count], loads[count], count = weeks.residuals[i, hour], weeks.z[i, hour], count + 1
            last_week = _shrunk_mean(total, weight) if i < 7 else last_week
        terms = RecentTerms(
            last_day=weeks.last_day,
            all_weeks=weeks.all_weeks,
            like_days_last_week=last_week,
            like_days=_shrunk_mean(total, weight),
            weekday_last=residuals[0] if count else 0.0,
            weekday_median=_median(residuals, count) if count else 0.0,
            loads_above=_median(loads, count) - expected[hour] + effects[hour] if count else 0.0,
            occasion_effect=effects[hour],
            lead_days=day - weeks.issue_day,
        )
        _write_features(terms, x[hour])
    return x


@kernel
def corrected(equation: Singles, weeks: Weeks, x: Singles, expected: Floats) -> Floats:
    """One day's forecast, on the working scale."""
    forecast = expected.copy()
    for hour in range(HOURS_PER_DAY):
        forecast[hour] += predict(equation, x[hour])
    if weeks.extremes[0] <= weeks.extremes[1]:
        keep_in_range(forecast, weeks.extremes)
    return forecast


@kernel
def learn(equation: Singles, x: Singles, expected: Floats, z: Floats) -> None:
    for hour in range(HOURS_PER_DAY):
        if math.isfinite(z[hour]):
            track(equation, x[hour], z[hour] - expected[hour], MEMORY_HOURS, ROBUST_PAST, 0.0)


@kernel
def _shrunk_mean(total: float, weight: float) -> float:
    """As if a third of a day more had shown no residual."""
    return total / (weight + 1 / 3)


@kernel
def _median(values: Floats, count: int) -> float:
    """Of the first one to four."""
    total, lowest, highest = 0.0, values[0], values[0]
    for i in range(count):
        total, lowest, highest = total + values[i], min(lowest, values[i]), max(highest, values[i])
    return total / count if count < 3 else (total - lowest - highest) / (count - 2)
