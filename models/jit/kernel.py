"""The decorators that compile a function into a kernel: `kernel`, `vector_kernel` and `borrowing`."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.codegen import CPUCodeLibrary

from models.jit.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# How the compiled names of functions in `models` and `stream_app` begin.
_OUR_SYMBOLS = "_ZN6models", "_ZN10stream_app"


def kernel(function: Function) -> Function:
    """Compile a function, and cache it on disk.

    Dividing by zero gives NaN or infinity, as in NumPy. Cached code can confuse two record types in one function, so a
    kernel is only ever called with one record layout.
    """
    return _compiled(function, fastmath=False)


def vector_kernel(function: Function) -> Function:
    """Compile like `kernel`, but let sums be reordered so that they use vector instructions. NaN still spreads."""
    return _compiled(function, fastmath={"reassoc", "contract"})


def borrowing(compiled: Function) -> Function:
    """Put above `kernel` or `vector_kernel`, to compile without counting references to arrays.

    Each count is an atomic operation, and in a small kernel they cost more than the arithmetic. Such a kernel may not
    allocate or return an array, nor call one that returns an array.
    """
    getattr(compiled, "targetoptions", {})["_nrt"] = False
    return compiled


def _compiled(function: Function, fastmath: bool | set[str]) -> Function:
    """A Numba dispatcher with the project's options and cache. `_nrt` is whether it counts references to arrays."""
    # An option that is left out is taken from whichever kernel happens to call this one first.
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": fastmath, "_nrt": True}
    dispatcher = numba.njit(**options)(function)
    # With NUMBA_DISABLE_JIT, it is still the plain function.
    if resolve := getattr(dispatcher, "get_call_template", None):
        dispatcher._cache = KernelCache(dispatcher)
        # Left alone, Numba compiles a kernel once more for each constant that another kernel passes to it.
        dispatcher.get_call_template = lambda types, named: resolve(tuple(map(numba.types.unliteral, types)), named)
    return cast(Function, dispatcher)


def _keep_callees_private(library: Any) -> None:
    """Bind a kernel to its own copies of those that it calls.

    Numba would share whichever copy was loaded first. Copies round differently, and refits magnify that, so a process
    that had compiled the kernels would forecast otherwise than one that found them in the cache.
    """
    for function in library._final_module.functions:
        if function.linkage.name == "linkonce_odr" and function.name.startswith(_OUR_SYMBOLS):
            function.linkage = "internal"
    _optimise(library)


# Numba has no hook for this, so importing this module wraps the last step of its code generation.
_optimise = CPUCodeLibrary._optimize_final_module
CPUCodeLibrary._optimize_final_module = _keep_callees_private
