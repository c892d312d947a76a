"""Open-Meteo's API: where it is, what to ask it, what that costs, and how to read its answer."""

import datetime as dt
import enum
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgspec
import numpy as np
from yarl import URL

from models.arrays import Floats
from models.periods import HOURS_PER_DAY
from stream_app.config.locations import Cell
from stream_app.errors import SettingsError
from stream_app.meter.clock import SECONDS_PER_DAY, SECONDS_PER_HOUR, date_of

DOMAIN = "open-meteo.com"
VARIABLES = ("temperature_2m", "relative_humidity_2m", "shortwave_radiation", "wind_speed_10m", "wind_speed_100m")
# Forecasts that were made this many days ahead. The third is the first to cover our 48 hours.
LEAD_DAYS = (1, 2, 3)
# The provider keeps none that was made earlier than this.
LONGEST_LEAD_DAYS = 7
# The most that we put in one request, which keeps its URL and its answer short.
MOST_CELLS, MOST_DAYS = 50, 366

# We ask for m/s, but go by the unit that the answer names. The keys have only a unit's letters.
_METRES_PER_SECOND = {"kmh": 1 / 3.6, "kph": 1 / 3.6, "mph": 0.44704, "kn": 0.514444, "kt": 0.514444}

# Days are UTC days, counted from 1970. Each has a row for each of its 24 stamps and a column for each variable.
Days = dict[int, Floats]


class Endpoint(enum.Enum):
    """Each has a host of its own at the provider, and a path."""

    FORECAST = "api", "v1/forecast"
    ARCHIVE = "archive-api", "v1/archive"
    PREVIOUS_RUNS = "previous-runs-api", "v1/forecast"

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")

    def variables(self, leads: tuple[int, ...]) -> tuple[str, ...]:
        if self is Endpoint.PREVIOUS_RUNS:
            return tuple(f"{name}_previous_day{lead}" for lead in leads for name in VARIABLES)
        return VARIABLES


@dataclass(frozen=True)
class Server:
    """The provider's own hosts, or else the one at `own_url`, which has all the paths."""

    own_url: str | None = None
    key: str | None = field(default=None, repr=False)

    @classmethod
    def of(cls, weather_url: str | None, key: str | None) -> "Server":
        """From the settings. The URL may end in an endpoint's path, or name any of the provider's hosts."""
        key = key and key.strip()
        if key and not (key.isascii() and key.isprintable()):
            raise SettingsError("LOADSTREAM_WEATHER_KEY has characters that no key has; copy the key again")
        if not weather_url or f".{URL(weather_url).host}".endswith(f".{DOMAIN}"):
            return cls(None, key or None)
        base = weather_url.rstrip("/").removesuffix("/v1/forecast").removesuffix("/v1/archive").removesuffix("/v1")
        return cls(base, key or None)

    @property
    def name(self) -> str:
        """For messages, and to keep one server's data and counts apart from another's."""
        return self.own_url or "Open-Meteo"

    @property
    def is_free_service(self) -> bool:
        return not self.own_url and not self.key

    def url(self, endpoint: Endpoint) -> URL:
        host, path = endpoint.value
        return URL(self.own_url or f"https://{'customer-' if self.key else ''}{host}.{DOMAIN}") / path


class Request(NamedTuple):
    """The hourly values of some cells, on a run of days. `leads` count only for previous runs."""

    endpoint: Endpoint
    cells: tuple[Cell, ...]
    days: range
    leads: tuple[int, ...] = LEAD_DAYS

    @property
    def variables(self) -> tuple[str, ...]:
        return self.endpoint.variables(self.leads)

    @property
    def query(self) -> dict[str, str]:
        """It names no time zone, since the server would apply today's offset to every day."""
        return {
            "latitude": ",".join(f"{cell.latitude:g}" for cell in self.cells),
            "longitude": ",".join(f"{cell.longitude:g}" for cell in self.cells),
            "hourly": ",".join(self.variables),
            "start_date": date_of_day(self.days[0]),
            "end_date": date_of_day(self.days[-1]),
            "timeformat": "unixtime",
            "wind_speed_unit": "ms",
        }

    @property
    def cost(self) -> float:
        """In the provider's calls: one is a location with up to ten variables for two weeks."""
        tens = len(self.variables) / 10
        return len(self.cells) * max(1, tens, tens * len(self.days) / 14)


def days_ahead(days: int) -> int:
    """How many days after today's the weather has to cover, for a meter with this setting.

    Its last local day ends within a day more than that, and one further day rides out an outage.
    """
    return days + 2


def day_of(second: float) -> int:
    return int(second // SECONDS_PER_DAY)


def date_of_day(day: int) -> str:
    return date_of(day).isoformat()


def runs_of(days: Iterable[int]) -> Iterator[range]:
    """Ranges that cover the days, each fit for a request. A hole of under four weeks is not worth a second one."""
    run = range(0)
    for day in sorted(days):
        if run and (day - run.stop >= 28 or day - run.start >= MOST_DAYS):
            yield run
            run = range(0)
        run = range(run.start if run else day, day + 1)
    if run:
        yield run


class _Location(msgspec.Struct):
    hourly: dict[str, list[Any]]
    hourly_units: dict[str, Any] = {}
    utc_offset_seconds: float = 0


_answer = msgspec.json.Decoder(_Location | list[_Location])


def read_answer(body: bytes, request: Request) -> list[Days]:
    """Each cell's days, in the request's order, with NaN for what is missing. Raises `ValueError`."""
    try:
        answer = _answer.decode(body)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None
    locations = answer if isinstance(answer, list) else [answer]
    if len(locations) != len(request.cells):
        raise ValueError(f"it has {len(locations)} locations for the {len(request.cells)} that were asked for")
    return [_days_of(location, request) for location in locations]


def _days_of(location: _Location, request: Request) -> Days:
    variables, days = request.variables, request.days
    if "time" not in location.hourly:
        raise ValueError("it has no stamps")
    seconds = np.array([_second_of(stamp, location.utc_offset_seconds) for stamp in location.hourly["time"]])
    rows = (seconds - days.start * SECONDS_PER_DAY) / SECONDS_PER_HOUR
    is_asked = (rows >= 0) & (rows < len(days) * HOURS_PER_DAY) & (rows == np.floor(rows))
    table = np.full((len(days) * HOURS_PER_DAY, len(variables)), np.nan)
    for column, name in enumerate(variables):
        if name not in location.hourly:
            continue
        values = np.array([_number(value) for value in location.hourly[name]])
        if len(values) != len(seconds):
            raise ValueError(f"it has {len(values)} values of {name} for {len(seconds)} stamps")
        table[rows[is_asked].astype(int), column] = _in_our_unit(values, location.hourly_units.get(name))[is_asked]
    return dict(zip(days, table.reshape(len(days), HOURS_PER_DAY, -1), strict=True))


def _number(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or abs(value) > 1e15:
        return math.nan
    return float(value)


def _second_of(stamp: object, utc_offset: float) -> float:
    if not isinstance(stamp, str):
        return _number(stamp)
    moment = dt.datetime.fromisoformat(stamp)
    return moment.timestamp() if moment.tzinfo else moment.replace(tzinfo=dt.UTC).timestamp() - utc_offset


def _in_our_unit(values: Floats, unit: object) -> Floats:
    letters = "".join(filter(str.isalpha, str(unit))).lower()
    if letters in ("f", "fahrenheit"):
        return (values - 32) / 1.8
    return values * _METRES_PER_SECOND.get(letters, 1.0)
