"""Which arrays a meter stores, and under what names."""

from collections.abc import Iterable
from typing import Any

from numpy.typing import NDArray

from models.base import Stateful
from models.ensemble.ensemble import Ensemble
from models.pages import Pages
from models.series import HourlySeries
from stream_app.meter.track_record import TrackRecord

NamedArrays = dict[str, NDArray[Any] | Pages]

LOAD, VERDICT, TRACK_RECORD = "load", "verdict", "track-record"


def arrays_of(ensemble: Ensemble, track_record: TrackRecord, inputs: Iterable[str]) -> NamedArrays:
    """Every array of a meter that has these inputs."""
    timeline = ensemble.timeline
    groups = [_of_series(LOAD, timeline.loads_as_read), _of_series(VERDICT, timeline.verdicts)]
    for name in inputs:
        series = timeline.series_for(name)
        groups.append(_of_series(name, series.history))
        if series.has_normals:
            groups.append({climate_name(name): series.climate})
    groups.append({TRACK_RECORD: track_record.entries, **calibration_of(ensemble)})
    groups += map(_of_learner, ensemble.learners)

    arrays: NamedArrays = {}
    for group in groups:
        if taken := arrays.keys() & group.keys():
            raise ValueError(f"a model or an input is named {min(taken)!r}, as another array of the state is")
        arrays |= group
    return arrays


def calibration_of(ensemble: Ensemble) -> dict[str, NDArray[Any]]:
    """What was learned from past forecasts' errors. Unlike a model's state, a refit cannot bring it back."""
    return {
        "blend.scores": ensemble.blend.scores,
        "blend.pending": ensemble.blend.pending,
        "intervals": ensemble.intervals.state,
        "intervals.errors": ensemble.intervals.errors,
        "intervals.quantiles": ensemble.intervals.quantiles,
        "intervals.pending": ensemble.intervals.pending,
        "mean": ensemble.mean.state,
        "shift-watch": ensemble.shift_watch.state,
        "peak": ensemble.peak.state,
        **{f"peak-of-{name}": source.state for name, source in ensemble.peak.sources.items()},
    }


def recent_name(series: str) -> str:
    """The name of a series' ring of recent hours. Its pages go by the name of the series itself."""
    return f"{series}.recent"


def climate_name(input: str) -> str:
    return f"{input}.climate"


def _of_series(name: str, series: HourlySeries) -> NamedArrays:
    return (
        {recent_name(name): series.recent, name: series.pages} if series.pages else {recent_name(name): series.recent}
    )


def _of_learner(learner: Stateful) -> NamedArrays:
    """A state is one array, unless some of its fields are paged. Then each field is one."""
    if not learner.paged_fields:
        return {learner.name: learner.state}
    fields = learner.layout.names or ()
    return {f"{learner.name}.{field}": learner.paged_fields.get(field, learner.state[field]) for field in fields}
