"""A meter that has learned exactly a table's hours, also after the table has changed."""

from typing import Any

import numpy as np

from loadstream._blas import one_thread
from stream_app.config.meter import MeterSettings
from stream_app.evaluate.learning import Notice, learn
from stream_app.files.inputs import nothing
from stream_app.files.table import ReadingTable
from stream_app.meter.meter import Meter
from stream_app.meter.weather import Weather

# The state is saved every so many hours, and the last two are kept. An older change means learning from the start.
SAVED_EVERY = 24


class Learner:
    def __init__(self, table: ReadingTable, settings: MeterSettings) -> None:
        self._table, self._settings = table, settings
        # By the number of hours taken: the state, and the notices until then.
        self._saved: dict[int, tuple[dict[str, bytes], list[Notice]]] = {}
        # The number of hours taken, the meter and its notices. None while it steps, since that may be interrupted.
        self._current: tuple[int, Meter, list[Notice]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A meter's arrays are views of one another, and a plain copy would part them."""
        return {**vars(self), "_current": None}

    def follow(self, table: ReadingTable) -> None:
        """Forget what was learned from hours that differ in this table."""
        if table is not self._table:
            same = _same_hours(self._table, table)
            self._saved = {taken: saved for taken, saved in self._saved.items() if taken <= same}
            if self._current and self._current[0] > same:
                self._current = None
            self._table = table

    @one_thread()
    def learned(self) -> tuple[Meter, list[Notice]]:
        (taken, meter, notices), total = self._current or self._restored(len(self._table)), len(self._table)
        self._current = None
        last_saved = (total - 1) // SAVED_EVERY * SAVED_EVERY
        for stop in (last_saved - SAVED_EVERY, last_saved):
            if stop >= max(taken, 1):
                notices, taken = notices + learn(meter, self._table.readings(slice(taken, stop))), stop
                self._saved = {at: saved for at, saved in self._saved.items() if at == stop - SAVED_EVERY}
                self._saved[stop] = meter.parts(), notices
        notices = notices + learn(meter, self._table.readings(slice(taken, total)))
        self._current = total, meter, notices
        return meter, notices

    @one_thread()
    def with_weather(self, weather: Weather) -> Meter:
        """A copy that has taken the last hour knowing a weather forecast."""
        taken, meter, _ = self._restored(len(self._table) - 1)
        learn(meter, self._table.readings(slice(taken, None)), weather)
        return meter

    def _restored(self, most_hours: int) -> tuple[int, Meter, list[Notice]]:
        id = self._table.meters[0]
        if not (taken := max((at for at in self._saved if at <= most_hours), default=0)):
            return 0, Meter(id, self._settings), []
        parts, notices = self._saved[taken]
        return taken, Meter.restore(id, self._settings, parts), notices


def _same_hours(one: ReadingTable, other: ReadingTable) -> int:
    """How many of their first hours are alike."""
    count = min(len(one), len(other))
    names = list(one.inputs | other.inputs)
    first, second = (
        np.array([each[:count] for each in (t.seconds, t.load, *(t.inputs.get(n, nothing(count)) for n in names))])
        for t in (one, other)
    )
    differs = ((first != second) & ~(np.isnan(first) & np.isnan(second))).any(axis=0)
    return int(differs.argmax()) if differs.any() else count
