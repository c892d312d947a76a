"""The features of the effects, as tables like the regression's.

A prior is the size expected of a coefficient, as a share of the meter's mean absolute load. Each table is a *block*,
whose priors are scaled together to suit the meter, and go to nothing if the block explains nothing.
"""

from typing import NamedTuple

import numpy as np

from models.arrays import Floats, State
from models.days import FRIDAY, MONDAY, SATURDAY, THURSDAY, TUESDAY, day_type
from models.effects import conditions as rows
from models.effects.conditions import FIRST_OWN, TWILIGHT, Conditions
from models.jit.kernel import borrowing, kernel
from models.periods import HOURS_PER_DAY
from models.regression.features import PER_10_CELSIUS, PER_ONE, Feature, FeatureTable, Group, Unit
from models.regression.formulas import above, below, day_cos, day_sin, departure, mean
from models.timeline import Holidays

SOLAR, WIND, TEMPERATURE, USUAL, OWN = Group.SOLAR, Group.WIND, Group.TEMPERATURE, Group.USUAL, Group.OWN
PER_FULL_SUN = Unit("W/m²", 1000.0)
PER_FULL_SUN_10_CELSIUS = Unit("W/m²·°C", 10_000.0)
# The formulas look this many hours back, and this many ahead.
HOURS_BEFORE, HOURS_AFTER = HOURS_PER_DAY, 4


class EffectTerms(NamedTuple):
    """What the formulas of the weather's tables may use. The series go by `t`."""

    t: int
    hour: int
    # The weekday, with a holiday counted as a Sunday.
    kind: int
    irradiance: Floats
    clear_sky: Floats
    # The irradiance in this hour, its share of the clear sky's, and the part of it that is the sun's direct beam.
    sun: float
    clearness: float
    beam: float
    equatorward: float
    eastward: float
    # What a typical turbine would give, from 0 to 1, and the wind in m/s as a mean over three hours.
    turbine: Floats
    wind: float
    # As a mean over eleven hours, since buildings do not follow its ups and downs.
    humidity: float
    temperature: Floats
    # Heating and cooling degrees of the last four hours' mean.
    heating: float
    cooling: float


@kernel
def ramp(speed: float, middle: float, width: float) -> float:
    """From 0 to 1 in the S of a power curve, over `width` about the `middle`."""
    share = min(max((speed - middle) / width + 0.5, 0.0), 1.0)
    return share * share * (3 - 2 * share)


def _weekday(day: int) -> Feature:
    return Feature(f"day {day} of the week", USUAL, 0.1, PER_ONE, lambda kind: kind == day)


def _sun_nearby(hours: int, prior: float) -> Feature:
    name = f"irradiance {hours:+} h, over this hour's"
    return Feature(name, SOLAR, prior, PER_FULL_SUN, lambda irradiance, t: irradiance[t + hours] - irradiance[t])


def _wind_ramp(middle: float, width: float, prior: float) -> Feature:
    return Feature(f"ramp about {middle} m/s", WIND, prior, PER_ONE, lambda wind: ramp(wind, middle, width))


def _wind_nearby(hours: int, prior: float) -> Feature:
    name = f"turbine {hours:+} h, over this hour's"
    return Feature(name, WIND, prior, PER_ONE, lambda turbine, t: turbine[t + hours] - turbine[t])


PANELS = FeatureTable(Feature("irradiance", SOLAR, 1.0, PER_FULL_SUN, lambda sun: sun))
PANEL_DETAILS = FeatureTable(
    # Inverters clip, and hot panels give less.
    Feature("irradiance squared", SOLAR, 0.5, PER_FULL_SUN, lambda sun: sun * sun / 1000),
    Feature(
        "irradiance × degrees from 15 °C",
        SOLAR,
        0.1,
        PER_FULL_SUN_10_CELSIUS,
        lambda sun, temperature, t: sun * departure(temperature[t], 15.0),
    ),
    # Panels lean, so the beam counts for more at some times than at others.
    Feature("irradiance × clearness", SOLAR, 0.5, PER_FULL_SUN, lambda sun, clearness: sun * clearness),
    Feature("beam", SOLAR, 0.3, PER_FULL_SUN, lambda beam: beam),
    Feature("beam towards the equator", SOLAR, 0.3, PER_FULL_SUN, lambda beam, equatorward: beam * equatorward),
    Feature("beam towards the east", SOLAR, 0.1, PER_FULL_SUN, lambda beam, eastward: beam * eastward),
    Feature(
        "beam of a low sun",
        SOLAR,
        0.15,
        PER_ONE,
        lambda clear_sky, t, clearness: np.sqrt(clear_sky[t] / 1000) * clearness**2,
    ),
    Feature("irradiance × daily sine", SOLAR, 0.3, PER_FULL_SUN, lambda sun, hour: sun * day_sin(hour, 1)),
    Feature("irradiance away from noon", SOLAR, 0.3, PER_FULL_SUN, lambda sun, hour: sun * (1 + day_cos(hour, 1))),
    Feature("beam × daily sine", SOLAR, 0.3, PER_FULL_SUN, lambda beam, hour: beam * day_sin(hour, 1)),
    Feature("beam away from noon", SOLAR, 0.3, PER_FULL_SUN, lambda beam, hour: beam * (1 + day_cos(hour, 1))),
    # Clouds reach the panels and the weather station at different times, and a feed's stamps may be off.
    *(_sun_nearby(hours, prior) for hours, prior in ((-1, 0.5), (1, 0.5), (-2, 0.3), (2, 0.3))),
    Feature(
        "irradiance at the clearness of 9 h, over this hour's",
        SOLAR,
        0.3,
        PER_FULL_SUN,
        lambda irradiance, clear_sky, t: (
            clear_sky[t] * mean(irradiance, t + 4, 9) / (mean(clear_sky, t + 4, 9) + 1) - irradiance[t]
        ),
    ),
)
# The sun also warms buildings.
SUN_WARMTH = FeatureTable(
    Feature("irradiance, 8 h mean", TEMPERATURE, 0.3, PER_FULL_SUN, lambda irradiance, t: mean(irradiance, t, 8)),
    Feature("irradiance, 24 h mean", TEMPERATURE, 0.3, PER_FULL_SUN, lambda irradiance, t: mean(irradiance, t, 24)),
    Feature(
        "irradiance, 6 h mean × heating degrees",
        TEMPERATURE,
        0.3,
        PER_FULL_SUN_10_CELSIUS,
        lambda irradiance, t, heating: mean(irradiance, t, 6) * heating,
    ),
    Feature(
        "irradiance, 6 h mean × cooling degrees",
        TEMPERATURE,
        0.3,
        PER_FULL_SUN_10_CELSIUS,
        lambda irradiance, t, cooling: mean(irradiance, t, 6) * cooling,
    ),
)

# The ramps add up to a power curve, at whatever height the wind is measured. The last is a storm's shutdown.
TURBINES = FeatureTable(
    _wind_ramp(middle=7, width=8, prior=0.3),
    _wind_ramp(middle=4, width=6, prior=0.2),
    _wind_ramp(middle=10, width=9, prior=0.3),
    _wind_ramp(middle=14, width=12, prior=0.3),
    _wind_ramp(middle=25, width=6, prior=0.3),
)
TURBINE_DETAILS = FeatureTable(
    *(_wind_nearby(hours, prior=0.3 if abs(hours) == 1 else 0.2) for hours in (-1, 1, -2, 2, -4, 4)),
    Feature("turbine, 12 h mean", WIND, 0.2, PER_ONE, lambda turbine, t: mean(turbine, t, 12) - turbine[t]),
    # At night, the wind at a hub is stronger than it is at the ground.
    Feature("turbine × daily cosine", WIND, 0.15, PER_ONE, lambda turbine, t, hour: turbine[t] * day_cos(hour, 1)),
    Feature("turbine × daily sine", WIND, 0.15, PER_ONE, lambda turbine, t, hour: turbine[t] * day_sin(hour, 1)),
)
WIND_CHILL = FeatureTable(
    Feature("wind × heating degrees", TEMPERATURE, 0.1, Unit("m/s·°C", 50.0), lambda wind, heating: wind * heating),
)

PER_30_PERCENT = Unit("%", 30.0)
DAMP = FeatureTable(
    Feature("humidity from 70%", TEMPERATURE, 0.05, PER_30_PERCENT, lambda humidity: humidity - 70),
    Feature(
        "humidity from 70%, by day",
        TEMPERATURE,
        0.05,
        PER_30_PERCENT,
        lambda humidity, hour: (humidity - 70) * max(-day_cos(hour, 1), 0.0),
    ),
    Feature(
        "humidity from 70% × cooling degrees",
        TEMPERATURE,
        0.1,
        Unit("%·°C", 300.0),
        lambda humidity, cooling: (humidity - 70) * cooling,
    ),
)

# The other models forecast what these explain. They are fitted only so that no input takes the credit for it.
CONTROLS = FeatureTable(
    *map(_weekday, (MONDAY, TUESDAY, THURSDAY, FRIDAY, SATURDAY)),
    Feature("Saturday × daily cosine", USUAL, 0.2, PER_ONE, lambda kind, hour: (kind == SATURDAY) * day_cos(hour, 1)),
    Feature("Saturday × daily sine", USUAL, 0.2, PER_ONE, lambda kind, hour: (kind == SATURDAY) * day_sin(hour, 1)),
    Feature("heating degrees", USUAL, 0.3, PER_10_CELSIUS, lambda heating: heating),
    Feature("cooling degrees", USUAL, 0.3, PER_10_CELSIUS, lambda cooling: cooling),
    Feature("cooling degrees above 24 °C", USUAL, 0.3, PER_10_CELSIUS, lambda cooling: above(cooling, 6.0)),
    Feature("heating × daily cosine", USUAL, 0.3, PER_10_CELSIUS, lambda heating, hour: heating * day_cos(hour, 1)),
    Feature("cooling × daily cosine", USUAL, 0.3, PER_10_CELSIUS, lambda cooling, hour: cooling * day_cos(hour, 1)),
    Feature("cooling × daily sine", USUAL, 0.3, PER_10_CELSIUS, lambda cooling, hour: cooling * day_sin(hour, 1)),
    Feature("heating, 24 h", USUAL, 0.3, PER_10_CELSIUS, lambda temperature, t: below(mean(temperature, t, 24), 15.0)),
    Feature("cooling, 24 h", USUAL, 0.3, PER_10_CELSIUS, lambda temperature, t: above(mean(temperature, t, 24), 18.0)),
)


class OwnTerms(NamedTuple):
    """What the formulas for an input of the user's own may use."""

    series: Floats
    t: int
    hour: int
    # The input's departure from its long-run mean, and the usual size of that.
    value: float
    size: float


def _beyond(sizes: float) -> Feature:
    side = above if sizes >= 0 else below
    name = f"{side.__name__} {sizes} sizes from the mean"
    return Feature(name, OWN, 0.3, PER_SIZE, lambda value, size: side(value, sizes * size))


# These features are in the input's own unit. Their priors are for its usual size, whatever that is.
PER_SIZE = Unit("the input's")
OWN_LINE = FeatureTable(Feature("value", OWN, 0.3, PER_SIZE, lambda value: value))
OWN_DETAILS = FeatureTable(
    *map(_beyond, (-1.0, 0.0, 0.5, 1.0, 1.5, 2.5)),
    Feature("value 1 h before", OWN, 0.2, PER_SIZE, lambda series, t: series[t - 1] - series[t]),
    Feature("value 1 h after", OWN, 0.2, PER_SIZE, lambda series, t: series[t + 1] - series[t]),
    Feature("value × daily cosine", OWN, 0.2, PER_SIZE, lambda value, hour: value * day_cos(hour, 1)),
    Feature("value × daily sine", OWN, 0.2, PER_SIZE, lambda value, hour: value * day_sin(hour, 1)),
)


class Block(NamedTuple):
    """A table, and the row of the input that it is about. An input's first block leads with its chief feature."""

    table: FeatureTable
    input: int


WEATHER_BLOCKS = (
    Block(CONTROLS, rows.TEMPERATURE),
    *(Block(table, rows.IRRADIANCE) for table in (PANELS, PANEL_DETAILS, SUN_WARMTH)),
    *(Block(table, rows.WIND) for table in (TURBINES, TURBINE_DETAILS, WIND_CHILL)),
    Block(DAMP, rows.HUMIDITY),
)
WEATHER_FEATURES = FeatureTable(*(feature for block in WEATHER_BLOCKS for feature in block.table))
OWN_FEATURES = OWN_LINE + OWN_DETAILS
WEATHER_COUNT, OWN_COUNT = len(WEATHER_FEATURES), len(OWN_FEATURES)
_write_weather = WEATHER_FEATURES.writer(EffectTerms)
_write_own = OWN_FEATURES.writer(OwnTerms)


def blocks_for(input_count: int) -> list[Block]:
    """Those of a meter with so many inputs, in the order of their features."""
    own = (Block(table, row) for row in range(FIRST_OWN, input_count) for table in (OWN_LINE, OWN_DETAILS))
    return [*WEATHER_BLOCKS, *own]


@kernel
def features_of(conditions: Conditions, habits: State, holidays: Holidays) -> Floats:
    """A row for each hour of the conditions, but for their first `HOURS_BEFORE` and their last `HOURS_AFTER`."""
    values = conditions.values
    turbine = np.empty(values.shape[1])
    for t in range(len(turbine)):
        turbine[t] = ramp(values[rows.WIND, t], 8.0, 13.0)
    x = np.empty((len(turbine) - HOURS_BEFORE - HOURS_AFTER, WEATHER_COUNT + OWN_COUNT * (len(values) - FIRST_OWN)))
    _write_rows(conditions, turbine, habits, holidays, x)
    return x


@borrowing
@kernel
def _write_rows(conditions: Conditions, turbine: Floats, habits: State, holidays: Holidays, x: Floats) -> None:
    values, clear_sky = conditions.values, conditions.clear_sky
    irradiance, wind, temperature = values[rows.IRRADIANCE], values[rows.WIND], values[rows.TEMPERATURE]
    for i in range(len(x)):
        t = HOURS_BEFORE + i
        hour, air = conditions.origin + t, mean(temperature, t, 4)
        clearness = irradiance[t] / max(clear_sky[t], TWILIGHT)
        terms = EffectTerms(
            t=t,
            hour=hour,
            kind=day_type(holidays, hour // HOURS_PER_DAY),
            irradiance=irradiance,
            clear_sky=clear_sky,
            sun=irradiance[t],
            clearness=clearness,
            beam=irradiance[t] * clearness**2,
            equatorward=conditions.equatorward[t],
            eastward=conditions.eastward[t],
            turbine=turbine,
            wind=(wind[t - 1] + 2 * wind[t] + wind[t + 1]) / 4,
            humidity=mean(values[rows.HUMIDITY], t + 3, 11),
            temperature=temperature,
            heating=below(air, 15.0),
            cooling=above(air, 18.0),
        )
        _write_weather(terms, x[i])
        for row in range(FIRST_OWN, len(values)):
            own = OwnTerms(values[row], t, hour, values[row, t] - habits[row].level, habits[row].size)
            _write_own(own, x[i, WEATHER_COUNT + OWN_COUNT * (row - FIRST_OWN) :])
