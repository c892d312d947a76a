"""The two forms of the problem: what the network is given, and what it forecasts.

`Levels` is the published form, and `Surprises` the default. Each turns a `DemandHistory` into `rows` to fit on, and the
network's output back into the `next_demand`. Its `inputs` and `output` name the columns, and `first_row` is the first
row that is complete.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from models.arrays import Floats

# The weight of a year in the usual step, against the year after it.
MEMORY = 0.6
# A driver is seasonal if its yearly means hold less than this share of its variance.
SEASONAL_SHARE = 0.1


@dataclass(frozen=True)
class DemandHistory:
    """Consecutive periods, `season` to a year. `drivers` has a column each, and may run on past `demand`."""

    demand: Floats
    drivers: Floats
    season: int


class NetworkInput(NamedTuple):
    """A column of the network's inputs. `formula` has `{}` for the name of the driver, or of demand if that is None."""

    driver: int | None
    formula: str


def surprise(series: Floats, season: int) -> Floats:
    """Each step less the usual one, a weighted mean of the same step in earlier years. Zero until there is one.

    >>> surprise(np.array([10.0, 12, 10, 12, 10, 15]), season=2).tolist()
    [0.0, 0.0, 0.0, 0.0, 0.0, 3.0]
    """
    steps = np.diff(series, axis=0, prepend=series[:1])
    surprises = np.zeros_like(steps)
    weighted_steps = np.zeros_like(steps[:season])
    total_weight = 0.0
    for start in range(1, len(steps), season):
        year = steps[start : start + season]
        if total_weight:
            surprises[start : start + season] = year - weighted_steps[: len(year)] / total_weight
        weighted_steps[: len(year)] = MEMORY * weighted_steps[: len(year)] + year
        total_weight = MEMORY * total_weight + 1
    return surprises


class Surprises:
    """The surprise in log demand, from its last two and the drivers' own. None of these grows with demand.

    How each driver is read is settled on the periods before `origin`.
    """

    output = "surprise(log {})"

    def __init__(self, history: DemandHistory, origin: int) -> None:
        self.season = history.season
        self.first_row = history.season + 1
        self.inputs = [NetworkInput(None, "surprise(log {})[t-1]"), NetworkInput(None, "surprise(log {})[t-2]")]
        columns = []
        for driver, values in enumerate(history.drivers.T):
            for formula, column in _driver_columns(values, origin, history.season):
                self.inputs.append(NetworkInput(driver, f"surprise({formula})"))
                columns.append(column)
        self._drivers = surprise(np.reshape(columns, (len(columns), len(history.drivers))).T, history.season)

    def rows(self, demand: Floats) -> tuple[Floats, Floats]:
        """The inputs of each period of `demand` and of the next, and the targets. Unknown drivers hold no surprise."""
        target = surprise(np.log(demand), self.season)
        count = len(demand) + 1
        inputs = np.zeros((count, len(self.inputs)))
        inputs[1:, 0] = target
        inputs[2:, 1] = target[:-1]
        inputs[: len(self._drivers), 2:] = self._drivers[:count]
        return inputs, target

    def next_demand(self, demand: Floats, output: float) -> float:
        """The demand of the period after `demand`, given the network's output for it."""
        # Were demand to stand still, its surprise would be minus the usual step.
        usual = -surprise(np.log(np.append(demand, demand[-1])), self.season)[-1]
        return float(demand[-1] * np.exp(usual + output))


class Levels:
    """Demand from the period before's and the drivers, as they stand."""

    output = "{}"
    first_row = 1

    def __init__(self, history: DemandHistory) -> None:
        self.inputs = [
            NetworkInput(None, "{}[t-1]"),
            *(NetworkInput(driver, "{}") for driver in range(history.drivers.shape[1])),
        ]
        self._drivers = np.vstack([history.drivers, history.drivers[-history.season]])

    def rows(self, demand: Floats) -> tuple[Floats, Floats]:
        """The inputs of each period of `demand` and of the next, and the targets. Unknown drivers repeat last year."""
        return np.column_stack([np.append(np.nan, demand), self._drivers[: len(demand) + 1]]), demand

    def next_demand(self, demand: Floats, output: float) -> float:
        """The demand of the period after `demand`, given the network's output for it."""
        return output


def _driver_columns(values: Floats, origin: int, season: int) -> list[tuple[str, Floats]]:
    """The inputs that one driver gives, each with its formula. Only the values before `origin` decide which."""
    past = values[:origin]
    yearly_means = np.convolve(past, np.ones(season) / season, "valid")
    if yearly_means.var() < SEASONAL_SHARE * past.var():
        # Temperature raises demand at both ends of its range, which its steps alone cannot tell apart.
        middle = float(f"{past.mean():.4g}")
        sign = "+" if middle < 0 else "-"
        return [("{}", values), (f"({{}} {sign} {abs(middle):g})^2", (values - middle) ** 2)]
    if past.min() > 0:
        # A later value may not be positive.
        return [("log {}", np.log(np.maximum(values, past.min() / 1000)))]
    return [("{}", values)]
