"""The reference line as a model of a meter's timeline.

Once a day, when the reference hour has been read, the daily line takes in that load, and a curve of hourly loads is
drawn for the days ahead. Every other hour only compares its reading with the curve, and reads the forecast off it.
"""

import math

import numpy as np

from models.arrays import Floats, Singles, Stored
from models.base import Model
from models.jit.kernel import borrowing, kernel
from models.pages import Pages
from models.reference_line import line, shapes
from models.reference_line.line import WEEK_DAYS, WINDOW_DAYS, DailyLine, convert_series, steadiest_hour
from models.reference_line.lunar import is_replaced
from models.timeline import HORIZON, HOURS_PER_DAY, HOURS_PER_WEEK, Timeline

# From the midnight before one reference hour to the end of the last forecast made before the next.
CURVE_DAYS = 2 + HORIZON // HOURS_PER_DAY
# The usual error is a running mean of the absolute error, over about this many hours.
USUAL_ERROR_HOURS = 72
# In usual errors: the most that is carried into a forecast.
ERROR_CAP = 4.0
# In usual errors: how far off a lone reading must be to be left out of the line.
STRAY_ERROR = 12.0

LAYOUT = np.dtype(
    [
        # Stored apart, since it is 12 of the state's 13 kB and is needed once a day.
        ("line", line.LAYOUT),
        ("shapes", shapes.LAYOUT),
        # The hourly loads expected from the start of the last day that the line has taken in.
        ("curve", "f8", (CURVE_DAYS * HOURS_PER_DAY,)),
        # How far the last reading was from the curve, faded since, and the running mean of that distance.
        ("error", "f8"),
        ("usual_error", "f8"),
        # `timeline.level` when the line's window was last brought to it.
        ("level", "f8"),
        # The line's day when the shapes were estimated, or 0 before the first fit.
        ("shaped_on", "i8"),
        # The reference hour.
        ("hour", "i8"),
    ],
    align=True,
)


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
    # The curve covers no more.
    reach_hours = HORIZON
    input_names = ()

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
        self._line_pages = self.store_apart("line")
        # Views of the state, made once since making them costs more than an hour's work.
        self._line = DailyLine(self.state["line"])
        self._curve = self.state["curve"][0]
        self._reference_hour = self.state["hour"]
        self._shaped_on = self.state["shaped_on"]

    @property
    def line(self) -> DailyLine:
        """The daily series of loads at the reference hour. Asking for it fetches its page."""
        self._line_pages.fetch([0])
        return self._line

    @property
    def hour(self) -> int | None:
        """The reference hour, once there has been a fit."""
        return int(self._reference_hour.item()) if self._is_fitted else None

    @property
    def _is_fitted(self) -> bool:
        return bool(self._shaped_on.item())

    def update(self, timeline: Timeline) -> None:
        if not self._is_fitted:
            if timeline.hour % HOURS_PER_DAY == 0 and not math.isnan(timeline.latest):
                self._refit(timeline)
        elif _may_bring_day(self.state, timeline.recent_loads, timeline.hour - 1) and self._is_line_behind(timeline):
            self._take_day(timeline)
        else:
            _track_error(self.state, timeline.hour, timeline.latest, self.persistence)

    def forecast(self, timeline: Timeline, out: Floats) -> None:
        # If the last hour is missing it may have been skipped, and the curve may then be of days long past.
        if not self._is_fitted or (math.isnan(timeline.latest) and self._is_line_behind(timeline)):
            out[:] = np.nan
        else:
            _read_curve(self.state, timeline.hour, self.persistence, out)

    def advance(self, timeline: Timeline, out: Floats) -> None:
        if not _try_ordinary_hour(self.state, timeline.recent_loads, timeline.hour, self.persistence, out):
            self.update(timeline)
            self.forecast(timeline, out)

    def fit(self, timeline: Timeline) -> None:
        if not self._refit(timeline):
            self.update(timeline)

    def pages_for_next_hour(self, timeline: Timeline) -> list[tuple[Pages, int]]:
        if not self._is_fitted or not _may_bring_day(self.state, timeline.recent_loads, timeline.hour):
            return []
        pages = [(self._line_pages, 0)]
        if self._are_shapes_due(_line_day(timeline.hour + 1, self._reference_hour.item())):
            pages += timeline.pages_between(timeline.hour - timeline.length, timeline.hour + 1)
        return pages

    # Once a day

    def _is_line_behind(self, timeline: Timeline) -> bool:
        """Whether a reference hour has passed that the line has not taken in."""
        return self.line.day != _line_day(timeline.hour, self._reference_hour.item()) + 1

    def _take_day(self, timeline: Timeline) -> None:
        """Give the line the latest reference hour's load, and draw the curve from its new forecast."""
        daily_line = self.line
        day, hours_since = divmod(timeline.hour - 1 - self._reference_hour.item(), HOURS_PER_DAY)
        was_skipped = hours_since > 0
        is_stray = day == daily_line.day and self._is_stray(timeline.latest)
        load = math.nan if was_skipped or is_stray else timeline.latest
        daily_line.take(day, load, timeline.holidays)
        if self._are_shapes_due(day):
            self._estimate_shapes(timeline, _loads_by_day(timeline))
        self._draw_curve(timeline, load)

    def _is_stray(self, load: float) -> bool:
        """Whether the reference hour's load is far from the curve, although the hour before it was near."""
        usual_error = self.state["usual_error"].item()
        error = load - self._curve.item(HOURS_PER_DAY + self._reference_hour.item())
        return bool(
            abs(error) > STRAY_ERROR * usual_error and abs(self.state["error"].item()) < ERROR_CAP * usual_error
        )

    def _draw_curve(self, timeline: Timeline, reference_load: float) -> None:
        """Set the curve to level × shape, from the line's last day on. `reference_load` is what was read that day."""
        daily_line = self.line
        day = daily_line.day - 1
        tbats, holt_winters = daily_line.forecast(WEEK_DAYS)
        coming_levels = holt_winters if math.isnan(tbats.item(0)) else (tbats + holt_winters) / 2
        # Without an ordinary reading, the day's level is that of the same weekday to come.
        is_ordinary = not (math.isnan(reference_load) or is_replaced(timeline.holidays, day))
        level = reference_load if is_ordinary else coming_levels.item(WEEK_DAYS - 1)
        levels = np.array([level, *coming_levels[: CURVE_DAYS - 1].tolist()])
        self._curve[:] = shapes.hourly_loads(self.state["shapes"], levels, day, timeline.holidays)
        _track_error(self.state, timeline.hour, timeline.latest, self.persistence)

    # Every few weeks

    def _are_shapes_due(self, day: int) -> bool:
        return bool(day >= self._shaped_on.item() + shapes.VALID_DAYS)

    def _estimate_shapes(self, timeline: Timeline, days: Floats) -> None:
        self.state["shaped_on"] = self.line.day
        first_day = (timeline.hour - 1) // HOURS_PER_DAY + 1 - len(days)
        shapes.estimate(self.state["shapes"], days, first_day, self._reference_hour.item(), timeline.holidays)

    def _refit(self, timeline: Timeline) -> bool:
        """Choose the reference hour, and fit the line and the shapes. False, and no change, with too few days."""
        days = _loads_by_day(timeline)
        hour = steadiest_hour(days, self.hour) if self.fixed_hour is None else self.fixed_hour
        end_day = _line_day(timeline.hour, hour) + 1
        loads = self._daily_series(timeline, hour, end_day)
        if not self.line.fit(loads, end_day, timeline.holidays):
            return False
        self.state["hour"] = hour
        self.state["level"] = timeline.level
        self._estimate_shapes(timeline, days)
        self._draw_curve(timeline, loads.item(-1))
        return True

    def _daily_series(self, timeline: Timeline, hour: int, end_day: int) -> Floats:
        """The loads at `hour` on the days before `end_day`: from the timeline, and older ones from the line."""
        hours = np.arange(end_day - WINDOW_DAYS, end_day) * HOURS_PER_DAY + hour
        loads = timeline.padded_loads(timeline.hour - hours.item(0))[::HOURS_PER_DAY].copy()
        if self._is_fitted:
            kept = self.line.window(end_day) * (timeline.level / self.state["level"].item())
            if hour != self.hour:
                kept = convert_series(kept, loads)
            is_before_timeline = hours < timeline.hour - timeline.length
            loads[is_before_timeline] = kept[is_before_timeline]
        return loads


def _loads_by_day(timeline: Timeline) -> Floats:
    """All the loads held, with a row of 24 for each day. The rest of the last day is NaN."""
    hours_to_midnight = -timeline.hour % HOURS_PER_DAY
    day_count = math.ceil((timeline.length + hours_to_midnight) / HOURS_PER_DAY)
    loads = timeline.padded_loads(day_count * HOURS_PER_DAY - hours_to_midnight)
    return np.concatenate([loads, np.full(hours_to_midnight, np.nan)]).reshape(day_count, HOURS_PER_DAY)


# Every hour. These kernels do not read the field `line`, which may not have been fetched. `end` is `timeline.hour`.


@kernel
def _line_day(end: int, reference_hour: int) -> int:
    """The last day whose reference hour lies before `end`. The curve starts with that day."""
    return (end - 1 - reference_hour) // HOURS_PER_DAY


@borrowing
@kernel
def _may_bring_day(stored: Stored, ring: Singles, hour: int) -> bool:
    """Whether the line may have a day to take in once `hour` is read.

    It has at the reference hour, and after skipped hours that held one. Skipped hours look like missing ones, so
    after a missing hour only the line itself can tell.
    """
    return bool(hour % HOURS_PER_DAY == stored[0].hour) or math.isnan(ring[(hour - 1) % len(ring)])


@borrowing
@kernel
def _track_error(stored: Stored, end: int, load: float, persistence: float) -> None:
    """Note how far the latest load is from the curve. If it is missing, let the last error fade."""
    state = stored[0]
    error = load - state.curve[end - 1 - _line_day(end, state.hour) * HOURS_PER_DAY]
    if math.isnan(error):
        state.error *= persistence
    else:
        cap = ERROR_CAP * state.usual_error
        state.error = min(max(error, -cap), cap)
        state.usual_error += (abs(error) - state.usual_error) / USUAL_ERROR_HOURS


@borrowing
@kernel
def _read_curve(stored: Stored, end: int, persistence: float, out: Floats) -> None:
    """Fill `out` with curve + persistence^lead × error, or with NaN if it is longer than the curve reaches."""
    state = stored[0]
    start = end - _line_day(end, state.hour) * HOURS_PER_DAY
    is_covered = start + len(out) <= len(state.curve)
    error = state.error
    for lead in range(len(out)):
        error *= persistence
        out[lead] = state.curve[start + lead] + error if is_covered else np.nan


@borrowing
@kernel
def _try_ordinary_hour(stored: Stored, ring: Singles, end: int, persistence: float, out: Floats) -> bool:
    """Update and forecast in one compiled call, if the hour needs only the curve. Otherwise do nothing, and say so."""
    if not stored[0].shaped_on or _may_bring_day(stored, ring, end - 1):
        return False
    _track_error(stored, end, ring[(end - 1) % len(ring)], persistence)
    _read_curve(stored, end, persistence, out)
    return True
