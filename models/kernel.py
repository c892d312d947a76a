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
    return _compiled(function, fastmath=False)


def vector_kernel(function: Function) -> Function:
    """Compile like `kernel`, but let sums be reordered so that they use vector instructions. NaN still spreads."""
    return _compiled(function, fastmath={"reassoc", "contract"})


def _compiled(function: Function, fastmath: bool | set[str]) -> Function:
    dispatcher = numba.njit(cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True, fastmath=fastmath)(
        function
    )
    # Left alone, Numba compiles a kernel once more for each constant that another kernel passes to it.
    if resolve := getattr(dispatcher, "get_call_template", None):
        dispatcher.get_call_template = lambda types, named: resolve(tuple(map(numba.types.unliteral, types)), named)
    return cast(Function, dispatcher)


def new_state(layout: np.dtype[np.void]) -> Stored:
    """Return one record, all zeros."""
    return np.zeros(1, layout)
