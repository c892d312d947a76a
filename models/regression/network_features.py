"""What the network sees of the step into the hour `t`.

Its first weights are drawn with the same variance for every feature. So here a prior is the factor that brings a
feature to a spread of about one. Loads are measured by the meter's own roughness, which makes meters alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Singles
from models.days import FRIDAY, MONDAY, SATURDAY, SUNDAY, day_type, is_bridge, is_year_end
from models.jit.kernel import borrowing, kernel
from models.periods import HOURS_PER_DAY
from models.regression.features import (
    HOLIDAY,
    PER_10_CELSIUS,
    PER_ONE,
    RECENT,
    TEMPERATURE,
    USUAL,
    Feature,
    FeatureTable,
)
from models.regression.formulas import (
    daily_mean,
    daily_step,
    day_cos,
    day_sin,
    departure,
    mean,
    roughness,
    step,
    weekly_step,
    year_cos,
    year_sin,
)
from models.regression.frame import Frame, WeatherInputs
from models.timeline import Holidays

# No feature goes beyond this, either way.
LIMIT = np.float32(8)
# The step scale is a multiple of how much steps differ from day to day, and never less than a floor, in z.
STEP_SCALE_FACTOR, LEAST_STEP_SCALE = 1.2, 1e-4
# The swing scale adds a multiple of how much steps differ from those at another time of day, some hours before.
SWING_SCALE_FACTOR, SWING_LAG_HOURS = 1.5, 7


class NetworkTerms(NamedTuple):
    """What the formulas may use."""

    z: Floats
    weather: WeatherInputs
    t: int
    # The usual step into `t`, into the hour before, and into the hour after.
    usual: float
    usual_before: float
    usual_after: float
    # One over the step scale, and one over the swing scale.
    fine: float
    coarse: float
    hour: int
    day: int
    holidays: Holidays
    # The weekday, with a holiday counted as a Sunday.
    kind: int
    summer_time: bool


@borrowing
@kernel
def _usual_step(z: Floats, t: int) -> float:
    return (daily_step(z, t) + weekly_step(z, t)) / 2


@borrowing
@kernel
def _warming(weather: WeatherInputs, earlier: int, later: int) -> float:
    return departure(weather.temperature[later] - weather.temperature[earlier], 0.0)


@borrowing
@kernel
def _unusual_warming(weather: WeatherInputs, t: int) -> float:
    """The temperature's step into `t`, less its mean on the seven days before."""
    return departure(step(weather.temperature, t), daily_step(weather.temperature, t))


def _of_load(name: str, prior: float, formula: Callable[..., float]) -> Feature:
    return Feature(name, RECENT, prior, PER_ONE, formula)


def _of_temperature(name: str, prior: float, formula: Callable[..., float]) -> Feature:
    return Feature(name, TEMPERATURE, prior, PER_10_CELSIUS, formula)


def _time_of_day(time_of_day: int) -> Feature:
    return Feature(f"{time_of_day:02}:00", USUAL, 1.5, PER_ONE, lambda hour: hour % HOURS_PER_DAY == time_of_day)


FEATURES = FeatureTable(
    # How far a step lay from the usual one at its time of day.
    _of_load("unusual step 1 h ago", 1, lambda fine, z, t, usual_before: fine * (step(z, t - 1) - usual_before)),
    _of_load("unusual step 2 h ago", 1, lambda fine, z, t: fine * (step(z, t - 2) - _usual_step(z, t - 2))),
    _of_load("unusual step 3 h ago", 1, lambda fine, z, t: fine * (step(z, t - 3) - _usual_step(z, t - 3))),
    _of_load("unusual step 23 h ago", 1, lambda fine, z, t, usual_after: fine * (step(z, t - 23) - usual_after)),
    _of_load("unusual step 24 h ago", 1, lambda fine, z, t, usual: fine * (step(z, t - 24) - usual)),
    _of_load("unusual step 25 h ago", 1, lambda fine, z, t, usual_before: fine * (step(z, t - 25) - usual_before)),
    _of_load("unusual step 48 h ago", 1, lambda fine, z, t, usual: fine * (step(z, t - 48) - usual)),
    _of_load("unusual step 168 h ago", 1, lambda fine, z, t, usual: fine * (step(z, t - 168) - usual)),
    _of_load("unusual step 169 h ago", 1, lambda fine, z, t, usual_before: fine * (step(z, t - 169) - usual_before)),
    _of_load("unusual step, mean of 7 days", 1, lambda fine, z, t, usual: fine * (daily_step(z, t) - usual)),
    _of_load(
        "unusual step 1 h ago, mean of 7 days",
        1,
        lambda fine, z, t, usual_before: fine * (daily_step(z, t - 1) - usual_before),
    ),
    # Where the load is in its daily swing.
    _of_load("usual step", 2, lambda coarse, usual: coarse * usual),
    _of_load("usual step an hour later", 2, lambda coarse, usual_after: coarse * usual_after),
    _of_load("step 1 h ago", 2, lambda coarse, z, t: coarse * step(z, t - 1)),
    _of_load("step 2 h ago", 2, lambda coarse, z, t: coarse * step(z, t - 2)),
    _of_load("last load over its 6 h mean", 1, lambda coarse, z, t: coarse * (z[t - 1] - mean(z, t - 1, 6))),
    _of_load("last load over its 24 h mean", 1, lambda coarse, z, t: coarse * (z[t - 1] - mean(z, t - 1, 24))),
    _of_load("last load over its 168 h mean", 1, lambda coarse, z, t: coarse * (z[t - 1] - mean(z, t - 1, 168))),
    _of_load("rise in 24 h", 1, lambda coarse, z, t: coarse * (z[t - 1] - z[t - 25])),
    _of_load("rise in 168 h", 1, lambda coarse, z, t: coarse * (z[t - 1] - z[t - 169])),
    _of_load("last load over the mean of 7 days", 1, lambda coarse, z, t: coarse * (z[t - 1] - daily_mean(z, t - 24))),
    # The weather.
    _of_temperature("degrees from 14 °C", 1.4, lambda weather, t: departure(weather.temperature[t], 14.0)),
    _of_temperature(
        "degrees from 14 °C, 24 h mean", 1.4, lambda weather, t: departure(mean(weather.temperature, t, 24), 14.0)
    ),
    _of_temperature(
        "degrees from 14 °C, mean of 7 days",
        1.4,
        lambda weather, t: departure(daily_mean(weather.temperature, t - 24), 14.0),
    ),
    _of_temperature("warming in 24 h", 2.5, lambda weather, t: _warming(weather, t - 24, t)),
    _of_temperature("warming in 1 h", 7, lambda weather, t: _warming(weather, t - 1, t)),
    _of_temperature("unusual warming in 1 h", 10, lambda weather, t: _unusual_warming(weather, t)),
    _of_temperature("warming from 5 to 2 h ago", 3, lambda weather, t: _warming(weather, t - 5, t - 2)),
    _of_temperature("unusual warming 1 h ago", 10, lambda weather, t: _unusual_warming(weather, t - 1)),
    # The calendar.
    Feature("Monday", USUAL, 1, PER_ONE, lambda kind: kind == MONDAY),
    Feature("Friday", USUAL, 1, PER_ONE, lambda kind: kind == FRIDAY),
    Feature("Saturday", USUAL, 1, PER_ONE, lambda kind: kind == SATURDAY),
    Feature("Sunday or holiday", USUAL, 1, PER_ONE, lambda kind: kind == SUNDAY),
    Feature("day off", USUAL, 1, PER_ONE, lambda kind: kind >= SATURDAY),
    Feature("holiday", HOLIDAY, 1, PER_ONE, lambda holidays, day: holidays[day] != 0),
    Feature("holiday a day ago", HOLIDAY, 1, PER_ONE, lambda holidays, day: holidays[day - 1] != 0),
    Feature("holiday a week ago", HOLIDAY, 1, PER_ONE, lambda holidays, day: holidays[day - 7] != 0),
    Feature(
        "bridge day, year's end or before a holiday",
        HOLIDAY,
        1,
        PER_ONE,
        lambda holidays, day: is_bridge(holidays, day) or is_year_end(day) or holidays[day + 1] != 0,
    ),
    Feature("summer time", USUAL, 1, PER_ONE, lambda summer_time: summer_time - 0.5),
    Feature("annual cosine", USUAL, 1, PER_ONE, lambda day: year_cos(day, 1)),
    Feature("annual sine", USUAL, 1, PER_ONE, lambda day: year_sin(day, 1)),
    Feature("half-year cosine", USUAL, 1, PER_ONE, lambda day: year_cos(day, 2)),
    Feature("half-year sine", USUAL, 1, PER_ONE, lambda day: year_sin(day, 2)),
    Feature("daily cosine", USUAL, 1, PER_ONE, lambda hour: day_cos(hour, 1)),
    Feature("daily sine", USUAL, 1, PER_ONE, lambda hour: day_sin(hour, 1)),
    Feature("half-day cosine", USUAL, 1, PER_ONE, lambda hour: day_cos(hour, 2)),
    Feature("half-day sine", USUAL, 1, PER_ONE, lambda hour: day_sin(hour, 2)),
    *map(_time_of_day, range(HOURS_PER_DAY)),
)
FEATURE_COUNT = len(FEATURES)
_write_unclipped = FEATURES.writer(NetworkTerms)


@borrowing
@kernel
def write_features(frame: Frame, t: int, x: Singles) -> tuple[float, float]:
    """Fill `x`. Returns the usual step and the step scale, by which the network's answer is measured."""
    z = frame.z
    hour = frame.origin + t
    day = hour // HOURS_PER_DAY
    step_scale = STEP_SCALE_FACTOR * roughness(z, t - 1, HOURS_PER_DAY) + LEAST_STEP_SCALE
    swing_scale = SWING_SCALE_FACTOR * roughness(z, t - 1, SWING_LAG_HOURS) + step_scale
    terms = NetworkTerms(
        z=z,
        weather=frame.weather,
        t=t,
        usual=_usual_step(z, t),
        usual_before=_usual_step(z, t - 1),
        # As of yesterday, whose next hour is known.
        usual_after=_usual_step(z, t + 1 - HOURS_PER_DAY),
        fine=1 / step_scale,
        coarse=1 / swing_scale,
        hour=hour,
        day=day,
        holidays=frame.holidays,
        kind=day_type(frame.holidays, day),
        summer_time=frame.summer_time[day],
    )
    _write_unclipped(terms, x)
    for i in range(FEATURE_COUNT):
        x[i] = min(max(x[i], -LIMIT), LIMIT)
    return terms.usual, step_scale
