"""What the agent asks of whatever can give back lost states."""

from collections.abc import Awaitable, Callable, Collection, Mapping

from stream_app.worker.batch.routing import Turn
from stream_app.worker.store.ledger import Entry, Offsets
from stream_app.worker.store.state import State

# Takes meters through their turns, as for a batch.
Apply = Callable[[dict[str, Turn], Entry], Awaitable[None]]


class Recovery:
    """The embedded service's: its store is the record, and nothing can be rebuilt. `Rebuild` is Kafka's."""

    can_rebuild = False

    async def open(self, starts: Offsets) -> Entry:
        """Begin work on the records from these offsets on. Raises `SetBackError` if the states are not that far."""
        return Entry()

    async def vet(self, states: Mapping[str, State], entry: Entry) -> None:
        """Raise `SetBackError` unless the states can be trusted. Lost and damaged ones are marked for a rebuild."""

    async def is_short_of(self, stops: Offsets) -> bool:
        """Whether the states lack records below these offsets."""
        return False

    async def catch_up(self, stops: Offsets, apply: Apply, is_ours: Callable[[], object]) -> None:
        """Give the states the records below these offsets that they lack, for as long as the partitions are ours."""

    async def rebuilt_at(self, partitions: Collection[int]) -> Mapping[int, float]:
        """When each partition's meters were last rebuilt, in epoch seconds."""
        return {}
