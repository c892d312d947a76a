"""The weather and a meter's own inputs, as columns beside its loads.

A column is called after its input, such as `wind`, or is the forecast of one, such as `wind_forecast`. A file has only
those that it needs, so an input that it lacks costs nothing.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats

# In the order in which they are written.
WEATHER = ("temperature", "irradiance", "wind", "humidity")
FORECAST = "_forecast"
# By the column's name, with NaN for a missing value.
Inputs = dict[str, Floats]


class InputHours(NamedTuple):
    """The starts of some hours, in order, and the inputs in them."""

    seconds: Floats
    inputs: Inputs


def in_order(names: Iterable[str]) -> list[str]:
    """The weather, a meter's own inputs, and then the forecasts of each."""

    def place(name: str) -> tuple[bool, int]:
        input = name.removesuffix(FORECAST)
        return input != name, WEATHER.index(input) if input in WEATHER else len(WEATHER)

    return sorted(dict.fromkeys(names), key=place)


def rows_of(inputs: Inputs, rows: NDArray[Any] | slice) -> Inputs:
    return {name: values[rows] for name, values in inputs.items()}


def nothing(length: int) -> Floats:
    """A column without values, which takes no memory."""
    return np.broadcast_to(np.nan, length)


def joined(parts: Sequence[Inputs], lengths: Sequence[int]) -> Inputs:
    """One below the other. Where a part lacks a column, it is empty."""
    if len(parts) == 1:
        return parts[0]
    return {
        name: np.concatenate([part.get(name, nothing(length)) for part, length in zip(parts, lengths, strict=True)])
        for name in in_order(name for part in parts for name in part)
    }


def not_empty(inputs: Inputs) -> Inputs:
    return {name: values for name, values in inputs.items() if not np.isnan(values).all()}


def observed(inputs: Inputs) -> Inputs:
    """By input: what was recorded. Where there is nothing but its forecast, that is the best record there is."""
    return forecasts(inputs) | {name: values for name, values in inputs.items() if not name.endswith(FORECAST)}


def forecasts(inputs: Inputs) -> Inputs:
    """By input: what was forecast."""
    return {name.removesuffix(FORECAST): values for name, values in inputs.items() if name.endswith(FORECAST)}
