"""Quantiles around a forecast, calibrated online for each lead time.

    quantile = forecast + q[lead] × typical[lead] × by_hour[lead, time of day]

`typical` is the recent mean absolute error and `by_hour` how that varies over the day. A meter with weather also has
the error that this adds, its `risk`, and the two add up as independent errors do. `models.quantiles` learns `q`.
"""

import math

import numpy as np

from models.arrays import Floats, Singles, State, Stored, new_state
from models.jit.kernel import kernel, vector_kernel
from models.leads import leads_to, pending_slot
from models.periods import HOURS_PER_DAY, HOURS_PER_WEEK
from models.quantiles import learn_quantiles, put_in_order, starting_quantiles
from models.spec import DEFAULT_SPEC, FORECAST, ForecastSpec

# The mean absolute error that is assumed at first, as a share of the load, and the hours until it counts no more.
STARTING_ERROR, STARTING_HOURS = 0.15, 48
# `typical` is a running mean over about this many hours.
TYPICAL_HOURS = 150
BY_HOUR_GAIN = 0.03
# One error counts as at most this many typical ones, or else one level shift would widen the intervals for weeks.
LARGEST_SURPRISE = 8.0
# Leads share their pattern over the day: one is for the next hour, one for up to this many hours, one for the rest.
PATTERNS, SHORT_LEAD_HOURS = 3, 6
# Missing hours can put a forecast beyond the last lead. Its error is then taken to grow as this power of the lead.
GROWTH_BEYOND, MOST_UNREAD_HOURS = 0.25, 2 * HOURS_PER_WEEK
# A forecast from forecasts is also worse than one made for that lead: by this much an hour, over these unread hours.
GROWTH_UNREAD, UNREAD_FROM, UNREAD_UNTIL = 0.009, 3, 48
# Of an error, at least this share is not put down to the weather.
LEAST_OWN_SHARE = 0.2
NO_RISK: Floats = np.empty(0)

LAYOUT = np.dtype(
    [
        ("by_hour", "f4", (PATTERNS, HOURS_PER_DAY)),
        # Hours since the last load.
        ("unread", "u2"),
        ("has_exported", "?"),
    ],
    align=True,
)
# At one lead: the typical error, and the hours that it is over.
ERROR = np.dtype([("typical", "f4"), ("scored", "u2")], align=True)
# A forecast that waits for its hour, and the size of error that was expected of it.
PENDING = np.dtype([("forecast", "f4"), ("scale", "f4")])


class Intervals:
    """Quantiles that never cross, and are not negative for a meter that has never exported.

    >>> rows = np.empty((48, 5))
    >>> Intervals().advance(hour=1000, load=100.0, forecast=np.full(48, 100.0), rows=rows)
    >>> dict(zip(DEFAULT_SPEC.columns, rows[0].round(1).tolist(), strict=False))
    {'forecast': 100.0, 'p05': 65.5, 'p10': 76.0, 'p90': 124.0, 'p95': 134.5}
    """

    def __init__(self, spec: ForecastSpec = DEFAULT_SPEC) -> None:
        self.leads, self.probabilities = leads_to(spec.horizon_hours), np.array(spec.quantiles)
        self.state = new_state(LAYOUT)
        self.state["by_hour"] = 1
        self.errors: Stored = np.zeros(len(self.leads.hours), ERROR)
        # q, by lead and quantile.
        self.quantiles: Singles = np.tile(starting_quantiles(self.probabilities), (len(self.errors), 1))
        self.pending: Stored = np.zeros(self.leads.slot_count, PENDING)
        self.forget_pending()
        # Views of `errors`, made once.
        self.typical_errors: Singles = self.errors["typical"]
        self.scored = self.errors["scored"]

    @property
    def has_exported(self) -> bool:
        return bool(self.state["has_exported"].item())

    def advance(self, hour: int, load: float, forecast: Floats, rows: Floats, risk: Floats = NO_RISK) -> None:
        """Learn from the load of `hour - 1`, and fill `rows` with each hour's forecast and quantiles."""
        learned = self.state, self.errors, self.quantiles, self.pending
        _advance(*learned, self.probabilities, self.leads.table, self.leads.steps, hour, load, forecast, risk, rows)

    def rescale(self, factor: float) -> None:
        """Carry what has been learned over to a load that is `factor` times as large."""
        self.errors["typical"] *= factor
        self.forget_pending()

    def forget_pending(self) -> None:
        self.pending["forecast"] = np.nan


@kernel
def _advance(
    stored: Stored,
    errors: Stored,
    quantiles: Singles,
    pending: Stored,
    probabilities: Floats,
    leads: Stored,
    steps: Stored,
    hour: int,
    load: float,
    forecast: Floats,
    risk: Floats,
    rows: Floats,
) -> None:
    state, is_read = stored[0], math.isfinite(load)
    state.has_exported |= load < 0
    state.unread = 0 if is_read else min(state.unread + 1, MOST_UNREAD_HOURS)

    # 1. Learn from the forecasts that were made for the hour just read.
    level, has_risk = _mean_size(forecast), risk.any()
    for lead in range(len(leads)):
        issued = pending[pending_slot(leads, lead, hour - 1)]
        error = load - issued.forecast
        if math.isfinite(error):
            learn_quantiles(quantiles[lead], probabilities, error, issued.scale, 1.0)
            pattern, scale = _pattern_of(leads[lead].hours), float(issued.scale)
            own_scale = _expected_error(errors[lead], level) * state.by_hour[pattern, (hour - 1) % HOURS_PER_DAY]
            if has_risk and own_scale < scale:
                # Only so much of the error is put down to other causes than the weather.
                share = max(own_scale / scale, LEAST_OWN_SHARE)
                error, scale = share * error, share * scale
            _learn_pattern(state, pattern, hour - 1, error, errors[lead].typical)
            _learn_typical(errors[lead], error, scale, load)

    # 2. The size of error to expect, by lead and time of day.
    scales = np.empty((len(leads), HOURS_PER_DAY))
    for lead in range(len(leads)):
        expected, pattern = _expected_error(errors[lead], level), _pattern_of(leads[lead].hours)
        for time_of_day in range(HOURS_PER_DAY):
            scales[lead, time_of_day] = expected * state.by_hour[pattern, time_of_day]

    # 3. The rows. After missing hours, a forecast is in truth from further back.
    floor = -np.inf if state.has_exported else 0.0
    blindness = 1 + GROWTH_UNREAD * max(min(state.unread, UNREAD_UNTIL) - UNREAD_FROM, 0)
    for k in range(len(forecast)):
        step, time_of_day = steps[min(k + state.unread, len(steps) - 1)], (hour + k) % HOURS_PER_DAY
        below, above = step.below, step.below + 1
        times_last_lead = (k + state.unread + 1) / len(steps)
        growth = blindness * (times_last_lead**GROWTH_BEYOND if times_last_lead > 1 else 1.0)
        of_below = growth * (1 - step.share_above) * scales[below, time_of_day]
        of_above = growth * step.share_above * scales[above, time_of_day]
        stretch = math.sqrt(1 + (risk[k] / (of_below + of_above)) ** 2) if has_risk and of_below + of_above > 0 else 1.0
        rows[k, FORECAST] = middle = max(forecast[k], floor)
        for i in range(len(probabilities)):
            rows[k, 1 + i] = middle + stretch * (of_below * quantiles[below, i] + of_above * quantiles[above, i])
        put_in_order(rows[k], probabilities, floor)

    # 4. Keep the forecasts to learn from.
    for lead in range(len(leads)):
        issued, k = pending[pending_slot(leads, lead, hour - 1)], leads[lead].hours - 1
        issued.forecast = rows[k, FORECAST] if is_read else np.nan
        own_scale = scales[lead, (hour + k) % HOURS_PER_DAY]
        issued.scale = math.hypot(own_scale, risk[k]) if has_risk else own_scale


@kernel
def _pattern_of(lead_hours: int) -> int:
    return int(lead_hours > 1) + int(lead_hours > SHORT_LEAD_HOURS)


@kernel
def _learn_pattern(state: State, pattern: int, hour: int, error: float, typical: float) -> None:
    if typical > 0:
        # The patterns are shared by 1, 3 and 5 of the leads up to 48 hours.
        gain, time_of_day = BY_HOUR_GAIN / (1 + 2 * pattern), hour % HOURS_PER_DAY
        surprise = min(abs(error) / typical, LARGEST_SURPRISE)
        state.by_hour[pattern, time_of_day] += gain * (surprise - state.by_hour[pattern, time_of_day])


@kernel
def _learn_typical(at_lead: State, error: float, scale: float, load: float) -> None:
    size = min(abs(error), max(LARGEST_SURPRISE * scale, 0.05 * abs(load))) if scale > 0 else abs(error)
    at_lead.scored = min(at_lead.scored + 1, TYPICAL_HOURS)
    at_lead.typical += (size - at_lead.typical) / at_lead.scored


@kernel
def _expected_error(at_lead: State, level: float) -> float:
    """Over all times of day. The starting guess counts as a few hours, and is gone once `typical` is learned."""
    guessed = max(1 - at_lead.scored / STARTING_HOURS, 0.0) ** 2
    return float(guessed * STARTING_ERROR * level + (1 - guessed) * at_lead.typical)


@vector_kernel
def _mean_size(forecast: Floats) -> float:
    total = 0.0
    for k in range(len(forecast)):
        total += abs(forecast[k])
    return total / len(forecast)
