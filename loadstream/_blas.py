"""One BLAS thread while the models run, as the commands have.

The matrices are small, so more threads are slower, and they would make forecasts depend on the number of cores. The
commands set a variable before NumPy is imported. A library comes too late for that, and must put the count back.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
# For each call under way, in any thread: the limit that the first of them set.
_limits: list[Any] = []


@functools.cache
def _libraries() -> Any:
    """Only those that are loaded are found, and compiled kernels would load SciPy's later."""
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    with _lock:
        _limits.append(_limits[0] if _limits else _libraries().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()
