"""How one input's forecasts go wrong, by lead: their bias, which is taken out, and the error that is left.

    observed − forecast = FEATURES · coefficients[lead]

This is what weather services call model output statistics (Glahn and Lowry, "The use of model output statistics (MOS)
in objective weather forecasting"). The correction is applied only as far as it has been making the errors smaller.
"""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Singles, State, Stored, new_state
from models.input_series import NO_FORECAST, Known
from models.inputs import input_named
from models.jit.kernel import borrowing, kernel
from models.leads import interpolation
from models.numerics.tracking import predict, track, width
from models.periods import HORIZON, HOURS_PER_DAY
from models.regression.features import PER_ONE, RECENT, USUAL, Feature, FeatureTable
from models.regression.formulas import day_cos, day_sin

LEADS = np.array([1, 6, 24, HORIZON])
FIRST_SLOTS = np.cumsum(LEADS) - LEADS
BELOW, SHARE_ABOVE = interpolation(LEADS)
# The mean absolute error of a public weather forecast a day ahead, in each input's unit, and for irradiance as a share
# of the usual. After stand-ins it is assumed, times these factors by lead, until a feed has been scored so often.
PUBLIC_ERRORS = {"temperature": 1.3, "wind": 1.3, "humidity": 8.0, "irradiance": 0.2}
PUBLIC_BY_LEAD, STARTING_HOURS = np.array([0.6, 0.8, 1.0, 1.15]), 48
# The equations count in this many of those errors, which suits the tracker.
UNIT = 20.0
MEMORY_HOURS, ROBUST_PAST, ERROR_HOURS, USUAL_DAYS = 1500.0, 1.0, 336, 14
# Errors run on for a day or so, so they show nothing before the first of these hours, and count fully from the second.
FIRST_TELLING, FULLY_TELLING = 72, 168
# A correction is applied in full once it takes this share off the error.
FULL_TRUST = 0.05
# In W/m²: irradiance errs in proportion to the usual one, or to this if that is less.
TWILIGHT = 30.0
# Past the end of a forecast, this share of what it knew is left each hour.
FADE = 0.94


class ErrorTerms(NamedTuple):
    """What the formulas may use. Departures and errors are in `UNIT`s."""

    hour: int
    departure: float
    last_error: float


FEATURES = FeatureTable(
    Feature("constant", USUAL, 0.05, PER_ONE, lambda: 1.0),
    Feature("daily cosine", USUAL, 0.03, PER_ONE, lambda hour: day_cos(hour, 1)),
    Feature("daily sine", USUAL, 0.03, PER_ONE, lambda hour: day_sin(hour, 1)),
    Feature("forecast's departure from the usual", USUAL, 0.1, PER_ONE, lambda departure: departure),
    Feature("error in the hour of the issue", RECENT, 0.3, PER_ONE, lambda last_error: last_error),
)
FEATURE_COUNT = len(FEATURES)
_write = FEATURES.writer(ErrorTerms)

AT_LEAD = np.dtype(
    [
        ("equation", "f4", (width(FEATURE_COUNT),)),
        # The mean absolute errors, in `UNIT`s, as sent and with the whole correction, and the hours that they are over.
        ("as_sent", "f4"),
        ("corrected", "f4"),
        ("scored", "u4"),
    ]
)
PENDING = np.dtype([("as_sent", "f4"), ("last_error", "f4"), ("correction", "f4")])
LAYOUT = np.dtype(
    [
        ("at_lead", AT_LEAD, (len(LEADS),)),
        ("pending", PENDING, (int(LEADS.sum()),)),
        # The observations' running mean by time of day, their mean absolute departure from it, and their counts.
        ("usual", "f4", (HOURS_PER_DAY,)),
        ("departure", "f4"),
        ("hours", "u4"),
        ("days", "u1", (HOURS_PER_DAY,)),
        ("had_stand_ins", "?"),
        # The latest forecast after its correction, and NaN where there is none.
        ("forecast", "f4", (HORIZON,)),
    ]
)


class WeatherErrors:
    """One input's forecasts. A user's own input is known ahead, so its values are kept as they are.

    After `advance`, `errors` has the mean absolute error to expect of each coming hour, with a forecast or without.
    This feed is always 2 °C too warm:

    >>> feed = WeatherErrors("temperature")
    >>> for hour in range(480_000, 480_500):
    ...     known = feed.advance(hour, Known(observed=10.0, ahead=np.full(48, 12.0)))
    >>> known.ahead[[0, 23, 47]].round(1).tolist()
    [10.0, 10.0, 10.0]
    """

    def __init__(self, name: str) -> None:
        self.state = new_state(LAYOUT)
        self.errors: Floats = np.zeros(HORIZON)
        limits = input_named(name)
        # A plain tuple, since a named one takes microseconds to pass to a kernel.
        self._kind = PUBLIC_ERRORS.get(name, 0.0), name == "irradiance", float(limits.lowest), float(limits.highest)
        self.reset()

    @property
    def forecast(self) -> Floats:
        """What `advance` last gave for the coming hours, in single precision."""
        forecast: Floats = self.state["forecast"][0].astype(np.float64)
        return forecast

    def advance(self, hour: int, known: Known) -> Known:
        """Learn from what was observed in `hour`, and correct what is forecast for the hours after it."""
        sent = NO_FORECAST if known.ahead is None else known.ahead
        ahead = sent.copy()
        _advance(self.state, self._kind, hour, float(known.observed), known.is_stand_in, ahead, self.errors)
        return Known(known.observed, ahead)

    def further_ahead(self, first_hour: int, sent: Floats) -> tuple[Floats, Floats]:
        """Values from `first_hour` on, corrected as at the last of the `LEADS`, and the errors that they have there."""
        corrected, errors = sent.astype(np.float64), np.zeros(len(sent))
        _correct_further_ahead(self.state, self._kind, first_hour, corrected, errors)
        return corrected, errors

    def reset(self) -> None:
        self.state.view(np.uint8)[:] = 0
        self.forget_pending()

    def forget_pending(self) -> None:
        self.state["pending"]["as_sent"] = np.nan


class _Kind(NamedTuple):
    # Zero for an input that is not corrected.
    public_error: float
    is_irradiance: bool
    lowest: float
    highest: float


@kernel
def _advance(
    stored: Stored,
    fields: tuple[float, bool, float, float],
    hour: int,
    observed: float,
    is_stand_in: bool,
    ahead: Floats,
    errors: Floats,
) -> None:
    """`ahead` is corrected in place. A stand-in is no forecast of the feed's, so it is neither corrected nor scored."""
    state, kind, x = stored[0], _Kind(*fields), np.empty(FEATURE_COUNT, np.float32)
    last_error = _learn(state, kind, hour, observed, x) if math.isfinite(observed) else 0.0
    for position in range(len(LEADS)):
        state.pending[FIRST_SLOTS[position] + hour % LEADS[position]].as_sent = np.nan

    # Intervals that were learned without stand-ins have the weather's error in them, and give it up only by and by.
    state.had_stand_ins |= is_stand_in
    weight = 1.0 if state.had_stand_ins else _telling(state.hours)
    known_error = unknown_share = 0.0
    for k in range(HORIZON):
        unit = _unit(state, kind, hour + 1 + k)
        if k < len(ahead) and math.isfinite(ahead[k]):
            known_error = unknown_share = 0.0
            if kind.public_error and not is_stand_in:
                ahead[k], known_error = _corrected(state, kind, hour, k, ahead[k], last_error, x)
            state.forecast[k] = ahead[k]
        else:
            state.forecast[k], unknown_share = np.nan, 1 - FADE * (1 - unknown_share)
        errors[k] = weight * unit * (known_error + math.sqrt(unknown_share) * max(state.departure - known_error, 0.0))


@kernel
def _telling(hours: int) -> float:
    return min(max((hours - FIRST_TELLING) / (FULLY_TELLING - FIRST_TELLING), 0.0), 1.0)


@borrowing
@kernel
def _unit(state: State, kind: _Kind, hour: int) -> float:
    """How much of the input is one `UNIT` at this time of day."""
    size = max(state.usual[hour % HOURS_PER_DAY], TWILIGHT) if kind.is_irradiance else 1.0
    return float(UNIT * kind.public_error * size) if kind.public_error else 1.0


@kernel
def _learn(state: State, kind: _Kind, hour: int, observed: float, x: Singles) -> float:
    """Returns the error of the last forecast for `hour`, beyond its bias."""
    time_of_day, unit, last_error = hour % HOURS_PER_DAY, _unit(state, kind, hour), 0.0
    usual = state.usual[time_of_day] if state.days[time_of_day] else observed
    if not (kind.is_irradiance and usual < TWILIGHT):
        for position in range(len(LEADS) if state.days[time_of_day] or not kind.is_irradiance else 0):
            at_lead, issued = state.at_lead[position], state.pending[FIRST_SLOTS[position] + hour % LEADS[position]]
            error = (np.float32(observed) - issued.as_sent) / unit
            if not math.isfinite(error):
                continue
            at_lead.scored = min(at_lead.scored + 1, ERROR_HOURS)
            at_lead.as_sent += (abs(error) - at_lead.as_sent) / at_lead.scored
            at_lead.corrected += (abs(error - issued.correction) - at_lead.corrected) / at_lead.scored
            # A feed that has never erred has nothing to teach.
            if at_lead.as_sent:
                departure = (issued.as_sent - usual) / unit
                if position == 0:
                    _write(ErrorTerms(hour, departure, 0.0), x)
                    last_error = error - predict(at_lead.equation[:], x)
                _write(ErrorTerms(hour, departure, float(issued.last_error)), x)
                track(at_lead.equation[:], x, error, MEMORY_HOURS, ROBUST_PAST, 0.0)
        state.hours = min(state.hours + 1, ERROR_HOURS)
        state.departure += (abs(observed - usual) / unit - state.departure) / state.hours
    state.days[time_of_day] = min(state.days[time_of_day] + 1, USUAL_DAYS)
    state.usual[time_of_day] = usual + (observed - usual) / state.days[time_of_day]
    return last_error


@borrowing
@kernel
def _corrected(
    state: State, kind: _Kind, hour: int, k: int, sent: float, last_error: float, x: Singles
) -> tuple[float, float]:
    """The value for `k + 1` hours after `hour`, and its error in `UNIT`s. At one of the `LEADS`, it is kept."""
    target = hour + 1 + k
    unit, time_of_day = _unit(state, kind, target), target % HOURS_PER_DAY
    usual = state.usual[time_of_day] if state.days[time_of_day] else sent
    _write(ErrorTerms(target, (sent - usual) / unit, last_error), x)
    change = error = 0.0
    for position, share in ((BELOW[k], 1 - SHARE_ABOVE[k]), (BELOW[k] + 1, SHARE_ABOVE[k])):
        at_lead = state.at_lead[position]
        correction = predict(at_lead.equation[:], x) if at_lead.as_sent else 0.0
        if LEADS[position] == k + 1:
            issued = state.pending[FIRST_SLOTS[position] + hour % LEADS[position]]
            issued.as_sent, issued.last_error, issued.correction = sent, last_error, correction
        gain, trust = _gain_and_trust(at_lead)
        assumed = max(1 - at_lead.scored / STARTING_HOURS, 0.0) ** 2 * state.had_stand_ins
        change += share * trust * correction
        error += share * (assumed * PUBLIC_BY_LEAD[position] / UNIT + (1 - assumed) * (at_lead.as_sent - trust * gain))
    if kind.is_irradiance and usual < TWILIGHT:
        return sent, error * max(usual, 0.0) / TWILIGHT
    return min(max(sent + unit * change, kind.lowest), kind.highest), error


@borrowing
@kernel
def _gain_and_trust(at_lead: State) -> tuple[float, float]:
    """What the whole correction takes off the error, and the share of it that is therefore applied."""
    gain = max(at_lead.as_sent - at_lead.corrected, 0.0)
    return gain, _telling(at_lead.scored) * min(gain / (FULL_TRUST * at_lead.as_sent), 1.0) if gain else 0.0


@kernel
def _correct_further_ahead(
    stored: Stored, fields: tuple[float, bool, float, float], first_hour: int, ahead: Floats, errors: Floats
) -> None:
    """`ahead` is corrected in place. Until the feed has been scored, it is taken to be as good as a public one."""
    state, kind, x = stored[0], _Kind(*fields), np.empty(FEATURE_COUNT, np.float32)
    at_lead = state.at_lead[len(LEADS) - 1]
    gain, trust = _gain_and_trust(at_lead)
    assumed = max(1 - at_lead.scored / STARTING_HOURS, 0.0) ** 2
    error = assumed * PUBLIC_BY_LEAD[-1] / UNIT + (1 - assumed) * (at_lead.as_sent - trust * gain)
    for k in range(len(ahead) if kind.public_error else 0):
        unit, time_of_day = _unit(state, kind, first_hour + k), (first_hour + k) % HOURS_PER_DAY
        usual = state.usual[time_of_day] if state.days[time_of_day] else ahead[k]
        errors[k] = unit * error
        if kind.is_irradiance and usual < TWILIGHT:
            errors[k] *= max(usual, 0.0) / TWILIGHT
        elif trust and math.isfinite(ahead[k]):
            _write(ErrorTerms(first_hour + k, (ahead[k] - usual) / unit, 0.0), x)
            change = unit * trust * predict(at_lead.equation[:], x)
            ahead[k] = min(max(ahead[k] + change, kind.lowest), kind.highest)
