"""One meter's models, advanced together hour by hour: refits, failures, the blend and its intervals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from models.arrays import Floats, Singles, Stored
from models.base import Model
from models.ensemble.blend import Blend, advance_blend
from models.ensemble.intervals import COLUMNS, Intervals, advance_intervals
from models.ensemble.peak import Peak, Top, advance_peak
from models.ensemble.shifts import Shift, ShiftWatch, watch_level
from models.holiday_peaks import HolidayPeaks
from models.jit.kernel import borrowing, kernel
from models.naive import SeasonalNaive
from models.timeline import HORIZON, HOURS_PER_DAY, HOURS_PER_WEEK, Holidays, Timeline

# A young meter's window grows fast, so it is refitted at these ages as well as on each model's schedule.
EARLY_FITS = frozenset(days * HOURS_PER_DAY for days in (2, 3, 5, 7, 10, 14, 21, 28, 42))
WARMING_HOURS = 2 * HOURS_PER_WEEK
# Of a longer gap, whole weeks are skipped, and the meter warms up again.
LONGEST_GAP_HOURS = 5 * HOURS_PER_WEEK
# A forecast beyond this many times the largest load ever read is a failure.
ABSURD = 20.0
NEVER = 2**62


class Failure(NamedTuple):
    model: str
    cause: str


Finding = Failure | Shift


class Standing(msgspec.Struct, array_like=True, gc=False):
    """When a model is next fitted, whether it gave a forecast last hour, and when it last failed."""

    fit_at: int
    ready: bool = False
    failed_at: int = -NEVER


class Progress(msgspec.Struct, array_like=True):
    """What the forecaster itself remembers."""

    # Hours with a load since the meter started or came back from a long gap.
    age: int
    largest_load: float
    standings: dict[str, Standing]


@kernel
def _sit_out_unsound(forecasts: Floats, largest_load: float) -> int:
    """Blank the rows that are not sane throughout. Returns a bit for each of the others, from the lowest bit on."""
    sound = 0
    for m in range(len(forecasts)):
        # The last is the naive forecast, which has nothing to give way to.
        limit = ABSURD * largest_load + 1e-6 if m < len(forecasts) - 1 else np.inf
        sane = 0
        for k in range(HORIZON):
            sane += abs(forecasts[m, k]) <= limit
        if sane == HORIZON:
            sound |= 1 << m
        else:
            forecasts[m] = np.nan
    return sound


@borrowing
@kernel
def _combine(
    blend: Stored,
    intervals: Stored,
    peak: Stored,
    shift_watch: Stored,
    ring: Singles,
    holidays: Holidays,
    hour: int,
    largest_load: float,
    is_warming: bool,
    forecasts: Floats,
    weights: Floats,
    blended: Floats,
    rows: Floats,
) -> tuple[int, Top, float]:
    """From the models' forecasts to `rows`. It is one kernel since a call from Python costs as much as a step.

    Returns what `_sit_out_unsound`, `advance_peak` and `watch_level` do.
    """
    load, naive = np.float64(ring[(hour - 1) % len(ring)]), len(forecasts) - 1
    sound = _sit_out_unsound(forecasts, largest_load)
    advance_blend(blend, hour, load, forecasts, weights, blended)
    is_falling_back = naive > 0 and sound & ~(1 << naive) == 0
    advance_intervals(intervals, hour, load, forecasts[naive] if is_falling_back else blended, rows)
    top = advance_peak(peak, ring, holidays, hour, rows)
    before = np.nan if is_warming else watch_level(shift_watch, ring, hour - 1, rows, intervals[0].typical[:])
    return sound, top, before


class Ensemble:
    """Blends `models`, and falls back on the seasonal naive forecast when none of them has one.

    After `advance`, `rows` holds `COLUMNS` for the `HORIZON` hours from `timeline.hour` on, and `forecasts` a row for
    each of `self.models`. `stagger` shifts the refit schedule, so that a fleet's refits are spread over time.
    """

    def __init__(self, timeline: Timeline, models: Sequence[Model], stagger: int = 0) -> None:
        self.timeline = timeline
        self.stagger = stagger
        others = [model for model in models if model.name != SeasonalNaive.name]
        self.models = [*others, SeasonalNaive()]
        self.blend = Blend(len(models))
        self.intervals = Intervals()
        self.holiday_peaks = HolidayPeaks() if timeline.capacity >= HolidayPeaks.least_capacity else None
        sources = {model.name: model.peak for model in models if type(model).peak is not Model.peak}
        if self.holiday_peaks:
            sources[self.holiday_peaks.name] = self.holiday_peaks.peak
        self.peak = Peak(sources)
        self.shift_watch = ShiftWatch()
        standings = {model.name: Standing(self._next_fit(model)) for model in self.models}
        self.progress = Progress(0, 0.0, standings)
        self.forecasts: Floats = np.full((len(self.models), HORIZON), np.nan)
        self.rows: Floats = np.full((HORIZON, len(COLUMNS)), np.nan)
        self.tomorrows_peak = math.nan
        self._blended: Floats = np.empty(HORIZON)
        self._outs = list(self.forecasts)

    @property
    def is_warming(self) -> bool:
        return self.progress.age < WARMING_HOURS

    @property
    def is_falling_back(self) -> bool:
        """Whether models other than the naive one were asked for, and none of them has a forecast."""
        for model in self.models[:-1]:
            if self.progress.standings[model.name].ready:
                return False
        return len(self.models) > 1

    def start_at(self, hour: int) -> None:
        """Set the hour of the first reading."""
        self.timeline.first_hour = self.timeline.hour = hour
        for model in self.models:
            self.progress.standings[model.name].fit_at = self._next_fit(model)

    def advance(self, load: float, temperature: float = math.nan, weather: Floats | None = None) -> list[Finding]:
        """Take in one hour, NaN if it is missing, and forecast. `weather` is as in `Timeline.append`."""
        timeline, progress = self.timeline, self.progress
        timeline.append(load, temperature, weather)
        is_read = not math.isnan(load)
        if is_read:
            progress.age += 1
            if abs(load) > progress.largest_load:
                progress.largest_load = abs(float(load))
        were_ready, errors = self._run_models(is_read)
        sound, (peak, top, width), log_ratio_before = _combine(
            self.blend.state,
            self.intervals.state,
            self.peak.state,
            self.shift_watch.state,
            timeline.load,
            timeline.holidays,
            timeline.hour,
            progress.largest_load,
            self.is_warming,
            self.forecasts,
            self.blend.weights,
            self._blended,
            self.rows,
        )
        findings = self._review_models(sound, errors) if errors or sound != were_ready else []
        if self.holiday_peaks:
            self.holiday_peaks.update(timeline)
        self.tomorrows_peak = self.peak.consult(timeline, peak, top, width) if self.peak.sources else peak
        if not math.isnan(log_ratio_before):
            shift = self.shift_watch.shift(log_ratio_before)
            self._follow(shift)
            findings.append(shift)
        return findings

    def mend(self, hour: int, load: float, temperature: float) -> bool:
        """As `Timeline.mend`."""
        is_held = self.timeline.mend(hour, load, temperature)
        if is_held and abs(load) > self.progress.largest_load:
            self.progress.largest_load = abs(float(load))
        return is_held

    def skip_long_gap(self, until_hour: int) -> bool:
        """Bound the cost of a gap, and say if hours were skipped. Whole weeks keep the seasons' phase."""
        gap = until_hour - self.timeline.hour
        if gap > LONGEST_GAP_HOURS:
            self.timeline.skip((gap // HOURS_PER_WEEK - 1) * HOURS_PER_WEEK)
            for learner in (self.blend, self.intervals, self.peak, self.shift_watch):
                learner.forget_pending()
            self.progress.age = 0
        return gap > LONGEST_GAP_HOURS

    def _follow(self, shift: Shift) -> None:
        """Bring the past to the new level, and have the models refitted on it at the next reading."""
        self.timeline.shift(shift.hour, shift.factor)
        self.blend.rescale(shift.factor / shift.before)
        self.intervals.rescale(shift.factor / shift.before)
        self.peak.forget_pending()
        for standing in self.progress.standings.values():
            standing.fit_at = self.timeline.hour

    def _run_models(self, is_read: bool) -> tuple[int, dict[str, str]]:
        """Returns a bit for each model that was ready an hour ago, and the errors raised, by model."""
        timeline, standings, were_ready, errors = self.timeline, self.progress.standings, 0, {}
        fits_early = is_read and self.progress.age in EARLY_FITS
        for m, model in enumerate(self.models):
            standing, out = standings[model.name], self._outs[m]
            were_ready |= standing.ready << m
            try:
                if (is_read and timeline.hour >= standing.fit_at) or (fits_early and model.refit_hours):
                    standing.fit_at = self._next_fit(model)
                    model.fit(timeline)
                    model.forecast(timeline, out)
                else:
                    model.advance(timeline, out)
            # Whatever went wrong in one model, the others still have a forecast to give.
            except Exception as error:
                errors[model.name] = f"{type(error).__name__}: {error}"
                out[:] = np.nan
        return were_ready, errors

    def _review_models(self, sound: int, errors: dict[str, str]) -> list[Finding]:
        """Clear the models that failed, and have them refitted: at once, or in a day if they failed within one."""
        hour = self.timeline.hour
        failures: list[Finding] = []
        for m, model in enumerate(self.models):
            standing, is_sound = self.progress.standings[model.name], bool(sound >> m & 1)
            if not is_sound and (standing.ready or model.name in errors):
                if hour - standing.failed_at > HOURS_PER_WEEK:
                    failures.append(Failure(model.name, errors.get(model.name, "its forecast was not a sane number")))
                standing.fit_at = min(standing.fit_at, max(hour + 1, standing.failed_at + HOURS_PER_DAY))
                standing.failed_at = hour
                model.state.view(np.uint8)[:] = 0
            standing.ready = is_sound
        return failures

    def _next_fit(self, model: Model) -> int:
        if model.refit_hours is None:
            return NEVER
        hour = self.timeline.hour
        return hour + 1 + (self.stagger - hour - 1) % model.refit_hours
