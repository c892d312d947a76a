"""Set the process up for states that stream through it."""

import contextlib
import ctypes
import gc

# The parameters of glibc's `mallopt`.
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -2, -3, -8
MEBIBYTE = 2**20
YOUNG_OBJECTS = 50_000


def tune_memory() -> None:
    """Keep freed memory for the next round, since faulting it in again takes as long as stepping a meter does.

    Pages that one thread has fetched are replaced by pages that another has made, so the threads share one heap.
    A round's objects are short-lived and free themselves, so the collector can also wait longer between its passes.
    """
    with contextlib.suppress(AttributeError, OSError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_TRIM_THRESHOLD, 256 * MEBIBYTE)
        mallopt(_TOP_PAD, 64 * MEBIBYTE)
        mallopt(_MMAP_THRESHOLD, 32 * MEBIBYTE)
        mallopt(_ARENA_MAX, 1)
    gc.set_threshold(YOUNG_OBJECTS)
