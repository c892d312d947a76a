"""Settings that may differ from meter to meter."""

from typing import Annotated, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from msgspec import Meta, Struct


class MeterSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, cache_hash=True):
    """Each field is a flag, a `LOADSTREAM_*` variable and a key of the configuration file."""

    timezone: Annotated[str, Meta(description="The meter's time zone, such as Asia/Seoul.")] = "UTC"
    holidays: Annotated[str | None, Meta(description="Country or subdivision of its holidays, such as AU-VIC.")] = None
    unit: Annotated[str | None, Meta(description="Unit of power that forecasts are labelled with, such as MW.")] = None
    profile: Annotated[Literal["full", "light"], Meta(description="Set of models: light suits large fleets.")] = "full"
    model: Annotated[str, Meta(description="Model whose forecast is published.")] = "blend"

    def __post_init__(self) -> None:
        try:
            ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(f"unknown time zone {self.timezone!r}; use an IANA name such as Asia/Seoul") from None
