"""The reference line on a meter's hourly timeline."""

import math

import numpy as np

from models.arrays import Floats, Stored
from models.base import Model
from models.jit.kernel import borrowing, kernel
from models.reference_line import line, shapes
from models.reference_line.hour import carried_over, steadiest_hour
from models.reference_line.line import WINDOW_DAYS, DailyLine
from models.reference_line.lunar import is_replaced
from models.timeline import HORIZON, HOURS_PER_DAY, HOURS_PER_WEEK, Timeline

# From the midnight before one reference hour to the end of the last forecast made before the next.
CURVE_DAYS = 2 + HORIZON // HOURS_PER_DAY
# In usual errors: the most that is carried into a forecast, and how far off a lone reading is left out of the line.
CARRIED, STRAY = 4.0, 12.0
USUAL_HOURS = 72

LAYOUT = np.dtype(
    [
        ("line", line.LAYOUT),
        ("shapes", shapes.LAYOUT),
        # The hourly loads expected from the start of the last day that the line has taken in.
        ("curve", "f8", (CURVE_DAYS * HOURS_PER_DAY,)),
        # How far the last reading was from the curve, faded since, and the running mean of that distance.
        ("error", "f8"),
        ("usual_error", "f8"),
        # `timeline.level` when the line's window was last brought to it.
        ("level", "f8"),
        # The line's day when the shapes were estimated.
        ("shaped_on", "i8"),
        ("hour", "i8"),
    ],
    align=True,
)


@borrowing
@kernel
def _follow(stored: Stored, hour: int, load: float, persistence: float) -> bool:
    """Note how far the load is from the curve. False, and no change, if the line has yet to take in a day."""
    state = stored[0]
    at = hour - (state.line.day - 1) * HOURS_PER_DAY
    if not state.line.day or not 0 <= at < HOURS_PER_DAY + state.hour:
        return False
    error = load - state.curve[at]
    if math.isnan(error):
        state.error *= persistence
    else:
        state.error = min(max(error, -CARRIED * state.usual_error), CARRIED * state.usual_error)
        state.usual_error += (abs(error) - state.usual_error) / USUAL_HOURS
    return True


@borrowing
@kernel
def _forecast(stored: Stored, hour: int, persistence: float, out: Floats) -> None:
    state = stored[0]
    start, error = hour - (state.line.day - 1) * HOURS_PER_DAY, state.error
    is_covered = state.line.day != 0 and 0 <= start <= len(state.curve) - len(out)
    for k in range(len(out)):
        error *= persistence
        out[k] = state.curve[start + k] + error if is_covered else np.nan


@borrowing
@kernel
def _advance(stored: Stored, hour: int, load: float, persistence: float, out: Floats) -> bool:
    """`_follow` and `_forecast`. False, and neither, if the line has yet to take in a day."""
    is_followed = _follow(stored, hour - 1, load, persistence)
    if is_followed:
        _forecast(stored, hour, persistence, out)
    return is_followed


class ReferenceLine(Model):
    """The load at the steadiest hour of the day, forecast as a daily series and spread over the day by a shape.

    With y(d, h) the load on day d at hour h:

        r           = argmin_h mean_d (y(d, h) − y(d − 1, h))²        the reference hour
        level(d)    = mean of the TBATS and Holt-Winters forecasts of y(d, r)
        shape(k, h) = Σ w_d y(d, h) / Σ w_d y(d, r)                   over past days of type k, weighted by season
        ŷ(d, h)     = level(d) × shape(type(d), h) + persistence^lead × latest error

    The daily series y(d, r) is the reference line. It has periods of 7 and 364 days, on a window of 1,092.
    `refit_hours=24` is the paper's daily refit, and `hour` fixes the reference hour.

    Shin and Yoon (2016), "Electricity forecasting model using specific time zone".

    Here the load differs from one weekday to another, but least at 04:00:

    >>> model, timeline, forecast = ReferenceLine(), Timeline(hour=480_000), np.empty(6)
    >>> for day in range(15):
    ...     for hour in range(24):
    ...         timeline.append(100.0 + abs(hour - 4) * (day % 7))
    >>> model.fit(timeline)
    >>> model.forecast(timeline, forecast)
    >>> model.hour, forecast.round().tolist()
    (4, [104.0, 103.0, 102.0, 101.0, 100.0, 101.0])
    """

    name = "reference-line"
    layout = LAYOUT

    def __init__(
        self, refit_hours: int = 8 * HOURS_PER_WEEK, hour: int | None = None, persistence: float = 0.9
    ) -> None:
        if refit_hours < 1:
            raise ValueError(f"refit_hours must be positive, not {refit_hours}")
        if hour is not None and not 0 <= hour < HOURS_PER_DAY:
            raise ValueError(f"hour must be from 0 to 23, not {hour}")
        if not 0 <= persistence <= 1:
            raise ValueError(f"persistence must be from 0 to 1, not {persistence}")
        super().__init__()
        self.refit_hours = refit_hours
        self.fixed_hour = hour
        self.persistence = float(persistence)
        # Views of the state, made once since making them costs more than an hour's work.
        self.line = DailyLine(self.state["line"])
        self._curve, self._hour = self.state["curve"][0], self.state["hour"]
        self._error, self._usual_error = self.state["error"], self.state["usual_error"]

    @property
    def hour(self) -> int | None:
        """The reference hour, once there has been a fit."""
        return int(self._hour.item()) if self.line.day else None

    def update(self, timeline: Timeline) -> None:
        if _follow(self.state, timeline.hour - 1, timeline.latest, self.persistence):
            return
        if self.line.day:
            self._take_day(timeline)
        elif timeline.hour % HOURS_PER_DAY == 0 and not math.isnan(timeline.latest):
            self._refit(timeline)

    def forecast(self, timeline: Timeline, out: Floats) -> None:
        _forecast(self.state, timeline.hour, self.persistence, out)

    def advance(self, timeline: Timeline, out: Floats) -> None:
        if not _advance(self.state, timeline.hour, timeline.latest, self.persistence, out):
            self.update(timeline)
            self.forecast(timeline, out)

    def fit(self, timeline: Timeline) -> None:
        if not self._refit(timeline):
            self.update(timeline)

    def _take_day(self, timeline: Timeline) -> None:
        day, since = divmod(timeline.hour - 1 - self._hour.item(), HOURS_PER_DAY)
        # After skipped hours, the reference hour is among the missing.
        is_read = since == 0 and not (day == self.line.day and self._is_stray(timeline))
        load = timeline.latest if is_read else math.nan
        self.line.take(day, load, timeline.holidays)
        if day >= self.state["shaped_on"].item() + shapes.VALID_DAYS:
            self._estimate_shapes(timeline, _days(timeline))
        self._draw_curve(timeline, load)

    def _refit(self, timeline: Timeline) -> bool:
        days = _days(timeline)
        hour = steadiest_hour(days, self.hour) if self.fixed_hour is None else self.fixed_hour
        end = (timeline.hour - 1 - hour) // HOURS_PER_DAY + 1
        loads = self._window(timeline, hour, end)
        if not self.line.fit(loads, end, timeline.holidays):
            return False
        self.state["hour"], self.state["level"] = hour, timeline.level
        self._estimate_shapes(timeline, days)
        self._draw_curve(timeline, loads.item(-1))
        return True

    def _window(self, timeline: Timeline, hour: int, end: int) -> Floats:
        """The loads at `hour` on the days before `end`: the timeline's as far as it reaches, and then the line's."""
        loads = timeline.padded_loads(timeline.hour - (end - WINDOW_DAYS) * HOURS_PER_DAY - hour)[
            ::HOURS_PER_DAY
        ].copy()
        if self.line.day:
            kept = self.line.window(end) * (timeline.level / self.state["level"].item())
            if hour != self.hour:
                kept = carried_over(kept, loads)
            older = (
                end - WINDOW_DAYS + np.arange(WINDOW_DAYS)
            ) * HOURS_PER_DAY + hour < timeline.hour - timeline.length
            loads[older] = kept[older]
        return loads

    def _estimate_shapes(self, timeline: Timeline, days: Floats) -> None:
        self.state["shaped_on"] = self.line.day
        first_day = (timeline.hour - 1) // HOURS_PER_DAY + 1 - len(days)
        shapes.estimate(self.state["shapes"], days, first_day, self._hour.item(), timeline.holidays)

    def _draw_curve(self, timeline: Timeline, read: float) -> None:
        """`read` is the load at the reference hour of the line's last day."""
        day = self.line.day - 1
        tbats, dshw = self.line.forecast(7)
        ahead = dshw if math.isnan(tbats.item(0)) else (tbats + dshw) / 2
        # Without an ordinary reading, the day's level is that of the same weekday to come.
        latest = ahead.item(6) if math.isnan(read) or is_replaced(timeline.holidays, day) else read
        levels = np.array([latest, *ahead[: CURVE_DAYS - 1].tolist()])
        self._curve[:] = shapes.spread(self.state["shapes"], levels, day, timeline.holidays)
        _follow(self.state, timeline.hour - 1, timeline.latest, self.persistence)

    def _is_stray(self, timeline: Timeline) -> bool:
        """Whether the reference hour's reading is far from the curve, although the hour before it was near."""
        usual = self._usual_error.item()
        error = timeline.latest - self._curve.item(HOURS_PER_DAY + self._hour.item())
        return bool(abs(error) > STRAY * usual and abs(self._error.item()) < CARRIED * usual)


def _days(timeline: Timeline) -> Floats:
    """The loads held, as a row for each day up to that of the last one."""
    unread = -timeline.hour % HOURS_PER_DAY
    count = -(-(timeline.length + unread) // HOURS_PER_DAY)
    return np.concatenate([timeline.padded_loads(count * HOURS_PER_DAY - unread), np.full(unread, np.nan)]).reshape(
        count, HOURS_PER_DAY
    )
