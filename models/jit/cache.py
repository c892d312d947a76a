"""Compiled kernels on disk, in place of Numba's own cache.

That one ignores a folder that it cannot write to, raises if it can write to none, and overlooks changes in other files.
Here a kernel is looked for in `NUMBA_CACHE_DIR`, in the `__pycache__` beside its source, and in the user's cache
folder. It is saved in the first of them that takes it, or else lives in memory only.
"""

import contextlib
import os
import pickle
import platform
import sys
import uuid
from collections.abc import Iterator
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import config, serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.cpython import hashing  # noqa: F401 (it defines symbols that a kernel may link to)
from numba.misc.appdirs import AppDirs

from models.jit.fingerprint import closed_over, fingerprint

# What every processor of its family has had for a decade. On x86-64 that is level 3, with AVX2 and FMA.
PORTABLE_CPU = "generic"
_X86_FEATURES = "+avx,+avx2,+bmi,+bmi2,+cx16,+f16c,+fma,+lzcnt,+movbe,+popcnt,+sse3,+sse4.1,+sse4.2,+ssse3,+xsave"
PORTABLE_FEATURES = _X86_FEATURES if platform.machine().lower() in ("x86_64", "amd64") else ""
SUFFIX = ".kernel"

# A processor, as Numba describes it: the platform's triple, the CPU's name, and its features.
Target = tuple[str, str, str]


class KernelCache(NullCache):  # type: ignore[misc]
    """One kernel's files, one for each signature and processor. Processes may write the same file at the same time."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        self._source: str = dispatcher.py_func.__code__.co_filename

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba calls this before it compiles. Return the kernel for these argument types, or None if there is none."""
        for target in _runnable_targets(context.codegen().magic_tuple()):
            name = self._file_name(signature, target)
            for folder in folders_for(self._source):
                try:
                    payload = pickle.loads((folder / name).read_bytes())
                # A file that is missing or damaged, in whatever way, is compiled again.
                except Exception:
                    continue
                # Numba would first import all of its compiler, and SciPy with it. Running needs only the allocator.
                rtsys.initialize(context)
                return CompileResult._rebuild(context, *payload)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Numba calls this after it has compiled. Save the kernel, and delete the files of its other editions."""
        # Such code holds addresses of this process.
        if compiled.lifted or compiled.library.has_dynamic_globals:
            return
        name = self._file_name(signature, compiled.codegen.magic_tuple())
        content = serialize.dumps(compiled._reduce())
        for folder in folders_for(self._source):
            with contextlib.suppress(OSError):
                _write(folder / name, content)
                for path in folder.glob(f"{self._identity}.*{SUFFIX}"):
                    if not path.name.startswith(f"{self._identity}.{self._edition}."):
                        path.unlink(missing_ok=True)
                return

    def _file_name(self, signature: Any, target: Target) -> str:
        return f"{self._identity}.{self._edition}.{fingerprint(tuple(signature), target)}{SUFFIX}"

    @cached_property
    def _identity(self) -> str:
        """Which kernel this is. It stays the same when the kernel is edited."""
        function = self._dispatcher.py_func
        which = fingerprint(function.__qualname__, closed_over(function), sys.implementation.cache_tag)
        return f"{Path(self._source).stem}.{function.__name__.strip('<>')}.{which[:8]}"

    @cached_property
    def _edition(self) -> str:
        """Which version of the kernel this is: a fingerprint of its code, and of the compiler and its settings.

        It is taken at the first call, when all that the kernel refers to has been defined.
        """
        return fingerprint(self._dispatcher, numba.__version__, np.__version__, config.BOUNDSCHECK, int(config.OPT))


@cache
def folders_for(source: str) -> list[Path]:
    """Where the kernels of a source file may be, in the order of preference."""
    package = Path(source).absolute().parent
    subfolder = f"{package.name}_{fingerprint(str(package))}"
    configured = [Path(config.CACHE_DIR, subfolder)] if config.CACHE_DIR else []
    user_cache = Path(AppDirs("loadstream", appauthor=False).user_cache_dir, subfolder)
    # For a user with no home, the path still begins with a tilde.
    return [*configured, package / "__pycache__", *([user_cache] if user_cache.is_absolute() else [])]


def can_save() -> bool:
    """Whether kernels that are compiled now will be there for the next run."""
    # A folder that does not exist yet can be made if the nearest one above it is writable.
    nearest = (next(filter(os.path.exists, (folder, *folder.parents)), folder) for folder in folders_for(__file__))
    return any(os.path.isdir(folder) and os.access(folder, os.W_OK) for folder in nearest)  # noqa: PTH112


def _runnable_targets(own: Target) -> Iterator[Target]:
    """The targets whose code this processor can run: its own, then the portable one if it has those features."""
    yield own
    triple, _, features = own
    if set(PORTABLE_FEATURES.split(",")) <= {"", *features.split(",")}:
        yield triple, PORTABLE_CPU, PORTABLE_FEATURES


def _write(path: Path, content: bytes) -> None:
    """Write a file atomically, so that another process never reads a part of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
