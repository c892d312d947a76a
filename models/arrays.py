"""The array types of loads and states."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Singles: TypeAlias = NDArray[np.float32]
# A structured array of one element. Python hands this to kernels, since a bare record takes ten times as long to pass.
Stored: TypeAlias = NDArray[Any]
# That element, `state = stored[0]`: `state.level` in a kernel, `state["level"]` outside.
State: TypeAlias = Any


def new_state(layout: np.dtype[np.void]) -> Stored:
    """Return one record, all zeros."""
    return np.zeros(1, layout)


def items_of(array: NDArray[Any]) -> Any:
    """A view through which Python reads or sets one number of an array in a third of the time that NumPy takes."""
    return array.data
