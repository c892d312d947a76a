"""Keep a follower going on this worker's share of its journal, through rebalances and errors."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from stream_app.errors import LoadstreamError
from stream_app.worker import metrics
from stream_app.worker.agent.batch import Agent
from stream_app.worker.agent.interfaces import Assignment, AssignmentEndedError, JournalReader
from stream_app.worker.records import Followed

log = logging.getLogger(__name__)

CHECK_SECONDS = 0.1
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.25, 5.0

# It starts from what it has stored, and runs until it is cancelled or raises.
Follower = Callable[[Agent, Assignment, JournalReader], Awaitable[None]]


async def follow(journal: Followed, what: str, follower: Follower, agent: Agent) -> None:
    """Run for as long as the session lasts. No error of a follower's ends that. `what` is its name."""
    transport, pause, last_error = agent.transport, FIRST_PAUSE_SECONDS, ""
    while True:
        if not (assignment := transport.assignment()).partitions:
            metrics.FOLLOWER_FAILING.labels(what).set(0)
            await asyncio.sleep(CHECK_SECONDS)
            continue
        running = asyncio.create_task(_run(journal, follower, agent, assignment))
        try:
            while not running.done() and transport.assignment() == assignment:
                await asyncio.wait([running], timeout=CHECK_SECONDS)
        finally:
            running.cancel()
        if running.done() and (error := running.exception()) and not isinstance(error, AssignmentEndedError):
            is_known, was_working = isinstance(error, LoadstreamError), not is_failing(what)
            description = str(error) if is_known else repr(error)
            if was_working or description != last_error:
                log.warning("%s: %s. It will catch up", what, description, exc_info=None if is_known else error)
            pause, last_error = (
                FIRST_PAUSE_SECONDS if was_working else min(2 * pause, LONGEST_PAUSE_SECONDS),
                description,
            )
            note_failure(what)
            await asyncio.sleep(pause)


async def _run(journal: Followed, follower: Follower, agent: Agent, assignment: Assignment) -> None:
    reader = await agent.transport.open_journal(journal, assignment)
    try:
        await (follower(agent, assignment, reader) if reader.partitions else asyncio.Future())
    finally:
        reader.close()


_failing: set[str] = set()


def is_failing(what: str) -> bool:
    return what in _failing


def note_failure(what: str) -> None:
    _failing.add(what)
    metrics.FOLLOWER_FAILING.labels(what).set(1)


def note_success(what: str) -> None:
    """A follower calls this when it has got something done."""
    if what in _failing:
        _failing.discard(what)
        log.info("%s: working again", what)
    metrics.FOLLOWER_FAILING.labels(what).set(0)


async def resume(what: str, reader: JournalReader, positions: dict[int, int]) -> None:
    """Go on from these offsets, as far as the journal still has them."""
    starts = {}
    for number, held in (await reader.held()).items():
        position = positions.get(number, 0)
        if 0 < position < held.start:
            log.error("%s: %d records expired before they were read, and are lost to it", what, held.start - position)
        starts[number] = position if held.start <= position <= held.stop else held.start
    await reader.seek(starts)
