"""Step a round's meters, each in its `meter_run`, so that one meter's failure never reaches another.

All of this runs on the stepping thread, or for a long job on one that takes turns with it.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from operator import methodcaller

import msgspec

from stream_app.messages.readings import Rejection
from stream_app.meter.alerts import alert
from stream_app.meter.weather import NO_WEATHER
from stream_app.worker.agent.meter_run import (
    CarefulRun,
    MeterRun,
    NoUpdate,
    Outcome,
    ProvisionalRun,
    describe,
    outcome_of_store_fault,
)
from stream_app.worker.agent.outbox import Outbox
from stream_app.worker.agent.routing import MeterBatch, Pace
from stream_app.worker.records import encode_message, encode_rejection, reject
from stream_app.worker.store.commands import MeterCommand
from stream_app.worker.store.loading import StoredState
from stream_app.worker.store.states import StateStore
from stream_app.worker.store.weather import WeatherStore

log = logging.getLogger(__name__)

# This many meters go through each stage together, so that the processor has that stage's code and branches at hand.
# One meter at a time, stepping a mature `light` meter takes 1.6 times as long.
GROUP_METERS = 16

OVER_LIMIT = "the service has as many meters as it may; remove some, or raise --max-meters"


def step_meters(
    batches: Sequence[MeterBatch],
    states: Mapping[str, StoredState],
    store: StateStore,
    weather: WeatherStore,
    can_rebuild: bool,
    outbox: Outbox,
) -> dict[str, Outcome]:
    """Put the meters' forecasts, alerts and rejections in the outbox, and return what is to be saved for each."""
    station_of = {batch.meter: batch.settings.station_for(batch.meter) for batch in batches}
    stations = weather.stations(set(station_of.values())) if batches else {}
    outcomes: dict[str, Outcome] = {}
    for first in range(0, len(batches), GROUP_METERS):
        group = []
        for batch in batches[first : first + GROUP_METERS]:
            own_weather = stations.get(station_of[batch.meter], NO_WEATHER)
            kind = ProvisionalRun if batch.pace is Pace.PROVISIONAL else MeterRun
            group.append(kind(batch, states[batch.meter], store, own_weather, outbox))
        _run_stage(methodcaller("find_inputs"), group, can_rebuild)
        _run_stage(methodcaller("open"), group, can_rebuild)
        while stepping := [run for run in group if run.has_stages_left and not run.outcome]:
            _run_stage(methodcaller("step"), stepping, can_rebuild)
            outbox.report_progress()
        _run_stage(methodcaller("publish"), group, can_rebuild)
        _run_stage(methodcaller("close"), group, can_rebuild)
        outcomes |= {run.batch.meter: run.outcome for run in group if run.outcome}
        outbox.report_progress()
    return outcomes


def _run_stage(stage: Callable[[MeterRun], Outcome | None], runs: list[MeterRun], can_rebuild: bool) -> None:
    """A stage that gives an outcome is the meter's last."""
    for run in runs:
        if not run.outcome:
            try:
                run.outcome = stage(run)
            except Exception as error:
                run.outcome = _after_failure(run, error, can_rebuild)


def _after_failure(run: MeterRun, error: Exception, can_rebuild: bool) -> Outcome:
    """A meter that has raised is half stepped, so it starts again from its stored state, carefully.

    If even that fails, its readings are rejected and its stored state stays as it is.
    """
    if outcome := outcome_of_store_fault(error, can_rebuild):
        return outcome
    if run.batch.pace is Pace.PROVISIONAL:
        log.warning("%r has no provisional forecast: %s", run.batch.meter, describe(error))
        return NoUpdate.UNCHANGED
    batch = msgspec.structs.replace(run.batch, pace=Pace.UNHURRIED)
    careful = CarefulRun(batch, run.state, run.store, run.weather, run.outbox)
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


def reject_over_limit(batches: Sequence[MeterBatch], outbox: Outbox) -> None:
    """Reject all that has come for new meters that there is no room for."""
    for batch in batches:
        _reject_all(batch, OVER_LIMIT, outbox)


def _reject_all(batch: MeterBatch, reason: str, outbox: Outbox) -> None:
    if batch.is_replay or batch.pace is Pace.PROVISIONAL:
        return
    key = batch.meter.encode()
    for record, content in batch.inputs:
        if isinstance(content, MeterCommand):
            outbox.add(encode_rejection(Rejection(reason, ""), record, key))
        else:
            for reading in content:
                outbox.add(encode_rejection(reject(reading, reason), record, key))
