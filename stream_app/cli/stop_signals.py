"""How SIGINT and SIGTERM end the service, at whatever stage it is.

Python runs a signal's handler on the main thread, between two of its instructions, and at exit it waits for its worker
threads. Any of them can be held for long by a server that does not answer, or by the compiler. A thread of our own
therefore hears of the signals, and ends the process if need be. That is as safe as a kill, which loses nothing that was
accepted and takes the embedded store with it.

This module imports little, so that it is in place before the slow imports begin.
"""

import contextlib
import logging
import os
import select
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import NoReturn

log = logging.getLogger(__name__)

SIGNALS = (signal.SIGINT, signal.SIGTERM)
# Time enough to leave the consumer group and tidy up, where nothing is stuck.
GRACE_SECONDS = 1.0
# More than all the waits of an orderly stop, and less than the shipped service files allow.
LONGEST_SECONDS = 40
_LOOK_SECONDS = 0.1


class StopSignals:
    """What the first signal does. A second ends the process at once.

    The first calls `stop`, from another thread, or ends the process if there is nothing to stop yet. After
    `GRACE_SECONDS`, the process is ended unless it `has_work_to_finish`. Either way the exit status is 0. Work that is
    not finished after `LONGEST_SECONDS` is given up, with status 1.
    """

    def __init__(self) -> None:
        self.stop: Callable[[], None] | None = None
        self.has_work_to_finish: Callable[[], bool] = lambda: False
        # Called before the process is ended, which skips every `finally`.
        self.tidy_up: Callable[[], None] = lambda: None
        self.is_stopping = False

    def watch(self, pipe: int) -> None:
        """Python writes each signal's number to the pipe as it arrives. Returns if the pipe is closed before any."""
        if not _next_signal(pipe):
            return
        self.is_stopping = True
        if not self.stop:
            self.end(0)
        self.stop()
        seconds, deadline = GRACE_SECONDS, time.monotonic() + LONGEST_SECONDS
        while not (again := _next_signal(pipe, seconds)):
            if not self.has_work_to_finish():
                self.end(0)
            if time.monotonic() > deadline:
                log.error(
                    "the service has not stopped within %g s, so it is ended; no reading is lost", LONGEST_SECONDS
                )
                self.end(1)
            seconds = _LOOK_SECONDS
        self.end(128 + again)

    def end(self, status: int) -> NoReturn:
        try:
            self.tidy_up()
        finally:
            os._exit(status)


def _next_signal(pipe: int, seconds: float | None = None) -> int | None:
    """None if the time runs out, or the pipe is closed."""
    waiting = select.poll()
    waiting.register(pipe, select.POLLIN)
    while waiting.poll(seconds and 1000 * seconds) and (number := os.read(pipe, 1)):
        if number[0] in SIGNALS:
            return number[0]
    return None


_in_force: list[StopSignals] = []


@contextlib.contextmanager
def stop_signals() -> Iterator[StopSignals]:
    """Take over both signals, unless a caller has. Once one has come, they stay taken until the process ends."""
    if _in_force:
        yield _in_force[0]
        return
    signals = StopSignals()
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    earlier_pipe = signal.set_wakeup_fd(writing)
    # Without a handler, Python would not hear of them, and a container's first process would not even be sent them.
    earlier_handlers = {number: signal.signal(number, lambda *_: None) for number in SIGNALS}
    watcher = threading.Thread(target=signals.watch, args=[reading], name="signals", daemon=True)
    watcher.start()
    _in_force.append(signals)
    try:
        yield signals
    finally:
        _in_force.clear()
        if not signals.is_stopping:
            signals.has_work_to_finish = lambda: False
            for number, handler in earlier_handlers.items():
                signal.signal(number, handler)
            signal.set_wakeup_fd(earlier_pipe)
            os.close(writing)
            watcher.join()
            os.close(reading)
        elif not signals.has_work_to_finish():
            # Python's own exit would wait for threads that are stuck, and takes a while without them.
            signals.end(0)
