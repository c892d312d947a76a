"""The messages that Loadstream publishes. `msgspec.json.encode` gives their wire form."""

import datetime as dt
from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, Any, Literal

from msgspec import UNSET, Meta, Struct, UnsetType, defstruct, json

Instant = Annotated[dt.datetime, Meta(tz=True)]
Status = Literal["ok", "warming", "stale", "fallback"]
Resolution = Literal["30m", "15m", "5m"]
# Why a forecast is in doubt. Only the fleet's rows can be `outdated`, and only a group has a `missing-member`.
WarningKind = Literal["poor-accuracy", "no-weather", "implausible-weather", "outdated", "missing-member"]


class ForecastMessage(Struct, kw_only=True, gc=False):
    """What all forecast products carry. A later message with the same `id` replaces an earlier one."""

    schema: Literal[1] = 1
    id: str
    meter: str
    issued_at: Instant
    status: Status
    unit: str | None
    warnings: tuple[WarningKind, ...] = ()
    # Only of a group: how many meters were summed, and how many of those were carried forward from earlier.
    members: int | UnsetType = UNSET
    late_members: int | UnsetType = UNSET


class NextHour(ForecastMessage, kw_only=True):
    """The power over the hour that starts at `timestamp`, as in a `HourRow`."""

    timestamp: Instant
    forecast: float
    p05: float
    p10: float
    p90: float
    p95: float
    mean: float | UnsetType = UNSET
    over_capacity: float | UnsetType = UNSET
    baseline: float | UnsetType = UNSET


class HourRow(Struct, gc=False):
    """The power over the hour, or the interval, that starts at `timestamp`.

    `forecast` has the least absolute error. `mean` is the expected load, which is what adds up over hours and meters.
    A meter with `quantiles` has a further field for each, such as `p01`. For one with a `capacity`, `over_capacity` is
    the probability of a load above it. A row that is adjusted has its `baseline`, the forecast without that.
    """

    timestamp: Instant
    forecast: float
    p05: float
    p10: float
    p90: float
    p95: float
    # The messages of release 0.1 lack it, and may still be on the topics.
    mean: float | UnsetType = UNSET
    over_capacity: float | UnsetType = UNSET
    baseline: float | UnsetType = UNSET


class Tomorrow(Struct, kw_only=True, gc=False):
    """The next local day, or a later one. `energy` is the sum of its hours' `mean`, in the meter's unit times hours."""

    date: dt.date
    holiday: str | None
    peak: float
    peak_at: Instant
    energy: float
    # Only of a group: quantiles of the day's energy.
    energy_p05: float | UnsetType = UNSET
    energy_p10: float | UnsetType = UNSET
    energy_p90: float | UnsetType = UNSET
    energy_p95: float | UnsetType = UNSET


class NextDay(ForecastMessage, kw_only=True):
    """Every hour from `issued_at` to the end of the next local day.

    With a `resolution`, `intervals` cover the same span, and each hour's average to its forecast.
    """

    hours: list[HourRow]
    tomorrow: Tomorrow
    resolution: Resolution | UnsetType = UNSET
    intervals: list[HourRow] | UnsetType = UNSET


class NextInterval(ForecastMessage, kw_only=True):
    """Every interval of the four hours from `issued_at`."""

    resolution: Resolution
    intervals: list[HourRow]


class Extended(ForecastMessage, kw_only=True):
    """Every hour from `issued_at` to the end of the last of `days`, which are the local days after today."""

    hours: list[HourRow]
    days: list[Tomorrow]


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


ProductMessage = NextHour | NextDay | NextInterval | Extended
MeterMessage = ProductMessage | Alert
ProductKind = Literal["next-hour", "next-day", "next-interval", "extended"]
PRODUCT_TYPES: dict[ProductKind, type[ProductMessage]] = {
    "next-hour": NextHour,
    "next-day": NextDay,
    "next-interval": NextInterval,
    "extended": Extended,
}


@lru_cache(256)
def decoder_of(kind: ProductKind, columns: tuple[str, ...]) -> Callable[[bytes], Any]:
    """For messages whose rows have these columns. Further quantiles become fields of subclasses, so none is lost."""
    message: type[Any] = PRODUCT_TYPES[kind]
    # A label such as p97.5 is no name in Python.
    labels = {label.replace(".", "_"): label for label in columns if label not in HourRow.__struct_fields__}
    if not labels:
        return json.Decoder(message).decode
    base = NextHour if message is NextHour else HourRow
    row: Any = defstruct(base.__name__, [(name, float) for name in labels], bases=(base,), rename=labels, kw_only=True)
    if message is NextHour:
        return json.Decoder(row).decode
    lists: list[Any] = [
        (name, list[row], UNSET) for name in ("hours", "intervals") if name in message.__struct_fields__
    ]
    return json.Decoder(defstruct(message.__name__, lists, bases=(message,), kw_only=True)).decode
