"""The paper's three studies, of window length, age and drivers, each scored on periods before the forecast."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from models.arrays import Floats
from models.gmdh.forms import DemandHistory, Levels, NetworkInput, Surprises
from models.gmdh.network import FitError, Network, grow

# The periods that a fit needs.
FEWEST_ROWS = 8
# The periods on which a design is scored.
FEWEST_CHECKS = 4
MOST_CHECKS = 12
# The windows that are tried. The published form starts from the paper's, which is in periods.
WINDOW_YEARS = (8, 5, 3, 2)
PUBLISHED_WINDOW = 9


class Design(NamedTuple):
    """Fit on at most `window` periods that end `age` periods before the latest, with these columns of drivers."""

    window: int
    age: int
    drivers: tuple[int, ...]


class Trial(NamedTuple):
    """A design that a study tried, and its mean absolute error in percent."""

    study: str
    design: Design
    mape: float


class DesignFit(NamedTuple):
    """The network that a design gave, what its columns stand for, the periods it was fitted on, and its forecasts."""

    network: Network
    inputs: list[NetworkInput]
    output: str
    periods: range
    forecasts: list[float]

    def drivers_used(self) -> list[int]:
        """The drivers that the output depends on."""
        drivers = (self.inputs[column].driver for column in self.network.needed()[0])
        return sorted({driver for driver in drivers if driver is not None})


class Studies:
    """Fits and scores designs on one history. An origin is the number of periods whose demand may be seen."""

    def __init__(self, history: DemandHistory, *, published: bool = False) -> None:
        self.history = history
        self.published = published
        self.first_origin = history.season + 1 + FEWEST_ROWS
        self._forms: dict[int, Levels | Surprises] = {}
        self._fits: dict[tuple[Design, int], DesignFit | None] = {}

    def fit(self, design: Design, origin: int, horizon: int = 1) -> DesignFit:
        """Fit a design, and forecast `horizon` periods from `origin` on. Each forecast feeds the next as its demand."""
        if origin not in self._forms:
            self._forms[origin] = Levels(self.history) if self.published else Surprises(self.history, origin)
        form = self._forms[origin]
        demand = self.history.demand[:origin]
        window_end = origin - design.age
        periods = range(max(form.first_row, window_end - design.window), window_end)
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
                output = network.predict(inputs[-1:, columns])[0]
                demand = np.append(demand, form.next_demand(demand, output))
        return DesignFit(network, [form.inputs[i] for i in columns], form.output, periods, demand[origin:].tolist())

    def choose(self, origin: int) -> tuple[Design, list[Trial]]:
        """Run the studies in turn, each starting from the design that the one before left."""
        season = self.history.season
        windows = [years * season for years in WINDOW_YEARS]
        if self.published:
            windows.insert(0, PUBLISHED_WINDOW)
        varying_drivers = np.flatnonzero(np.ptp(self.history.drivers[:origin], axis=0))
        design = Design(window=windows[0], age=0, drivers=tuple(varying_drivers.tolist()))
        checks = range(max(self.first_origin, origin - MOST_CHECKS), origin)
        trials: list[Trial] = []
        if len(checks) < FEWEST_CHECKS:
            return design, trials

        def study(name: str, holder: Design, rivals: Iterable[Design]) -> Design:
            """The best of the rivals that clearly beat the holder, or else the holder."""
            errors = {}
            for candidate in (holder, *rivals):
                errors[candidate] = np.array([self._error(candidate, check) for check in checks])
                if np.isfinite(errors[candidate]).all():
                    trials.append(Trial(name, candidate, float(errors[candidate].mean())))
            better = [candidate for candidate in errors if clearly_better(errors[candidate], errors[holder])]
            return min(better, key=lambda candidate: errors[candidate].mean(), default=holder)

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
        """The error in percent of a forecast of the period `origin`, or infinity if the design cannot be fitted."""
        fit = self._attempt(design, origin)
        return 100 * abs(fit.forecasts[0] / self.history.demand[origin] - 1) if fit else np.inf

    def _attempt(self, design: Design, origin: int) -> DesignFit | None:
        """As `fit`, but remembered, and None if it fails."""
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
