"""Advance meters through their turns: skip what they have seen, and keep one meter's failure from the others."""

import contextlib
import logging
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain

from stream_app.config.meter import MeterSettings
from stream_app.config.settings import Settings
from stream_app.errors import StateError
from stream_app.messages.outgoing import MeterMessage
from stream_app.messages.readings import Reading, Refusal
from stream_app.meter.alerts import alert
from stream_app.meter.meter import Meter
from stream_app.meter.silence import due_at
from stream_app.meter.step import step, take
from stream_app.meter.weather import NO_WEATHER, Weather
from stream_app.worker import commands, pages
from stream_app.worker.cache import Due, State
from stream_app.worker.instruments import scored
from stream_app.worker.records import Origin, Outgoing, Record, published, refuse, rejected
from stream_app.worker.routing import Delivery, Turn
from stream_app.worker.store import StoreError
from stream_app.worker.weather_store import WeatherStore

log = logging.getLogger(__name__)

# `advance` yields at least this often, so that history, which publishes nothing, shows progress and can be stopped.
STRIDE_READINGS = 500

OVER_LIMIT = "the service has as many meters as it may; remove some, or raise --max-meters"

Output = MeterMessage | Refusal | None


def advance(
    turns: Sequence[Turn], states: Mapping[str, State], settings: Settings, weather: WeatherStore
) -> Iterator[Outgoing | None]:
    """Step each meter and leave the outcome in its state. Yields messages, and None as a sign of progress.

    A meter that raises is left half stepped, so it is marked `failed` and given a second, careful turn from its
    stored state. If it cannot even be opened then, its readings are rejected and its stored state stays as it is.
    """
    names = [settings.station_of(turn.meter) for turn in turns]
    stations = weather.stations(set(names))
    for turn, name in zip(turns, names, strict=True):
        state = states[turn.meter]
        if state.is_over_limit:
            yield from _reject_all(turn, OVER_LIMIT)
            continue
        try:
            yield from _take_turn(turn, state, settings.for_meter(turn.meter), stations.get(name, NO_WEATHER))
        except StoreError:
            raise
        except Exception as error:
            if turn.careful:
                cure = "check its settings, or use `loadstream meters reset`"
                reason = f"the meter cannot be used ({describe(error)}); {cure}"
                log.error("%r: %s, Redis key %r", turn.meter, reason, state.key)
                yield published(alert(turn.meter, "meter-failure", turn.deliveries[0][0].received, reason))
                yield from _reject_all(turn, reason)
            else:
                turn.careful = state.failed = True


def is_news(turn: Turn, head: pages.Head) -> bool:
    """Whether the turn has anything that a meter with this head has not had."""
    marks = dict(head.marks)
    return any(_mark(marks, record.origin) for record, _ in turn.deliveries)


def open_meter(meter_id: str, state: State, settings: MeterSettings) -> Meter | None:
    """The state's meter, whether it was cached or has been fetched. None if it is new, reset or removed."""
    if state.fields:
        with _noting_damage(state):
            state.head = pages.read_head(state.fields)
            parts = pages.read_parts(state.head, state.fields)
        state.meter, state.fields = Meter.restore(meter_id, settings, parts) if parts else None, {}
    return state.meter


@contextlib.contextmanager
def _noting_damage(state: State) -> Iterator[None]:
    try:
        yield
    except StateError:
        state.damaged = True
        raise


def _reject_all(turn: Turn, reason: str) -> Iterator[Outgoing]:
    for record, content in () if turn.quiet else turn.deliveries:
        refusals = (refuse(each, reason) for each in content) if isinstance(content, list) else [Refusal(reason, "")]
        yield from (rejected(refusal, record, turn.meter.encode()) for refusal in refusals)


def _take_turn(turn: Turn, state: State, settings: MeterSettings, weather: Weather) -> Iterator[Outgoing | None]:
    if state.fields:
        with _noting_damage(state):
            state.head = pages.read_head(state.fields)
    marks = dict(state.head.marks)
    unseen = [(record, content) for record, content in turn.deliveries if _mark(marks, record.origin)]
    if not unseen:
        return
    # Refusals have no id, so they wait until it is clear that the turn will not be repeated.
    refusals = []
    for record, output in _deliver(turn, unseen, state, settings, weather):
        if output is None or turn.quiet:
            yield None
        elif isinstance(output, Refusal):
            refusals.append(rejected(output, record, turn.meter.encode()))
        else:
            yield published(output)
    meter = open_meter(turn.meter, state, settings)
    state.due = Due(turn.home, due_at(meter) if meter else None)
    state.change = pages.changes(state.head, meter.parts() if meter else {}, marks)
    yield from refusals


def _deliver(
    turn: Turn, deliveries: list[Delivery], state: State, settings: MeterSettings, weather: Weather
) -> Iterator[tuple[Record, Output]]:
    has_alerted = False
    for record, content in deliveries:
        if isinstance(content, commands.Command):
            yield record, _obey(content, state, settings)
            continue
        state.meter = open_meter(turn.meter, state, settings) or Meter(turn.meter, settings)
        if not turn.careful:
            yield from ((record, output) for output in _step(state.meter, content, record, weather, turn.quiet))
            continue
        # One reading at a time, undoing and refusing each that raises.
        for reading in content:
            before = {name: bytes(part) for name, part in state.meter.parts().items()}
            try:
                outputs = list(_step(state.meter, [reading], record, weather, turn.quiet))
            except StoreError:
                raise
            except Exception as error:
                state.meter = Meter.restore(turn.meter, settings, before)
                reason = f"the meter failed on a reading ({describe(error)}); please report this"
                outputs = [refuse(reading, reason)]
                if not has_alerted:
                    log.exception("%r: %s", turn.meter, reason)
                    outputs.append(alert(turn.meter, "meter-failure", record.received, reason))
                    has_alerted = True
            yield from ((record, output) for output in outputs)


def _obey(command: commands.Command, state: State, settings: MeterSettings) -> Refusal | None:
    try:
        state.head, state.meter = commands.apply(command, state.head, state.fields, settings)
    except StateError as error:
        return Refusal(f"the {command.action} cannot be carried out ({error}); export the meter again", command.meter)
    state.fields = {}
    return None


def _mark(marks: dict[int, Origin], origin: Origin) -> bool:
    """Move the mark of the origin's partition up to it, and say whether it is new."""
    last = marks.get(origin.partition)
    if last and last.topic_id == origin.topic_id and origin <= last:
        return False
    marks[origin.partition] = origin
    return True


def _step(meter: Meter, readings: list[Reading], record: Record, weather: Weather, quiet: bool) -> Iterator[Output]:
    for start in range(0, len(readings), STRIDE_READINGS):
        stride = readings[start : start + STRIDE_READINGS]
        if quiet:
            # `step` without making the messages.
            deque(chain.from_iterable(take(meter, reading, record.received, weather) for reading in stride), maxlen=0)
        else:
            yield from scored(meter, step(meter, [(reading, record.received) for reading in stride], weather))
        yield None


def describe(error: Exception) -> str:
    """An error, short enough for a message."""
    return f"{type(error).__name__}: {error}"[:500]
