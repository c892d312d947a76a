"""Tell the user when Numba is the reason for a wait, and let a signal cut that wait short."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Iterator

from numba.core import event

from models.jit.cache import can_save

# Kernels are compiled as they are first needed, so those of a further product may come hours after the others.
# After such a lull, the user is told again.
LULL_SECONDS = 300


class Compilation(event.Listener):  # type: ignore[misc]
    """Numba calls this before each pass of its compiler, and not when it finds a kernel in its cache."""

    def __init__(self, tell: Callable[[str], None]) -> None:
        self._tell = tell
        self._abandoned = False
        self._compiled_at = -math.inf
        self._passes_under_way = 0
        self._has_cancelled = False

    @property
    def is_waited_for(self) -> bool:
        """Whether some work is waiting for the compiler, or was until it was cancelled. One pass can take seconds."""
        return self._passes_under_way > 0 or self._has_cancelled

    def abandon(self) -> None:
        """Cancel whoever compiles from now on. A thread cannot be interrupted, and the exit would wait for it."""
        self._abandoned = True

    def on_start(self, _: object) -> None:
        self._passes_under_way += 1
        if self._abandoned:
            self._has_cancelled = True
            raise asyncio.CancelledError
        lull, self._compiled_at = time.monotonic() - self._compiled_at, time.monotonic()
        if lull > LULL_SECONDS:
            when = "on the first run only" if can_save() else "on every run until NUMBA_CACHE_DIR is a writable folder"
            self._tell(f"Compiling the models. That takes a minute or two, {when}.")

    def on_end(self, _: object) -> None:
        """The forecasts that follow show that it is done."""
        self._passes_under_way -= 1


@contextlib.contextmanager
def watch_compilation(tell: Callable[[str], None]) -> Iterator[Compilation]:
    compilation = Compilation(tell)
    with event.install_listener("numba:run_pass", compilation):
        yield compilation
