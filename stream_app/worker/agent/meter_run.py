"""One meter's run: open it from its stored state, give it its readings, and work out what to save.

A meter skips the records that it has applied before. `stepping` takes the runs through their stages.
"""

import enum
import logging
import time
from collections.abc import Iterator, Mapping

import msgspec
import numpy as np

from models.pages import FetchError
from stream_app.config.durations import seconds_of
from stream_app.config.meter import MeterSettings
from stream_app.errors import InvalidInputError, StateError
from stream_app.groups.contributions import Gone
from stream_app.messages.outgoing import Alert
from stream_app.messages.readings import Reading, Rejection
from stream_app.meter import commands as meter_commands
from stream_app.meter.alerts import alert
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.meter.forecast import LATEST_PART, write_latest
from stream_app.meter.meter import LoadsByStep, Meter
from stream_app.meter.outlook import forecast_of
from stream_app.meter.products import Product, published
from stream_app.meter.silence import roll_on
from stream_app.meter.step import Output, take
from stream_app.meter.weather import Weather
from stream_app.worker import metrics
from stream_app.worker.agent.fetched_weather import caught_up, lacks_weather, look_at
from stream_app.worker.agent.journals import Audience
from stream_app.worker.agent.long_jobs import WORK_OF_SAMPLE
from stream_app.worker.agent.opening import close_meter, open_meter
from stream_app.worker.agent.outbox import Outbox
from stream_app.worker.agent.routing import MeterBatch, MeterInput, Pace
from stream_app.worker.records import InputRecord, Origin, OutputRecord, encode_message, encode_rejection, reject
from stream_app.worker.store import codec, commands
from stream_app.worker.store.codec import DamagedStateError, Head
from stream_app.worker.store.commands import MeterCommand
from stream_app.worker.store.failures import StoreError
from stream_app.worker.store.loading import StoredState, VersionConflictError
from stream_app.worker.store.states import StateStore
from stream_app.worker.store.writing import DueTime, StateUpdate

log = logging.getLogger(__name__)

# A meter's forecasts and alerts wait for the publishing stage. Those of a long job go out once they are this many.
MOST_UNPUBLISHED = 16


class NoUpdate(enum.Enum):
    """Why stepping a meter has left nothing to save."""

    # It had applied every record before, or it cannot be used and its readings have been rejected.
    UNCHANGED = enum.auto()
    # Its stored state fails a checksum, and has to be rebuilt.
    DAMAGED = enum.auto()
    # It needed a further part, but somebody else had written it since it was loaded. It has to be loaded again.
    # What it has published by then came from checked parts of one version, like the output of any stale worker.
    CONFLICT = enum.auto()
    # It has to relearn, and was not to take that long. It has published nothing.
    RELEARNING = enum.auto()


Outcome = StateUpdate | NoUpdate


class MeterRun:
    """One meter on its way through the stages of `step_meters`, which are the public methods here in their order."""

    def __init__(
        self, batch: MeterBatch, state: StoredState, store: StateStore, weather: Weather, outbox: Outbox
    ) -> None:
        self.batch, self.state = batch, state
        self.store, self.weather, self.outbox = store, weather, outbox
        self._station = weather
        self.outcome: Outcome | None = None
        self.has_stages_left = False
        self._head = Head()
        self._applied: dict[int, Origin] = {}
        self._inputs: list[MeterInput] = []
        self._meter: Meter | None = None
        self._closed_before: int | None = None
        self._is_commanded = self._has_relearned = False
        self._stages: Iterator[tuple[InputRecord, Output]] = iter(())
        self._unpublished: list[Product | Alert] = []
        self._new_loads: LoadsByStep | None = {} if batch.audience else None
        # Rejections have no id, so they wait until it is clear that the run will not be repeated.
        self._rejections: list[tuple[InputRecord, Rejection]] = []

    def find_inputs(self) -> NoUpdate | None:
        """Find the readings and commands that are new to the meter."""
        self._set_head(self.state.checked_head())
        self._inputs, self._applied = unapplied_inputs(self.batch, self._head)
        return None if self._inputs else NoUpdate.UNCHANGED

    def open(self) -> None:
        """Open the stored state, unless a command replaces it first. So a command works on a damaged one too."""
        _, first_content = self._inputs[0]
        if not (isinstance(first_content, MeterCommand) and first_content.replaces_state):
            self._meter = self._open_stored()
            self._closed_before = self._meter.position.closed_until if self._meter else None
        self._stages, self.has_stages_left = self._apply_inputs(), True

    def step(self) -> NoUpdate | None:
        """Take the meter through one more stage of the step function, and keep that stage's output."""
        stage = next(self._stages, None)
        self._has_relearned = self._has_relearned or bool(self._meter and self._meter.is_relearning)
        if stage is None:
            self.has_stages_left = False
        elif self._meter and self._meter.is_relearning and self.batch.pace is Pace.PROMPT:
            return NoUpdate.RELEARNING
        elif not self.batch.is_replay:
            record, output = stage
            for result in output:
                if isinstance(result, Rejection):
                    self._rejections.append((record, result))
                else:
                    self._unpublished.append(result)
            if len(self._unpublished) >= MOST_UNPUBLISHED and self.batch.pace is Pace.UNHURRIED:
                self.publish()
        return None

    def publish(self) -> None:
        """Encode the forecasts and alerts so far, after the loads that led to them."""
        batch = self.batch
        if self._new_loads:
            self.outbox.add_all(batch.audience.of_loads(batch.meter, batch.settings.timezone, self._new_loads))
            self._new_loads.clear()
        for result in self._unpublished:
            self.outbox.add_all(records_with_journals(batch.meter, batch.settings, batch.audience, result))
        self._unpublished.clear()

    def close(self) -> Outcome:
        """Work out what to save."""
        meter = self._meter or self._open_stored()
        wants_weather_at = self._wants_weather_at(meter) if meter and self.batch.settings.has_weather_source else None
        work = self._work_done(meter) if meter else 0.0
        if meter and self.batch.audience.groups and self._ends_in_history(meter):
            self.outbox.add_all(self.batch.audience.of_history(meter.id, meter.settings, forecast_of(meter)))
        update = close_meter(meter, self.state, self._head, self._applied, self.batch.partition)
        update = msgspec.structs.replace(
            update,
            wants_weather_at=wants_weather_at,
            work=work,
            is_commanded=self._is_commanded,
            is_misdated=any(record.timestamp > record.received for record, _ in self._inputs),
        )
        if not self.batch.is_replay:
            for record, rejection in self._rejections:
                self.outbox.add(encode_rejection(rejection, record, self.batch.meter.encode()))
        return update

    def _set_head(self, head: Head) -> None:
        self._head, self.weather = head, caught_up(self._station, head.weather_at)

    def _ends_in_history(self, meter: Meter) -> bool:
        """Whether the models have just made a forecast that was not published."""
        issued_at = meter.position.closed_until
        is_new = issued_at and issued_at != self._closed_before and not meter.position.was_published(issued_at)
        return bool(is_new) and bool(np.isfinite(meter.ensemble.rows).all())

    def _wants_weather_at(self, meter: Meter) -> float | None:
        """The fetcher is to look at a meter that is new to it, has had a user's command, or lacks weather."""
        contents = [content for _, content in self._inputs]
        readings = [reading for content in contents if isinstance(content, list) for reading in content]
        if (
            not self._head.weather_at
            or self._is_commanded
            or (readings and lacks_weather(meter, readings, self._closed_before))
        ):
            return look_at(meter, is_replay=self.batch.is_replay)
        return None

    def _work_done(self, meter: Meter) -> float:
        """In hours learned. A reading closes one hour at most, as far as the work goes."""
        readings, seconds = self.batch.reading_count, (meter.position.closed_until or 0) - (self._closed_before or 0)
        hours = min(max(seconds, 0) / SECONDS_PER_HOUR, readings)
        return hours + readings * WORK_OF_SAMPLE + (meter.timeline.length if self._has_relearned else 0)

    def _open_stored(self) -> Meter | None:
        # After a reset or a removal, the head lists no parts.
        if not self._head.digests:
            return None
        return open_meter(self.batch.meter, self.batch.settings, self.state, self.store)

    def _apply_inputs(self) -> Iterator[tuple[InputRecord, Output]]:
        """Give the meter its readings and commands in order, and yield each stage's output with its record."""
        for record, content in self._inputs:
            self._is_commanded |= isinstance(content, MeterCommand) and content.action != "weather"
            if isinstance(content, MeterCommand) and content.replaces_state:
                self._replace_state(record, content)
                continue
            self._meter = self._meter or self._open_stored()
            if isinstance(content, MeterCommand) and self._head.removed and not self._meter:
                if content.action != "weather":
                    self._rejections.append((record, Rejection("the meter has been removed", content.meter)))
                continue
            self._meter = self._meter or Meter(self.batch.meter, self.batch.settings)
            if isinstance(content, MeterCommand):
                yield from ((record, output) for output in self._apply_command(self._meter, record, content))
                continue
            for reading in content:
                for output in self._apply_reading(self._meter, record, reading):
                    yield record, output
                self.outbox.report_progress()
        if self._meter and seconds_of(self.batch.settings.delay) and not self.batch.is_replay:
            # The forecast for the present hour need not wait for the watch on silent meters, unless it is stale.
            yield record, list(roll_on(self._meter, time.time(), self.weather, unless_stale=True))

    def _apply_command(self, meter: Meter, record: InputRecord, command: MeterCommand) -> Iterator[Output]:
        """Take fetched weather, relearn, or change what is excluded or adjusted."""
        meter.new_loads = self._new_loads
        if command.action == "weather":
            # Its id is not kept, since a user may be waiting to see that of their own command.
            self._set_head(
                msgspec.structs.replace(self._head, weather_at=max(command.weather_at, self._head.weather_at))
            )
            yield from meter_commands.take_weather(meter, self.weather, command.weather_at)
            return
        try:
            if command.adjustment:
                yield from meter_commands.adjust(meter, command.adjustment, self.weather)
            elif command.action == "take-back":
                yield from meter_commands.take_back(meter, command.adjustment_id, self.weather)
            elif command.period:
                yield from meter_commands.exclude(meter, *command.period, undo=command.undo, weather=self.weather)
            else:
                yield from meter_commands.relearn(meter, self.weather)
        except InvalidInputError as error:
            yield [Rejection(f"the command {command.action} cannot be carried out: {error}", command.meter)]
        else:
            self._head = msgspec.structs.replace(self._head, command=command.id)

    def _replace_state(self, record: InputRecord, command: MeterCommand) -> None:
        try:
            head, self._meter = commands.apply(command, self._head, self.batch.settings)
            self._set_head(head)
        except StateError as error:
            reason = f"the {command.action} cannot be carried out ({error}); export the meter again"
            self._rejections.append((record, Rejection(reason, command.meter)))
            return
        if self.batch.audience:
            self.publish()
            self.outbox.add_all(self.batch.audience.of_news(Gone(command.meter, command.action == "erase")))

    def _apply_reading(self, meter: Meter, record: InputRecord, reading: Reading) -> Iterator[Output]:
        previous, meter.new_loads = meter.latest, self._new_loads
        for output in take(meter, reading, record.received, self.weather):
            if meter.latest is not previous and not self.batch.is_replay:
                metrics.score(meter, previous)
                previous = meter.latest
            yield output


class CarefulRun(MeterRun):
    """The second run of a meter that has raised. It undoes and rejects each reading that raises, and keeps the rest."""

    # A record's readings share the time of receipt, and so would their alerts' ids.
    _last_alerted: InputRecord | None = None

    def _apply_reading(self, meter: Meter, record: InputRecord, reading: Reading) -> Iterator[Output]:
        outputs = self._attempt(meter, super()._apply_reading(meter, record, reading))
        if isinstance(outputs, Exception) and meter.is_relearning and self._meter:
            # The reading is not to blame, and the meter can go on with the models that it has.
            reason = f"the meter failed to relearn ({describe(outputs)}); please report this"
            yield self._alert_once(record, reason, outputs)
            meter = self._meter
            meter.relearning.reason, meter.relearning.change, meter.relearning.done_at = None, 0.0, meter.timeline.hour
            outputs = self._attempt(meter, super()._apply_reading(meter, record, reading))
        if isinstance(outputs, Exception):
            reason = f"the meter failed on a reading ({describe(outputs)}); please report this"
            outputs = [[reject(reading, reason)], self._alert_once(record, reason, outputs)]
        yield from outputs

    def _apply_command(self, meter: Meter, record: InputRecord, command: MeterCommand) -> Iterator[Output]:
        outputs = self._attempt(meter, super()._apply_command(meter, record, command))
        if isinstance(outputs, Exception):
            reason = f"the meter failed on the command {command.action} ({describe(outputs)}); please report this"
            outputs = [[Rejection(reason, meter.id)], self._alert_once(record, reason, outputs)]
        yield from outputs

    def _attempt(self, meter: Meter, stages: Iterator[Output]) -> list[Output] | Exception:
        """Nothing is published until all the stages have passed. If one raises, the meter is put back as it was."""
        before, outputs = meter.parts(), []
        try:
            for output in stages:
                outputs.append(output)
                self.outbox.report_progress()
        except (StoreError, FetchError):
            raise
        except Exception as error:
            self._meter = Meter.restore(meter.id, meter.settings, before)
            return error
        return outputs

    def _alert_once(self, record: InputRecord, reason: str, error: Exception) -> list[Alert]:
        if record is self._last_alerted:
            return []
        self._last_alerted = record
        log.error("%r: %s", self.batch.meter, reason, exc_info=error)
        return [alert(self.batch.meter, "meter-failure", record.received, reason)]


class ProvisionalRun(MeterRun):
    """For a meter that waits for its turn to relearn: forecasts from its new readings, by the models as they are.

    Only the hourly one is kept. The readings are applied for good when the turn comes, and their forecasts replace it.
    """

    def find_inputs(self) -> NoUpdate | None:
        outcome = super().find_inputs()
        is_replaced = any(isinstance(content, MeterCommand) and content.replaces_state for _, content in self._inputs)
        self._inputs = [each for each in self._inputs if not isinstance(each[1], MeterCommand)]
        can_forecast = self._inputs and self._head.digests and codec.is_current(self.state.fields) and not is_replaced
        return outcome if can_forecast else NoUpdate.UNCHANGED

    def open(self) -> None:
        super().open()
        assert self._meter
        self._meter.may_relearn = False
        self._meter.relearning.reason = self._meter.relearning.reason or "command"

    def publish(self) -> None:
        self._unpublished[:] = {type(each): each for each in self._unpublished if not isinstance(each, Alert)}.values()
        super().publish()

    def close(self) -> Outcome:
        assert self._meter
        head, latest = self._head, {LATEST_PART: write_latest(self._meter.latest)}
        change = codec.changes(
            head, latest, head.applied_offsets, self.state.fields, unfetched=head.digests, needed_next=head.needed_next
        )
        return StateUpdate(self.state, change, DueTime(self.batch.partition, None))


def records_of(meter: str, result: Product | Alert) -> list[OutputRecord]:
    """Encode a forecast or an alert."""
    if isinstance(result, Alert):
        return [encode_message(result)]
    key = meter.encode()
    return [OutputRecord(kind, key, message) for kind, message in published(meter, result)]


def records_with_journals(
    meter: str, settings: MeterSettings, audience: Audience, result: Product | Alert
) -> list[OutputRecord]:
    """As `records_of`, and then what the archive and the groups are told of a forecast."""
    records = records_of(meter, result)
    if audience and not isinstance(result, Alert):
        records += list(audience.of_forecast(meter, settings, result, records))
    return records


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
