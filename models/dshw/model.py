"""Double seasonal Holt-Winters on a meter's hourly timeline."""

from models.arrays import Floats, Stored
from models.base import Model
from models.dshw.estimation import Method
from models.dshw.recursion import observe, project
from models.dshw.smoother import Smoother, smoother_layout
from models.jit.kernel import borrowing, kernel
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK, Timeline

# `Smoother.fit` needs one and a half days.
LEAST_WINDOW_HOURS = 3 * HOURS_PER_DAY // 2


@borrowing
@kernel
def _update(stored: Stored, hour: int, load: float) -> None:
    state = stored[0]
    observe(state.core, state.short, state.long, hour, load)


@borrowing
@kernel
def _forecast(stored: Stored, hour: int, out: Floats) -> None:
    state = stored[0]
    project(state.core, state.short, state.long, hour, out)


@borrowing
@kernel
def _advance(stored: Stored, hour: int, load: float, out: Floats) -> None:
    _update(stored, hour - 1, load)
    _forecast(stored, hour, out)


class DSHW(Model):
    """Holt-Winters smoothing with a daily and a weekly season, and an AR(1) correction of its errors.

        load(t + h) = (level + h trend) ∘ daily(t + h) ∘ weekly(t + h) + φ^h error(t)

    where ∘ is + or ×. See Taylor (2003), "Short-term electricity demand forecasting using double seasonal
    exponential smoothing". `DSHW(method=Method.published())` is equation 2.5 of Shin and Yoon (2016).
    """

    name = "dshw"
    layout = smoother_layout(HOURS_PER_DAY, HOURS_PER_WEEK)

    def __init__(
        self,
        refit_hours: int | None = 3 * HOURS_PER_WEEK,
        window_hours: int = 8 * HOURS_PER_WEEK,
        method: Method | None = None,
    ) -> None:
        if window_hours < LEAST_WINDOW_HOURS:
            raise ValueError(f"window_hours must be at least {LEAST_WINDOW_HOURS}, not {window_hours}")
        super().__init__()
        self.refit_hours = refit_hours
        self.window_hours = window_hours
        self.method = method or Method()

    def update(self, timeline: Timeline) -> None:
        _update(self.state, timeline.hour - 1, timeline.latest)

    def forecast(self, timeline: Timeline, out: Floats) -> None:
        _forecast(self.state, timeline.hour, out)

    def advance(self, timeline: Timeline, out: Floats) -> None:
        _advance(self.state, timeline.hour, timeline.latest, out)

    def fit(self, timeline: Timeline) -> None:
        loads = timeline.loads(self.window_hours)
        if not Smoother(self.state).fit(loads, timeline.hour - len(loads), self.method):
            self.update(timeline)
