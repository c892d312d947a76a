"""Advance meters through their turns: skip what they have seen, and keep one meter's failure from the others."""

import logging
from collections import deque
from collections.abc import Generator, Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from stream_app.errors import StateError
from stream_app.messages.readings import Reading, Rejection
from stream_app.meter.alerts import alert
from stream_app.meter.forecast import Forecast, json_of
from stream_app.meter.meter import Meter
from stream_app.meter.step import take
from stream_app.meter.weather import NO_WEATHER, Weather
from stream_app.worker import commands
from stream_app.worker.batch.opening import close_meter, open_meter, read_head
from stream_app.worker.batch.routing import Turn
from stream_app.worker.monitoring.instruments import score
from stream_app.worker.records import Origin, Outgoing, published, reject, rejected
from stream_app.worker.store import codec
from stream_app.worker.store.errors import StoreError
from stream_app.worker.store.state import State
from stream_app.worker.store.weather import WeatherStore

log = logging.getLogger(__name__)

# `advance` yields at least this often, so that history, which publishes nothing, shows progress and can be stopped.
STRIDE_READINGS = 500
TOGETHER = 16

OVER_LIMIT = "the service has as many meters as it may; remove some, or raise --max-meters"


class _Delivery(NamedTuple):
    """What goes with one record's readings, and the list that their refusals are added to."""

    received: float
    weather: Weather
    quiet: bool
    rejections: list[Rejection]


def advance(turns: Sequence[Turn], states: Mapping[str, State], weather: WeatherStore) -> Iterator[Outgoing | None]:
    """Step each meter and leave the outcome in its state. Yields messages, and None as a sign of progress.

    A few meters at a time go through each stage of their turns together, which keeps that stage's code in the
    processor's caches. A turn yields None at the end of each stage.
    """
    names = [turn.settings.station or turn.meter for turn in turns]
    stations = weather.stations(set(names))
    waiting = (
        _guarded(turn, states[turn.meter], stations.get(name, NO_WEATHER))
        for turn, name in zip(turns, names, strict=True)
    )
    while together := deque(islice(waiting, TOGETHER)):
        while together:
            for output in (stages := together.popleft()):
                yield output
                if output is None:
                    together.append(stages)
                    break


def _guarded(turn: Turn, state: State, weather: Weather) -> Iterator[Outgoing | None]:
    """A meter that raises is left half stepped, so it is marked `failed` and given a second, careful turn from its
    stored state. If it cannot even be opened then, its readings are rejected and its stored state stays as it is.
    """
    if state.is_over_limit:
        yield from _reject_all(turn, OVER_LIMIT)
        return
    try:
        yield from _take_turn(turn, state, weather)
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


def has_unseen(turn: Turn, head: codec.Head) -> bool:
    """Whether the turn has anything that a meter with this head has not had."""
    marks = dict(head.marks)
    return any(_mark(marks, record.origin) for record, _ in turn.deliveries)


def _reject_all(turn: Turn, reason: str) -> Iterator[Outgoing]:
    for record, content in () if turn.quiet else turn.deliveries:
        rejections = (
            (reject(each, reason) for each in content) if isinstance(content, list) else [Rejection(reason, "")]
        )
        yield from (rejected(rejection, record, turn.meter.encode()) for rejection in rejections)


def _take_turn(turn: Turn, state: State, weather: Weather) -> Iterator[Outgoing | None]:
    marks = dict(read_head(state).marks)
    unseen = [(record, content) for record, content in turn.deliveries if _mark(marks, record.origin)]
    if not unseen:
        return
    yield None
    settings, meter, rejections = turn.settings, None, []
    for record, content in unseen:
        delivery = _Delivery(record.received, weather, turn.quiet, [])
        if isinstance(content, commands.Command):
            try:
                state.head, meter = commands.apply(content, state.head, settings)
            except StateError as error:
                reason = f"the {content.action} cannot be carried out ({error}); export the meter again"
                delivery.rejections.append(Rejection(reason, content.meter))
        else:
            meter = meter or open_meter(turn.meter, state, settings) or Meter(turn.meter, settings)
            yield None
            meter = yield from (_step_carefully if turn.careful else _step)(meter, content, delivery)
        if delivery.rejections and not turn.quiet:
            rejections += [rejected(rejection, record, turn.meter.encode()) for rejection in delivery.rejections]
    yield None
    close_meter(meter or open_meter(turn.meter, state, settings), state, turn.home, marks)
    # Refusals have no id, so they wait until it is clear that the turn will not be repeated.
    yield from rejections


def _mark(marks: dict[int, Origin], origin: Origin) -> bool:
    """Move the mark of the origin's partition up to it, and say whether it is new."""
    last = marks.get(origin.partition)
    if last and last.topic_id == origin.topic_id and origin <= last:
        return False
    marks[origin.partition] = origin
    return True


def _step(meter: Meter, readings: list[Reading], delivery: _Delivery) -> Generator[Outgoing | None, None, Meter]:
    received, weather, quiet, rejections = delivery
    for count, reading in enumerate(readings, 1):
        before = meter.latest
        for result in take(meter, reading, received, weather):
            if quiet:
                continue
            if isinstance(result, Forecast):
                score(meter, before)
                before = meter.latest
                yield None
                key, (next_hour, next_day) = meter.id.encode(), json_of(meter.id, result)
                yield Outgoing("next-hour", key, next_hour)
                yield Outgoing("next-day", key, next_day)
            elif isinstance(result, Rejection):
                rejections.append(result)
            else:
                yield published(result)
        if not count % STRIDE_READINGS:
            yield None
    return meter


def _step_carefully(
    meter: Meter, readings: list[Reading], delivery: _Delivery
) -> Generator[Outgoing | None, None, Meter]:
    """One reading at a time, undoing and refusing each that raises."""
    has_alerted = False
    for reading in readings:
        before = meter.parts()
        try:
            outputs = list(_step(meter, [reading], delivery))
        except StoreError:
            raise
        except Exception as error:
            meter, outputs = Meter.restore(meter.id, meter.settings, before), []
            reason = f"the meter failed on a reading ({describe(error)}); please report this"
            delivery.rejections.append(reject(reading, reason))
            if not has_alerted:
                log.exception("%r: %s", meter.id, reason)
                outputs += (
                    [] if delivery.quiet else [published(alert(meter.id, "meter-failure", delivery.received, reason))]
                )
                has_alerted = True
        yield from outputs or [None]
    return meter


def describe(error: Exception) -> str:
    """An error, short enough for a message."""
    return f"{type(error).__name__}: {error}"[:500]
