"""The first stage: the load that calendar and weather lead one to expect, with an equation for each hour of the day.

expected(t) = FEATURES(t) · coefficients[time of day] + the effect of the day's occasion, if it has one
"""

from collections.abc import Callable
from typing import NamedTuple

from models.arrays import Floats, Singles, State
from models.days import (
    FRIDAY,
    MONDAY,
    SATURDAY,
    SUNDAY,
    THURSDAY,
    TUESDAY,
    day_type,
    is_bridge,
    is_off,
    is_weekday_holiday,
    is_year_end,
    weekday,
)
from models.jit.kernel import borrowing, kernel, vector_kernel
from models.numerics.tracking import PackedEquation, predict, track_packed
from models.periods import HOURS_PER_DAY
from models.regression import occasions
from models.regression.features import HOLIDAY, PER_10_CELSIUS, PER_ONE, TEMPERATURE, USUAL, Feature, FeatureTable
from models.regression.formulas import above, below, degrees_name, departure, year_cos, year_sin
from models.regression.frame import FIRST_RECENT, FRAME_HOURS, LAST, Decomposition, Frame, WeatherInputs
from models.timeline import Holidays

MEMORY_DAYS = 2000.0
ROBUST_PAST = 1.5
LEVEL_DRIFT = 0.007
# Buildings answer to the weather of the last hours, of the last day, and of the last few days. These are the time
# constants of the temperature's running means.
MEAN_HOURS = (3, 14, 60)
MEAN_3_H = MEAN_HOURS.index(3)
SHORT_GAIN, MEDIUM_GAIN, LONG_GAIN = (1 / hours for hours in MEAN_HOURS)


class DayTerms(NamedTuple):
    """What the formulas of `CALENDAR` may use."""

    day: int
    holidays: Holidays
    # The weekday, with a holiday counted as a Sunday.
    kind: int
    # Whether it is a Saturday, a Sunday or a holiday.
    off: bool
    # Whether it is from 24 December to 2 January, and no holiday.
    year_end: bool
    summer_time: bool


CALENDAR = FeatureTable(
    # The first coefficient is the one that drifts. The level is that of a Wednesday.
    Feature("level", USUAL, 1.0, PER_ONE, lambda: 1.0),
    Feature("Monday", USUAL, 0.1, PER_ONE, lambda kind: kind == MONDAY),
    Feature("Tuesday", USUAL, 0.02, PER_ONE, lambda kind: kind == TUESDAY),
    Feature("Thursday", USUAL, 0.02, PER_ONE, lambda kind: kind == THURSDAY),
    Feature("Friday", USUAL, 0.1, PER_ONE, lambda kind: kind == FRIDAY),
    Feature("Saturday", USUAL, 0.1, PER_ONE, lambda kind: kind == SATURDAY),
    Feature("Sunday or holiday", USUAL, 0.1, PER_ONE, lambda kind: kind == SUNDAY),
    Feature("summer time", USUAL, 0.03, PER_ONE, lambda summer_time: summer_time - 0.5),
    Feature("weekday holiday", HOLIDAY, 0.1, PER_ONE, lambda holidays, day: is_weekday_holiday(holidays, day)),
    Feature(
        "weekend holiday", HOLIDAY, 0.05, PER_ONE, lambda holidays, day: holidays[day] != 0 and weekday(day) >= SATURDAY
    ),
    Feature("bridge day", HOLIDAY, 0.05, PER_ONE, lambda holidays, day: is_bridge(holidays, day)),
    Feature("before a holiday", HOLIDAY, 0.03, PER_ONE, lambda holidays, day, off: holidays[day + 1] != 0 and not off),
    Feature("after a holiday", HOLIDAY, 0.03, PER_ONE, lambda holidays, day, off: holidays[day - 1] != 0 and not off),
    Feature("working day at the year's end", HOLIDAY, 0.05, PER_ONE, lambda year_end, off: year_end and not off),
    Feature("day off at the year's end", HOLIDAY, 0.03, PER_ONE, lambda year_end, off: year_end and off),
    Feature("day off × annual cosine", USUAL, 0.02, PER_ONE, lambda off, day: off * year_cos(day, 1)),
    Feature("day off × annual sine", USUAL, 0.02, PER_ONE, lambda off, day: off * year_sin(day, 1)),
    Feature("annual cosine", USUAL, 0.06, PER_ONE, lambda day: year_cos(day, 1)),
    Feature("annual sine", USUAL, 0.06, PER_ONE, lambda day: year_sin(day, 1)),
    Feature("half-year cosine", USUAL, 0.02, PER_ONE, lambda day: year_cos(day, 2)),
    Feature("half-year sine", USUAL, 0.02, PER_ONE, lambda day: year_sin(day, 2)),
    Feature("four-month cosine", USUAL, 0.012, PER_ONE, lambda day: year_cos(day, 3)),
    Feature("four-month sine", USUAL, 0.012, PER_ONE, lambda day: year_sin(day, 3)),
)


class WeatherTerms(NamedTuple):
    """What the formulas of `WEATHER` may use."""

    weather: WeatherInputs
    # A row for each of `MEAN_HOURS`.
    means: Floats
    t: int
    day: int
    off: bool


def degrees(side: Callable[[float, float], float], celsius: float, prior: float, mean_hours: int = 0) -> Feature:
    """Cooling degrees `above` a threshold or heating degrees `below` it, of the temperature or of one of its means."""
    name = degrees_name(side, celsius)
    threshold = float(celsius)
    if not mean_hours:
        return Feature(
            name, TEMPERATURE, prior, PER_10_CELSIUS, lambda weather, t: side(weather.temperature[t], threshold)
        )
    row = MEAN_HOURS.index(mean_hours)
    name += f", {mean_hours} h mean"
    return Feature(name, TEMPERATURE, prior, PER_10_CELSIUS, lambda means, t: side(means[row, t], threshold))


# The response to temperature is a broken line, in the hour's own temperature and in each of its running means.
WEATHER = FeatureTable(
    degrees(below, 15, prior=0.05),
    degrees(above, 18, prior=0.05),
    degrees(above, 26, prior=0.05),
    degrees(below, 3, prior=0.05, mean_hours=3),
    degrees(below, 11, prior=0.05, mean_hours=3),
    degrees(below, 17, prior=0.05, mean_hours=3),
    degrees(above, 17, prior=0.08, mean_hours=3),
    degrees(above, 22, prior=0.08, mean_hours=3),
    degrees(above, 28, prior=0.08, mean_hours=3),
    degrees(below, 6, prior=0.05, mean_hours=14),
    degrees(below, 15, prior=0.05, mean_hours=14),
    degrees(above, 15, prior=0.08, mean_hours=14),
    degrees(above, 20, prior=0.08, mean_hours=14),
    degrees(above, 24, prior=0.08, mean_hours=14),
    degrees(below, 14, prior=0.05, mean_hours=60),
    degrees(above, 18, prior=0.05, mean_hours=60),
    Feature(
        "day off × heating degrees below 15 °C, 3 h mean",
        TEMPERATURE,
        0.02,
        PER_10_CELSIUS,
        lambda off, means, t: off * below(means[MEAN_3_H, t], 15.0),
    ),
    Feature(
        "day off × cooling degrees above 18 °C, 3 h mean",
        TEMPERATURE,
        0.03,
        PER_10_CELSIUS,
        lambda off, means, t: off * above(means[MEAN_3_H, t], 18.0),
    ),
    Feature(
        "annual cosine × degrees from 15 °C, 3 h mean",
        TEMPERATURE,
        0.03,
        PER_10_CELSIUS,
        lambda day, means, t: year_cos(day, 1) * departure(means[MEAN_3_H, t], 15.0),
    ),
    Feature(
        "annual sine × degrees from 15 °C, 3 h mean",
        TEMPERATURE,
        0.03,
        PER_10_CELSIUS,
        lambda day, means, t: year_sin(day, 1) * departure(means[MEAN_3_H, t], 15.0),
    ),
)

FEATURES = CALENDAR + WEATHER
_write_calendar = FEATURES.writer(DayTerms, only=CALENDAR)
_write_weather = FEATURES.writer(WeatherTerms, only=WEATHER)


@borrowing
@vector_kernel
def smooth_temperature(temperature: Floats, means: Floats) -> None:
    """Fill a row of `means` for each of `MEAN_HOURS`, from `FIRST_RECENT` on, by exponential smoothing."""
    short = medium = long = temperature[FIRST_RECENT]
    for t in range(FIRST_RECENT, FRAME_HOURS):
        short = (1 - SHORT_GAIN) * short + SHORT_GAIN * temperature[t]
        medium = (1 - MEDIUM_GAIN) * medium + MEDIUM_GAIN * temperature[t]
        long = (1 - LONG_GAIN) * long + LONG_GAIN * temperature[t]
        means[0, t], means[1, t], means[2, t] = short, medium, long


@borrowing
@kernel
def expect(
    state: State, frame: Frame, parts: Decomposition, first: int, stop: int, x: Singles, occasion_x: Singles
) -> None:
    """Fill in `parts.expected` and `parts.occasion_effect` from the index `first` up to `stop`.

    `x` and `occasion_x` are room for the features of this stage and of an occasion. They are left with the last hour's.
    """
    holidays = frame.holidays
    day, off, slot = -1, False, occasions.NO_SLOT
    for t in range(first, stop):
        hour = frame.origin + t
        if t == first or hour % HOURS_PER_DAY == 0:
            day = hour // HOURS_PER_DAY
            off = is_off(holidays, day)
            year_end = is_year_end(day) and holidays[day] == 0
            _write_calendar(DayTerms(day, holidays, day_type(holidays, day), off, year_end, frame.summer_time[day]), x)
            slot = occasions.slot_of(state, occasions.occasion_of(holidays, day))
        _write_weather(WeatherTerms(frame.weather, parts.temperature_means, t, day, off), x)
        effect = 0.0 if slot == occasions.NO_SLOT else occasions.effect(state, slot, frame, t, occasion_x)
        parts.occasion_effect[t] = effect
        parts.expected[t] = predict(state.structure_by_hour[hour % HOURS_PER_DAY], x) + effect


@kernel
def learn(state: State, covariances: State, frame: Frame, x: Singles) -> None:
    """Learn from the hour just read, whose features are `x`. `covariances` are those of its time of day."""
    coefficients = state.structure_by_hour[(frame.origin + LAST) % HOURS_PER_DAY]
    equation = PackedEquation(coefficients, covariances.structure_high[:], covariances.structure_low[:])
    track_packed(equation, x, frame.z[LAST], MEMORY_DAYS, ROBUST_PAST, LEVEL_DRIFT)
