"""Settings that may differ from meter to meter."""

import datetime as dt
import math
import re
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from msgspec import Meta, Struct

from models.inputs import INPUTS, MOST_OWN_INPUTS, input_named
from models.spec import MOST_DAYS, STANDARD_QUANTILES, label_of
from stream_app.config.durations import seconds_of
from stream_app.config.locations import Cell, check_weather_url

MOST_QUANTILES = 99
# Further out, a meter would have to run for years to see a few loads beyond the quantile.
LOWEST_LEVEL, HIGHEST_LEVEL = 0.001, 0.999


class SpecialDay(Struct, frozen=True, forbid_unknown_fields=True):
    """A day, or the days through `until`, that the models treat as a holiday. Days of one name share their effect."""

    name: Annotated[str, Meta(min_length=1, max_length=100)]
    date: dt.date
    until: dt.date | None = None
    yearly: bool = False

    def __post_init__(self) -> None:
        if self.until and not 0 <= (self.until - self.date).days <= 366:
            raise ValueError(f"special day {self.name!r} must end within a year after it starts")

    def dates(self, years: range) -> Iterator[dt.date]:
        for days in range(((self.until or self.date) - self.date).days + 1):
            date = self.date + dt.timedelta(days)
            if not self.yearly:
                yield date
            else:
                repeats = (dt.date(year, date.month, 1) + dt.timedelta(date.day - 1) for year in years)
                yield from (repeat for repeat in repeats if repeat.month == date.month)


class MeterSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Each field is a key of the configuration file. Those with a description are also flags and variables."""

    timezone: Annotated[str, Meta(description="The meter's time zone, such as Asia/Seoul.")] = "UTC"
    holidays: Annotated[str | None, Meta(description="Country or subdivision of its holidays, such as AU-VIC.")] = None
    unit: Annotated[str | None, Meta(description="Unit of power that forecasts are labelled with, such as MW.")] = None
    station: Annotated[
        str | None, Meta(description="Station whose weather it uses.  [default: its own id, or its cell's]")
    ] = None
    profile: Annotated[Literal["full", "light"], Meta(description="Set of models: light suits large fleets.")] = "full"
    model: Annotated[str, Meta(description="Model whose forecast is published.")] = "blend"
    quantity: Annotated[
        Literal["power", "energy", "register"],
        Meta(description="What a reading is: power, the energy of its interval, or a running total of energy."),
    ] = "power"
    stamps: Annotated[Literal["start", "end"], Meta(description="Which end of its interval a stamp names.")] = "start"
    interval: Annotated[
        str | None, Meta(description="Time between readings, such as 5m.  [default: 1h; inferred for files]")
    ] = None
    hold: Annotated[
        str | None, Meta(description="How long a power reading stands if no other follows.  [default: the interval]")
    ] = None
    scale: Annotated[float, Meta(description="Factor that turns a reading into the unit, such as 0.001.")] = 1.0
    screening: Annotated[bool, Meta(description="Keep spikes, dropouts and flatlines from the models.")] = True
    capacity: Annotated[float | None, Meta(description="Raise an alert when a load or a forecast is above this.")] = (
        None
    )
    delay: Annotated[str, Meta(description="How late readings normally come, such as 36h; forecasts roll on.")] = "0s"
    gate: Annotated[
        str, Meta(description="Local hour at which day-ahead forecasts are taken, to score and to archive.")
    ] = "10:00"
    resolution: Annotated[
        Literal["1h", "30m", "15m", "5m"], Meta(description="Also forecast intervals of this length.")
    ] = "1h"
    days: Annotated[
        int, Meta(description=f"Also forecast to the end of this local day after today, up to {MOST_DAYS}.")
    ] = 1
    quantiles: Annotated[
        tuple[float, ...] | float | str | None, Meta(description="Further levels, such as 0.01,0.25,0.75,0.99.")
    ] = None
    inputs: Annotated[
        tuple[str, ...] | str | None,
        Meta(description="Further numbers that are known ahead and drive the load, such as price,shifts."),
    ] = None
    location: Annotated[
        str | tuple[float, float] | None,
        Meta(description="LATITUDE,LONGITUDE, for the sun's position and the weather."),
    ] = None
    weather_source: Annotated[
        Literal["open-meteo", "none"] | None, Meta(description="Fetch the weather for the location from this provider.")
    ] = None
    weather_url: Annotated[str | None, Meta(description="A server of your own to fetch it from instead.")] = None
    # The share of an hour that readings must cover for it to count.
    min_coverage: Annotated[float, Meta(gt=0, le=1)] = 0.5
    # How long after its end an hour waits for readings.
    grace: str = "5m"
    # How far a stamp may lie after the time at which it is received.
    max_ahead: str = "2h"
    # How long a silent meter keeps getting stale forecasts.
    stale_for: str = "7d"
    # Where a register wraps around. By default, at a power of ten or two that it was close to.
    rollover: Annotated[float, Meta(gt=0)] | None = None
    # Values that mean "no value", as they are sent.
    sentinels: tuple[float, ...] = (-9999, -99999, -999999, -32768, -(2**31), 2**31 - 1, 2**32 - 1)
    special_days: tuple[SpecialDay, ...] = ()
    # For each model, arguments of its constructor.
    models: dict[str, dict[str, Any]] = {}

    @property
    def own_inputs(self) -> tuple[str, ...]:
        """The names in `inputs`. The weather is taken without being named."""
        lists = [self.inputs] if isinstance(self.inputs, str) else self.inputs or ()
        names = (name.strip() for names in lists for name in names.split(","))
        return tuple(dict.fromkeys(name for name in names if name and name not in INPUTS))

    @property
    def gate_hour(self) -> int:
        return _hour_of_gate(self.gate)

    @property
    def resolution_minutes(self) -> int:
        return seconds_of(self.resolution) // 60

    @property
    def quantile_levels(self) -> tuple[float, ...]:
        """The standard levels and those of `quantiles`, in rising order."""
        if not (given := self.quantiles) and given != 0:
            return STANDARD_QUANTILES
        items = given.split(",") if isinstance(given, str) else given if isinstance(given, Iterable) else [given]
        by_label = {label_of(level): level for level in (*map(_level_of, items), *STANDARD_QUANTILES)}
        return tuple(sorted(by_label.values()))

    @property
    def coordinates(self) -> tuple[float, float] | None:
        """The latitude and the longitude of `location`, in degrees north and east."""
        if self.location is None:
            return None
        try:
            latitude, longitude = (
                map(float, self.location.split(",")) if isinstance(self.location, str) else self.location
            )
        except ValueError:
            latitude = longitude = math.nan
        if not (abs(latitude) <= 90 and abs(longitude) <= 180):
            raise ValueError(
                f"the location is LATITUDE,LONGITUDE in degrees, such as 51.5,-0.13, not {self.location!r}"
            )
        return latitude, longitude

    @property
    def has_weather_source(self) -> bool:
        return self.weather_source not in (None, "none")

    @property
    def cell(self) -> Cell | None:
        """Where its weather is fetched for, if it has both a source and a location."""
        coordinates = self.coordinates if self.has_weather_source else None
        return Cell.around(*coordinates) if coordinates else None

    def station_for(self, meter: str) -> str:
        """The station whose weather the meter of this id uses: the one named, its cell's, or else its own."""
        return self.station or (f"{self.weather_source}:{cell}" if (cell := self.cell) else meter)

    def __post_init__(self) -> None:
        _ = self.coordinates, self.gate_hour
        if self.weather_url is not None:
            check_weather_url(self.weather_url)
        if len([input_named(name) for name in self.own_inputs]) > MOST_OWN_INPUTS:
            raise ValueError(f"a meter can have at most {MOST_OWN_INPUTS} inputs of its own")
        try:
            ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(f"unknown time zone {self.timezone!r}; use an IANA name such as Asia/Seoul") from None
        if self.station is not None and not 1 <= len(self.station) <= 256:
            raise ValueError("a station's id has 1 to 256 characters; leave it unset to use the meter's own")
        for duration in (self.hold or "0s", self.grace, self.max_ahead, self.stale_for):
            seconds_of(duration)
        if seconds_of(self.delay) > 7 * 86_400:
            raise ValueError("the delay can be at most 7d; send readings that come later than that as history")
        if self.interval and (not seconds_of(self.interval) or 3600 % seconds_of(self.interval)):
            raise ValueError(f"the interval {self.interval} does not divide an hour; use one such as 10s, 5m or 1h")
        if self.interval and seconds_of(self.interval) > seconds_of(self.resolution):
            raise ValueError(
                f"a meter that is read every {self.interval} cannot be forecast at a resolution of {self.resolution}; "
                "give it a coarser resolution, or send readings more often and set the interval"
            )
        if not 1 <= self.days <= MOST_DAYS:
            raise ValueError(f"days must be from 1 to {MOST_DAYS}, not {self.days}")
        if len(self.quantile_levels) > MOST_QUANTILES:
            raise ValueError(f"a meter can have at most {MOST_QUANTILES} quantiles")
        if self.hold and seconds_of(self.hold) > 7 * 86_400:
            raise ValueError("a reading can be held for at most 7d")
        if not self.scale or not math.isfinite(self.scale):
            raise ValueError("the scale must be a number other than zero")
        if self.holidays:
            _check_region(self.holidays)
        if self.model != "blend" or self.models:
            _check_models(self.model, self.models)


@cache
def _hour_of_gate(gate: str) -> int:
    found = re.fullmatch(r"\s*([01]?[0-9]|2[0-3])(:00){0,2}\s*", gate)
    if not found:
        raise ValueError(
            f"the gate is a whole local hour, such as 10:00, not {gate!r}; forecasts are issued on the hour"
        )
    return int(found[1])


def _level_of(given: str | float) -> float:
    try:
        level = float(given)
    except ValueError:
        level = math.nan
    if not LOWEST_LEVEL <= level <= HIGHEST_LEVEL:
        raise ValueError(
            f"quantiles are probabilities from {LOWEST_LEVEL} to {HIGHEST_LEVEL}, such as 0.01,0.99, unlike {given!r}"
        )
    return round(level, 6)


def split_region(region: str) -> tuple[str, str | None]:
    country, _, subdivision = region.partition("-")
    return country.upper(), subdivision.upper() if len(subdivision) <= 3 and subdivision else subdivision or None


# These two import late, since commands that only send or watch should start at once.
def _check_region(region: str) -> None:
    import holidays

    country, subdivision = split_region(region)
    try:
        known = holidays.country_holidays(country).subdivisions
    except (NotImplementedError, TypeError):
        raise ValueError(f"no holidays are known for {region!r}; use an ISO 3166 code such as KR or AU-VIC") from None
    if subdivision and subdivision not in known:
        raise ValueError(f"{country} has no subdivision {subdivision!r}; it has {', '.join(known) or 'none'}")


def _check_models(published: str, options: dict[str, dict[str, Any]]) -> None:
    from models.options import configured
    from models.registry import MODELS

    for name in [*options] if published == "blend" else [published, *options]:
        if name not in MODELS:
            raise ValueError(f"unknown model {name!r}; the models are {', '.join(MODELS)}, and blend combines them")
        try:
            configured(MODELS[name], options.get(name, {}))
        except (TypeError, ValueError) as error:
            raise ValueError(f"options of model {name}: {error}") from None
