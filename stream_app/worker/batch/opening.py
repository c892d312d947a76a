"""From a stored state to a meter, and back."""

import threading
from collections import defaultdict, deque
from functools import partial
from operator import attrgetter

from stream_app.config.meter import MeterSettings
from stream_app.errors import StateError
from stream_app.meter.meter import Meter
from stream_app.meter.silence import due_at
from stream_app.worker.records import Origin
from stream_app.worker.store import codec
from stream_app.worker.store.state import Due, State

MOST_SPARES = 16


class _Spares(threading.local):
    """For each kind of meter, a few that were closed. The next of their kind are opened into them."""

    def __init__(self) -> None:
        self.meters: dict[object, deque[Meter]] = defaultdict(partial(deque, maxlen=MOST_SPARES))


_spares = _Spares()
_kind_of = attrgetter("profile", "model")


def read_head(state: State) -> codec.Head:
    """Call this first."""
    if state.fields:
        try:
            state.head = codec.read_head(state.fields)
        except StateError:
            state.damaged = True
            raise
    return state.head


def open_meter(name: str, state: State, settings: MeterSettings) -> Meter | None:
    """None if the meter is new, reset or removed."""
    if not state.head.digests:
        return None
    try:
        parts = codec.read_parts(state.head, state.fields)
    except StateError:
        state.damaged = True
        raise
    spares = _spares.meters[_kind_of(settings)]
    return Meter.restore(name, settings, parts, spares.pop() if spares else None)


def close_meter(meter: Meter | None, state: State, home: int, marks: dict[int, Origin]) -> None:
    """Leave what is to be written in the state. The meter may not be used again."""
    state.due = Due(home, due_at(meter) if meter else None)
    state.change = codec.changes(state.head, meter.borrow_parts() if meter else {}, marks, state.fields)
    if meter:
        _spares.meters[_kind_of(meter.settings)].append(meter)
