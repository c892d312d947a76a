"""One meter's state, and how an hour of load advances it."""

import datetime as dt
import math
import zlib
from collections.abc import Mapping
from functools import partial
from typing import Self

import msgspec

from models.forecaster import Finding, Forecaster
from models.registry import MODELS, PROFILES
from models.timeline import DAY, Timeline
from stream_app.config.meter import MeterSettings
from stream_app.errors import StateError
from stream_app.messages.outgoing import Status
from stream_app.meter import storage
from stream_app.meter.calendar import calendar_of
from stream_app.meter.clock import EPOCH_DATE, clock_of
from stream_app.meter.issues import LATEST_PART, Forecast
from stream_app.meter.weather import NO_WEATHER, Weather, air_of_day, on_wall_clock


class Position(msgspec.Struct):
    """How far a meter has got."""

    # The end of the last hour that is accounted for, read or missing. None until a load has been read.
    closed_until: int | None = None
    # The load of that hour, NaN if it is missing.
    load: float = math.nan


class Meter:
    def __init__(self, id: str, settings: MeterSettings) -> None:
        self.id = id
        self.settings = settings
        self.clock = clock_of(settings.timezone)
        self.calendar = calendar_of(settings.holidays, settings.special_days)
        self.position = Position()
        # The last forecast that was published.
        self.latest: Forecast | None = None
        profile = PROFILES[settings.profile]
        names = profile.models if settings.model == "blend" else (settings.model,)
        self.forecaster = Forecaster(
            Timeline(0, profile.history_hours, self.calendar.codes, self.clock.summer_time),
            [MODELS[name](**settings.models.get(name, {})) for name in names],
            stagger=zlib.crc32(id.encode()),
        )

    def close_hour(self, start: int, load: float, temperature: float, weather: Weather = NO_WEATHER) -> list[Finding]:
        """Account for the hour at `start`, with NaN for what is missing, and for any unread hours before it."""
        clock, forecaster, position = self.clock, self.forecaster, self.position
        hour, end = clock.wall_hour(start), clock.hour_end(start)
        is_first = position.closed_until is None
        if is_first:
            if math.isnan(load):
                return []
            forecaster.start_at(hour)
        forecaster.skip_long_gap(hour)
        findings = []
        # Of a repeated hour the models take the second. So the clock may advance by no hours, or by two in spring.
        while forecaster.timeline.hour < max(clock.wall_hour(end), hour + is_first):
            if forecaster.timeline.hour == hour:
                findings += self._advance(load, temperature, weather, end)
            else:
                findings += self._advance_unread(weather, end)
        if forecaster.timeline.hour > hour and not math.isnan(load):
            forecaster.timeline.mend(hour, load, temperature)
        position.closed_until, position.load = end, load
        return findings

    def _advance_unread(self, weather: Weather, until: int) -> list[Finding]:
        end = self.clock.start_of(self.forecaster.timeline.hour + 1)
        return self._advance(math.nan, math.nan, weather, min(end, until))

    def _advance(self, load: float, temperature: float, weather: Weather, issued_at: int) -> list[Finding]:
        timeline = self.forecaster.timeline
        known = on_wall_clock(weather, self.clock, timeline.hour, issued_at)
        if weather is not NO_WEATHER:
            tomorrow = (timeline.hour + 1) // DAY + 1
            timeline.tomorrows_air = partial(air_of_day, weather, self.clock, tomorrow, issued_at)
        findings = self.forecaster.advance(load, known.observed(temperature), known.ahead)
        timeline.tomorrows_air = None
        return findings

    def mend_hour(self, start: int, load: float, temperature: float) -> bool:
        """Correct an hour that is already closed. False if it is older than the history that is kept."""
        hour = self.clock.wall_hour(start)
        is_superseded = self.clock.start_of(hour) != start
        return is_superseded or self.forecaster.timeline.mend(hour, load, temperature)

    def forecast(self) -> Forecast:
        """The forecast issued at the end of the last closed hour."""
        issued_at = self.position.closed_until
        if issued_at is None:
            raise ValueError(f"meter {self.id!r} has no reading yet")
        tomorrow = EPOCH_DATE + dt.timedelta(self.clock.wall_hour(issued_at) // DAY + 1)
        rows = self.forecaster.rows.astype("<f4").tobytes()
        settings = self.settings
        return Forecast(
            issued_at,
            self.status,
            settings.timezone,
            settings.unit,
            self.calendar.names.get(tomorrow),
            self.forecaster.tomorrows_peak,
            rows,
        )

    @property
    def status(self) -> Status:
        if math.isnan(self.position.load):
            return "stale"
        if self.forecaster.is_warming:
            return "warming"
        return "fallback" if self.forecaster.is_falling_back else "ok"

    def parts(self) -> dict[str, bytes | memoryview]:
        """The state as named byte strings. Large ones are views, valid until the meter next changes."""
        return {
            "position": msgspec.msgpack.encode(self.position),
            LATEST_PART: msgspec.msgpack.encode(self.latest),
            **storage.dump(self.forecaster, self.clock),
        }

    @classmethod
    def restore(cls, id: str, settings: MeterSettings, parts: Mapping[str, bytes | memoryview]) -> Self:
        """Open what `parts` gave, also under other settings: the history is kept, and new models learn from it."""
        meter = cls(id, settings)
        try:
            meter.position = msgspec.msgpack.decode(parts["position"], type=Position)
            meter.latest = msgspec.msgpack.decode(parts[LATEST_PART], type=Forecast | None)
            storage.restore(meter.forecaster, meter.clock, parts)
        except (KeyError, ValueError, msgspec.DecodeError) as error:
            raise StateError(f"the state of meter {id!r} is damaged: {error!r}") from error
        return meter
