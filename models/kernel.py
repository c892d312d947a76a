"""How recursions are compiled, and the array types they work on."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Singles: TypeAlias = NDArray[np.float32]
# A structured array of one element. Python hands this to kernels, since a bare record takes ten times as long to pass.
Stored: TypeAlias = NDArray[Any]
# That element, `state = stored[0]`: `state.level` in a kernel, `state["level"]` outside.
Record: TypeAlias = Any

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function, and cache it on disk.

    Dividing by zero gives NaN or infinity, as in NumPy. Two limits of Numba's cache shape the kernels:

    - It notices a change only in the kernel's own file. After editing a kernel or a constant that other files'
      kernels use, delete `models/**/__pycache__`.
    - It can confuse two record types in one function, so a kernel is only ever called with one record layout.
    """
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def vector_kernel(function: Function) -> Function:
    """Compile like `kernel`, but let sums be reordered so that they use vector instructions. NaN still spreads."""
    options = {"cache": True, "nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    return cast(Function, numba.njit(**options)(function))


def new_state(layout: np.dtype[np.void]) -> Stored:
    """Return one record, all zeros."""
    return np.zeros(1, layout)
