"""Whether a worker is getting anywhere."""

import math
import time


class Health:
    """When a worker last made progress. It outlasts the sessions, so one that keeps failing does not look healthy."""

    def __init__(self) -> None:
        self._progressed_at = time.monotonic()
        self._store_failed_at = -math.inf
        # What ended the last session, until a later one has got something done.
        self.last_error: str | None = None
        # How far a rebuild is, while there is one.
        self.rebuilding: str | None = None

    def note_done(self) -> None:
        """Readings have been stored, or none is waiting."""
        self._progressed_at, self.last_error = time.monotonic(), None

    def note_work(self) -> None:
        """A long batch has got further. That does not count while it may be the work that keeps failing."""
        if not self.last_error:
            self._progressed_at = time.monotonic()

    def note_store_failure(self) -> None:
        """Redis is away or refuses work, which restarting the worker would not cure."""
        self._store_failed_at = time.monotonic()

    def seconds_since_store_failure(self) -> float:
        """Infinite if there has been none."""
        return time.monotonic() - self._store_failed_at

    def stalled_seconds(self) -> float:
        """The time since the last progress."""
        return time.monotonic() - self._progressed_at
