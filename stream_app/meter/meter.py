"""One meter's state, and how an hour of load advances it."""

import math
import zlib
from collections.abc import Mapping
from functools import partial

import msgspec
import numpy as np

from models.ensemble.ensemble import Ensemble, Finding
from models.options import configured
from models.registry import MODELS, PROFILES
from models.timeline import HOURS_PER_DAY, Timeline
from stream_app.config.meter import MeterSettings
from stream_app.errors import StateError
from stream_app.messages.outgoing import Status
from stream_app.meter.calendar import calendar_of
from stream_app.meter.clock import clock_of, date_of
from stream_app.meter.forecast import LATEST_PART, ROW_TYPE, Forecast, read_latest
from stream_app.meter.hourly import Sampling
from stream_app.meter.samples import Samples
from stream_app.meter.screening import HELD_HOURS, Expectation, Screen
from stream_app.meter.storage import Header, Storage
from stream_app.meter.track_record import PAST_HOURS, TrackRecord
from stream_app.meter.weather import NO_WEATHER, Weather, air_of_day, on_wall_clock

# How far back screening looks for the loads that are usual at a time of day.
USUAL_DAYS = 15


class Position(msgspec.Struct, array_like=True):
    """How far a meter has got."""

    # The end of the last hour that is accounted for, read or missing. None until a load has been read.
    closed_until: int | None = None
    # The load of that hour, NaN if it is missing.
    load: float = math.nan
    # The forecast for the hour after it, and half the width of its 90% interval.
    expected: float = math.nan
    spread: float = math.nan
    # Whether the last reading was received within a day of its stamp.
    is_live: bool = False
    # While the meter is silent: the issue time of the last forecast that was published in its stead.
    stale_published_until: int = 0
    # The kinds of alert whose condition has been told and still holds.
    told: list[str] = []


class Notes(msgspec.Struct, array_like=True):
    """All of a meter's state but its arrays and its latest forecast."""

    position: Position
    # The `Sampling.meaning` that the samples were taken to have.
    meaning: tuple[str, int, int]
    samples: Samples
    screen: Screen
    header: Header


_encode = msgspec.msgpack.Encoder().encode
read_notes = msgspec.msgpack.Decoder(Notes).decode


class Meter:
    """Its models, open samples and screening record. `step` drives it, and `parts` and `restore` store it."""

    def __init__(self, id: str, settings: MeterSettings) -> None:
        profile = PROFILES[settings.profile]
        names = profile.models if settings.model == "blend" else (settings.model,)
        models = [configured(MODELS[name], settings.models.get(name, {})) for name in names]
        self.ensemble = Ensemble(Timeline(0, profile.history_hours), models)
        self.position = Position()
        self.samples = Samples()
        self.screen = Screen()
        self.track_record = TrackRecord(PAST_HOURS[settings.profile])
        # The last forecast that was published.
        self.latest: Forecast | None = None
        self._storage = Storage(self.ensemble, self.track_record)
        self._name(id)
        self._configure(settings)

    def _name(self, id: str) -> None:
        self.id = id
        self.ensemble.stagger = zlib.crc32(id.encode())

    def _configure(self, settings: MeterSettings) -> None:
        self.settings = settings
        self.clock = clock_of(settings.timezone)
        self.calendar = calendar_of(settings.holidays, settings.special_days)
        self.sampling = Sampling.of(settings)
        timeline = self.ensemble.timeline
        timeline.holidays, timeline.summer_time = self.calendar.codes, self.clock.summer_time

    def close_hour(self, start: int, load: float, temperature: float, weather: Weather = NO_WEATHER) -> list[Finding]:
        """Account for the hour at `start`, with NaN for what is missing, and for any unread hours before it."""
        clock, ensemble, position = self.clock, self.ensemble, self.position
        hour, end = clock.wall_hour(start), clock.hour_end(start)
        is_first = position.closed_until is None
        if is_first:
            if math.isnan(load):
                return []
            ensemble.start_at(hour)
        if ensemble.timeline.hour == hour and clock.wall_hour(end) == hour + 1:
            findings = self._advance(load, temperature, weather, end)
        else:
            findings = self.pass_gap(start, weather)
            # Of a repeated hour the models take the second. So the clock may advance by no hours, or by two in spring.
            while ensemble.timeline.hour < max(clock.wall_hour(end), hour + is_first):
                if ensemble.timeline.hour == hour:
                    findings += self._advance(load, temperature, weather, end)
                else:
                    findings += self._advance_unread(weather, end)
            if ensemble.timeline.hour > hour and not math.isnan(load):
                ensemble.mend(hour, load, temperature)
        position.closed_until, position.load = end, float(load)
        return findings

    def pass_gap(self, until: int, weather: Weather) -> list[Finding]:
        """Take the models through any unread hours before the one at `until`."""
        hour, findings = self.clock.wall_hour(until), []
        if self.ensemble.timeline.hour < hour and self.position.closed_until is not None:
            if self.ensemble.skip_long_gap(hour):
                self.track_record.clear()
            while self.ensemble.timeline.hour < hour:
                findings += self._advance_unread(weather, until)
        return findings

    def _advance_unread(self, weather: Weather, until: int) -> list[Finding]:
        end = self.clock.start_of(self.ensemble.timeline.hour + 1)
        return self._advance(math.nan, math.nan, weather, min(end, until))

    def _advance(self, load: float, temperature: float, weather: Weather, issued_at: int) -> list[Finding]:
        timeline = self.ensemble.timeline
        if weather is NO_WEATHER:
            findings = self.ensemble.advance(load, temperature)
        else:
            known = on_wall_clock(weather, self.clock, timeline.hour, issued_at)
            tomorrow = (timeline.hour + 1) // HOURS_PER_DAY + 1
            timeline.tomorrows_air = partial(air_of_day, weather, self.clock, tomorrow, issued_at)
            try:
                findings = self.ensemble.advance(load, known.observed(temperature), known.ahead)
            finally:
                timeline.tomorrows_air = None
        self.track_record.add(timeline.hour, self.ensemble.rows)
        self.position.expected, low, _, _, high = self.ensemble.rows[0].tolist()
        self.position.spread = (high - low) / 2
        return findings

    def mend_hour(self, start: int, load: float, temperature: float) -> bool:
        """Correct an hour that is already closed. False if it is older than the history that is kept."""
        hour = self.clock.wall_hour(start)
        is_superseded = self.clock.start_of(hour) != start
        return is_superseded or self.ensemble.mend(hour, load, temperature)

    def expectation(self) -> Expectation:
        """What is expected of the next hour."""
        return Expectation(self.position.expected, self.position.spread, self._usual_range)

    def _usual_range(self) -> tuple[float, float]:
        loads = self.ensemble.timeline.padded_loads(USUAL_DAYS * HOURS_PER_DAY).reshape(USUAL_DAYS, HOURS_PER_DAY)[:, 0]
        return float(np.fmin.reduce(loads)), float(np.fmax.reduce(loads))

    def load_of(self, start: int) -> float:
        """The load that the history holds for a closed hour, or NaN."""
        timeline, hour = self.ensemble.timeline, self.clock.wall_hour(start)
        is_held = timeline.hour - timeline.capacity <= hour < timeline.hour
        return timeline.load.item(hour % timeline.capacity) if is_held else math.nan

    def forecast(self) -> Forecast:
        """The forecast issued at the end of the last closed hour."""
        issued_at = self.position.closed_until
        if issued_at is None:
            raise ValueError(f"meter {self.id!r} has no reading yet")
        tomorrow = date_of(self.clock.wall_hour(issued_at) // HOURS_PER_DAY + 1)
        rows = self.ensemble.rows.astype(ROW_TYPE).tobytes()
        settings = self.settings
        return Forecast(
            issued_at,
            self.status,
            settings.timezone,
            settings.unit,
            self.calendar.names.get(tomorrow),
            self.ensemble.tomorrows_peak,
            rows,
            self.position.load,
            self.ensemble.intervals.next_hour_error,
        )

    @property
    def status(self) -> Status:
        if math.isnan(self.position.load) and not self._has_just_spiked():
            return "stale"
        if self.ensemble.is_warming:
            return "warming"
        return "fallback" if self.ensemble.is_falling_back else "ok"

    def _has_just_spiked(self) -> bool:
        held = self.screen.held
        return (
            bool(held)
            and self.screen.faulty <= HELD_HOURS
            and self.clock.hour_end(held[-1].start) == self.position.closed_until
        )

    def parts(self) -> dict[str, bytes]:
        """The state as named byte strings."""
        return {name: bytes(part) for name, part in self.borrow_parts().items()}

    def borrow_parts(self) -> dict[str, bytes | memoryview]:
        """As `parts`, but some are views, which hold only until the meter next changes."""
        header, parts = self._storage.dump(self.clock)
        parts["notes"] = _encode(Notes(self.position, self.sampling.meaning, self.samples, self.screen, header))
        parts[LATEST_PART] = _encode(self.latest)
        return parts

    @classmethod
    def restore(
        cls, id: str, settings: MeterSettings, parts: Mapping[str, bytes], spare: "Meter | None" = None
    ) -> "Meter":
        """Open what `parts` gave, also under other settings: the history is kept, and new models learn from it.

        Making a meter takes longer than stepping it, so a `spare` that is no longer needed is overwritten if it can be.
        """
        try:
            notes = read_notes(parts["notes"])
            meter = spare if spare and spare._can_become(settings, notes.header) else cls(id, settings)
            meter._name(id)
            if meter.settings is not settings:
                meter._configure(settings)
            meter.position, meter.screen, meter.latest = notes.position, notes.screen, read_latest(parts[LATEST_PART])
            # Samples that were taken to mean something else are of no use.
            meter.samples = notes.samples if notes.meaning == meter.sampling.meaning else Samples()
            meter._storage.restore(meter.clock, notes.header, parts)
        except (KeyError, ValueError, msgspec.DecodeError) as error:
            raise StateError(f"the state of meter {id!r} is damaged: {error!r}") from error
        return meter

    def _can_become(self, settings: MeterSettings, header: Header) -> bool:
        own = self.settings
        has_same_models = (own.profile, own.model, own.models) == (settings.profile, settings.model, settings.models)
        return has_same_models and self._storage.fits(clock_of(settings.timezone), header)
