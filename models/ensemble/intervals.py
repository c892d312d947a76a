"""Quantiles around a forecast, calibrated online for each lead time.

    quantile = forecast + q[lead] × typical[lead] × by_hour[lead, time of day]

`typical` is the recent mean absolute error and `by_hour` how that varies over the day. Each `q` moves up when the load
lands above its quantile and down when below, in the ratio that makes it settle at its probability (Angelopoulos,
Candès and Tibshirani, "Conformal PID control for time series prediction").
"""

import math

import numpy as np

from models.arrays import Floats, Singles, State, Stored, new_state
from models.jit.kernel import kernel, vector_kernel
from models.leads import BELOW, LEAD_COUNT, LEADS, PENDING, SHARE_ABOVE, pending_slot
from models.timeline import HORIZON

# The columns of a forecast's rows.
COLUMNS = ("forecast", "p05", "p10", "p90", "p95")
FORECAST, P05, P10, P90, P95 = range(len(COLUMNS))
PROBABILITIES = np.array([0.05, 0.10, 0.90, 0.95])
# The Laplace distribution's quantiles, in mean absolute errors.
STARTING_QUANTILES = np.array([-2.3, -1.6, 1.6, 2.3])
# The mean absolute error assumed before any has been seen, as a share of the load.
STARTING_ERROR = 0.15
SIZE_HOURS = 150
BY_HOUR_GAIN = 0.03
QUANTILE_GAIN = 0.02
# One error counts as at most this many typical ones.
LARGEST_SURPRISE = 8.0
# Leads that share a pattern over the day.
PATTERN_OF_LEAD = np.array([0, 1, 1, 1, 2, 2, 2, 2, 2])

LAYOUT = np.dtype(
    [
        ("pending", "f4", (PENDING,)),
        ("pending_scale", "f4", (PENDING,)),
        ("typical", "f4", (LEAD_COUNT,)),
        ("by_hour", "f4", (3, 24)),
        ("quantiles", "f4", (LEAD_COUNT, 4)),
        ("scored", "u2", (LEAD_COUNT,)),
        ("unread", "u2"),
        ("has_exported", "?"),
    ],
    align=True,
)


@kernel
def _learn(state: State, hour: int, load: float) -> None:
    state.has_exported |= load < 0
    for lead in range(LEAD_COUNT):
        slot = pending_slot(lead, hour)
        error, scale = load - state.pending[slot], state.pending_scale[slot]
        if not math.isfinite(error):
            continue
        # Not to the full, or one level shift would widen the intervals for weeks.
        size = min(abs(error), max(LARGEST_SURPRISE * scale, 0.05 * abs(load))) if scale > 0 else abs(error)
        if scale > 0 and error != 0:
            for i in range(4):
                below = error < state.quantiles[lead, i] * scale
                state.quantiles[lead, i] += QUANTILE_GAIN * (PROBABILITIES[i] - below)
        pattern = state.by_hour[PATTERN_OF_LEAD[lead]]
        if state.typical[lead] > 0:
            sharing = 1 + 2 * PATTERN_OF_LEAD[lead]
            surprise = min(abs(error) / state.typical[lead], LARGEST_SURPRISE)
            pattern[hour % 24] += BY_HOUR_GAIN / sharing * (surprise - pattern[hour % 24])
        state.scored[lead] = min(state.scored[lead] + 1, SIZE_HOURS)
        state.typical[lead] += (size - state.typical[lead]) / state.scored[lead]


@vector_kernel
def _mean_size(forecast: Floats) -> float:
    total = 0.0
    for k in range(len(forecast)):
        total += abs(forecast[k])
    return total / len(forecast)


@kernel
def _expected_error(state: State, lead: int, level: float) -> float:
    """Over all times of day. The starting guess counts as a few hours, and is gone once `typical` is learned."""
    guessed = max(1 - state.scored[lead] / 48, 0.0) ** 2
    return float(guessed * STARTING_ERROR * level + (1 - guessed) * state.typical[lead])


@kernel
def _spread(state: State, lead: int, lower: float, upper: float, quantile: int) -> float:
    """From the forecast to a quantile, given the scales that `lead` and the one above it contribute."""
    return float(lower * state.quantiles[lead, quantile] + upper * state.quantiles[lead + 1, quantile])


@kernel
def advance_intervals(stored: Stored, hour: int, load: float, forecast: Floats, rows: Floats) -> None:
    """`Intervals.advance` for kernels."""
    state = stored[0]
    if math.isfinite(load):
        _learn(state, hour - 1, load)
    # After missing hours, the forecast is in truth from further back.
    state.unread = 0 if math.isfinite(load) else min(state.unread + 1, HORIZON)
    level, errors = _mean_size(forecast), np.empty(LEAD_COUNT)
    for lead in range(LEAD_COUNT):
        errors[lead] = _expected_error(state, lead, level)
    floor, time_of_day = -np.inf if state.has_exported else 0.0, hour % 24
    for k in range(len(forecast)):
        step = min(k + state.unread, HORIZON - 1)
        below, share = BELOW[step], SHARE_ABOVE[step]
        lower = (1 - share) * errors[below] * state.by_hour[PATTERN_OF_LEAD[below], time_of_day]
        upper = share * errors[below + 1] * state.by_hour[PATTERN_OF_LEAD[below + 1], time_of_day]
        middle = max(forecast[k], floor)
        p10 = min(max(middle + _spread(state, below, lower, upper, 1), floor), middle)
        p05 = min(max(middle + _spread(state, below, lower, upper, 0), floor), p10)
        p90 = max(middle + _spread(state, below, lower, upper, 2), middle)
        p95 = max(middle + _spread(state, below, lower, upper, 3), p90)
        rows[k, FORECAST], rows[k, P05], rows[k, P10], rows[k, P90], rows[k, P95] = middle, p05, p10, p90, p95
        time_of_day = time_of_day + 1 if time_of_day < 23 else 0
    for lead in range(LEAD_COUNT):
        slot, k = pending_slot(lead, hour - 1), LEADS[lead] - 1
        state.pending[slot] = np.nan if state.unread else rows[k, FORECAST]
        state.pending_scale[slot] = errors[lead] * state.by_hour[PATTERN_OF_LEAD[lead], (hour + k) % 24]


class Intervals:
    """Quantiles that never cross, and are not negative for a meter that has never exported."""

    def __init__(self) -> None:
        self.state = new_state(LAYOUT)
        self.state["by_hour"] = 1
        self.state["quantiles"] = STARTING_QUANTILES
        self.forget_pending()
        # The recent mean absolute error at each lead: a view of the state.
        self.errors: Singles = self.state["typical"][0]
        self._scored = self.state["scored"][0]

    @property
    def next_hour_error(self) -> float:
        """NaN until a forecast has been scored."""
        return self.errors.item(0) if self._scored.item(0) else math.nan

    def advance(self, hour: int, load: float, forecast: Floats, rows: Floats) -> None:
        """Learn from the load of `hour - 1`, and write a row of `COLUMNS` for each forecast from `hour` on."""
        advance_intervals(self.state, hour, load, forecast, rows)

    def rescale(self, factor: float) -> None:
        """Carry what has been learned over to a load that is `factor` times as large."""
        self.state["typical"] *= factor
        self.forget_pending()

    def forget_pending(self) -> None:
        self.state["pending"] = np.nan
