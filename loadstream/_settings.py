"""Settings from keyword arguments alone, with the time zone that the data implies."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from models import registry
from stream_app.config.files import FileSettings
from stream_app.config.meter import MeterSettings
from stream_app.config.settings import Settings, load_settings, refuse_unknown
from stream_app.errors import SettingsError
from stream_app.files.frames import Columns

MODELS: tuple[str, ...] = tuple(registry.MODELS)
NAMES = (*MeterSettings.__struct_fields__, *FileSettings.__struct_fields__, "group", "groups")
# Those that take an id or a column's name, which in a frame may be a number.
_LABELS = ("meter", "station", "compare", *(name for name in NAMES if name.endswith("column")))


def settings_of(keywords: Mapping[str, Any]) -> Settings:
    refuse_unknown(keywords, NAMES, "keyword arguments")
    return load_settings(plain_keywords(keywords), environment={})


def plain_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    plain = {name: _plain(name, value) for name, value in keywords.items()}
    return plain | {"group": None, "groups": plain["group"]} if isinstance(plain.get("group"), Mapping) else plain


def _plain(name: str, value: object) -> object:
    """A value as the configuration file would have it."""
    if isinstance(value, np.generic):
        value = value.item()
    if name == "where" and isinstance(value, Mapping):
        return [f"{column}={glob}" for column, glob in value.items()]
    if isinstance(value, dt.time):
        return value.isoformat()
    if isinstance(value, dt.tzinfo):
        return _name_of(value) or str(value)
    if isinstance(value, dt.timedelta):
        return f"{value.total_seconds():.15g}s"
    return str(value) if name in _LABELS and isinstance(value, int) else value


def implied_zone(columns: Columns) -> str | None:
    """The region that the stamps are in. UTC names none, since loads from anywhere are stored in it."""
    zones = {_name_of(each.tz) for each in columns.values() if isinstance(each, pd.DatetimeIndex) and each.tz}
    regions = sorted(zone for zone in zones if zone and zone.removeprefix("Etc/") not in ("UTC", "GMT"))
    if len(regions) > 1:
        raise SettingsError(f"data has times in {' and '.join(regions)}; name the meters' zone with --timezone")
    return regions[0] if regions else None


def _name_of(zone: dt.tzinfo) -> str | None:
    """The IANA name of a zone from zoneinfo or pytz."""
    return getattr(zone, "key", None) or getattr(zone, "zone", None)
