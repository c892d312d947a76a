"""The fleet as the HTTP API lists it."""

from typing import Annotated, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

from stream_app.messages.outgoing import Alert, Instant, Status, WarningKind

MOST_ROWS = 1000
FLEET_ALERTS = 1000
METER_ALERTS = 20

Order = Literal["id", "error", "load", "peak"]


class MeterRow(Struct, kw_only=True):
    """A meter as of its latest forecast.

    `load` is the latest hour's, `peak` tomorrow's, and `error` the recent mean absolute next-hour error.
    """

    meter: str
    status: Status
    issued_at: Instant | None = None
    timezone: str | None = None
    unit: str | None = None
    load: float | None = None
    next_hour: float | None = None
    peak: float | None = None
    peak_at: Instant | None = None
    error: float | None = None
    alert: Alert | None = None
    warnings: tuple[WarningKind, ...] = ()
    # Only of a group, as in its messages.
    members: int | UnsetType = UNSET
    late_members: int | UnsetType = UNSET


class Counts(Struct):
    """The whole fleet's meters by status, whatever was searched for."""

    ok: int = 0
    warming: int = 0
    stale: int = 0
    fallback: int = 0


class FleetQuery(Struct, kw_only=True):
    """The parameters of `GET /meters`."""

    search: Annotated[str, Meta(description="Part of the id, in any case.")] = ""
    status: Annotated[Status | None, Meta(description="Only meters of this status.")] = None
    sort: Annotated[Order, Meta(description="Ids go up. Numbers go down, with the unknown last.")] = "id"
    offset: Annotated[int, Meta(ge=0, description="Meters to skip.")] = 0
    limit: Annotated[int, Meta(ge=0, le=MOST_ROWS, description="Meters to list.")] = 50


class FleetPage(Struct):
    """`total` counts the meters that match, on all pages."""

    total: int
    counts: Counts
    offset: int
    meters: list[MeterRow]


class AlertQuery(Struct):
    """The parameters of `GET /alerts`."""

    limit: Annotated[int, Meta(ge=0, le=FLEET_ALERTS, description="Alerts to list.")] = 50


class AlertList(Struct):
    """Newest first."""

    alerts: list[Alert]
