"""A meter that has learned exactly a table's hours, also after the table has changed."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from loadstream._blas import one_thread
from models.arrays import Floats
from stream_app.config.meter import MeterSettings
from stream_app.evaluate.learning import Notice, learn
from stream_app.evaluate.weather_ahead import WeatherAhead
from stream_app.files.inputs import nothing
from stream_app.files.table import ReadingTable
from stream_app.meter.meter import Meter
from stream_app.meter.weather import NO_WEATHER, WEATHER_HOURS

# The state is saved every so many hours, and the last two are kept. An older change means learning from the start.
SAVED_EVERY = 24


class Learner:
    """Each `WeatherAhead` that it is given must have stand-ins for the same inputs."""

    def __init__(self, ahead: WeatherAhead[ReadingTable], settings: MeterSettings) -> None:
        self._table, self._stand_ins, self._settings = ahead.table.with_thin_hours(), ahead.stand_ins, settings
        # How many later hours an hour's forecast has seen the weather of.
        self._reach = WEATHER_HOURS if ahead.stand_ins[1] else 0
        # By the number of hours taken: the state, and the notices until then.
        self._saved: dict[int, tuple[dict[str, bytes], list[Notice]]] = {}
        # The number of hours taken, the meter and its notices. None while it steps, since that may be interrupted.
        self._current: tuple[int, Meter, list[Notice]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A meter's arrays are views of one another, and a plain copy would part them."""
        return {**vars(self), "_current": None}

    @one_thread()
    def learned(self, ahead: WeatherAhead[ReadingTable]) -> tuple[Meter, list[Notice]]:
        """No state is kept that has seen the coming weather, since that counts for this call alone."""
        self._follow(ahead)
        table, weather, total = self._table, ahead.weather, len(self._table)
        before_last_load = int(np.searchsorted(table.seconds, ahead.table.seconds[-1]))
        taken, meter, notices = (weather is NO_WEATHER and self._current) or self._restored(before_last_load)
        self._current = None
        last_saved = (before_last_load - self._reach) // SAVED_EVERY * SAVED_EVERY
        for stop in (last_saved - SAVED_EVERY, last_saved):
            if stop >= max(taken, 1):
                notices, taken = notices + learn(meter, table.readings(slice(taken, stop)), weather), stop
                self._saved = {at: saved for at, saved in self._saved.items() if at == stop - SAVED_EVERY}
                self._saved[stop] = meter.parts(), notices
        notices = notices + learn(meter, table.readings(slice(taken, total)), weather)
        self._current = (total, meter, notices) if weather is NO_WEATHER else None
        return meter, notices

    def _follow(self, ahead: WeatherAhead[ReadingTable]) -> None:
        """Forget what was learned from hours that differ in this table."""
        old, new = self._table, ahead.table.with_thin_hours()
        if new is old:
            return
        changed_at = _first_change(_columns(old), _columns(new))
        if self._reach:
            changed_at = min(changed_at, _first_change(self._stand_ins, ahead.stand_ins))
        same = int(np.searchsorted(new.seconds, changed_at)) - self._reach
        self._saved = {taken: saved for taken, saved in self._saved.items() if taken <= same}
        if self._current and self._current[0] > same:
            self._current = None
        self._table, self._stand_ins = new, ahead.stand_ins

    def _restored(self, most_hours: int) -> tuple[int, Meter, list[Notice]]:
        id = self._table.meters[0]
        if not (taken := max((at for at in self._saved if at <= most_hours), default=0)):
            return 0, Meter(id, self._settings), []
        parts, notices = self._saved[taken]
        return taken, Meter.restore(id, self._settings, parts), notices


def _columns(table: ReadingTable) -> tuple[Floats, dict[str, Floats]]:
    within = [loads for own in table.intervals.values() for loads in own.at(table.seconds).T]
    intervals = {f"interval {place}": loads for place, loads in enumerate(within)}
    return table.seconds, {"load": table.load, **table.inputs, **intervals}


def _first_change(*both: tuple[Floats, Mapping[str, Floats]]) -> float:
    """The start of the first hour that two sets of columns do not have alike."""
    count, names = min(len(seconds) for seconds, _ in both), {name for _, columns in both for name in columns}
    one, other = (
        np.array([seconds[:count], *(columns.get(name, nothing(count))[:count] for name in names)])
        for seconds, columns in both
    )
    differs = ((one != other) & ~(np.isnan(one) & np.isnan(other))).any(axis=0)
    row = int(differs.argmax()) if differs.any() else count
    return min((seconds.item(row) for seconds, _ in both if row < len(seconds)), default=math.inf)
