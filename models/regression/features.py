"""An equation's features as a table, from which its size, its positions and the kernel that computes it all follow.

A row has a name, a group, a prior with its unit, and a formula. This one says that each 10 °C above 18 °C is expected
to move the load by about 0.05 on the working scale, which is 5%, up or down:

>>> cooling = Feature("cooling degrees", Group.TEMPERATURE, 0.05, PER_10_CELSIUS, lambda air: max(air - 18, 0))
>>> table = FeatureTable(Feature("level", Group.USUAL, 1.0, PER_ONE, lambda: 1.0), cooling)

A formula names the terms that it needs as its parameters. They are fields of a named tuple, which the stage fills in
for the hour in question. The table's writer turns those terms into `x`, the vector that the equation gets:

>>> import numpy as np
>>> class Terms(NamedTuple):
...     air: float
>>> write, x = table.writer(Terms), np.empty(len(table), np.float32)
>>> write(Terms(air=30.0), x)
>>> round(float(x[1]), 3), round(table.values(x)["cooling degrees"], 3)
(0.06, 12.0)

To add a feature, add a row. Its position in the table is its position in the stored state, so the state's layout
changes with it. A new prior or formula leaves the layout as it is, but gives the stored coefficient another meaning.
"""

import dataclasses
import enum
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numba

from models.arrays import Floats, Singles
from models.jit.kernel import borrowing, kernel


class Group(enum.StrEnum):
    """What a feature's part of a forecast is put down to."""

    # The time of day, week and year.
    USUAL = "usual"
    HOLIDAY = "holiday"
    TEMPERATURE = "temperature"
    SOLAR = "solar"
    WIND = "wind"
    # An input of the user's own.
    OWN = "own"
    # How the load has been running lately.
    RECENT = "recent"


USUAL, HOLIDAY, TEMPERATURE, RECENT = Group.USUAL, Group.HOLIDAY, Group.TEMPERATURE, Group.RECENT


class Unit(NamedTuple):
    """The unit of a formula's value, and for how many of them a prior is given."""

    symbol: str
    amount: float = 1.0


# For a yes or no, a cosine, or another pure number.
PER_ONE = Unit("1")
# z is the load on the working scale. For most meters, 0.01 of it is 1% of the load.
PER_Z = Unit("z")
PER_Z_SQUARED = Unit("z²")
PER_10_CELSIUS = Unit("°C", 10.0)
PER_10_CELSIUS_Z = Unit("°C·z", 10.0)


@dataclasses.dataclass(frozen=True)
class Feature:
    """One row of a table."""

    name: str
    group: Group
    # The standard deviation of the coefficient before any data is seen: the size of the effect that is expected.
    prior: float
    unit: Unit
    # Gives the value in `unit.symbol`. It is compiled, so it may call only kernels and what Numba knows.
    formula: Callable[..., Any]

    @property
    def factor(self) -> float:
        """An equation gets the value times this, since a tracked coefficient starts with a variance of one."""
        return self.prior / self.unit.amount

    @property
    def term_names(self) -> tuple[str, ...]:
        code = self.formula.__code__
        return code.co_varnames[: code.co_argcount]


class FeatureTable:
    """The features of an equation, in the order of its coefficients. `+` joins two tables."""

    def __init__(self, *features: Feature) -> None:
        self._features = features
        self._positions: dict[str, int] = {}
        for position, feature in enumerate(features):
            if feature.name in self._positions:
                raise ValueError(f"two features are named {feature.name!r}")
            if not feature.prior > 0:
                raise ValueError(f"the prior of {feature.name!r} must be positive, not {feature.prior}")
            self._positions[feature.name] = position

    def __len__(self) -> int:
        return len(self._features)

    def __iter__(self) -> Iterator[Feature]:
        return iter(self._features)

    def __add__(self, other: "FeatureTable") -> "FeatureTable":
        return FeatureTable(*self, *other)

    def position(self, name: str) -> int:
        return self._positions[name]

    def with_priors_times(self, share: float) -> "FeatureTable":
        return FeatureTable(*(dataclasses.replace(feature, prior=share * feature.prior) for feature in self))

    def values(self, x: Singles) -> dict[str, float]:
        """The features that `x` holds, by name and in their own units."""
        return {feature.name: float(scaled) / feature.factor for feature, scaled in zip(self, x, strict=True)}

    def contributions(self, equation: Singles, x: Singles) -> dict[Group, float]:
        """What an equation predicts from `x`, split by group."""
        parts = dict.fromkeys(Group, 0.0)
        for feature, coefficient, scaled in zip(self, equation[: len(self)], x, strict=True):
            parts[feature.group] += float(coefficient) * float(scaled)
        return parts

    def writer(self, terms: type[Any], only: "FeatureTable | None" = None) -> Callable[[Any, Singles | Floats], None]:
        """A kernel that takes the named tuple `terms` and a vector `x`, and writes the features to their positions.

        With `only`, a part of this table, it leaves the others as they are. The kernel has a line for each row:

            x[1] = 0.005 * formula_1(terms.air)

        The formulas are inlined, so it runs as fast as one written out. Each writer needs its own class of terms,
        since it is cached under that name.
        """
        # The kernel counts as defined beside its terms, which is where it is cached and how tracebacks name it.
        home, name = sys.modules[terms.__module__], f"write_{terms.__name__}"
        namespace: dict[str, Any] = {"__name__": home.__name__}
        lines = [f"def {name}(terms, x):"]
        for feature in self if only is None else only:
            if unknown := set(feature.term_names) - set(terms._fields):
                raise ValueError(f"{feature.name!r} needs {min(unknown)!r}, which is not a field of {terms.__name__}")
            position = self.position(feature.name)
            namespace[f"formula_{position}"] = numba.njit(inline="always")(feature.formula)
            arguments = ", ".join(f"terms.{term}" for term in feature.term_names)
            lines.append(f"    x[{position}] = {feature.factor!r} * formula_{position}({arguments})")
        exec(compile("\n".join(lines), str(home.__file__), "exec"), namespace)
        write: Callable[[Any, Singles | Floats], None] = borrowing(kernel(namespace[name]))
        return write
