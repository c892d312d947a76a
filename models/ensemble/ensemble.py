"""One meter's models, advanced together hour by hour: refits, failures, the blend and its intervals."""

import math
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from models.base import Model, Stateful
from models.ensemble.blend import Blend
from models.ensemble.drivers import Drivers
from models.ensemble.intervals import Intervals
from models.ensemble.mean import Mean
from models.ensemble.peak import Peak
from models.ensemble.shifts import Shift, ShiftWatch
from models.holiday_peaks import HolidayPeaks
from models.input_series import Known
from models.jit.kernel import borrowing, kernel
from models.leads import NEXT_HOUR
from models.naive import SeasonalNaive
from models.pages import FetchError, Pages
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK, NO_INPUTS, SOUND, Timeline, Verdict

# A young meter's window grows fast, so it is refitted at these ages as well as on each model's schedule.
EARLY_FITS = frozenset(days * HOURS_PER_DAY for days in (2, 3, 5, 7, 10, 14, 21, 28, 42))
WARMING_HOURS = 2 * HOURS_PER_WEEK
# Of a longer gap, whole weeks are skipped, and the meter warms up again.
LONGEST_GAP_HOURS = 5 * HOURS_PER_WEEK
# A forecast beyond this many times the largest load ever read is a failure.
ABSURD = 20.0
NEVER = 2**62


class Failure(NamedTuple):
    """A model has raised an error or given no sane forecast, and sits out until it is refitted."""

    model: str
    cause: str


# What an hour can bring that an operator should be told of.
Finding = Failure | Shift


class ModelStatus(msgspec.Struct, omit_defaults=True, gc=False):
    """When a model is next fitted, whether it gave a forecast last hour, and when it last failed."""

    fit_at: int
    ready: bool = False
    failed_at: int = -NEVER


class Schedule(msgspec.Struct):
    """What the ensemble itself remembers, in order to refit its models and to judge them."""

    # Hours with a load since the meter started or came back from a long gap.
    age: int
    largest_load: float
    models: dict[str, ModelStatus]
    # Shifts the schedule, to spread a fleet's refits. It is a checksum of the meter's first day, so that the same
    # history gives the same forecasts under any id. None in a state of release 0.1, which goes by `stagger_of_id`.
    stagger: int | None = None


class Ensemble:
    """Blends `models`, and falls back on the seasonal naive forecast where none of them has one.

    After `advance`, `rows` holds the columns of the timeline's spec for each hour from `timeline.hour` on, and
    `forecasts` a row for each of `self.models`.

    >>> ensemble = Ensemble(Timeline(hour=480_000), [SeasonalNaive()])
    >>> for hour in range(2 * HOURS_PER_WEEK):
    ...     findings = ensemble.advance(100.0 + hour % 24)
    >>> ensemble.rows[:3, 0].tolist(), ensemble.tomorrows_peak
    ([100.0, 101.0, 102.0], 123.0)
    """

    def __init__(self, timeline: Timeline, models: Sequence[Model]) -> None:
        spec = timeline.spec
        self.timeline, self.stagger_of_id = timeline, 0
        # The naive model is always there, and last. It is in the blend only if it was asked for.
        self.models = [*(model for model in models if model.name != SeasonalNaive.name), SeasonalNaive()]
        self.blended_models = self.models[: len(models)]
        self.blend = Blend(len(models), spec)
        self.intervals = Intervals(spec)
        self.drivers = Drivers(timeline, self.intervals)
        self.mean = Mean()
        self.holiday_peaks = HolidayPeaks() if timeline.capacity >= HolidayPeaks.least_capacity else None
        peak_sources: dict[str, Callable[[Timeline], float]] = {
            model.name: partial(self._peak_of, model) for model in models if type(model).peak is not Model.peak
        }
        if self.holiday_peaks:
            peak_sources[self.holiday_peaks.name] = self.holiday_peaks.peak
        self.peak = Peak(peak_sources, spec)
        self.shift_watch = ShiftWatch()
        self.schedule = Schedule(0, 0.0, {model.name: ModelStatus(NEVER) for model in self.models}, stagger=0)
        self._schedule_fits()

        self.reaches = np.array([min(model.reach_hours or NEVER, spec.horizon_hours) for model in self.models])
        self.forecasts: Floats = np.full((len(self.models), spec.horizon_hours), np.nan)
        self.rows: Floats = np.full((spec.horizon_hours, len(spec.columns)), np.nan)
        self.tomorrows_peak = math.nan
        self._blended: Floats = np.empty(spec.horizon_hours)
        self._within_reach = [row[:reach] for row, reach in zip(self.forecasts, self.reaches, strict=True)]

    @property
    def is_warming(self) -> bool:
        return self.schedule.age < WARMING_HOURS

    @property
    def is_falling_back(self) -> bool:
        """Whether models other than the naive one were asked for, and none of them has a forecast."""
        for model in self.models[:-1]:
            if self.schedule.models[model.name].ready:
                return False
        return len(self.models) > 1

    @property
    def learners(self) -> list[Stateful]:
        """The models, and the holiday model if there is one."""
        return [*self.models, self.holiday_peaks] if self.holiday_peaks else [*self.models]

    @property
    def next_hour_error(self) -> float:
        """The recent mean absolute one, or NaN until a forecast has been scored."""
        errors = (self.drivers.weather_risk or self.intervals).typical_errors
        return errors.item(NEXT_HOUR) if self.intervals.scored.item(NEXT_HOUR) else math.nan

    def inputs_in_use(self) -> set[str]:
        """The inputs besides temperature that have proved to matter to this meter."""
        return self.drivers.effects.inputs_in_use & self.timeline.inputs.keys() if self.drivers.effects else set()

    def start_at(self, hour: int) -> None:
        """Set the hour of the first reading."""
        self.timeline.first_hour = hour
        self.timeline.resume_at(hour)
        self._schedule_fits()

    def advance(
        self,
        load: float,
        temperature: float = math.nan,
        forecast: Floats | None = None,
        *,
        verdict: Verdict = SOUND,
        inputs: Mapping[str, Known] = NO_INPUTS,
    ) -> list[Finding]:
        """Take in one hour, given as to `Timeline.append`, and forecast."""
        timeline, drivers = self.timeline, self.drivers
        if forecast is not None or not math.isnan(temperature):
            inputs = {**inputs, "temperature": Known(temperature, forecast)}
        timeline.append(load, verdict=verdict, inputs=drivers.corrected(inputs))
        load = timeline.latest
        if is_read := not math.isnan(load):
            self.schedule.age += 1
            self._note_size(load)
            if self.schedule.age == HOURS_PER_DAY and self.schedule.stagger == 0:
                self.schedule.stagger = zlib.crc32(np.nan_to_num(timeline.loads(HOURS_PER_DAY)).tobytes())
                self._schedule_fits()

        risk = drivers.advance(self.schedule.largest_load)
        findings = self._run_models(is_read)
        self.blend.advance(timeline.hour, load, self.forecasts, self._blended)
        if effects := drivers.effects:
            effects.correct_first_hours(timeline, drivers.coming_effects, self._blended)
        self.intervals.advance(timeline.hour, load, self._blended, self.rows, risk)
        self.mean.advance(timeline, self.rows, self.schedule.largest_load)
        if self.holiday_peaks:
            self.holiday_peaks.update(timeline)
        self.tomorrows_peak = self.peak.advance(timeline, self.rows)

        errors = (drivers.weather_risk or self.intervals).typical_errors
        if not self.is_warming and (shift := self.shift_watch.advance(timeline, self.rows, errors)):
            self._follow(shift)
            findings.append(shift)
        return findings

    def forecast_again(self) -> Floats:
        """The blend's forecast under the inputs that the timeline now expects. This is for a copy, not to be stored."""
        demand, effects = self.drivers.demand, self.drivers.effects
        self.forecasts[:] = np.nan
        for model, out in zip(self.models[:-1], self._within_reach, strict=False):
            if self.schedule.models[model.name].ready:
                model.reconsider(demand)
                model.forecast(demand, out)
        if effects:
            self.forecasts += effects.total(self.timeline, effects.parts(self.timeline))[1:]
        self.models[-1].forecast(self.timeline, self._within_reach[-1])
        return self.blend.mixed(self.forecasts)

    def correct(self, hour: int, load: float, verdict: Verdict = SOUND) -> None:
        """As `Timeline.correct`. The models see the change in their lags and at their next refit."""
        self.timeline.correct(hour, load, verdict)
        if verdict is SOUND:
            self._note_size(load)

    def skip_long_gap(self, until_hour: int) -> bool:
        """Bound the cost of a gap, and say if hours were skipped. Whole weeks keep the seasons' phase."""
        gap = until_hour - self.timeline.hour
        if gap <= LONGEST_GAP_HOURS:
            return False
        skipped = (gap // HOURS_PER_WEEK - 1) * HOURS_PER_WEEK
        self.timeline.skip(skipped)
        self.drivers.skip(skipped)
        for learner in (self.blend, self.intervals, self.mean, self.peak, self.shift_watch):
            learner.forget_pending()
        self.schedule.age = 0
        return True

    def pages_for_next_hour(self) -> Iterator[tuple[Pages, int]]:
        """As `Stateful.pages_for_next_hour`, for all the learners."""
        for learner in self.learners:
            yield from learner.pages_for_next_hour(self.drivers.demand)
        if self.drivers.effects:
            yield from self.drivers.effects.pages_for_next_hour(self.timeline)

    def _peak_of(self, model: Model, timeline: Timeline) -> float:
        """A model's peak is that of the demand. The effects move it as far as they move the top of the curve."""
        if not self.drivers.effects:
            return model.peak(timeline)
        tomorrow = slice(midnight := HOURS_PER_DAY - timeline.hour % HOURS_PER_DAY, midnight + HOURS_PER_DAY)
        curve, effects = self._blended[tomorrow], self.drivers.coming_effects[tomorrow]
        return model.peak(self.drivers.demand) + float(curve.max() - (curve - effects).max())

    def _note_size(self, load: float) -> None:
        if abs(load) > self.schedule.largest_load:
            self.schedule.largest_load = abs(float(load))

    def _run_models(self, is_read: bool) -> list[Finding]:
        """Fill `forecasts`, refitting the models that are due. One that fails has a row of NaN.

        The models forecast the demand, to which the effects are added. The naive one, as the yardstick, gets the load.
        """
        demand, naive, statuses = self.drivers.demand, self.models[-1], self.schedule.models
        fits_early = is_read and self.schedule.age in EARLY_FITS
        errors, were_ready = {}, 0
        for m, model in enumerate(self.models):
            status, out = statuses[model.name], self._within_reach[m]
            timeline = self.timeline if model is naive else demand
            were_ready |= status.ready << m
            try:
                if (is_read and timeline.hour >= status.fit_at) or (fits_early and model.refit_hours):
                    status.fit_at = self._next_fit(model)
                    model.fit(timeline)
                    model.forecast(timeline, out)
                else:
                    model.advance(timeline, out)
            except FetchError:
                raise
            # Whatever went wrong in one model, the others still have a forecast to give.
            except Exception as error:
                errors[model.name] = f"{type(error).__name__}: {error}"
                out[:] = np.nan

        if self.drivers.effects:
            self.forecasts[:-1] += self.drivers.coming_effects
        are_ready = _blank_insane_rows(self.forecasts, self.reaches, self.schedule.largest_load)
        return self._review_models(errors) if errors or are_ready != were_ready else []

    def _review_models(self, errors: Mapping[str, str]) -> list[Finding]:
        """Note which models have a forecast. One that had one and has none now, or that has raised, has failed."""
        failures: list[Finding] = []
        for m, model in enumerate(self.models):
            status, is_ready = self.schedule.models[model.name], not math.isnan(self.forecasts.item(m, 0))
            if not is_ready and (status.ready or model.name in errors):
                failures += self._fail(model, errors.get(model.name, "its forecast was not a sane number"))
            status.ready = is_ready
        return failures

    def _fail(self, model: Model, cause: str) -> list[Failure]:
        """Clear a model, and have it refitted: at once, or in a day if it failed within one. Report it once a week."""
        hour, status = self.timeline.hour, self.schedule.models[model.name]
        is_news = hour - status.failed_at > HOURS_PER_WEEK
        status.fit_at = min(status.fit_at, max(hour + 1, status.failed_at + HOURS_PER_DAY))
        status.failed_at = hour
        model.reset()
        return [Failure(model.name, cause)] if is_news else []

    def _follow(self, shift: Shift) -> None:
        """Bring the past to the new level, and have the models refitted on it at the next reading."""
        self.timeline.shift(shift.hour, shift.factor)
        for learner in (self.blend, self.intervals, self.mean):
            learner.rescale(shift.factor / shift.before)
        self.drivers.follow_shift(shift.factor, shift.before)
        self.peak.forget_pending()
        for status in self.schedule.models.values():
            status.fit_at = self.timeline.hour

    def _schedule_fits(self) -> None:
        for model in self.models:
            self.schedule.models[model.name].fit_at = self._next_fit(model)

    def _next_fit(self, model: Model) -> int:
        if model.refit_hours is None:
            return NEVER
        hour, stagger = self.timeline.hour, self.schedule.stagger
        return hour + 1 + ((self.stagger_of_id if stagger is None else stagger) - hour - 1) % model.refit_hours


@borrowing
@kernel
def _blank_insane_rows(forecasts: Floats, reaches: NDArray[np.int64], largest_load: float) -> int:
    """Set a model's row to NaN unless all within its reach is a sane number. Returns a bit for each row that is."""
    sane_rows = 0
    for m in range(len(forecasts)):
        # The last is the naive forecast, which has nothing to give way to.
        limit = ABSURD * largest_load + 1e-6 if m < len(forecasts) - 1 else np.inf
        sane = 0
        for k in range(reaches[m]):
            sane += abs(forecasts[m, k]) <= limit
        if sane < reaches[m]:
            forecasts[m] = np.nan
        else:
            sane_rows |= 1 << m
    return sane_rows
