"""A meter's closed hours, each named by the instant of its start."""

import math
from collections.abc import Mapping

import msgspec
import numpy as np

from models.ensemble.ensemble import Ensemble
from models.timeline import SOUND, Verdict
from stream_app.meter.clock import Clock

# The verdicts that go with the readings. All others can be worked out from the history again.
FLAGGED = (Verdict.BAD_QUALITY, Verdict.SENTINEL, Verdict.INCOMPLETE)
# The verdicts on a load that is believed.
TRUE_LOADS = (SOUND, Verdict.SHUTDOWN, Verdict.SET)


class RecordedHour(msgspec.Struct):
    """An hour's load as it was read, NaN if it was not, with screening's verdict and the inputs that it had."""

    load: float = math.nan
    verdict: Verdict = SOUND
    inputs: dict[str, float] = {}

    @property
    def sound_load(self) -> float:
        """The load if the models may learn from it, and otherwise NaN."""
        return self.load if self.verdict is SOUND else math.nan

    @property
    def true_load(self) -> float:
        """The load if it is believed, which is what forecasts are scored against, and otherwise NaN."""
        return self.load if self.verdict in TRUE_LOADS else math.nan

    @property
    def is_empty(self) -> bool:
        """Whether no reading has come for it."""
        return math.isnan(self.load) and self.verdict is SOUND


class MeterHistory:
    """Every closed hour within the profile's reach, as it was read.

    Nearly all of them are on the models' timeline. That has one place for the two hours that autumn repeats, and gives
    it to the second, so the first is kept here, in `repeated`.
    """

    def __init__(self, ensemble: Ensemble, clock: Clock) -> None:
        self._ensemble, self._timeline, self.clock = ensemble, ensemble.timeline, clock
        self.repeated: dict[int, RecordedHour] = {}

    def reaches(self, start: int) -> bool:
        """Whether the history has a place for an hour: it is neither too old nor still to come."""
        timeline, hour = self._timeline, self.clock.wall_hour(start)
        return timeline.hour - timeline.capacity <= hour and (hour < timeline.hour or self.clock.is_first_pass(start))

    def __getitem__(self, start: int) -> RecordedHour:
        if self.clock.is_first_pass(start):
            return self.repeated.get(start) or RecordedHour()
        timeline, hour = self._timeline, self.clock.wall_hour(start)
        inputs = {name: series.history[hour] for name, series in timeline.inputs.items()}
        known = {name: value for name, value in inputs.items() if not math.isnan(value)}
        return RecordedHour(timeline.loads_as_read[hour], Verdict(timeline.verdicts[hour]), known)

    def hours(self, end: int) -> list[tuple[int, RecordedHour]]:
        """Every hour with its start, from the first that is held up to the last closed one, which ends at `end`."""
        timeline, clock = self._timeline, self.clock
        first, stop = timeline.hour - timeline.length, timeline.hour
        loads, verdicts = (each.between(first, stop).tolist() for each in (timeline.loads_as_read, timeline.verdicts))
        inputs = {name: series.history.between(first, stop).tolist() for name, series in timeline.inputs.items()}
        hours: list[tuple[int, RecordedHour]] = []
        while (i := clock.wall_hour(start := clock.hour_start(end - 1)) - first) >= 0:
            if clock.is_first_pass(start):
                hours.append((start, self[start]))
            else:
                known = {name: values[i] for name, values in inputs.items() if not math.isnan(values[i])}
                hours.append((start, RecordedHour(loads[i], Verdict(verdicts[i]) if verdicts[i] else SOUND, known)))
            end = start
        return hours[::-1]

    def gaps(self, name: str, first_hour: int, stop_hour: int) -> list[int]:
        """The start of each hour with a load and without this input, between two hours of the wall clock."""
        timeline, clock = self._timeline, self.clock
        is_gap = np.isnan(timeline.input(name).history.between(first_hour, stop_hour))
        if is_gap.any():
            is_gap &= np.isfinite(timeline.loads_as_read.between(first_hour, stop_hour))
        starts = [clock.start_of(first_hour + k) for k in np.flatnonzero(is_gap).tolist()]
        for start, hour in self.repeated.items():
            is_within = first_hour <= clock.wall_hour(start) < stop_hour and self.reaches(start)
            if is_within and name not in hour.inputs and not math.isnan(hour.load):
                starts.append(start)
        return sorted(starts)

    def record_load(self, start: int, load: float, verdict: Verdict = SOUND) -> None:
        """Set the load of a closed hour that the history `reaches`."""
        if self.clock.is_first_pass(start):
            hour = self._first_pass(start)
            hour.load, hour.verdict = float(load), verdict
        else:
            self._ensemble.correct(self.clock.wall_hour(start), load, verdict)

    def record_inputs(self, start: int, values: Mapping[str, float]) -> None:
        """As `record_load`, for inputs. A value of NaN leaves that input as it is."""
        for name, value in values.items():
            if math.isnan(value):
                continue
            if self.clock.is_first_pass(start):
                self._first_pass(start).inputs[name] = float(value)
            else:
                self._timeline.correct_input(name, self.clock.wall_hour(start), value)

    def _first_pass(self, start: int) -> RecordedHour:
        self.repeated = {each: hour for each, hour in self.repeated.items() if self.reaches(each)}
        return self.repeated.setdefault(start, RecordedHour())
