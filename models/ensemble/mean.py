"""The expected load, which is what adds up over hours and meters.

The blend's forecast has the least absolute error, so it is near the median. A load that is mostly low and now and then
high, as a home's or a charger's is, has a mean well above that. The gap is learned from the forecast's own errors:

    mean = forecast + trust × gap[lead, kind of day, time of day]
    trust = max(1 − (2 / t²)², 0)

`gap` is a running mean of the signed error, and `t` is the t-statistic of whole days' errors. So where errors only
scatter around zero, as a grid's do, or where one bad day makes all of their sum, the mean is the forecast.

A day's energy may be steadier than the sum of its forecasts, as a charger's is. So beyond the next few hours, the means
are also scaled by what a regression of the daily error on the daily forecast predicts.
"""

import math

import numpy as np

from models.arrays import Floats, State, Stored, new_state
from models.days import is_off
from models.jit.kernel import borrowing, kernel
from models.periods import HOURS_PER_DAY
from models.spec import FORECAST, MEAN
from models.timeline import Holidays, Timeline

# The gap is learned at these leads, in hours. They stand for the next hour, the few after it, and all the rest.
LEADS = (1, 3, 24)
SHORT_LEAD_HOURS = 6
# The running means are over about this many days of one kind, working or off, and this many in all.
DAYS_OF_A_KIND, DAYS_IN_ALL = 28, 56
# A day counts if this many of its hours were read, and nothing is trusted before this many days.
LEAST_HOURS, LEAST_DAYS = 12, 3
# The means are scaled by no more than this, since the energy that they are a share of may be next to nothing.
LARGEST_SCALE = 4.0

AT_LEAD = np.dtype(
    [
        # By kind of day and time of day, with the number of days of each kind that they are over.
        ("gap", "f4", (2, HOURS_PER_DAY)),
        ("days_of_kind", "u2", (2,)),
        # Today's sums so far, of the errors and of the forecasts.
        ("error_today", "f4"),
        ("forecast_today", "f4"),
        ("hours_today", "u2"),
        ("days", "u2"),
        # The running means of those sums over whole days, with their variances and their covariance.
        ("error", "f4"),
        ("forecast", "f4"),
        ("error_variance", "f4"),
        ("forecast_variance", "f4"),
        ("covariance", "f4"),
    ],
    align=True,
)
LAYOUT = np.dtype(
    [
        ("at_lead", AT_LEAD, (len(LEADS),)),
        # For each lead in turn, a ring of the forecasts that wait for their hours.
        ("pending", "f4", (sum(LEADS),)),
        # Hours since the last load.
        ("unread", "u2"),
        ("has_exported", "?"),
    ],
    align=True,
)


class Mean:
    """Fills the `mean` column of a forecast's rows.

    This meter is forecast at 0, and takes 24 in one hour of each day, at no fixed time:

    >>> mean, timeline, rows = Mean(), Timeline(hour=480_000), np.zeros((48, 6))
    >>> for day in range(100):
    ...     for hour in range(24):
    ...         timeline.append(24.0 if hour == day * 7 % 24 else 0.0)
    ...         mean.advance(timeline, rows)
    >>> round(rows[24:, MEAN].sum())
    24
    """

    def __init__(self) -> None:
        self.state = new_state(LAYOUT)
        self.forget_pending()

    def advance(self, timeline: Timeline, rows: Floats, largest_load: float = math.inf) -> None:
        """Learn from the latest load, and fill in the means of the `rows` that were forecast since.

        No mean is raised above the largest load that the meter has read.
        """
        _advance(self.state, timeline.holidays, timeline.hour, timeline.latest, largest_load, rows)

    def rescale(self, factor: float) -> None:
        """Carry what has been learned over to a load that is `factor` times as large."""
        at_lead = self.state["at_lead"]
        for field in ("gap", "error_today", "forecast_today", "error", "forecast"):
            at_lead[field] *= factor
        for field in ("error_variance", "forecast_variance", "covariance"):
            at_lead[field] *= factor**2
        self.forget_pending()

    def forget_pending(self) -> None:
        self.state["pending"] = np.nan


@borrowing
@kernel
def _advance(stored: Stored, holidays: Holidays, hour: int, load: float, largest_load: float, rows: Floats) -> None:
    state, is_read = stored[0], math.isfinite(load)
    state.has_exported |= load < 0
    state.unread = 0 if is_read else min(state.unread + 1, HOURS_PER_DAY)

    # Learn from the forecasts for the hour just read, and put the new ones in their places.
    day, time_of_day = divmod(hour - 1, HOURS_PER_DAY)
    first_slot = 0
    for i, lead in enumerate(LEADS):
        slot = first_slot + (hour - 1) % lead
        _learn(state.at_lead[i], int(is_off(holidays, day)), time_of_day, load, state.pending[slot])
        state.pending[slot] = rows[lead - 1, FORECAST] if is_read else np.nan
        first_slot += lead

    last_day = 0.0
    for k in range(len(rows) - HOURS_PER_DAY, len(rows)):
        last_day += rows[k, FORECAST]
    far = state.at_lead[2]
    surplus = 0.0 if state.has_exported else _slope(far) * (last_day - far.forecast)
    trust = _trust(state.at_lead[0], 0.0), _trust(state.at_lead[1], 0.0), _trust(far, surplus)
    energy = last_day + far.error
    scale = min(max(1 + trust[2] * surplus / energy, 0.0), LARGEST_SCALE) if energy > 0 else 1.0

    day, time_of_day = divmod(hour, HOURS_PER_DAY)
    kind = int(is_off(holidays, day))
    for k in range(len(rows)):
        # After missing hours, a forecast is in truth from further back.
        i = int(k + state.unread >= 1) + int(k + state.unread >= SHORT_LEAD_HOURS)
        known_kind = kind if state.at_lead[i].days_of_kind[kind] else 1 - kind
        mean = rows[k, FORECAST] + trust[i] * state.at_lead[i].gap[known_kind, time_of_day]
        mean = min(mean * (scale if i == 2 else 1.0), max(largest_load, rows[k, FORECAST]))
        rows[k, MEAN] = mean if state.has_exported else max(mean, 0.0)
        time_of_day += 1
        if time_of_day == HOURS_PER_DAY:
            day, time_of_day = day + 1, 0
            kind = int(is_off(holidays, day))


@borrowing
@kernel
def _learn(at_lead: State, kind: int, time_of_day: int, load: float, forecast: float) -> None:
    error = load - forecast
    if math.isfinite(error):
        gain = 1 / min(at_lead.days_of_kind[kind] + 1, DAYS_OF_A_KIND)
        at_lead.gap[kind, time_of_day] += gain * (error - at_lead.gap[kind, time_of_day])
        at_lead.error_today += error
        at_lead.forecast_today += forecast
        at_lead.hours_today += 1
    if time_of_day == HOURS_PER_DAY - 1:
        if at_lead.hours_today >= LEAST_HOURS:
            at_lead.days_of_kind[kind] = min(at_lead.days_of_kind[kind] + 1, DAYS_OF_A_KIND)
            _learn_day(at_lead, HOURS_PER_DAY / at_lead.hours_today)
        at_lead.error_today, at_lead.forecast_today, at_lead.hours_today = 0.0, 0.0, 0


@borrowing
@kernel
def _learn_day(at_lead: State, to_whole_day: float) -> None:
    at_lead.days = min(at_lead.days + 1, DAYS_IN_ALL)
    gain = 1 / at_lead.days
    error = to_whole_day * at_lead.error_today - at_lead.error
    forecast = to_whole_day * at_lead.forecast_today - at_lead.forecast
    at_lead.error += gain * error
    at_lead.forecast += gain * forecast
    at_lead.error_variance = (1 - gain) * (at_lead.error_variance + gain * error * error)
    at_lead.forecast_variance = (1 - gain) * (at_lead.forecast_variance + gain * forecast * forecast)
    at_lead.covariance = (1 - gain) * (at_lead.covariance + gain * error * forecast)


@borrowing
@kernel
def _slope(at_lead: State) -> float:
    """From 0, where a day's forecasts rise and fall with its load, to −1, where they say nothing of it."""
    if not at_lead.covariance < 0 < at_lead.error_variance * at_lead.forecast_variance:
        return 0.0
    # A weak correlation is mostly chance.
    explained = float(at_lead.covariance) ** 2 / at_lead.error_variance / at_lead.forecast_variance
    return float(min(explained, 1.0) * max(at_lead.covariance / at_lead.forecast_variance, -1.0))


@borrowing
@kernel
def _trust(at_lead: State, surplus: float) -> float:
    """`surplus` is what the regression adds to the mean daily error."""
    signal = float(at_lead.error + surplus) ** 2
    if at_lead.days < LEAST_DAYS or not signal > 0:
        return 0.0
    unexplained = at_lead.error_variance - (_slope(at_lead) * at_lead.covariance if surplus else 0.0)
    # A mean that fades is worth up to twice as many days as it counts.
    days = 2 * DAYS_IN_ALL if at_lead.days == DAYS_IN_ALL else at_lead.days - 1
    return float(max(1 - (2 * max(unexplained, 0.0) / days / signal) ** 2, 0.0))
