"""Open a state that is not in a meter's own shapes, since it was stored under other settings or by another release.

- The history is the record, and is always carried over, as far as the meter's profile reaches. An alert tells of
  any that is cut off.
- A model keeps its state if its fields are the same. Otherwise it is refitted from the history at the next reading.
- The blend, the intervals and the peak are carried over by label: model by model, and lead by lead. A new quantile
  starts from those that have been learned.
  No refit can bring them back, so an array of theirs that cannot be read is an error, and never a silent reset.

After a change of time zone, whatever was learned by the time of day starts again.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from models.base import Stateful
from models.ensemble.ensemble import Ensemble
from models.holiday_peaks import HolidayPeaks
from models.naive import SeasonalNaive
from models.periods import HORIZON
from models.quantiles import at_other_levels
from models.series import HourlySeries
from models.timeline import Timeline, Verdict
from stream_app.meter.clock import clock_of
from stream_app.meter.history import RecordedHour
from stream_app.meter.storage.arrays import ARRAYS_PART, Shapes, read_arrays
from stream_app.meter.storage.contents import (
    EFFECT,
    LOAD,
    TRACK_RECORD,
    VERDICT,
    calibration_of,
    climate_name,
    input_name,
    of_weather_forecasts,
    quantiles_name,
    recent_name,
)
from stream_app.meter.storage.notes import MeterNotes, StoredParts
from stream_app.meter.track_record import TrackRecord

if TYPE_CHECKING:
    from stream_app.meter.meter import Meter

Arrays = Mapping[str, NDArray[Any]]

# The learners whose states still hold after a change of time zone.
KEPT_ON_ANY_CLOCK = (SeasonalNaive.name, HolidayPeaks.name)
# An imported state could claim any leads.
MOST_SLOTS = 100_000
# What the first axes of the calibration's arrays run over. The others are single records.
AXES = {
    "blend.scores": ("lead", "model"),
    "blend.pending": ("slot", "model"),
    "intervals.errors": ("lead",),
    "intervals.quantiles": ("lead",),
    "intervals.pending": ("slot",),
}


def convert(meter: "Meter", stored: StoredParts) -> None:
    """Fill a new meter's history and ensemble with all of a state that still holds."""
    notes, shapes, ensemble = stored.notes, stored.read_shapes(), meter.ensemble
    arrays = read_arrays(shapes, stored.at_hand[ARRAYS_PART], notes.pages, stored.fetch)
    is_same_clock = notes.timezone == meter.clock.zone.key

    meter.position.hours_cut_off += max(len(_held_hours(notes, shapes)) - meter.timeline.capacity, 0)
    if is_same_clock or not notes.hour:
        _copy_history(meter, notes, shapes, arrays)
    else:
        _move_history(meter, notes, shapes, arrays)
    for name, series in meter.timeline.inputs.items():
        if series.has_normals:
            series.climate[:] = _checked(climate_name(name), arrays, series.climate)

    ensemble.schedule.age, ensemble.schedule.largest_load = notes.schedule.age, notes.schedule.largest_load
    ensemble.schedule.stagger = notes.schedule.stagger
    for status in ensemble.schedule.models.values():
        status.fit_at = 0
    for learner in ensemble.learners:
        is_kept = (is_same_clock or learner.name in KEPT_ON_ANY_CLOCK) and _copy_state(learner, arrays)
        if is_kept and learner.name in ensemble.schedule.models:
            ensemble.schedule.models[learner.name] = notes.schedule.models[learner.name]

    if is_same_clock:
        _copy_calibration(ensemble, shapes, arrays)
        _copy_drivers(ensemble, notes, shapes, arrays)
        _copy_track_record(meter.track_record, notes.hour, arrays)
        for stage in (meter.subhourly, meter.extended):
            if stage and _copy_state(stage, arrays):
                learned = _checked(quantiles_name(stage), arrays, stage.quantiles)
                stage.quantiles[:] = at_other_levels(learned, shapes.quantiles, meter.spec.quantiles)
    else:
        ensemble.drivers.select((), has_effects=False)


# The history


def _series_of(timeline: Timeline) -> dict[str, HourlySeries]:
    inputs = {input_name(name): series.history for name, series in timeline.inputs.items()}
    return {LOAD: timeline.loads_as_read, VERDICT: timeline.verdicts, **inputs}


def _stored_values(name: str, arrays: Arrays, hours: NDArray[np.int64]) -> NDArray[Any]:
    """A stored series at its last `hours`. Its pages are a ring, like its recent hours."""
    recent = arrays[recent_name(name)]
    ring = arrays.get(name, recent)
    values: NDArray[Any] = ring[hours % len(ring)]
    values[-len(recent) :] = recent[hours[-len(recent) :] % len(recent)]
    return values


def _held_hours(notes: MeterNotes, shapes: Shapes) -> NDArray[np.int64]:
    return np.arange(max(notes.first_hour, notes.hour - shapes.history_hours), notes.hour)


def _copy_history(meter: "Meter", notes: MeterNotes, shapes: Shapes, arrays: Arrays) -> None:
    timeline, hours = meter.timeline, _held_hours(notes, shapes)
    for name, series in _series_of(timeline).items():
        series.fill(notes.hour, _stored_values(name, arrays, hours))
    if shapes.history_hours < timeline.capacity:
        timeline.first_hour = notes.hour - len(hours)
    timeline.resume_at(notes.hour)
    meter.history.repeated = notes.repeated_hours


def _move_history(meter: "Meter", notes: MeterNotes, shapes: Shapes, arrays: Arrays) -> None:
    """Record each hour again by the instant of its start, since the two clocks skip and repeat different hours."""
    old, new, timeline = clock_of(notes.timezone), meter.clock, meter.timeline
    hours = _held_hours(notes, shapes)
    values = {name: _stored_values(name, arrays, hours).tolist() for name in _series_of(timeline)}
    recorded = dict(notes.repeated_hours)
    for i, hour in enumerate(hours.tolist()):
        if old.wall_hour(start := old.start_of(hour)) == hour:
            inputs = {name: values[input_name(name)][i] for name in timeline.inputs}
            recorded[start] = RecordedHour(values[LOAD][i], Verdict(values[VERDICT][i]), inputs)

    timeline.resume_at(new.wall_hour(old.start_of(notes.hour)))
    timeline.first_hour = timeline.hour
    timeline.shifts = [(new.wall_hour(old.start_of(hour)), factor) for hour, factor in notes.shifts]
    for old_start, each in recorded.items():
        start = new.hour_start(old_start)
        if meter.history.reaches(start):
            meter.history.record_load(start, each.load, each.verdict)
            meter.history.record_inputs(start, each.inputs)


def _copy_track_record(track_record: TrackRecord, end: int, arrays: Arrays) -> None:
    own, stored = track_record.entries, _checked(TRACK_RECORD, arrays, track_record.entries)
    hours = np.arange(end + HORIZON - min(len(own), len(stored)), end + HORIZON)
    own[hours % len(own)] = stored[hours % len(stored)]


# The models


def _copy_state(learner: Stateful, arrays: Arrays) -> bool:
    """Give a learner its stored state, if that has the same fields. Any of them may have been stored apart."""
    prefix = f"{learner.name}."
    fields = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
    if (whole := arrays.get(learner.name)) is not None:
        fields = {field: whole[field] for field in whole.dtype.names or ()}
    own = {field: learner.state[field] for field in learner.layout.names or ()}
    if own.keys() != fields.keys() or not all(_is_alike(own[field], fields[field]) for field in own):
        return False
    for field, array in own.items():
        array[:] = fields[field].reshape(array.shape)
    return True


def _copy_drivers(ensemble: Ensemble, notes: MeterNotes, shapes: Shapes, arrays: Arrays) -> None:
    """The effects have other fields only under other settings, for which the meter relearns."""
    for name, own in of_weather_forecasts(ensemble).items():
        stored = _checked(name, arrays, own)
        # Under another horizon, the errors by lead start from those that the intervals have.
        own[:] = stored if stored.shape == own.shape else ensemble.intervals.typical_errors
    if effects := ensemble.drivers.effects:
        _copy_state(effects, arrays)
        effects.demand.effects.fill(notes.hour, _stored_values(EFFECT, arrays, _held_hours(notes, shapes)))
    ensemble.drivers.resume()


def _is_alike(own: NDArray[Any], stored: NDArray[Any]) -> bool:
    return own.dtype == stored.dtype and own.squeeze().shape == stored.squeeze().shape


# The blend, the intervals and the peak


def _copy_calibration(ensemble: Ensemble, shapes: Shapes, arrays: Arrays) -> None:
    models = [model.name for model in ensemble.blended_models]
    own_labels = _labels(models, ensemble.blend.leads.hours)
    stored_labels = _labels(shapes.models, shapes.leads)
    for name, own in calibration_of(ensemble).items():
        # Release 0.1 had no mean, and a source of the peak is new if its model is.
        if (name == "mean" or name.startswith("peak-of-")) and name not in arrays:
            continue
        stored = _checked(name, arrays, own)
        if own is ensemble.intervals.quantiles:
            stored = at_other_levels(stored, shapes.quantiles, ensemble.timeline.spec.quantiles)
        own_places, stored_places = [], []
        for axis in AXES.get(name, ()):
            place_of = {label: place for place, label in enumerate(stored_labels[axis])}
            own_places.append([place for place, label in enumerate(own_labels[axis]) if label in place_of])
            stored_places.append([place_of[label] for label in own_labels[axis] if label in place_of])
        # As plain bytes, or else NumPy would fill the padding of records with whatever lay in memory.
        raw = np.dtype((np.void, own.itemsize))
        own.view(raw)[np.ix_(*own_places)] = stored.view(raw)[np.ix_(*stored_places)]


def _labels(models: Sequence[str], leads: Sequence[int]) -> dict[str, Sequence[object]]:
    if sum(map(abs, leads)) > MOST_SLOTS:
        raise ValueError(f"its leads are {leads}")
    slots = [(lead, place) for lead in leads for place in range(lead)]
    return {"model": models, "lead": leads, "slot": slots}


def _checked(name: str, arrays: Arrays, own: NDArray[Any]) -> NDArray[Any]:
    if arrays[name].dtype != own.dtype:
        raise ValueError(f"its array {name!r} holds {arrays[name].dtype}, and this release needs {own.dtype}")
    return arrays[name]
