"""How recursions are compiled, and the array types they work on."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from models.kernel_cache import KernelCache

Floats: TypeAlias = NDArray[np.float64]
Singles: TypeAlias = NDArray[np.float32]
# A structured array of one element. Python hands this to kernels, since a bare record takes ten times as long to pass.
Stored: TypeAlias = NDArray[Any]
# That element, `state = stored[0]`: `state.level` in a kernel, `state["level"]` outside.
Record: TypeAlias = Any

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function, and cache it on disk.

    Dividing by zero gives NaN or infinity, as in NumPy. Cached code can confuse two record types in one function, so a
    kernel is only ever called with one record layout.
    """
    return _compiled(function, fastmath=False)


def vector_kernel(function: Function) -> Function:
    """Compile like `kernel`, but let sums be reordered so that they use vector instructions. NaN still spreads."""
    return _compiled(function, fastmath={"reassoc", "contract"})


def _compiled(function: Function, fastmath: bool | set[str]) -> Function:
    dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, fastmath=fastmath)(function)
    # With NUMBA_DISABLE_JIT, it is still the plain function.
    if resolve := getattr(dispatcher, "get_call_template", None):
        dispatcher._cache = KernelCache(dispatcher)
        # Left alone, Numba compiles a kernel once more for each constant that another kernel passes to it.
        dispatcher.get_call_template = lambda types, named: resolve(tuple(map(numba.types.unliteral, types)), named)
    return cast(Function, dispatcher)


def new_state(layout: np.dtype[np.void]) -> Stored:
    """Return one record, all zeros."""
    return np.zeros(1, layout)
