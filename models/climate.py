"""Normal temperatures, learned from a meter's own observations, and the temperatures to expect.

    normal(t) = mean + annual harmonic(t) + daily shape(t mod 24)

Where no weather forecast is at hand, the last known departure from normal fades out over the following days.
"""

import math

import numpy as np

from models.kernel import Floats, Record, Stored, kernel, new_state

YEAR = 8766.0
# Per hour. The annual terms remember about four years, the daily shape a fortnight.
ANNUAL_MEMORY = 1 - 1 / (4 * YEAR)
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


@kernel
def normal(state: Record, hour: int) -> float:
    """The normal temperature of one hour, or NaN if none has been observed."""
    if state.observations == 0:
        return np.nan
    angle = 2 * math.pi * hour / YEAR
    seasonal: float = state.annual[0] + state.annual[1] * math.cos(angle) + state.annual[2] * math.sin(angle)
    return seasonal + float(state.shape_of_day[hour % 24])


@kernel
def _normals(stored: Stored, first_hour: int, hours: int) -> Floats:
    out = np.empty(hours)
    for i in range(hours):
        out[i] = normal(stored[0], first_hour + i)
    return out


@kernel
def _solve_annual(state: Record) -> None:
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
def _observe(stored: Stored, hour: int, temperature: float) -> None:
    state = stored[0]
    state.observations += 1
    day_gain = 1 / min(state.observations, 24)
    state.running_mean += day_gain * (temperature - state.shape_of_day[hour % 24] - state.running_mean)
    if state.observations > 24:
        shape_gain = 1 / min(state.observations // 24 + 1, SHAPE_DAYS)
        change = shape_gain * (temperature - state.running_mean - state.shape_of_day[hour % 24])
        for other in range(24):
            state.shape_of_day[other] += change * ((other == hour % 24) - 1 / 24)
    angle = 2 * math.pi * hour / YEAR
    terms = (1.0, math.cos(angle), math.sin(angle))
    for i in range(3):
        state.moment[i] = ANNUAL_MEMORY * state.moment[i] + terms[i] * temperature
        for j in range(3):
            state.gram[i, j] = ANNUAL_MEMORY * state.gram[i, j] + terms[i] * terms[j]
    _solve_annual(state)
    state.spell_departure *= SPELL_FADE ** max(hour - state.observed_hour - 1, 0)
    state.hour_departure = temperature - normal(state, hour)
    state.spell_departure += (state.hour_departure - state.spell_departure) / SPELL_HOURS
    state.observed_hour = hour


@kernel
def _expect(stored: Stored, first_hour: int, forecast: Floats, out: Floats) -> None:
    state = stored[0]
    if state.observations == 0:
        out[:] = np.nan
        return
    unobserved = max(first_hour - 1 - state.observed_hour, 0)
    of_spell = state.spell_departure * SPELL_FADE**unobserved
    of_hour = (state.hour_departure - state.spell_departure) * WEATHER_FADE**unobserved
    for k in range(len(out)):
        usual = normal(state, first_hour + k)
        of_spell *= SPELL_FADE
        of_hour *= WEATHER_FADE
        if k < len(forecast) and math.isfinite(forecast[k]):
            out[k] = forecast[k]
            of_hour = forecast[k] - usual - of_spell
        else:
            out[k] = usual + of_spell + of_hour


@kernel
def fill_unobserved(stored: Stored, first_hour: int, temperatures: Floats) -> None:
    """Replace each NaN by the normal temperature plus the fading departure of the last hour observed."""
    state, departure = stored[0], 0.0
    for i in range(len(temperatures) if state.observations else 0):
        if math.isnan(temperatures[i]):
            departure *= WEATHER_FADE
            temperatures[i] = normal(state, first_hour + i) + departure
        elif i + 1 < len(temperatures) and math.isnan(temperatures[i + 1]):
            departure = temperatures[i] - normal(state, first_hour + i)


NO_FORECAST: Floats = np.empty(0)


class Climate:
    """The temperatures that are usual at a meter. Hours are numbered as on its timeline."""

    def __init__(self) -> None:
        self.state: Stored = new_state(LAYOUT)

    @property
    def has_observed(self) -> bool:
        return bool(self.state["observations"].item())

    def observe(self, hour: int, temperature: float) -> None:
        if math.isfinite(temperature):
            _observe(self.state, hour, float(temperature))

    def normals(self, first_hour: int, hours: int) -> Floats:
        """Normal temperatures in °C from `first_hour` on, past or future; NaN if none has been observed."""
        return _normals(self.state, first_hour, hours)

    def expect(self, first_hour: int, forecast: Floats | None, out: Floats) -> None:
        """Fill `out` with the forecast where it is finite, and elsewhere with the best guess."""
        _expect(self.state, first_hour, NO_FORECAST if forecast is None else forecast, out)
