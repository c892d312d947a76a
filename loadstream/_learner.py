"""A meter that has learned exactly a table's hours, also after the table has changed."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from loadstream._blas import one_thread
from models.arrays import Floats
from stream_app.config.meter import MeterSettings
from stream_app.evaluate.learning import Notice, learn
from stream_app.evaluate.trails import LEARNING_SECONDS, Trail, TrailKeeper
from stream_app.evaluate.weather_ahead import WeatherAhead
from stream_app.files.inputs import nothing
from stream_app.files.table import ReadingTable
from stream_app.messages.outgoing import Alert
from stream_app.messages.readings import Rejection
from stream_app.meter.adjustments import Declared
from stream_app.meter.clock import SECONDS_PER_DAY
from stream_app.meter.meter import Meter
from stream_app.meter.weather import NO_WEATHER, WEATHER_HOURS

# The state is saved every so many hours, and the last two are kept. An older change means learning from the start.
SAVED_EVERY = 24

# The starts of some hours, and named values for each.
_Columns = tuple[Floats, Mapping[str, Floats]]


class Progress(NamedTuple):
    """A meter after so many hours, with its notices and its trail until then."""

    hours: int
    meter: Meter
    notices: list[Notice]
    trail: Trail


class _Checkpoint(msgspec.Struct):
    """A `Progress` as plain data. Each notice is either an alert or a rejection."""

    parts: dict[str, bytes]
    notices: Sequence[tuple[Alert | None, Rejection | None]]
    trail: Trail


class SavedLearner(msgspec.Struct):
    """The checkpoints by their hours, with the table, the stand-ins and the adjustments that they were learned from."""

    checkpoints: dict[int, _Checkpoint]
    columns: list[tuple[bytes, dict[str, bytes]]]
    adjustments: tuple[Declared, ...]


class Learner:
    """Each `WeatherAhead` that it is given must have stand-ins for the same inputs. A member keeps a trail."""

    def __init__(self, settings: MeterSettings, *, is_member: bool) -> None:
        self._settings, self._is_member = settings, is_member
        self._table: ReadingTable | None = None
        self._columns: _Columns = (np.empty(0), {})
        self._stand_ins: _Columns = (np.empty(0), {})
        self._adjustments: tuple[Declared, ...] = ()
        self._checkpoints: dict[int, _Checkpoint] = {}
        # None while it steps, since that may be interrupted.
        self._current: Progress | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A meter's arrays are views of one another, and a plain copy would part them."""
        return {**vars(self), "_current": None}

    def saved(self) -> SavedLearner:
        columns = [
            (_packed(starts), {it: _packed(own[it]) for it in own}) for starts, own in (self._columns, self._stand_ins)
        ]
        return SavedLearner(self._checkpoints, columns, self._adjustments)

    def restore(self, saved: SavedLearner) -> None:
        self._checkpoints, self._adjustments = saved.checkpoints, saved.adjustments
        self._columns, self._stand_ins = (
            (np.frombuffer(starts, "<f8"), {it: np.frombuffer(own[it], "<f8") for it in own})
            for starts, own in saved.columns
        )

    @one_thread()
    def learned(self, ahead: WeatherAhead[ReadingTable], adjustments: tuple[Declared, ...]) -> Progress:
        """No state is kept that has seen the coming weather, since that counts for this call alone."""
        # How many later hours an hour's forecast has seen the weather of.
        reach = WEATHER_HOURS if ahead.stand_ins[1] else 0
        table = self._follow(ahead, adjustments, reach)
        before_last_load = int(np.searchsorted(table.seconds, ahead.table.seconds[-1]))
        progress = (ahead.weather is NO_WEATHER and self._current) or self._restored(table.meters[0], before_last_load)
        self._current = None
        if progress.meter.adjustments != adjustments:
            progress.meter.set_adjustments(adjustments)
        last_saved = (before_last_load - reach) // SAVED_EVERY * SAVED_EVERY
        for stop in (last_saved - SAVED_EVERY, last_saved):
            if stop >= max(progress.hours, 1):
                progress = self._learn(progress, table, stop, ahead)
                notices = [(it, None) if isinstance(it, Alert) else (None, it) for it in progress.notices]
                self._checkpoints = {at: each for at, each in self._checkpoints.items() if at == stop - SAVED_EVERY}
                self._checkpoints[stop] = _Checkpoint(progress.meter.parts(), notices, progress.trail)
        progress = self._learn(progress, table, len(table), ahead)
        self._current = progress if ahead.weather is NO_WEATHER else None
        return progress

    def _learn(self, progress: Progress, table: ReadingTable, stop: int, ahead: WeatherAhead[ReadingTable]) -> Progress:
        meter, since = progress.meter, table.seconds[-1] - LEARNING_SECONDS
        keeper = TrailKeeper(meter, since) if self._is_member else None
        notices = learn(meter, table.readings(slice(progress.hours, stop)), ahead.weather, keeper)
        trail = [each for each in progress.trail if each[0] >= since] + keeper.trail if keeper else []
        return Progress(stop, meter, progress.notices + notices, trail)

    def _follow(self, ahead: WeatherAhead[ReadingTable], adjustments: tuple[Declared, ...], reach: int) -> ReadingTable:
        """Forget what was learned from hours that differ now, and return the table to step through."""
        table = ahead.table.with_thin_hours()
        if table is self._table and adjustments == self._adjustments:
            return table
        columns = _columns(table)
        changed_at = _first_change(self._columns, columns)
        if reach:
            changed_at = min(changed_at, _first_change(self._stand_ins, ahead.stand_ins))
        # An adjustment is in the forecasts, and so in the alerts and the trail, from as far back as those reach.
        for each in set(adjustments).symmetric_difference(self._adjustments):
            changed_at = min(changed_at, each.start - (self._settings.days + 2) * SECONDS_PER_DAY)
        same = int(np.searchsorted(table.seconds, changed_at)) - reach
        self._checkpoints = {hours: each for hours, each in self._checkpoints.items() if hours <= same}
        if self._current and self._current.hours > same:
            self._current = None
        self._table, self._columns, self._stand_ins, self._adjustments = table, columns, ahead.stand_ins, adjustments
        return table

    def _restored(self, id: str, most_hours: int) -> Progress:
        if not (hours := max((at for at in self._checkpoints if at <= most_hours), default=0)):
            return Progress(0, Meter(id, self._settings), [], [])
        checkpoint = self._checkpoints[hours]
        notices = [notice for pair in checkpoint.notices for notice in pair if notice]
        return Progress(hours, Meter.restore(id, self._settings, checkpoint.parts), notices, checkpoint.trail)


def _packed(values: Floats) -> bytes:
    return values.astype("<f8").tobytes()


def _columns(table: ReadingTable) -> _Columns:
    within = [loads for own in table.intervals.values() for loads in own.at(table.seconds).T]
    intervals = {f"interval {place}": loads for place, loads in enumerate(within)}
    return table.seconds, {"load": table.load, **table.inputs, **intervals}


def _first_change(*both: _Columns) -> float:
    """The start of the first hour that two sets of columns do not have alike."""
    count, names = min(len(seconds) for seconds, _ in both), {name for _, columns in both for name in columns}
    one, other = (
        np.array([seconds[:count], *(columns.get(name, nothing(count))[:count] for name in names)])
        for seconds, columns in both
    )
    differs = ((one != other) & ~(np.isnan(one) & np.isnan(other))).any(axis=0)
    row = int(differs.argmax()) if differs.any() else count
    return min((seconds.item(row) for seconds, _ in both if row < len(seconds)), default=math.inf)
