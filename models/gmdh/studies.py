"""The paper's three studies, of window length, age and drivers, each scored on periods before the forecast."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from models.arrays import Floats
from models.gmdh.forms import History, Input, Levels, Surprises
from models.gmdh.network import FitError, Network, grow

FEWEST_ROWS = 8
FEWEST_CHECKS = 4
MOST_CHECKS = 12
WINDOW_YEARS = (8, 5, 3, 2)
PUBLISHED_WINDOW = 9


class Design(NamedTuple):
    """Fit on at most `window` periods that end `age` periods before the latest."""

    window: int
    age: int
    drivers: tuple[int, ...]


class Trial(NamedTuple):
    """A design that a study tried, and its mean absolute error in percent."""

    study: str
    design: Design
    mape: float


class Fit(NamedTuple):
    network: Network
    inputs: list[Input]
    output: str
    periods: range
    forecasts: list[float]

    def drivers_used(self) -> list[int]:
        """The drivers that the output depends on."""
        drivers = (self.inputs[column].driver for column in self.network.needed()[0])
        return sorted({driver for driver in drivers if driver is not None})


class Studies:
    """Fits and scores designs on one history. An origin is the number of periods whose demand may be seen."""

    def __init__(self, history: History, *, published: bool = False) -> None:
        self.history = history
        self.published = published
        self.first_origin = history.season + 1 + FEWEST_ROWS
        self._forms: dict[int, Levels | Surprises] = {}
        self._fits: dict[tuple[Design, int], Fit | None] = {}

    def fit(self, design: Design, origin: int, horizon: int = 1) -> Fit:
        """Each forecast stands in for demand when the next is made."""
        if origin not in self._forms:
            self._forms[origin] = Levels(self.history) if self.published else Surprises(self.history, origin)
        form, demand = self._forms[origin], self.history.demand[:origin]
        periods = range(max(form.first_row, origin - design.age - design.window), origin - design.age)
        if len(periods) < FEWEST_ROWS:
            raise FitError(f"a fit needs {FEWEST_ROWS} periods; add earlier ones")
        columns = [i for i, one in enumerate(form.inputs) if one.driver is None or one.driver in design.drivers]
        inputs, target = form.rows(demand)
        rows = slice(periods.start, periods.stop)
        network = grow(inputs[rows, columns], target[rows], published=self.published)
        for step in range(horizon):
            if step:
                inputs, _ = form.rows(demand)
            with np.errstate(over="ignore", invalid="ignore"):
                demand = np.append(demand, form.next_demand(demand, network.predict(inputs[-1:, columns])[0]))
        return Fit(network, [form.inputs[i] for i in columns], form.output, periods, demand[origin:].tolist())

    def choose(self, origin: int) -> tuple[Design, list[Trial]]:
        """Run the studies in turn, each starting from the design that the one before left."""
        season, past = self.history.season, self.history.drivers[:origin]
        windows = [PUBLISHED_WINDOW] * self.published + [years * season for years in WINDOW_YEARS]
        design = Design(windows[0], 0, tuple(np.flatnonzero(np.ptp(past, axis=0)).tolist()))
        checks = range(max(self.first_origin, origin - MOST_CHECKS), origin)
        trials: list[Trial] = []
        if len(checks) < FEWEST_CHECKS:
            return design, trials

        def study(name: str, holder: Design, rivals: Iterable[Design]) -> Design:
            errors = {one: np.array([self._error(one, at) for at in checks]) for one in (holder, *rivals)}
            trials.extend(Trial(name, one, float(e.mean())) for one, e in errors.items() if np.isfinite(e).all())
            better = [one for one in errors if clearly_better(errors[one], errors[holder])]
            return min(better, key=lambda one: errors[one].mean(), default=holder)

        design = study("window", design, (design._replace(window=window) for window in windows))
        design = study("age", design, (design._replace(age=age) for age in (1, season // 2, season)))
        # Drivers that win a place in no fit cost nothing to keep, so no trial would ever drop them.
        fits = (self._attempt(design, at) for at in (*checks, origin))
        if used := {driver for fit in fits if fit for driver in fit.drivers_used()}:
            design = study("drivers", design._replace(drivers=tuple(sorted(used))), [design])
        for driver in design.drivers:
            others = tuple(other for other in design.drivers if other != driver)
            design = study("drivers", design, [design._replace(drivers=others)])
        return design, list(dict.fromkeys(trials))

    def _error(self, design: Design, origin: int) -> float:
        fit = self._attempt(design, origin)
        return 100 * abs(fit.forecasts[0] / self.history.demand[origin] - 1) if fit else np.inf

    def _attempt(self, design: Design, origin: int) -> Fit | None:
        # Windows that reach back past the first period are all the same fit.
        key = design._replace(window=min(design.window, origin - design.age)), origin
        if key not in self._fits:
            try:
                self._fits[key] = self.fit(*key)
            except FitError:
                self._fits[key] = None
        return self._fits[key]


def clearly_better(rival: Floats, holder: Floats) -> bool:
    """Whether the mean gain exceeds its standard error. On a dozen periods a smaller one is mostly luck."""
    if not np.isfinite(rival).all():
        return False
    if not np.isfinite(holder).all():
        return True
    gains = holder - rival
    with np.errstate(over="ignore"):
        return bool(gains.mean() > gains.std(ddof=1) / np.sqrt(len(gains)))
