"""What the network is given and what it forecasts: surprises by default, or levels as published."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from models.arrays import Floats

# The weight of a year in the usual step, against the year after it.
MEMORY = 0.6
# A driver is seasonal if its yearly means hold less than this share of its variance.
SEASONAL_SHARE = 0.1


@dataclass(frozen=True)
class History:
    """Consecutive periods, `season` to a year. `drivers` has a column each, and may run on past `demand`."""

    demand: Floats
    drivers: Floats
    season: int


class Input(NamedTuple):
    """A column of the network's inputs. `formula` has `{}` for the name of the driver, or of demand if that is None."""

    driver: int | None
    formula: str


def surprise(series: Floats, season: int) -> Floats:
    """Each step less the usual one, a weighted mean of the same step in earlier years. Zero until there is one."""
    steps = np.diff(series, axis=0, prepend=series[:1])
    result, total, weight = np.zeros_like(steps), np.zeros_like(steps[:season]), 0.0
    for start in range(1, len(steps), season):
        year = steps[start : start + season]
        if weight:
            result[start : start + season] = year - total[: len(year)] / weight
        total[: len(year)] = MEMORY * total[: len(year)] + year
        weight = MEMORY * weight + 1
    return result


class Surprises:
    """The surprise in log demand, from its last two and the drivers' own. None of these grows with demand.

    How each driver is read is settled on the periods before `origin`.
    """

    output = "surprise(log {})"

    def __init__(self, history: History, origin: int) -> None:
        self.season = history.season
        self.first_row = history.season + 1
        self.inputs = [Input(None, "surprise(log {})[t-1]"), Input(None, "surprise(log {})[t-2]")]
        columns = []
        for driver, values in enumerate(history.drivers.T):
            for formula, column in _readings(values, origin, history.season):
                self.inputs.append(Input(driver, f"surprise({formula})"))
                columns.append(column)
        self._drivers = surprise(np.reshape(columns, (len(columns), len(history.drivers))).T, history.season)

    def rows(self, demand: Floats) -> tuple[Floats, Floats]:
        """The inputs of each period of `demand` and of the next, and the targets. Unknown drivers hold no surprise."""
        target, count = surprise(np.log(demand), self.season), len(demand) + 1
        inputs = np.zeros((count, len(self.inputs)))
        inputs[1:, 0], inputs[2:, 1] = target, target[:-1]
        inputs[: len(self._drivers), 2:] = self._drivers[:count]
        return inputs, target

    def next_demand(self, demand: Floats, output: float) -> float:
        # Were demand to stand still, its surprise would be minus the usual step.
        usual = -surprise(np.log(np.append(demand, demand[-1])), self.season)[-1]
        return float(demand[-1] * np.exp(usual + output))


class Levels:
    """Demand from the period before's and the drivers, as they stand."""

    output = "{}"
    first_row = 1

    def __init__(self, history: History) -> None:
        self.inputs = [Input(None, "{}[t-1]"), *(Input(driver, "{}") for driver in range(history.drivers.shape[1]))]
        self._drivers = np.vstack([history.drivers, history.drivers[-history.season]])

    def rows(self, demand: Floats) -> tuple[Floats, Floats]:
        """The inputs of each period of `demand` and of the next, and the targets. Unknown drivers repeat last year."""
        return np.column_stack([np.append(np.nan, demand), self._drivers[: len(demand) + 1]]), demand

    def next_demand(self, demand: Floats, output: float) -> float:
        return output


def _readings(values: Floats, origin: int, season: int) -> list[tuple[str, Floats]]:
    past = values[:origin]
    yearly = np.convolve(past, np.ones(season) / season, "valid")
    if yearly.var() < SEASONAL_SHARE * past.var():
        # Temperature raises demand at both ends of its range, which its steps alone cannot tell apart.
        middle = float(f"{past.mean():.4g}")
        return [("{}", values), (f"({{}} {'+' if middle < 0 else '-'} {abs(middle):g})^2", (values - middle) ** 2)]
    if past.min() > 0:
        return [("log {}", np.log(np.maximum(values, past.min() / 1000)))]
    return [("{}", values)]
