"""Step a round's meters: open each from its stored state, give it its readings, and work out what to save.

A meter skips the records that it has applied before, and one meter's failure never reaches another.
All of this runs on the stepping thread.
"""

import enum
import logging
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

from models.pages import FetchError
from stream_app.config.meter import MeterSettings
from stream_app.errors import StateError
from stream_app.messages.outgoing import Alert
from stream_app.messages.readings import Reading, Rejection
from stream_app.meter.alerts import alert
from stream_app.meter.forecast import Forecast, json_of
from stream_app.meter.meter import Meter
from stream_app.meter.silence import due_at
from stream_app.meter.step import Output, take
from stream_app.meter.storage import HOURLY_PARTS
from stream_app.meter.weather import NO_WEATHER, Weather
from stream_app.worker import metrics
from stream_app.worker.agent.outbox import Outbox
from stream_app.worker.agent.routing import MeterBatch, MeterInput
from stream_app.worker.records import InputRecord, Origin, OutputRecord, encode_message, encode_rejection, reject
from stream_app.worker.store import codec, commands
from stream_app.worker.store.codec import DamagedStateError, Head
from stream_app.worker.store.commands import MeterCommand
from stream_app.worker.store.connection import StoreError
from stream_app.worker.store.loading import StoredState, VersionConflictError
from stream_app.worker.store.states import StateStore
from stream_app.worker.store.weather import WeatherStore
from stream_app.worker.store.writing import DueTime, StateUpdate

log = logging.getLogger(__name__)

# This many meters go through each stage together, so that the processor has that stage's code and branches at hand.
# One meter at a time, stepping a mature `light` meter takes 1.6 times as long.
GROUP_METERS = 16
# A meter's forecasts and alerts wait for the publishing stage, but no more than this many.
MOST_UNPUBLISHED = 16

OVER_LIMIT = "the service has as many meters as it may; remove some, or raise --max-meters"


class NoUpdate(enum.Enum):
    """Why stepping a meter has left nothing to save."""

    # It had applied every record before, or it cannot be used and its readings have been rejected.
    UNCHANGED = enum.auto()
    # Its stored state fails a checksum, and has to be rebuilt.
    DAMAGED = enum.auto()
    # It needed a further part, but somebody else had written it since it was loaded. It has to be loaded again.
    # What it has published by then came from checked parts of one version, like the output of any stale worker.
    CONFLICT = enum.auto()


Outcome = StateUpdate | NoUpdate


def step_meters(
    batches: Sequence[MeterBatch],
    states: Mapping[str, StoredState],
    store: StateStore,
    weather: WeatherStore,
    can_rebuild: bool,
    outbox: Outbox,
) -> dict[str, Outcome]:
    """Put the meters' forecasts, alerts and rejections in the outbox, and return what is to be saved for each."""
    station_of = {batch.meter: batch.settings.station or batch.meter for batch in batches}
    stations = weather.stations(set(station_of.values())) if batches else {}
    outcomes: dict[str, Outcome] = {}
    for first in range(0, len(batches), GROUP_METERS):
        group = []
        for batch in batches[first : first + GROUP_METERS]:
            own_weather = stations.get(station_of[batch.meter], NO_WEATHER)
            group.append(_MeterRun(batch, states[batch.meter], store, own_weather, outbox))
        _run_stage(_MeterRun.find_inputs, group, can_rebuild)
        _run_stage(_MeterRun.open, group, can_rebuild)
        while stepping := [run for run in group if run.has_stages_left and not run.outcome]:
            _run_stage(_MeterRun.step, stepping, can_rebuild)
            outbox.report_progress()
        _run_stage(_MeterRun.publish, group, can_rebuild)
        _run_stage(_MeterRun.close, group, can_rebuild)
        outcomes |= {run.batch.meter: run.outcome for run in group if run.outcome}
        outbox.report_progress()
    return outcomes


def _run_stage(stage: Callable[["_MeterRun"], Outcome | None], runs: list["_MeterRun"], can_rebuild: bool) -> None:
    """A stage that gives an outcome is the meter's last."""
    for run in runs:
        if not run.outcome:
            try:
                run.outcome = stage(run)
            except Exception as error:
                run.outcome = _after_failure(run, error, can_rebuild)


class _MeterRun:
    """One meter on its way through the stages of `step_meters`, which are the public methods here in their order."""

    def __init__(
        self, batch: MeterBatch, state: StoredState, store: StateStore, weather: Weather, outbox: Outbox
    ) -> None:
        self.batch, self.state = batch, state
        self.store, self.weather, self.outbox = store, weather, outbox
        self.outcome: Outcome | None = None
        self.has_stages_left = False
        self._head = Head()
        self._applied: dict[int, Origin] = {}
        self._inputs: list[MeterInput] = []
        self._meter: Meter | None = None
        self._stages: Iterator[tuple[InputRecord, Output]] = iter(())
        self._unpublished: list[Forecast | Alert] = []
        # Rejections have no id, so they wait until it is clear that the run will not be repeated.
        self._rejections: list[tuple[InputRecord, Rejection]] = []

    def find_inputs(self) -> NoUpdate | None:
        """Find the readings and commands that are new to the meter."""
        self._head = self.state.checked_head()
        self._inputs, self._applied = unapplied_inputs(self.batch, self._head)
        return None if self._inputs else NoUpdate.UNCHANGED

    def open(self) -> None:
        """Open the stored state, unless a command replaces it first. So a command works on a damaged one too."""
        _, first_content = self._inputs[0]
        if not isinstance(first_content, MeterCommand):
            self._meter = self._open_stored()
        self._stages, self.has_stages_left = self._apply_inputs(), True

    def step(self) -> None:
        """Take the meter through one more stage of the step function, and keep that stage's output."""
        stage = next(self._stages, None)
        if stage is None:
            self.has_stages_left = False
        elif not self.batch.is_replay:
            record, output = stage
            for result in output:
                if isinstance(result, Rejection):
                    self._rejections.append((record, result))
                else:
                    self._unpublished.append(result)
            if len(self._unpublished) >= MOST_UNPUBLISHED:
                self.publish()

    def publish(self) -> None:
        """Encode the forecasts and alerts so far."""
        meter, key = self.batch.meter, self.batch.meter.encode()
        for result in self._unpublished:
            if isinstance(result, Forecast):
                next_hour, next_day = json_of(meter, result)
                self.outbox.add(OutputRecord("next-hour", key, next_hour))
                self.outbox.add(OutputRecord("next-day", key, next_day))
            else:
                self.outbox.add(encode_message(result))
        self._unpublished.clear()

    def close(self) -> StateUpdate:
        """Work out what to save."""
        meter = self._meter or self._open_stored()
        update = close_meter(meter, self.state, self._head, self._applied, self.batch.partition)
        if not self.batch.is_replay:
            for record, rejection in self._rejections:
                self.outbox.add(encode_rejection(rejection, record, self.batch.meter.encode()))
        return update

    def _open_stored(self) -> Meter | None:
        # After a reset or a removal, the head lists no parts.
        if not self._head.digests:
            return None
        return open_meter(self.batch.meter, self.batch.settings, self.state, self.store)

    def _apply_inputs(self) -> Iterator[tuple[InputRecord, Output]]:
        """Give the meter its readings and commands in order, and yield each stage's output with its record."""
        for record, content in self._inputs:
            if isinstance(content, MeterCommand):
                self._apply_command(record, content)
                continue
            self._meter = self._meter or self._open_stored() or Meter(self.batch.meter, self.batch.settings)
            for reading in content:
                for output in self._apply_reading(self._meter, record, reading):
                    yield record, output
                self.outbox.report_progress()

    def _apply_command(self, record: InputRecord, command: MeterCommand) -> None:
        try:
            self._head, self._meter = commands.apply(command, self._head, self.batch.settings)
        except StateError as error:
            reason = f"the {command.action} cannot be carried out ({error}); export the meter again"
            self._rejections.append((record, Rejection(reason, command.meter)))

    def _apply_reading(self, meter: Meter, record: InputRecord, reading: Reading) -> Iterator[Output]:
        previous = meter.latest
        for output in take(meter, reading, record.received, self.weather):
            if meter.latest is not previous and not self.batch.is_replay:
                metrics.score(meter, previous)
                previous = meter.latest
            yield output


class _CarefulRun(_MeterRun):
    """The second run of a meter that has raised. It undoes and rejects each reading that raises, and keeps the rest."""

    # A record's readings share the time of receipt, and so would their alerts' ids.
    _last_alerted: InputRecord | None = None

    def _apply_reading(self, meter: Meter, record: InputRecord, reading: Reading) -> Iterator[Output]:
        before = meter.parts()
        try:
            # Nothing of a reading is published until all of it has been applied.
            outputs = list(super()._apply_reading(meter, record, reading))
        except (StoreError, FetchError):
            raise
        except Exception as error:
            self._meter = Meter.restore(meter.id, meter.settings, before)
            reason = f"the meter failed on a reading ({describe(error)}); please report this"
            outputs = [[reject(reading, reason)]]
            if record is not self._last_alerted:
                self._last_alerted = record
                log.exception("%r: %s", meter.id, reason)
                outputs.append([alert(meter.id, "meter-failure", record.received, reason)])
        yield from outputs


def _after_failure(run: _MeterRun, error: Exception, can_rebuild: bool) -> Outcome:
    """A meter that has raised is half stepped, so it starts again from its stored state, carefully.

    If even that fails, its readings are rejected and its stored state stays as it is.
    """
    if outcome := outcome_of_store_fault(error, can_rebuild):
        return outcome
    batch = run.batch
    careful = _CarefulRun(batch, run.state, run.store, run.weather, run.outbox)
    try:
        careful.find_inputs()
        careful.open()
        while careful.has_stages_left:
            careful.step()
        careful.publish()
        return careful.close()
    except Exception as second_error:
        if outcome := outcome_of_store_fault(second_error, can_rebuild):
            return outcome
        cure = "check its settings, or use `loadstream meters reset`"
        reason = f"the meter cannot be used ({describe(second_error)}); {cure}"
    log.error("%r: %s, Redis key %r", batch.meter, reason, run.store.keys.meter(batch.meter))
    first_record, _ = batch.inputs[0]
    run.outbox.add(encode_message(alert(batch.meter, "meter-failure", first_record.received, reason)))
    _reject_all(batch, reason, run.outbox)
    return NoUpdate.UNCHANGED


def outcome_of_store_fault(error: Exception, can_rebuild: bool) -> NoUpdate | None:
    """What follows from an error that is the store's fault, or None if the meter has to answer for it.

    An outage is raised again, which ends the session and leaves the batch to be delivered again.
    """
    cause = _cause_of(error)
    if isinstance(cause, StoreError):
        raise cause
    if isinstance(cause, VersionConflictError):
        return NoUpdate.CONFLICT
    if isinstance(cause, DamagedStateError) and can_rebuild:
        return NoUpdate.DAMAGED
    return None


def describe(error: Exception) -> str:
    """An error, short enough for a message."""
    cause = _cause_of(error)
    return f"{type(cause).__name__}: {cause}"[:500]


def _cause_of(error: BaseException) -> BaseException:
    """What `StateStore.fetch_parts` raises comes out of the meter's code wrapped in a `FetchError`."""
    while isinstance(error, FetchError) and error.__cause__:
        error = error.__cause__
    return error


def reject_over_limit(batches: Sequence[MeterBatch], outbox: Outbox) -> None:
    """Reject all that has come for new meters that there is no room for."""
    for batch in batches:
        _reject_all(batch, OVER_LIMIT, outbox)


def _reject_all(batch: MeterBatch, reason: str, outbox: Outbox) -> None:
    if batch.is_replay:
        return
    key = batch.meter.encode()
    for record, content in batch.inputs:
        if isinstance(content, MeterCommand):
            outbox.add(encode_rejection(Rejection(reason, ""), record, key))
        else:
            for reading in content:
                outbox.add(encode_rejection(reject(reading, reason), record, key))


def unapplied_inputs(batch: MeterBatch, head: Head) -> tuple[list[MeterInput], dict[int, Origin]]:
    """The inputs that a meter with this head has not had yet, and its applied offsets once it has had them."""
    applied = dict(head.applied_offsets)
    inputs = []
    for record, content in batch.inputs:
        origin = record.origin
        if not _is_applied(origin, applied):
            applied[origin.partition] = origin
            inputs.append((record, content))
    return inputs, applied


def _is_applied(origin: Origin, applied: Mapping[int, Origin]) -> bool:
    """A recreated topic starts again at low offsets, so only those of the same topic are compared."""
    last = applied.get(origin.partition)
    return last is not None and last.topic_id == origin.topic_id and origin <= last


class _Spares(threading.local):
    """A few closed meters of each kind. Making a meter takes longer than stepping it, so these are overwritten."""

    def __init__(self) -> None:
        self._meters: dict[object, deque[Meter]] = defaultdict(partial(deque, maxlen=GROUP_METERS))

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
