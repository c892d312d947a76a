"""One meter's state, and how a closed hour advances its models."""

import math
import zlib
from collections.abc import Mapping

import msgspec

from models.arrays import Floats
from models.effects import Place
from models.ensemble.ensemble import Ensemble, Finding
from models.ensemble.shifts import Shift
from models.extended import ExtendedModel
from models.inputs import INPUTS
from models.options import configured
from models.periods import HORIZON, HOURS_PER_DAY, HOURS_PER_WEEK
from models.registry import MODELS, PROFILES
from models.spec import FORECAST, ForecastSpec
from models.subhourly import SubhourlyModel
from models.timeline import SOUND, Timeline, Verdict
from stream_app.config.meter import MeterSettings
from stream_app.meter.accuracy import Accuracy
from stream_app.meter.adjustments import Change, Declared, baseline_of, changes_between, on_the_timeline
from stream_app.meter.calendar import calendar_of
from stream_app.meter.clock import SECONDS_PER_HOUR, clock_of
from stream_app.meter.conflicts import Conflicts
from stream_app.meter.forecast import Forecast
from stream_app.meter.history import TRUE_LOADS, MeterHistory
from stream_app.meter.hourly import Sampling
from stream_app.meter.input_watch import can_be_true
from stream_app.meter.position import IntervalPosition, Position, Relearning
from stream_app.meter.products import ExtendedForecast, IntervalForecast
from stream_app.meter.samples import Inputs, Samples
from stream_app.meter.screening import Screen
from stream_app.meter.shutdowns import Shutdowns
from stream_app.meter.storage import DAMAGE, Dump, Fetch, Storage, damaged, read_stored
from stream_app.meter.storage.products import LatestProducts
from stream_app.meter.storage.settings import have_same_models, settings_of
from stream_app.meter.track_record import PAST_HOURS, TrackRecord
from stream_app.meter.weather import NO_WEATHER, Weather, known_inputs
from stream_app.meter.weather_watch import WeatherWatch

# By profile: a meter relearns once this many hours' worth of its history has changed. A `light` meter's models have
# learned from more than its history holds, so it has more to lose.
CHANGE_THAT_MATTERS = {"full": 20, "light": 72}
CHANGE_HALF_LIFE_HOURS = HOURS_PER_WEEK

# Loads by their minutes and their start. NaN stands for one that is not believed.
LoadsByStep = dict[tuple[int, int], float]


class Meter:
    """All that is known of one meter: its open samples, its history, and what screening and the models have learned.

    `step` drives it with readings, and `outlook` gives its forecast. `parts` turns it into bytes, and `restore` opens
    those again.

    >>> meter = Meter("feeder-7", MeterSettings(model="naive"))
    >>> findings = meter.close_hour(start=1_767_225_600, load=41.0, temperature=3.5)
    >>> reopened = Meter.restore(meter.id, meter.settings, meter.parts())
    >>> reopened.history[1_767_225_600]
    RecordedHour(load=41.0, verdict=<Verdict.SOUND: 0>, inputs={'temperature': 3.5})
    """

    def __init__(self, id: str, settings: MeterSettings) -> None:
        profile = PROFILES[settings.profile]
        names = profile.models if settings.model == "blend" else (settings.model,)
        models = [configured(MODELS[name], settings.models.get(name, {})) for name in names]
        inputs = (*INPUTS, *settings.own_inputs)
        self.spec = ForecastSpec(HORIZON, settings.resolution_minutes, settings.quantile_levels, inputs)
        self.timeline = Timeline(0, profile.history_hours, spec=self.spec)
        self.ensemble = Ensemble(self.timeline, models)
        self.history = MeterHistory(self.ensemble, clock_of(settings.timezone))
        self.subhourly = SubhourlyModel(self.spec) if self.spec.intervals_per_hour > 1 else None
        self.extended = ExtendedModel(self.spec) if settings.days > 1 else None
        self.position = Position(intervals=IntervalPosition(settings.resolution_minutes) if self.subhourly else None)
        self.samples = Samples()
        self.conflicts = Conflicts()
        self.screen = Screen()
        self.shutdowns = Shutdowns()
        self.weather_watch = WeatherWatch()
        self.accuracy = Accuracy()
        self.relearning = Relearning()
        self.adjustments: tuple[Declared, ...] = ()
        # If the caller sets this, it gathers the loads that are read or corrected, to score the forecasts against.
        self.new_loads: LoadsByStep | None = None
        # True while `relearn` is under way. A meter is never stored then.
        self.is_relearning = False
        # False on a copy that has to forecast at once.
        self.may_relearn = True
        self.track_record = TrackRecord(PAST_HOURS[settings.profile])
        # The last forecasts that were published.
        self.latest: Forecast | None = None
        self.latest_products = LatestProducts()
        self._storage = Storage(self)
        self._p05, self._p95 = self.spec.columns.index("p05"), self.spec.columns.index("p95")
        self.reads_weather = any(model.name != "naive" for model in models)
        self._set_id(id)
        self._set_settings(settings)

    def _set_id(self, id: str) -> None:
        self.id = id
        self.ensemble.stagger_of_id = zlib.crc32(id.encode())

    def _set_settings(self, settings: MeterSettings) -> None:
        self.settings = settings
        self.clock = self.history.clock = clock_of(settings.timezone)
        self.calendar = calendar_of(settings.holidays, settings.special_days)
        self.sampling, self._gate_hour = Sampling.of(settings), settings.gate_hour
        self.timeline.holidays, self.timeline.summer_time = self.calendar.codes, self.clock.summer_time
        self.ensemble.drivers.place = Place(*where, self.clock.start_of) if (where := settings.coordinates) else None

    def is_declared(self, start: int) -> bool:
        """Whether the hour at `start` is on one of the user's special days."""
        return self.clock.wall_hour(start) // HOURS_PER_DAY in self.calendar.declared

    def with_shutdowns(self, rows: Floats) -> Floats:
        """The rows of the coming hours, with a shutdown's loads on the special days that have one."""
        if not self.shutdowns.profiles:
            return rows
        return self.shutdowns.applied_to(rows, self.calendar, self.timeline.hour, self.spec)

    # Adjustments

    def set_adjustments(self, adjustments: tuple[Declared, ...]) -> None:
        """This changes neither what has been learned nor what has been issued. `commands.adjust` does."""
        self.adjustments, timeline = adjustments, self.timeline
        timeline.adjusted = on_the_timeline(adjustments, self.clock) if adjustments else ()
        timeline.resume_at(timeline.hour)
        self.ensemble.drivers.resume()

    def baseline_of(self, load: float, start: int, end: int | None = None) -> float:
        """The load of an hour, or of another period, with the adjustments taken out. NaN if one has set it."""
        if not self.adjustments:
            return load
        return baseline_of(load, self.adjustments, start, end or self.clock.hour_end(start))

    def changes_from(self, start: int, hours: int) -> tuple[Change, ...]:
        """The adjustments that a forecast of so many hours has to carry."""
        return changes_between(self.adjustments, start, start + hours * SECONDS_PER_HOUR) if self.adjustments else ()

    # Learning

    def start_at(self, start: int) -> None:
        """Begin at an hour that has no sound load. Otherwise `close_hour` begins at the first that has."""
        self.ensemble.start_at(self.clock.wall_hour(start))
        self.position.closed_until = start

    def close_hour(
        self,
        start: int,
        load: float,
        temperature: float,
        weather: Weather = NO_WEATHER,
        verdict: Verdict = SOUND,
        inputs: Inputs = None,
    ) -> list[Finding]:
        """Add the hour at `start` to the history, with NaN for what is missing, and advance the models to its end.

        The meter's own `temperature` and other `inputs` go before its station's.
        """
        clock, timeline, position = self.clock, self.timeline, self.position
        hour, end = clock.wall_hour(start), clock.hour_end(start)
        is_first = position.closed_until is None
        if is_first:
            if math.isnan(load) or verdict is not SOUND:
                return []
            self.ensemble.start_at(hour)

        if timeline.hour == hour and clock.is_ordinary(start):
            findings = self._advance(load, verdict, temperature, inputs, weather, end)
        else:
            findings = self.pass_gap(start, weather)
            # The models follow the wall clock. Over the first of autumn's repeated hours it comes back to where it was,
            # and they stand still, unless there is no forecast yet.
            is_learned = timeline.hour == hour and (clock.wall_hour(end) > hour or is_first)
            if is_learned:
                findings += self._advance(load, verdict, temperature, inputs, weather, end)
            if not is_learned or clock.is_first_pass(start):
                self._record_only(start, load, verdict, {**(inputs or {}), "temperature": temperature}, weather)
            # In spring it jumps over an hour.
            findings += self._advance_unread(clock.wall_hour(end), weather, end)
        position.closed_until, position.load = end, float(load) if verdict in TRUE_LOADS else math.nan
        if self.new_loads is not None and not math.isnan(load):
            self.note_load(start, position.load)
        return findings

    def correct_hour(self, start: int, load: float, verdict: Verdict) -> None:
        """Change the load or the verdict of an hour that the history reaches."""
        self.history.record_load(start, load, verdict)
        self.note_load(start, load if verdict in TRUE_LOADS else math.nan)

    def note_load(self, start: int, load: float, minutes: int = 60) -> None:
        """Add to `new_loads`. A meter that has published nothing has nothing to score."""
        if self.new_loads is not None and self.latest and start >= self.position.first_issued_at:
            self.new_loads[minutes, start] = float(load)

    def pass_gap(self, until: int, weather: Weather) -> list[Finding]:
        """Take the models through any unread hours before the one at `until`."""
        hour = self.clock.wall_hour(until)
        if self.timeline.hour >= hour or self.position.closed_until is None:
            return []
        if self.ensemble.skip_long_gap(hour):
            self.track_record.clear()
        return self._advance_unread(hour, weather, until)

    def _advance_unread(self, until_hour: int, weather: Weather, latest_issue: int) -> list[Finding]:
        findings: list[Finding] = []
        while self.timeline.hour < until_hour:
            issued_at = min(self.clock.start_of(self.timeline.hour + 1), latest_issue)
            findings += self._advance(math.nan, SOUND, math.nan, None, weather, issued_at)
        return findings

    def _advance(
        self, load: float, verdict: Verdict, temperature: float, others: Inputs, weather: Weather, issued_at: int
    ) -> list[Finding]:
        """Take the models through one hour of the wall clock."""
        ensemble, position, accuracy, hour = self.ensemble, self.position, self.accuracy, self.timeline.hour
        baseline = self.baseline_of(load, self.clock.start_of(hour)) if self.adjustments else load
        if verdict is SOUND and not math.isnan(baseline) and not ensemble.is_warming:
            day_ahead = self.track_record[hour][1] if hour >= accuracy.day_ahead_from else math.nan
            accuracy.score(float(baseline), position.expected, day_ahead, self.screen.level)
        elif verdict is Verdict.SPIKE and accuracy.next_hour.hours:
            accuracy.score_spike(float(baseline), position.expected, self.screen.level)

        watch, timeline = self.weather_watch, self.timeline
        inputs = {} if weather is NO_WEATHER else known_inputs(weather, self.spec.inputs, self.clock, hour, issued_at)
        inputs = watch.checked(timeline, inputs, temperature, others, self.settings.sentinels, self.is_relearning)
        if not math.isnan(load):
            watch.note_gaps(hour, inputs)
        if stands_in := getattr(weather, "stands_in", None):
            start = self.clock.start_of(hour)
            inputs = {
                name: known._replace(is_stand_in=stands_in(name, start, issued_at)) for name, known in inputs.items()
            }
        findings = ensemble.advance(load, verdict=verdict, inputs=inputs)
        if self.extended:
            self.extended.advance(ensemble)
        for finding in findings:
            if isinstance(finding, Shift):
                accuracy.follow_shift(finding.factor / finding.before, hour + HORIZON)

        self.track_record.add(hour + 1, self.with_shutdowns(ensemble.rows), self._gate_hour)
        next_hour = ensemble.rows[0].tolist()
        position.expected, accuracy.naive = next_hour[FORECAST], ensemble.forecasts.item(-1, 0)
        position.spread = (next_hour[self._p95] - next_hour[self._p05]) / 2
        return findings

    def _record_only(
        self, start: int, load: float, verdict: Verdict, own: Mapping[str, float], weather: Weather
    ) -> None:
        """Put an hour into the history without advancing the models."""
        self.history.record_load(start, load, verdict)
        for name in self.spec.inputs:
            values = weather.values(name, start, self.clock.hour_end(start))
            if values is not None and can_be_true(name, values.item(0), self.settings.sentinels):
                self.history.record_inputs(start, {name: values.item(0)})
        self.history.record_inputs(start, own)

    def note_change(self, hours: float) -> None:
        """Count a change to the history, in hours' worth, and mark the meter for relearning once that matters."""
        state, hour = self.relearning, self.timeline.hour
        if not hours:
            return
        state.change = hours + state.change * 0.5 ** (max(hour - state.changed_at, 0) / CHANGE_HALF_LIFE_HOURS)
        state.changed_at = hour
        if not state.reason and state.change >= CHANGE_THAT_MATTERS[self.settings.profile]:
            state.reason = "changed-history"
            self.latest = self.latest and msgspec.structs.replace(self.latest, is_superseded=True)

    def take_learning_of(self, other: "Meter") -> None:
        """Have the history and all that was learned from it replaced by another meter's. What was forecast stays."""
        self.timeline, self.ensemble, self.history = other.timeline, other.ensemble, other.history
        self.screen, self.shutdowns, self.accuracy = other.screen, other.shutdowns, other.accuracy
        self.extended = other.extended
        self._storage = Storage(self, self._storage.fetch)
        own, others = self.position, other.position
        own.load, own.expected, own.spread = others.load, others.expected, others.spread

    # Storing

    def further_products(self) -> list[IntervalForecast | ExtendedForecast]:
        """The last next-interval and extended forecasts that were published, as far as it has such."""
        self.latest_products.fetch_all(self._storage.fetch)
        return self.latest_products.decoded()

    def parts(self) -> dict[str, bytes]:
        """The whole state as named byte strings. Whatever has not been fetched is fetched first."""
        self._storage.fetch_all()
        self.latest_products.fetch_all(self._storage.fetch)
        return {name: bytes(part) for name, part in self.dump().parts.items()}

    def dump(self) -> Dump:
        """The state as far as it is in memory. Some parts are views, which hold only until the meter next changes."""
        return self._storage.dump(self)

    def copy(self) -> "Meter":
        """A meter that goes on by itself. It fetches what it lacks from the same place as this one."""
        parts = {name: bytes(part) for name, part in self.dump().parts.items()}
        return Meter.restore(self.id, self.settings, parts, fetch=self._storage.fetch)

    @classmethod
    def restore(
        cls,
        id: str,
        settings: MeterSettings,
        parts: Mapping[str, bytes],
        spare: "Meter | None" = None,
        fetch: Fetch | None = None,
    ) -> "Meter":
        """Open what `parts` gave, also under other settings: the history is kept, and new models learn from it.

        With `fetch`, only `HOURLY_PARTS` need be given, and the others are asked for when they are read. Making a meter
        takes longer than stepping it, so a `spare` that is no longer needed is overwritten if it can be.
        Raises `StateError` if the parts make no sense.
        """
        stored = read_stored(id, parts, fetch)
        if spare and have_same_models(spare.settings, settings) and spare._storage.fits(stored, settings.timezone):
            meter, fits = spare, True
            meter._set_id(id)
            if meter.settings is not settings:
                meter._set_settings(settings)
        else:
            meter = cls(id, settings)
            fits = meter._storage.fits(stored, settings.timezone)
        meter.new_loads = None
        meter._storage.restore(meter, stored, fits=fits)
        return meter

    @classmethod
    def restore_as_stored(cls, id: str, parts: Mapping[str, bytes]) -> "Meter":
        """Open a state on the clock and with the models that it names, to look at and not to step."""
        stored = read_stored(id, parts)
        try:
            return cls.restore(id, settings_of(stored), stored.at_hand)
        except DAMAGE as error:
            raise damaged(id, error) from None
