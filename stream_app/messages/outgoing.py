"""The messages that Loadstream publishes. `msgspec.json.encode` gives their wire form."""

import datetime as dt
from typing import Annotated, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

Instant = Annotated[dt.datetime, Meta(tz=True)]
Status = Literal["ok", "warming", "stale", "fallback"]
# Why a forecast is in doubt. Only the fleet's rows can be `outdated`.
WarningKind = Literal["poor-accuracy", "no-weather", "implausible-weather", "outdated"]


class ForecastMessage(Struct, kw_only=True, gc=False):
    """What both forecast products carry. A later message with the same `id` replaces an earlier one."""

    schema: Literal[1] = 1
    id: str
    meter: str
    issued_at: Instant
    status: Status
    unit: str | None
    warnings: tuple[WarningKind, ...] = ()


class NextHour(ForecastMessage, kw_only=True):
    """The power over the hour that starts at `timestamp`, as in a `HourRow`."""

    timestamp: Instant
    forecast: float
    p05: float
    p10: float
    p90: float
    p95: float
    mean: float | UnsetType = UNSET


class HourRow(Struct, gc=False):
    """The power over the hour that starts at `timestamp`.

    `forecast` has the least absolute error. `mean` is the expected load, which is what adds up over hours and meters.
    """

    timestamp: Instant
    forecast: float
    p05: float
    p10: float
    p90: float
    p95: float
    # The messages of release 0.1 lack it, and may still be on the topics.
    mean: float | UnsetType = UNSET


class Tomorrow(Struct, kw_only=True, gc=False):
    """The next local day. `energy` is the sum of its hours' `mean`, in the meter's unit times hours."""

    date: dt.date
    holiday: str | None
    peak: float
    peak_at: Instant
    energy: float


class NextDay(ForecastMessage, kw_only=True):
    """Every hour from `issued_at` to the end of the next local day."""

    hours: list[HourRow]
    tomorrow: Tomorrow


class Alert(Struct, kw_only=True, gc=False):
    """Something about a meter that an operator should know."""

    schema: Literal[1] = 1
    id: str
    meter: str
    timestamp: Instant
    kind: str
    message: str


class Rejected(Struct, kw_only=True, gc=False):
    """Input that was not used, where it came from, and why."""

    schema: Literal[1] = 1
    reason: str
    topic: str
    partition: int
    offset: int
    payload: str


MeterMessage = NextHour | NextDay | Alert
