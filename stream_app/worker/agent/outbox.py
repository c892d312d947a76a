"""How code on the stepping thread publishes: it adds records to an outbox, which the event loop empties."""

import asyncio
import threading
import time
from collections.abc import Awaitable, Callable, Iterable
from concurrent.futures import Executor
from typing import TypeVar

from stream_app.worker.records import OutputRecord

# The output is handed over in slices. Their size bounds the encoded messages in memory, and their duration bounds the
# time between two reports of progress, and the time that it takes to stop a job.
SLICE_BYTES = 512 * 1024
SLICE_SECONDS = 0.25

Result = TypeVar("Result")


class _JobCancelled(BaseException):
    """Ends a job whose output nobody waits for any more. It is no `Exception`, so no meter is blamed for it."""


class Outbox:
    """Collects a job's output. Once a slice is full, the job waits until the event loop has started to publish it."""

    def __init__(self, hand_over: Callable[[list[OutputRecord]], None]) -> None:
        self._hand_over = hand_over
        self.records: list[OutputRecord] = []
        self._bytes = 0
        self._deadline = time.monotonic() + SLICE_SECONDS

    def add(self, record: OutputRecord) -> None:
        """Queue a record for publishing."""
        self.records.append(record)
        self._bytes += len(record.value)
        if self._bytes >= SLICE_BYTES:
            self._end_slice()

    def add_all(self, records: Iterable[OutputRecord]) -> None:
        for record in records:
            self.add(record)

    def report_progress(self) -> None:
        """Call this often in a long job, even one without output. It shows health, and lets the job be stopped."""
        if time.monotonic() > self._deadline:
            self._end_slice()

    def _end_slice(self) -> None:
        records = self.records
        self.records, self._bytes = [], 0
        self._hand_over(records)
        self._deadline = time.monotonic() + SLICE_SECONDS


async def run_with_outbox(
    thread: Executor, job: Callable[[Outbox], Result], publish: Callable[[list[OutputRecord]], Awaitable[None]]
) -> Result:
    """Run the job on the thread, pass each slice of its output to `publish`, and return the job's result.

    If `publish` raises or this call is cancelled, the job is stopped at the end of its current slice.
    """
    loop = asyncio.get_running_loop()
    # The job's full slices, and at last its own future, once that is done.
    handed_over: asyncio.Queue[list[OutputRecord] | asyncio.Future[Result]] = asyncio.Queue()
    may_go_on = threading.Semaphore(0)
    is_cancelled = threading.Event()

    def hand_over(records: list[OutputRecord]) -> None:
        if not is_cancelled.is_set():
            loop.call_soon_threadsafe(handed_over.put_nowait, records)
            may_go_on.acquire()
        if is_cancelled.is_set():
            raise _JobCancelled

    outbox = Outbox(hand_over)
    running = loop.run_in_executor(thread, job, outbox)
    running.add_done_callback(handed_over.put_nowait)
    try:
        while isinstance(records := await handed_over.get(), list):
            await publish(records)
            may_go_on.release()
        result = running.result()
        await publish(outbox.records)
        return result
    finally:
        running.cancel()
        is_cancelled.set()
        may_go_on.release()
