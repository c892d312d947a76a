"""The error that the weather adds to each coming hour, by which the intervals widen.

    risk² = (a × solar generation)² + (b × wind generation)² + (c × what the weather forecast's error would do)²

The last term is the load's response to each input times that input's expected error. So it grows at once when a
forecast is missing. The factors are learned at three leads, by the gradient of the errors' likelihood.
"""

import math

import numpy as np

from models.arrays import Floats, Singles, State, Stored, new_state
from models.climate import COOLING_ABOVE, HEATING_BELOW
from models.days import day_group
from models.ensemble.intervals import LARGEST_SURPRISE, TYPICAL_HOURS, Intervals
from models.jit.kernel import borrowing, kernel
from models.leads import pending_slot
from models.periods import HOURS_PER_DAY
from models.timeline import Holidays, Timeline

# The rows of `WeatherRisk.sources`.
SOLAR, WIND, FORECAST_ERROR = range(3)
SOURCES = 3
# The factors are learned at these leads, in hours. They stand for the next hour, the few after it, and all the rest.
LEADS, SHORT_LEAD_HOURS = (1, 3, 24), 6
# By lead: a, b and c before anything is learned, and how many times as large or as small they can become.
STARTING_FACTORS = np.array([[0.07, 0.07, 0.5], [0.1, 0.12, 0.8], [0.12, 0.15, 1.0]])
FURTHEST = math.log(10)
GAIN = 0.02
# The response to temperature is over about this many hours. It sets in over this many °C.
RESPONSE_HOURS, BEND = 3000, 6.0

LAYOUT = np.dtype(
    [
        # The logarithms of the factors over the starting ones.
        ("log_factors", "f4", (len(LEADS), SOURCES)),
        # For each lead in turn, a ring of each term of the risks that wait for their hours.
        ("pending", "f4", (sum(LEADS), SOURCES)),
        # For heating and cooling degrees: the running sums of change² and of change × the load's, from day to day.
        ("response", "f4", (2, 2)),
    ]
)


class WeatherRisk:
    """Fill `sources`, in the load's unit, and call `advance` just before `Intervals.advance`, which takes `risk`."""

    def __init__(self, intervals: Intervals) -> None:
        self._intervals, horizon = intervals, len(intervals.leads.steps)
        self.state = new_state(LAYOUT)
        # The intervals learn the error apart from the weather's. This is the whole of it, by their leads.
        self.typical_errors: Singles = np.zeros(len(intervals.errors), np.float32)
        self.sources: Floats = np.zeros((SOURCES, horizon))
        self.risk: Floats = np.zeros(horizon)

    def add_temperature(self, timeline: Timeline, errors: Floats) -> None:
        """Add to the `FORECAST_ERROR` what these errors in the coming temperatures would do."""
        series, calendar = timeline.input("temperature"), (timeline.holidays, timeline.hour)
        past = timeline.recent_loads, series.history.recent
        _add_temperature(self.state, *calendar, *past, series.expected, errors, self.sources[FORECAST_ERROR])

    def advance(self, hour: int, load: float) -> None:
        """Learn from the load of `hour - 1`, and work out `risk`."""
        intervals = self._intervals
        learned = self.state, self.typical_errors, intervals.errors, intervals.pending, intervals.leads.table
        _advance(*learned, hour, load, self.sources, self.risk)

    def reset(self) -> None:
        self.state.view(np.uint8)[:] = 0
        self.typical_errors[:] = self._intervals.typical_errors

    def rescale(self, factor: float) -> None:
        """Carry what has been learned over to a load that is `factor` times as large."""
        self.typical_errors *= factor
        self.state["response"][0, :, 1] *= factor


@borrowing
@kernel
def _advance(
    stored: Stored,
    typical_errors: Singles,
    own_errors: Stored,
    issued: Stored,
    leads: Stored,
    hour: int,
    load: float,
    sources: Floats,
    risk: Floats,
) -> None:
    state, i, first_slot = stored[0], 0, 0
    for lead in range(len(leads)):
        forecast, hours_ahead = issued[pending_slot(leads, lead, hour - 1)], leads[lead].hours
        error = abs(load - forecast.forecast)
        surprise = (
            min(error / forecast.scale, LARGEST_SURPRISE) if math.isfinite(error) and forecast.scale > 0 else np.nan
        )
        if math.isfinite(surprise):
            hours = min(own_errors[lead].scored + 1, TYPICAL_HOURS)
            typical_errors[lead] += (surprise * forecast.scale - typical_errors[lead]) / hours
        if i < len(LEADS) and hours_ahead == LEADS[i]:
            terms = state.pending[first_slot + (hour - 1) % hours_ahead]
            for source in range(SOURCES):
                if math.isfinite(surprise):
                    share = min((terms[source] / forecast.scale) ** 2, 1.0)
                    moved = state.log_factors[i, source] + GAIN * share * (min(surprise, 4.0) - 1)
                    state.log_factors[i, source] = min(max(moved, -FURTHEST), FURTHEST)
                terms[source] = _factor(state, i, source) * abs(sources[source, hours_ahead - 1])
            i, first_slot = i + 1, first_slot + hours_ahead

    risk[:] = 0.0
    for source in range(SOURCES):
        factors = _factor(state, 0, source), _factor(state, 1, source), _factor(state, 2, source)
        for k in range(len(risk)):
            risk[k] += (factors[int(k >= 1) + int(k >= SHORT_LEAD_HOURS)] * sources[source, k]) ** 2
    for k in range(len(risk)):
        risk[k] = math.sqrt(risk[k])


@borrowing
@kernel
def _factor(state: State, i: int, source: int) -> float:
    return float(STARTING_FACTORS[i, source] * math.exp(state.log_factors[i, source]))


@borrowing
@kernel
def _add_temperature(
    stored: Stored,
    holidays: Holidays,
    hour: int,
    loads: Singles,
    temperatures: Singles,
    expected: Floats,
    errors: Floats,
    out: Floats,
) -> None:
    """The response is the slope of the load's change from one day to the next on that of heating or cooling degrees."""
    response, day = stored[0].response, (hour - 1) // HOURS_PER_DAY
    now, before = (hour - 1) % len(loads), (hour - 1 - HOURS_PER_DAY) % len(loads)
    change, air, air_before = loads[now] - loads[before], temperatures[now], temperatures[before]
    if math.isfinite(change + air + air_before) and day_group(holidays, day) == day_group(holidays, day - 1):
        heating = max(HEATING_BELOW - air, 0.0) - max(HEATING_BELOW - air_before, 0.0)
        cooling = max(air - COOLING_ABOVE, 0.0) - max(air_before - COOLING_ABOVE, 0.0)
        for side, degrees in enumerate((heating, cooling)):
            response[side, 0] += degrees * degrees - response[side, 0] / RESPONSE_HOURS
            response[side, 1] += degrees * change - response[side, 1] / RESPONSE_HOURS
    # As if a day with a change of 2 °C had shown no response.
    per_heating, per_cooling = response[0, 1] / (response[0, 0] + 100), response[1, 1] / (response[1, 0] + 100)
    for k in range(len(out)):
        if math.isfinite(expected[k]):
            heats = min(max((HEATING_BELOW - expected[k]) / BEND + 0.5, 0.0), 1.0)
            cools = min(max((expected[k] - COOLING_ABOVE) / BEND + 0.5, 0.0), 1.0)
            error = (heats * abs(per_heating) + cools * abs(per_cooling)) * errors[min(k, len(errors) - 1)]
            out[k] = math.sqrt(out[k] ** 2 + error**2)
