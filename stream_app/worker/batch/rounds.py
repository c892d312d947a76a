"""Split a batch's meters into rounds, a few of which are under way at once so that I/O overlaps with stepping."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Iterator
from dataclasses import dataclass, field

from stream_app.worker.batch.routing import Turn
from stream_app.worker.store.ledger import Entry

# By profile. This bounds the states in memory, whatever a batch holds.
ROUND_METERS = {"full": 40, "light": 400}
# One is loaded, one stepped and one written.
ROUNDS_AT_ONCE = 3


@dataclass
class Work:
    """What the rounds of a batch share. `admitted` counts the new meters that are not yet written."""

    waiting: dict[str, Turn]
    entry: Entry
    admitted: int = 0
    stepping: asyncio.Lock = field(default_factory=asyncio.Lock)
    # The entry's token changes with each write, so it cannot be checked during one.
    storing: asyncio.Lock = field(default_factory=asyncio.Lock)


def rounds_of(turns: Iterable[Turn]) -> Iterator[list[Turn]]:
    gathered: list[Turn] = []
    filled = 0.0
    for turn in turns:
        gathered.append(turn)
        filled += 1 / ROUND_METERS[turn.settings.profile]
        if filled > 0.999:
            yield gathered
            gathered, filled = [], 0.0
    if gathered:
        yield gathered


async def in_rounds(turns: Iterable[Turn], take_round: Callable[[list[Turn]], Awaitable[None]]) -> None:
    """The first round that raises ends the others."""
    rounds = iter(list(rounds_of(turns)))

    async def lane() -> None:
        for each in rounds:
            await take_round(each)

    try:
        async with asyncio.TaskGroup() as lanes:
            for _ in range(ROUNDS_AT_ONCE):
                lanes.create_task(lane())
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
