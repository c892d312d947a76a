"""A digest of all that Numba compiles into a kernel: its code, the constants it reads and the kernels it calls.

Comments, line numbers, paths and file times are no part of it. An edit thus recompiles the kernels that it reaches, in
whichever file they are, and no others.
"""

import hashlib
import inspect
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from numba.core import types
from numba.core.dispatcher import Dispatcher
from numba.core.types.containers import BaseTuple

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range, slice, np.generic, np.dtype)
# Their versions are part of the cache's key.
_LIBRARIES = {"numpy", "numba", "llvmlite", *sys.stdlib_module_names}


def fingerprint(*values: object) -> str:
    """A short digest of kernels, values that kernels can read, or Numba's types. It is the same in every process."""
    return hashlib.sha256(repr(_Description().of(values)).encode()).hexdigest()[:20]


def closed_over(function: Any) -> list[object]:
    """The values that a nested function takes from the function around it."""
    return [cell.cell_contents for cell in function.__closure__ or ()]


class _Description:
    """Turns a value into nested plain values, whose `repr` changes whenever the compiled code would."""

    def __init__(self) -> None:
        # The kernels described so far. One that is met again is described by its number, which also ends recursion.
        self._kernels: dict[Dispatcher, int] = {}

    def of(self, value: Any) -> object:
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, np.ndarray):
            return repr(value.dtype), value.shape, value.strides, hashlib.sha256(value.tobytes()).digest()
        if isinstance(value, tuple | list):
            return getattr(value, "_fields", None), [self.of(each) for each in value]
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        if isinstance(value, dict):
            return self.of(list(value.items()))
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, value.co_varnames, value.co_argcount, self.of(value.co_consts)
        if isinstance(value, Dispatcher):
            return self._kernel(value)
        if isinstance(value, types.Type):
            return self._type(value)
        if isinstance(value, type) and hasattr(value, "_fields"):
            return value.__module__, value.__qualname__, value._fields, self.of(value._field_defaults)  # type: ignore[attr-defined]
        return _by_source(value)

    def _kernel(self, kernel: Dispatcher) -> object:
        if kernel in self._kernels:
            return self._kernels[kernel]
        self._kernels[kernel] = len(self._kernels)
        function = kernel.py_func
        read = list(_read_from(function.__globals__, list(_names(function.__code__))))
        parts = function.__code__, function.__defaults__, closed_over(function), read, kernel.targetoptions
        return function.__module__, function.__qualname__, self.of((*parts, kernel.locals))

    def _type(self, kind: Any) -> object:
        if isinstance(kind, types.Dispatcher):
            return self._kernel(kind.dispatcher)
        if isinstance(kind, BaseTuple):
            return self.of((getattr(kind, "instance_class", None), kind.types))
        return str(kind)


def _names(code: CodeType) -> Iterator[str]:
    """The global names and attributes that the code uses, with those of the functions nested in it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _read_from(namespace: dict[str, Any], names: list[str], within: tuple[ModuleType, ...] = ()) -> Iterator[object]:
    """The values of the names in a namespace, and in the modules that they name. `within` guards against cycles."""
    for value in (namespace[name] for name in names if name in namespace):
        if not isinstance(value, ModuleType):
            yield value
        elif _is_library(value.__name__):
            yield value.__name__
        elif value not in within:
            yield from _read_from(vars(value), names, (*within, value))


def _by_source(value: Any) -> object:
    """Anything else, such as an intrinsic, counts as changed when the file that defines it has."""
    value = inspect.unwrap(value)
    module = getattr(value, "__module__", None) or type(value).__module__
    name = getattr(value, "__name__", None) or getattr(value, "name", None)
    path = None if _is_library(module) else getattr(sys.modules.get(module), "__file__", None)
    return module, name, path and _digest_of(path)


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


@cache
def _digest_of(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()
