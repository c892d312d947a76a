"""The second stage: the step from one hour to the next.

    pooled step = POOLED_FEATURES(t) · pooled coefficients
    z(t) = z(t − 1) + pooled step + HOURLY_FEATURES(t) · coefficients[time of day]

The pooled equation serves all hours, and adapts within weeks. One for each hour of the day corrects it over years.
In the tables, "24 h ago" counts back from the hour `t` that is stepped into, and a step is the load's unless it is
called expected or the residual's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Singles, State
from models.days import FRIDAY, SATURDAY, SUNDAY, day_group, day_type, is_off
from models.jit.kernel import borrowing, kernel
from models.numerics.tracking import PackedEquation, copy_into, predict, track, track_packed
from models.periods import HOURS_PER_DAY
from models.regression.expected_load import degrees
from models.regression.features import (
    PER_10_CELSIUS,
    PER_10_CELSIUS_Z,
    PER_ONE,
    PER_Z,
    PER_Z_SQUARED,
    RECENT,
    TEMPERATURE,
    USUAL,
    Feature,
    FeatureTable,
)
from models.regression.formulas import (
    above,
    below,
    clip,
    daily_mean,
    daily_step,
    degrees_name,
    departure,
    mean,
    roughness,
    step,
    weekly_step,
    year_cos,
    year_sin,
)
from models.regression.frame import LAST, PAST, Decomposition, Frame, WeatherInputs
from models.regression.network import learned_step

# How many hours the stage goes on from its own forecasts.
STEPPED_HOURS = 4
POOLED_MEMORY_HOURS = 500.0
HOURLY_MEMORY_DAYS = 700.0
ROBUST_PAST = 1.3
# The hourly equation is expected to need this share of the pooled one's coefficients.
HOURLY_SHARE = 0.25
# Where a residual's step is clipped, it is to this share of the residuals' roughness.
CLIPPED_SHARE = 0.7
# Like days are the latest few of the same day group. Each counts for a share of the one after it.
LIKE_DAYS, LIKE_DAY_SHARE, LIKE_DAYS_WITHIN = 5, 0.7, 28


@borrowing
@kernel
def _like_days_step(frame: Frame, t: int) -> float:
    """The weighted mean step into this hour on like days, or zero if there are none."""
    day = (frame.origin + t) // HOURS_PER_DAY
    group = day_group(frame.holidays, day)
    found, weight = 0, 1.0
    total, total_weight = 0.0, 1e-9
    for days_ago in range(1, LIKE_DAYS_WITHIN + 1):
        if day_group(frame.holidays, day - days_ago) == group:
            total += weight * step(frame.z, t - HOURS_PER_DAY * days_ago)
            total_weight += weight
            weight *= LIKE_DAY_SHARE
            found += 1
            if found == LIKE_DAYS:
                break
    return total / total_weight


class PooledTerms(NamedTuple):
    """What the formulas of `POOLED_FEATURES` may use."""

    frame: Frame
    z: Floats
    expected: Floats
    residual: Floats
    t: int
    network_step: float
    # The residual's step into the hour before `t`.
    surprise: float
    # The size to which a residual's step is clipped.
    limit: float


def load_step(hours_ago: int, prior: float) -> Feature:
    return Feature(f"step {hours_ago} h ago", RECENT, prior, PER_Z, lambda z, t: step(z, t - hours_ago))


def residual_step(hours_ago: int, prior: float) -> Feature:
    name = f"residual's step {hours_ago} h ago"
    return Feature(name, RECENT, prior, PER_Z, lambda residual, t: step(residual, t - hours_ago))


def clipped_residual_step(hours_ago: int, prior: float) -> Feature:
    name = f"residual's step {hours_ago} h ago, clipped"
    return Feature(name, RECENT, prior, PER_Z, lambda residual, t, limit: clip(step(residual, t - hours_ago), limit))


# Both equations have these, and have them first.
COMMON = FeatureTable(
    Feature("constant", USUAL, 0.01, PER_ONE, lambda: 1.0),
    Feature("network's step", RECENT, 0.5, PER_Z, lambda network_step: network_step),
    Feature("expected step", USUAL, 0.4, PER_Z, lambda expected, t: step(expected, t)),
    Feature("expected step 1 h ago", USUAL, 0.3, PER_Z, lambda expected, t: step(expected, t - 1)),
    Feature("residual's step, mean of 7 days", RECENT, 0.3, PER_Z, lambda residual, t: daily_step(residual, t)),
    load_step(hours_ago=1, prior=0.3),
    load_step(hours_ago=2, prior=0.3),
    load_step(hours_ago=24, prior=0.3),
    load_step(hours_ago=25, prior=0.3),
    Feature("step, mean of 7 days", RECENT, 0.3, PER_Z, lambda z, t: daily_step(z, t)),
    Feature("step, mean of 4 weeks", RECENT, 0.3, PER_Z, lambda z, t: weekly_step(z, t)),
    Feature("step on like days", RECENT, 0.3, PER_Z, lambda frame, t: _like_days_step(frame, t)),
    Feature("residual 1 h ago", RECENT, 0.1, PER_Z, lambda residual, t: residual[t - 1]),
    Feature("last load over its 24 h mean", RECENT, 0.05, PER_Z, lambda z, t: z[t - 1] - mean(z, t - 1, 24)),
    clipped_residual_step(hours_ago=1, prior=0.3),
    residual_step(hours_ago=23, prior=0.2),
    Feature(
        "rise in 24 h × step, mean of 7 days",
        RECENT,
        1.0,
        PER_Z_SQUARED,
        lambda z, t: (z[t - 1] - z[t - 25]) * daily_step(z, t),
    ),
    Feature(
        "residual 1 h ago × expected step",
        RECENT,
        1.0,
        PER_Z_SQUARED,
        lambda residual, expected, t: residual[t - 1] * step(expected, t),
    ),
    Feature(
        "surprise × size of the expected step",
        RECENT,
        2.0,
        PER_Z_SQUARED,
        lambda surprise, expected, t: surprise * abs(step(expected, t)),
    ),
)

POOLED_FEATURES = COMMON + FeatureTable(
    Feature("expected step 24 h ago", USUAL, 0.3, PER_Z, lambda expected, t: step(expected, t - 24)),
    Feature(
        "residual's step 1 h ago, mean of 7 days", RECENT, 0.3, PER_Z, lambda residual, t: daily_step(residual, t - 1)
    ),
    Feature("step 1 h ago, mean of 7 days", RECENT, 0.3, PER_Z, lambda z, t: daily_step(z, t - 1)),
    Feature("step 1 h ago, mean of 4 weeks", RECENT, 0.3, PER_Z, lambda z, t: weekly_step(z, t - 1)),
    Feature("step 1 h ago on like days", RECENT, 0.3, PER_Z, lambda frame, t: _like_days_step(frame, t - 1)),
    load_step(hours_ago=3, prior=0.3),
    load_step(hours_ago=23, prior=0.3),
    load_step(hours_ago=48, prior=0.3),
    load_step(hours_ago=168, prior=0.3),
    load_step(hours_ago=169, prior=0.3),
    Feature("residual 24 h ago", RECENT, 0.05, PER_Z, lambda residual, t: residual[t - 24]),
    Feature("residual, 24 h mean", RECENT, 0.1, PER_Z, lambda residual, t: mean(residual, t - 1, 24)),
    Feature("last load over its 168 h mean", RECENT, 0.05, PER_Z, lambda z, t: z[t - 1] - mean(z, t - 1, 168)),
    Feature("mean of 7 days over the last load", RECENT, 0.1, PER_Z, lambda z, t: daily_mean(z, t - 24) - z[t - 1]),
    residual_step(hours_ago=2, prior=0.2),
    residual_step(hours_ago=25, prior=0.2),
    residual_step(hours_ago=168, prior=0.2),
    clipped_residual_step(hours_ago=24, prior=0.2),
    clipped_residual_step(hours_ago=2, prior=0.2),
    Feature("residual, 6 h mean", RECENT, 0.1, PER_Z, lambda residual, t: mean(residual, t - 1, 6)),
)


class HourlyTerms(NamedTuple):
    """What the formulas of `HOURLY_ONLY` may use."""

    residual: Floats
    weather: WeatherInputs
    # The temperature's running means.
    means: Floats
    t: int
    day: int
    # The weekday, with a holiday counted as a Sunday.
    kind: int
    # Whether the day is off, and whether the day before was.
    off: bool
    was_off: bool
    pooled_step: float
    # The residual's step into the hour before `t`.
    surprise: float


def rise_in_degrees(
    side: Callable[[float, float], float], celsius: float, hours_ago: tuple[int, int], prior: float
) -> Feature:
    """How much the degrees `above` or `below` a threshold rose, from the first of `hours_ago` to the second."""
    earlier, later = hours_ago
    threshold = float(celsius)
    return Feature(
        f"rise in {degrees_name(side, celsius)}, from {earlier} to {later} h ago",
        TEMPERATURE,
        prior,
        PER_10_CELSIUS,
        lambda weather, t: (
            side(weather.temperature[t - later], threshold) - side(weather.temperature[t - earlier], threshold)
        ),
    )


HOURLY_ONLY = FeatureTable(
    Feature("pooled step", RECENT, 0.1, PER_Z, lambda pooled_step: pooled_step),
    Feature("after a day off", USUAL, 0.006, PER_ONE, lambda was_off: was_off),
    Feature("Friday", USUAL, 0.006, PER_ONE, lambda kind: kind == FRIDAY),
    Feature("Saturday", USUAL, 0.006, PER_ONE, lambda kind: kind == SATURDAY),
    Feature("Sunday or holiday", USUAL, 0.006, PER_ONE, lambda kind: kind == SUNDAY),
    Feature("annual cosine", USUAL, 0.003, PER_ONE, lambda day: year_cos(day, 1)),
    Feature("annual sine", USUAL, 0.003, PER_ONE, lambda day: year_sin(day, 1)),
    Feature("surprise × annual cosine", RECENT, 0.06, PER_Z, lambda surprise, day: surprise * year_cos(day, 1)),
    Feature("surprise × annual sine", RECENT, 0.06, PER_Z, lambda surprise, day: surprise * year_sin(day, 1)),
    Feature("surprise × day off", RECENT, 0.06, PER_Z, lambda surprise, off: surprise * off),
    Feature(
        "residual's step 24 h ago × change between work and rest",
        RECENT,
        0.06,
        PER_Z,
        lambda residual, t, off, was_off: step(residual, t - 24) * (off != was_off),
    ),
    rise_in_degrees(above, 18, hours_ago=(1, 0), prior=0.02),
    rise_in_degrees(above, 18, hours_ago=(2, 1), prior=0.02),
    rise_in_degrees(below, 15, hours_ago=(1, 0), prior=0.02),
    rise_in_degrees(below, 15, hours_ago=(2, 1), prior=0.02),
    rise_in_degrees(above, 18, hours_ago=(24, 0), prior=0.006),
    rise_in_degrees(below, 15, hours_ago=(24, 0), prior=0.006),
    degrees(below, 11, prior=0.003, mean_hours=3),
    degrees(above, 17, prior=0.005, mean_hours=3),
    degrees(above, 22, prior=0.005, mean_hours=3),
    degrees(below, 15, prior=0.003, mean_hours=14),
    degrees(above, 20, prior=0.005, mean_hours=14),
    Feature(
        "surprise × degrees from 15 °C",
        RECENT,
        0.06,
        PER_10_CELSIUS_Z,
        lambda surprise, weather, t: surprise * departure(weather.temperature[t], 15.0),
    ),
)
HOURLY_FEATURES = COMMON.with_priors_times(HOURLY_SHARE) + HOURLY_ONLY

COMMON_COUNT, POOLED_COUNT, HOURLY_COUNT = len(COMMON), len(POOLED_FEATURES), len(HOURLY_FEATURES)
_write_pooled = POOLED_FEATURES.writer(PooledTerms)
_write_hourly_only = HOURLY_FEATURES.writer(HourlyTerms, only=HOURLY_ONLY)


@kernel
def forecast(state: State, network_weights: Singles, frame: Frame, parts: Decomposition) -> None:
    """Extend `frame.z` and `parts.residual` by `STEPPED_HOURS`, and keep the first step's features for `learn`."""
    z, holidays, expected, residual = frame.z, frame.holidays, parts.expected, parts.residual
    pooled_x = np.empty(POOLED_COUNT, np.float32)
    hourly_x = np.empty(HOURLY_COUNT, np.float32)
    limit = CLIPPED_SHARE * roughness(residual, LAST, HOURS_PER_DAY)
    for t in range(PAST, PAST + STEPPED_HOURS):
        day, time_of_day = divmod(frame.origin + t, HOURS_PER_DAY)
        surprise = step(residual, t - 1)

        network_step = learned_step(network_weights, frame, t)
        _write_pooled(PooledTerms(frame, z, expected, residual, t, network_step, surprise, limit), pooled_x)
        pooled_step = predict(state.step_pooled[:], pooled_x)

        for i in range(COMMON_COUNT):
            hourly_x[i] = HOURLY_SHARE * pooled_x[i]
        terms = HourlyTerms(
            residual=residual,
            weather=frame.weather,
            means=parts.temperature_means,
            t=t,
            day=day,
            kind=day_type(holidays, day),
            off=is_off(holidays, day),
            was_off=is_off(holidays, day - 1),
            pooled_step=pooled_step,
            surprise=surprise,
        )
        _write_hourly_only(terms, hourly_x)

        z[t] = z[t - 1] + pooled_step + predict(state.step_by_hour[time_of_day], hourly_x)
        residual[t] = z[t] - expected[t]
        if t == PAST:
            state.pooled_step = pooled_step
            copy_into(pooled_x, state.pooled_inputs[:])
            copy_into(hourly_x, state.hourly_inputs[:])


@kernel
def learn(state: State, covariances: State, frame: Frame) -> None:
    """Learn from the step into the hour just read. `covariances` are those of its time of day."""
    target = step(frame.z, LAST)
    track(state.step_pooled[:], state.pooled_inputs[:], target, POOLED_MEMORY_HOURS, ROBUST_PAST, 0.0)
    coefficients = state.step_by_hour[(frame.origin + LAST) % HOURS_PER_DAY]
    equation = PackedEquation(coefficients, covariances.step_high[:], covariances.step_low[:])
    track_packed(equation, state.hourly_inputs[:], target - state.pooled_step, HOURLY_MEMORY_DAYS, ROBUST_PAST, 0.0)
