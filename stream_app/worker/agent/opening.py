"""Open a meter from its stored state, and work out what to save of it."""

import threading
from collections import defaultdict, deque
from functools import partial

from stream_app.config.meter import MeterSettings
from stream_app.meter.meter import Meter
from stream_app.meter.silence import due_at
from stream_app.meter.storage import HOURLY_PARTS
from stream_app.worker.records import Origin
from stream_app.worker.store import codec
from stream_app.worker.store.codec import Head
from stream_app.worker.store.loading import StoredState
from stream_app.worker.store.states import StateStore
from stream_app.worker.store.writing import DueTime, StateUpdate

# As many as are stepped together.
SPARE_METERS = 16


class _Spares(threading.local):
    """A few closed meters of each kind. Making a meter takes longer than stepping it, so these are overwritten."""

    def __init__(self) -> None:
        self._meters: dict[object, deque[Meter]] = defaultdict(partial(deque, maxlen=SPARE_METERS))

    def take(self, settings: MeterSettings) -> Meter | None:
        meters = self._meters[settings.profile, settings.model]
        return meters.pop() if meters else None

    def give(self, meter: Meter) -> None:
        self._meters[meter.settings.profile, meter.settings.model].append(meter)


_spares = _Spares()


def open_meter(name: str, settings: MeterSettings, state: StoredState, store: StateStore) -> Meter:
    """Open a state that has parts. Raises `DamagedStateError` if one that was loaded fails its checksum.

    The meter fetches any other part from the store when it first reads it. A state of an older format is loaded whole.
    """
    head = state.checked_head()
    spare = _spares.take(settings)
    if not codec.is_current(state.fields):
        return Meter.restore(name, settings, codec.read_parts(head, state.fields), spare)
    loaded = [part for part in (*HOURLY_PARTS, *head.needed_next) if part in head.digests]
    parts = {part: codec.read_part(head, part, state.fields) for part in loaded}
    return Meter.restore(name, settings, parts, spare, partial(store.fetch_parts, state))


def close_meter(
    meter: Meter | None, state: StoredState, head: Head, applied: dict[int, Origin], partition: int
) -> StateUpdate:
    """What is to be saved for a meter, or for one that was reset or removed. The meter may not be used again."""
    if meter is None:
        return StateUpdate(state, codec.changes(head, {}, applied, state.fields), DueTime(partition, None))
    dump = meter.dump()
    change = codec.changes(
        head, dump.parts, applied, state.fields, unfetched=dump.unfetched, needed_next=dump.needed_next
    )
    due = DueTime(partition, due_at(meter))
    _spares.give(meter)
    return StateUpdate(state, change, due)
