"""Advance meters through their turns: skip what they have seen, and keep one meter's failure from the others."""

import datetime as dt
import logging
from collections.abc import Iterator, Mapping, Sequence

from stream_app.config.meter import MeterSettings
from stream_app.config.settings import Settings
from stream_app.messages.outgoing import Alert, MeterMessage
from stream_app.messages.readings import Reading, Refusal
from stream_app.meter.meter import Meter
from stream_app.meter.silence import due_at
from stream_app.meter.step import step
from stream_app.meter.weather import NO_WEATHER, Weather
from stream_app.worker import pages
from stream_app.worker.cache import Due, State
from stream_app.worker.records import Origin, Outgoing, Record, published, refuse, rejected
from stream_app.worker.routing import Turn
from stream_app.worker.store import StoreError
from stream_app.worker.weather_store import WeatherStore

log = logging.getLogger(__name__)

# `advance` yields at least this often, so that history, which publishes nothing, shows progress and can be stopped.
STRIDE_READINGS = 500

Deliveries = list[tuple[Record, list[Reading]]]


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
        try:
            yield from _take_turn(turn, state, settings.for_meter(turn.meter), stations.get(name, NO_WEATHER))
        except StoreError:
            raise
        except Exception as error:
            if turn.careful:
                reason = f"the meter cannot be used ({describe(error)}); check its settings, or delete its state"
                log.error("%r: %s, Redis key %r", turn.meter, reason, state.key)
                yield published(failure(turn.meter, turn.deliveries[0][0].received, reason))
                for record, readings in turn.deliveries:
                    yield from (rejected(refuse(each, reason), record, turn.meter.encode()) for each in readings)
            else:
                turn.careful = state.failed = True


def open_meter(meter_id: str, state: State, settings: MeterSettings) -> Meter:
    """The state's meter, whether it was cached, has been fetched or is new."""
    if state.fields:
        state.head = pages.read_head(state.fields)
        parts = {name: pages.read_part(state.head, name, state.fields) for name in state.head.digests}
        state.meter, state.fields = Meter.restore(meter_id, settings, parts), {}
    state.meter = state.meter or Meter(meter_id, settings)
    return state.meter


def _take_turn(turn: Turn, state: State, settings: MeterSettings, weather: Weather) -> Iterator[Outgoing | None]:
    if state.fields:
        state.head = pages.read_head(state.fields)
    marks = dict(state.head.marks)
    unseen = [(record, readings) for record, readings in turn.deliveries if _mark(marks, record.origin)]
    if not unseen:
        return
    state.meter = open_meter(turn.meter, state, settings)
    if turn.careful:
        outputs = _step_carefully(turn.meter, settings, state, unseen, weather)
    else:
        outputs = _step(state.meter, unseen, weather)
    # Refusals have no id, so they wait until it is clear that the turn will not be repeated.
    refusals = []
    for record, output in outputs:
        if isinstance(output, Refusal):
            refusals.append(rejected(output, record, turn.meter.encode()))
        else:
            yield None if output is None else published(output)
    state.due = Due(turn.home, due_at(state.meter))
    state.change = pages.changes(state.head, state.meter.parts(), marks)
    yield from refusals


def _mark(marks: dict[int, Origin], origin: Origin) -> bool:
    """Move the mark of the origin's partition up to it, and say whether it is new."""
    last = marks.get(origin.partition)
    if last and last.topic_id == origin.topic_id and origin <= last:
        return False
    marks[origin.partition] = origin
    return True


def _step(
    meter: Meter, deliveries: Deliveries, weather: Weather
) -> Iterator[tuple[Record, MeterMessage | Refusal | None]]:
    for record, readings in deliveries:
        for start in range(0, len(readings), STRIDE_READINGS):
            arrivals = [(reading, record.received) for reading in readings[start : start + STRIDE_READINGS]]
            yield from ((record, output) for output in step(meter, arrivals, weather))
            yield record, None


def _step_carefully(
    meter_id: str, settings: MeterSettings, state: State, deliveries: Deliveries, weather: Weather
) -> Iterator[tuple[Record, MeterMessage | Refusal | None]]:
    """Take one reading at a time, and undo and refuse each that raises."""
    assert state.meter
    alerted = False
    for record, readings in deliveries:
        for reading in readings:
            before = {name: bytes(part) for name, part in state.meter.parts().items()}
            try:
                outputs = list(step(state.meter, [(reading, record.received)], weather))
            except StoreError:
                raise
            except Exception as error:
                state.meter = Meter.restore(meter_id, settings, before)
                reason = f"the meter failed on a reading ({describe(error)}); please report this"
                outputs = [refuse(reading, reason)]
                if not alerted:
                    log.exception("%r: %s", meter_id, reason)
                    outputs.append(failure(meter_id, record.received, reason))
                    alerted = True
            yield from ((record, output) for output in outputs)
            yield record, None


def failure(meter: str, at: float, message: str) -> Alert:
    """The alert that a meter has raised an error."""
    when = dt.datetime.fromtimestamp(int(at), dt.UTC)
    name = f"{meter}/meter-failure/{when:%Y-%m-%dT%H:%M:%SZ}"
    return Alert(id=name, meter=meter, timestamp=when, kind="meter-failure", message=message)


def describe(error: Exception) -> str:
    """An error, short enough for a message."""
    return f"{type(error).__name__}: {error}"[:500]
