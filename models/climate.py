"""Normal temperatures, learned from a meter's own observations, and the temperatures to expect.

    normal(t) = mean + annual harmonic(t) + daily shape(t mod 24)

Where no weather forecast is at hand, the last known departure from normal fades out over the following days.
"""

import math

import numpy as np

from models.arrays import Floats, State, Stored
from models.jit.kernel import kernel
from models.periods import HOURS_PER_YEAR

# In °C: where buildings are taken to start heating, and cooling.
HEATING_BELOW, COOLING_ABOVE = 15.0, 18.0
HOUR_COS, HOUR_SIN = math.cos(2 * math.pi / HOURS_PER_YEAR), math.sin(2 * math.pi / HOURS_PER_YEAR)
# Per hour. The annual terms remember about four years, the daily shape a fortnight.
ANNUAL_MEMORY = 1 - 1 / (4 * HOURS_PER_YEAR)
SHAPE_DAYS = 14
# Weight, in hours of observations, that holds the annual harmonic at zero until the seasons have been seen.
HARMONIC_PRIOR = 30.0
# Per hour: how the last hour's departure gives way to the last fortnight's, and how that gives way to normal.
WEATHER_FADE = 0.975
SPELL_FADE = 0.99
SPELL_HOURS = 336

LAYOUT = np.dtype(
    [
        ("observations", "i8"),
        ("observed_hour", "i8"),
        ("gram", "f8", (3, 3)),
        ("moment", "f8", (3,)),
        ("annual", "f8", (3,)),
        ("shape_of_day", "f8", (24,)),
        ("running_mean", "f8"),
        ("hour_departure", "f8"),
        ("spell_departure", "f8"),
    ],
    align=True,
)


# The cosine and sine of the time of year.
Season = tuple[float, float]


@kernel
def _season(hour: int) -> Season:
    angle = 2 * math.pi * hour / HOURS_PER_YEAR
    return math.cos(angle), math.sin(angle)


@kernel
def _an_hour_on(season: Season) -> Season:
    cos, sin = season
    return cos * HOUR_COS - sin * HOUR_SIN, sin * HOUR_COS + cos * HOUR_SIN


@kernel
def _normal_in(state: State, season: Season, hour: int) -> float:
    seasonal = state.annual[0] + state.annual[1] * season[0] + state.annual[2] * season[1]
    return float(seasonal + state.shape_of_day[hour % 24])


@kernel
def normal(state: State, hour: int) -> float:
    """The normal temperature of one hour, or NaN if none has been observed."""
    return _normal_in(state, _season(hour), hour) if state.observations else np.nan


@kernel
def _solve_annual(state: State) -> None:
    """Solve the ridge regression on (1, cos, sin), with the mean eliminated first."""
    gram, moment = state.gram, state.moment
    cos_mean, sin_mean, mean = gram[0, 1] / gram[0, 0], gram[0, 2] / gram[0, 0], moment[0] / gram[0, 0]
    cos_cos = gram[1, 1] - cos_mean * gram[0, 1] + HARMONIC_PRIOR
    sin_sin = gram[2, 2] - sin_mean * gram[0, 2] + HARMONIC_PRIOR
    cos_sin = gram[1, 2] - cos_mean * gram[0, 2]
    on_cos, on_sin = moment[1] - mean * gram[0, 1], moment[2] - mean * gram[0, 2]
    determinant = cos_cos * sin_sin - cos_sin * cos_sin
    state.annual[1] = (on_cos * sin_sin - on_sin * cos_sin) / determinant
    state.annual[2] = (on_sin * cos_cos - on_cos * cos_sin) / determinant
    state.annual[0] = mean - state.annual[1] * cos_mean - state.annual[2] * sin_mean


@kernel
def _learn_annual(state: State, season: Season, temperature: float) -> None:
    terms = (1.0, season[0], season[1])
    for i in range(3):
        state.moment[i] = ANNUAL_MEMORY * state.moment[i] + terms[i] * temperature
        for j in range(3):
            state.gram[i, j] = ANNUAL_MEMORY * state.gram[i, j] + terms[i] * terms[j]
    _solve_annual(state)


@kernel
def observe(state: State, hour: int, temperature: float) -> None:
    """Learn from a finite temperature."""
    state.observations += 1
    day_gain = 1 / min(state.observations, 24)
    state.running_mean += day_gain * (temperature - state.shape_of_day[hour % 24] - state.running_mean)
    if state.observations > 24:
        shape_gain = 1 / min(state.observations // 24 + 1, SHAPE_DAYS)
        change = shape_gain * (temperature - state.running_mean - state.shape_of_day[hour % 24])
        for other in range(24):
            state.shape_of_day[other] -= change / 24
        state.shape_of_day[hour % 24] += change
    season = _season(hour)
    _learn_annual(state, season, temperature)
    state.spell_departure *= SPELL_FADE ** max(hour - state.observed_hour - 1, 0)
    state.hour_departure = temperature - _normal_in(state, season, hour)
    state.spell_departure += (state.hour_departure - state.spell_departure) / SPELL_HOURS
    state.observed_hour = hour


@kernel
def observe_late(stored: Stored, hour: int, temperature: float) -> None:
    """Learn from a temperature for a past hour that had none.

    The daily shape and the departures are running means, which need their hours in order. So a temperature from
    before the latest one counts only towards the annual terms.
    """
    state = stored[0]
    if state.observations == 0 or hour > state.observed_hour:
        observe(state, hour, temperature)
    else:
        _learn_annual(state, _season(hour), temperature)


@kernel
def expect(state: State, first_hour: int, forecast: Floats, out: Floats) -> None:
    """Fill `out` with the forecast where it is finite, and elsewhere with the best guess."""
    if state.observations == 0:
        out[:] = np.nan
        return
    unobserved = max(first_hour - 1 - state.observed_hour, 0)
    of_spell = state.spell_departure * SPELL_FADE**unobserved
    of_hour = (state.hour_departure - state.spell_departure) * WEATHER_FADE**unobserved
    season = _season(first_hour)
    for k in range(len(out)):
        usual = _normal_in(state, season, first_hour + k)
        season = _an_hour_on(season)
        of_spell *= SPELL_FADE
        of_hour *= WEATHER_FADE
        if k < len(forecast) and math.isfinite(forecast[k]):
            out[k] = forecast[k]
            of_hour = forecast[k] - usual - of_spell
        else:
            out[k] = usual + of_spell + of_hour


@kernel
def fill_unobserved(state: State, first_hour: int, temperatures: Floats) -> None:
    """Replace each NaN by the normal temperature plus the fading departure of the last hour observed."""
    unobserved = 0
    for i in range(len(temperatures) if state.observations else 0):
        unobserved += math.isnan(temperatures[i])
    i = 0
    while unobserved:
        while not math.isnan(temperatures[i]):
            i += 1
        season = _season(first_hour + i - 1)
        departure = temperatures[i - 1] - _normal_in(state, season, first_hour + i - 1) if i else 0.0
        while i < len(temperatures) and math.isnan(temperatures[i]):
            season, departure = _an_hour_on(season), departure * WEATHER_FADE
            temperatures[i] = _normal_in(state, season, first_hour + i) + departure
            i, unobserved = i + 1, unobserved - 1
