"""Which arrays a meter stores, and under what names."""

from collections.abc import Iterable
from typing import Any

from numpy.typing import NDArray

from models.base import Stateful
from models.ensemble.ensemble import Ensemble
from models.extended import ExtendedModel
from models.inputs import INPUTS
from models.pages import Pages
from models.series import HourlySeries
from models.subhourly import SubhourlyModel
from stream_app.meter.track_record import TrackRecord

NamedArrays = dict[str, NDArray[Any] | Pages]
# The models that build on the ensemble's forecast, for a meter whose settings ask for them.
Stage = SubhourlyModel | ExtendedModel

LOAD, VERDICT, EFFECT, TRACK_RECORD = "load", "verdict", "effect", "track-record"


def arrays_of(ensemble: Ensemble, track_record: TrackRecord, stages: Iterable[Stage]) -> NamedArrays:
    """Every array of a meter, with the inputs and the drivers that it has now."""
    timeline = ensemble.timeline
    groups = [_of_series(LOAD, timeline.loads_as_read), _of_series(VERDICT, timeline.verdicts)]
    for name, series in timeline.inputs.items():
        groups.append(_of_series(input_name(name), series.history))
        if series.has_normals:
            groups.append({climate_name(name): series.climate})
    groups.append({TRACK_RECORD: track_record.entries, **calibration_of(ensemble)})
    groups += map(_of_learner, ensemble.learners)
    groups.append({**of_weather_forecasts(ensemble)})
    if effects := ensemble.drivers.effects:
        groups += _of_learner(effects), _of_series(EFFECT, effects.demand.effects)
    for stage in stages:
        groups += _of_learner(stage), {quantiles_name(stage): stage.quantiles}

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


def of_weather_forecasts(ensemble: Ensemble) -> dict[str, NDArray[Any]]:
    """What was learned of the weather's errors, if the meter has any."""
    drivers = ensemble.drivers
    arrays = {f"{input_name(name)}.forecasts": feed.state for name, feed in drivers.feeds.items()}
    if risk := drivers.weather_risk:
        arrays |= {"weather-risk": risk.state, "weather-risk.errors": risk.typical_errors}
    return arrays


def input_name(input: str) -> str:
    """The name of an input's series. A user's own name must not be taken for that of another array."""
    return input if input in INPUTS else f"input.{input}"


def quantiles_name(stage: Stage) -> str:
    return f"quantiles-of-{stage.name}"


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
