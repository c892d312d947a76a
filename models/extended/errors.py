"""The errors that the two stages make when they are given the true weather: their size, their quantiles and their mean.

    quantile = z + q × typical[range of leads] × by_hour[kind of day, hour] × on_occasions
    mean = forecast + gap[kind of day, hour]

The kinds of day are working days and days off. `on_occasions` is 1 on an ordinary day. The forecast is near the median,
and `gap` is what the rare large errors add to it, which for a home is much.
"""

import math

import numpy as np

from models.arrays import Floats, Singles, State
from models.days import is_off
from models.ensemble.intervals import LARGEST_SURPRISE
from models.jit.kernel import kernel
from models.periods import HOURS_PER_DAY
from models.quantiles import learn_quantiles
from models.regression.occasions import ORDINARY, occasion_of
from models.regression.scale import to_load
from models.timeline import Holidays

# Leads are learned in this many ranges, of this many days each.
RANGES, DAYS_PER_RANGE = 3, 5
# The running means are over about this many hours, days of one kind, and hours of occasions.
TYPICAL_HOURS, PATTERN_DAYS, GAP_DAYS, OCCASION_HOURS = 24 * HOURS_PER_DAY, 40, 80, 40 * HOURS_PER_DAY
# A young meter's errors fall fast, so its running mean is over only the last part of its life: one in this many.
YOUNG_SPEEDUP = 4
# The pattern starts flat and the gap at nothing, which counts as this many days.
STARTING_DAYS = 5
# Errors on occasions start at this many times the ordinary ones.
STARTING_ON_OCCASIONS = 1.4
# Far ahead, errors run on for days, so one hour's says little about the quantiles.
QUANTILE_SPEED = 0.05
# An error counts towards the gap beyond the size that is expected of it, or beyond this on the working scale.
LARGE_ERROR = 0.7
# On the working scale: a smaller error is one of rounding.
ROUNDING = 1e-6

LAYOUT = np.dtype(
    [
        # By range of leads: the mean absolute error on the working scale, and the hours that it is over.
        ("typical", "f4", (RANGES,)),
        ("scored", "i4", (RANGES,)),
        ("by_hour", "f4", (2, HOURS_PER_DAY)),
        ("on_occasions", "f4"),
        # In the working scale's units.
        ("gap", "f4", (2, HOURS_PER_DAY)),
        # By kind of day: the forecasts of whole days that have been scored, at all leads.
        ("days", "i4", (2,)),
    ]
)


def start(state: State) -> None:
    state["by_hour"], state["on_occasions"] = 1.0, STARTING_ON_OCCASIONS


def typical_at(state: State, lead_days: Floats) -> Floats:
    """The typical error so many days after the last that was learned. It never falls with the lead."""
    middles = DAYS_PER_RANGE * (np.arange(RANGES) + 0.5)
    return np.interp(lead_days, middles, np.maximum.accumulate(state["typical"]))


@kernel
def pattern_of(state: State, holidays: Holidays, day: int) -> Floats:
    """The error to expect of each of a day's hours, in typical ones."""
    kind, pattern = int(is_off(holidays, day)), np.empty(HOURS_PER_DAY)
    factor = 1.0 if occasion_of(holidays, day) == ORDINARY else state.on_occasions
    for hour in range(HOURS_PER_DAY):
        pattern[hour] = factor * state.by_hour[kind, hour]
    return pattern


@kernel
def learn(
    state: State,
    quantiles: Singles,
    probabilities: Floats,
    holidays: Holidays,
    day: int,
    lead_range: int,
    typical_at_issue: float,
    forecast: Floats,
    z: Floats,
    offset: float,
) -> None:
    """Take in one forecast of a day. `offset` is the working scale's."""
    kind, is_ordinary = int(is_off(holidays, day)), occasion_of(holidays, day) == ORDINARY
    pattern, typical = pattern_of(state, holidays, day), state.typical[lead_range]
    state.days[kind] = min(state.days[kind] + 1, RANGES * GAP_DAYS)
    days = state.days[kind] + RANGES * STARTING_DAYS
    for hour in range(HOURS_PER_DAY):
        error = z[hour] - forecast[hour]
        if not math.isfinite(error):
            continue
        error = error if abs(error) > ROUNDING else 0.0
        learn_quantiles(quantiles, probabilities, error, typical_at_issue * pattern[hour], QUANTILE_SPEED)

        size = abs(error)
        if typical > ROUNDING:
            surprise = min(size / typical, LARGEST_SURPRISE * max(pattern[hour], 1.0))
            size = surprise * typical
            if is_ordinary:
                change = (surprise - pattern[hour]) / min(days, RANGES * PATTERN_DAYS)
                state.by_hour[kind, hour] = min(pattern[hour] + change, HOURS_PER_DAY)
            else:
                times = min(surprise / max(state.by_hour[kind, hour], ROUNDING), LARGEST_SURPRISE)
                state.on_occasions += (times - state.on_occasions) / (RANGES * OCCASION_HOURS)
        if is_ordinary or state.scored[lead_range] < HOURS_PER_DAY:
            state.scored[lead_range] = min(state.scored[lead_range] + 1, YOUNG_SPEEDUP * TYPICAL_HOURS)
            gain = min(YOUNG_SPEEDUP / state.scored[lead_range], 1 / min(state.scored[lead_range], HOURS_PER_DAY))
            state.typical[lead_range] += gain * (size - state.typical[lead_range])
        if is_ordinary and typical:
            excess = _excess(forecast[hour], error, min(typical * pattern[hour], LARGE_ERROR), offset)
            state.gap[kind, hour] += (excess - state.gap[kind, hour]) / days


@kernel
def _excess(forecast: float, error: float, limit: float, offset: float) -> float:
    """The load's error, less the part that the stages would learn away, which is straight and within the limit."""
    middle = to_load(forecast, 1.0, offset)
    at_limit = (to_load(forecast + limit, 1.0, offset) - to_load(forecast - limit, 1.0, offset)) / 2
    return to_load(forecast + error, 1.0, offset) - middle - (at_limit * min(max(error / limit, -1), 1) if limit else 0)
