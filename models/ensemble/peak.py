"""Tomorrow's peak. The top of a smooth forecast runs low, since the real peak is whichever hour happens to be highest.

    peak = top of the curve + uplift × (p90 − p10 at that hour)

The uplift is tracked so that half of the real peaks lie above, separately for issues early, midway and late in the day,
and for holidays, whose intervals are wide for doubt about the whole day's level. Then each other source of a peak, in
turn, pulls the forecast its way by a weight learned from past errors:

    peak ← max(peak + weight × (source − peak), top of the curve)
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from models.arrays import Floats, Singles, State, Stored, new_state
from models.jit.kernel import borrowing, kernel
from models.pages import FetchError
from models.spec import DEFAULT_SPEC, FORECAST, ForecastSpec
from models.timeline import HOURS_PER_DAY, Holidays, Timeline, peak_of_day

# Each part of the day is judged by the issue at its third hour: 02:00, 10:00 and 18:00.
PART_HOURS = 8
JUDGED_HOUR = 2
PARTS = HOURS_PER_DAY // PART_HOURS
STARTING_UPLIFT = 0.1
LEAST_GAIN = 0.01
WEIGHTS = np.linspace(0, 1, 11)
# By how much each new error discounts the earlier ones of its kind.
MEMORY = 1 - 1 / 200
# A source counts as no further from the forecast than this many times p90 − p10.
FURTHEST = 3.0

LAYOUT = np.dtype(
    [
        # For ordinary days and holidays.
        ("uplift", "f4", (2, PARTS)),
        ("days", "u2", (2, PARTS)),
        # What was forecast for even and odd days.
        ("pending", "f4", (2, PARTS)),
    ],
    align=True,
)
SOURCE_LAYOUT = np.dtype(
    [
        # For ordinary days and holidays: the weight in use, and for each of `WEIGHTS` the sum of what it would have
        # gained over a weight of 0, and of the squares of that.
        ("weight", "f4", (2, PARTS)),
        ("gain", "f4", (2, PARTS, len(WEIGHTS))),
        ("squares", "f4", (2, PARTS, len(WEIGHTS))),
        # For even and odd days: the forecast before this source, the way to the source, and the top of the curve.
        ("pending", "f4", (2, PARTS, 3)),
    ]
)
# The uplifted top of tomorrow's curve, the top itself, and p90 − p10 there.
Top = tuple[float, float, float]


@kernel
def _learn(state: State, day: int, kind: int, actual: float) -> None:
    uplift, days = state.uplift[kind], state.days[kind]
    for part in range(PARTS):
        error = actual - state.pending[day % 2, part]
        if math.isfinite(error):
            days[part] = min(days[part] + 1, 1000)
            gain = max(1 / (days[part] + 5), LEAST_GAIN)
            uplift[part] = max(uplift[part] + gain * (int(error > 0) - int(error < 0)), 0.0)
        state.pending[day % 2, part] = np.nan


@borrowing
@kernel
def _advance(stored: Stored, ring: Singles, holidays: Holidays, hour: int, rows: Floats, p10: int, p90: int) -> Top:
    """Learn from a day that has ended, and find tomorrow's top in `rows`, of which `p10` and `p90` are columns."""
    state, day, part = stored[0], hour // HOURS_PER_DAY, hour % HOURS_PER_DAY // PART_HOURS
    if hour % HOURS_PER_DAY == 0:
        _learn(state, day - 1, int(holidays[day - 1] != 0), peak_of_day(ring, day - 1))
    top = midnight = HOURS_PER_DAY - hour % HOURS_PER_DAY
    for k in range(midnight, midnight + HOURS_PER_DAY):
        top = k if rows[k, FORECAST] > rows[top, FORECAST] else top
    width = rows[top, p90] - rows[top, p10]
    peak = rows[top, FORECAST] + state.uplift[int(holidays[day + 1] != 0), part] * width
    if hour % PART_HOURS == JUDGED_HOUR:
        state.pending[(day + 1) % 2, part] = peak
    return peak, rows[top, FORECAST], width


@kernel
def _learn_source(stored: Stored, day: int, kind: int, actual: float) -> None:
    state = stored[0]
    for part in range(PARTS):
        pending, gain, squares = state.pending[day % 2, part], state.gain[kind, part], state.squares[kind, part]
        peak, way, top = np.float64(pending[0]), np.float64(pending[1]), np.float64(pending[2])
        pending[:] = np.nan
        size = max(abs(actual), abs(peak), abs(way))
        if not math.isfinite(actual + peak + way) or size == 0:
            continue
        best = -np.inf
        for i, weight in enumerate(WEIGHTS):
            gained = (abs(max(peak, top) - actual) - abs(max(peak + weight * way, top) - actual)) / size
            gain[i] = total = MEMORY * gain[i] + gained
            squares[i] = variance = MEMORY**2 * squares[i] + gained**2
            if total - math.sqrt(variance) > best:
                best, state.weight[kind, part] = total - math.sqrt(variance), weight


class PeakSource:
    """A forecast of tomorrow's peak made apart from the curve, and the weight that it has earned.

    The weight is the one whose gain in relative error, less one standard error of that gain, is the largest. So a
    source has no say until it has helped by more than chance.
    """

    def __init__(self, forecast: Callable[[Timeline], float]) -> None:
        self.forecast = forecast
        self.state = new_state(SOURCE_LAYOUT)
        self.state["pending"] = np.nan
        self._weights = self.state["weight"]

    def pull(self, timeline: Timeline, peak: float, top: float, width: float) -> float:
        """Move `peak` towards this source's forecast. `top` and `width` are as in `Top`."""
        tomorrow, part = timeline.hour // HOURS_PER_DAY + 1, timeline.hour % HOURS_PER_DAY // PART_HOURS
        weight: float = self._weights.item(0, int(timeline.holidays.item(tomorrow) != 0), part)
        is_judged = timeline.hour % PART_HOURS == JUDGED_HOUR
        if not (weight or is_judged):
            return peak
        try:
            way = float(self.forecast(timeline)) - peak
        except FetchError:
            raise
        # Whatever went wrong in the source, there is a peak to give without it.
        except Exception:
            return peak
        if not math.isfinite(way):
            return peak
        way = min(max(way, -FURTHEST * width), FURTHEST * width)
        if is_judged:
            self.state["pending"][0, tomorrow % 2, part] = peak, way, top
        return max(peak + weight * way, top)

    def learn(self, day: int, is_holiday: bool, actual: float) -> None:
        _learn_source(self.state, day, int(is_holiday), actual)


class Peak:
    """The uplifted top of the curve, combined with `sources` in their order. Each gives tomorrow's peak or NaN."""

    def __init__(
        self, sources: Mapping[str, Callable[[Timeline], float]] | None = None, spec: ForecastSpec = DEFAULT_SPEC
    ) -> None:
        self.state = new_state(LAYOUT)
        self.state["uplift"] = STARTING_UPLIFT
        self._columns = spec.columns.index("p10"), spec.columns.index("p90")
        self.sources = {name: PeakSource(forecast) for name, forecast in (sources or {}).items()}
        self.forget_pending()

    def advance(self, timeline: Timeline, rows: Floats) -> float:
        """Learn from a day that has just ended, and give tomorrow's peak for the forecast `rows`."""
        loads, holidays = timeline.recent_loads, timeline.holidays
        peak, top, width = _advance(self.state, loads, holidays, timeline.hour, rows, *self._columns)
        for source in self.sources.values():
            if timeline.hour % HOURS_PER_DAY == 0:
                day = timeline.hour // HOURS_PER_DAY - 1
                source.learn(day, bool(holidays[day]), peak_of_day(loads, day))
            peak = source.pull(timeline, peak, top, width)
        return peak

    def forget_pending(self) -> None:
        self.state["pending"] = np.nan
        for source in self.sources.values():
            source.state["pending"] = np.nan
