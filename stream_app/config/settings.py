"""Gather settings from flags, `LOADSTREAM_*` variables, the configuration file and defaults, in that order."""

import datetime as dt
import difflib
import os
import re
import tomllib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase, translate
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from stream_app.config.files import FileSettings
from stream_app.config.groups import GroupFlag, GroupSettings, is_glob, mixed_units, read_groups
from stream_app.config.locations import NO_LOCATION
from stream_app.config.meter import MeterSettings
from stream_app.config.service import ServiceSettings
from stream_app.errors import SettingsError

SECTIONS = (ServiceSettings, MeterSettings, FileSettings, GroupFlag)
_DEFAULTS = MeterSettings()
Section = TypeVar("Section", bound=msgspec.Struct)


@dataclass(frozen=True)
class Settings:
    """All settings. `overrides` maps a meter id or glob to the meter settings that differ for it."""

    service: ServiceSettings = field(default_factory=ServiceSettings)
    meter: MeterSettings = field(default_factory=MeterSettings)
    overrides: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    files: FileSettings = field(default_factory=FileSettings)
    # The names of the settings that the user gave, even if at their defaults.
    given: frozenset[str] = field(default=frozenset(), compare=False)
    # The demo plays other dates than today's, so the wall clock cannot tell that a forecast is outdated.
    keeps_own_time: bool = False
    # The configuration file that they were read from.
    source: Path | None = field(default=None, compare=False)
    groups: Mapping[str, GroupSettings] = field(default_factory=dict)
    _merged: dict[tuple[str, ...], MeterSettings] = field(default_factory=dict, init=False, compare=False, repr=False)

    @cached_property
    def _globs(self) -> list[tuple[str, Callable[[str], object]]]:
        return [(glob, re.compile(translate(glob)).match) for glob in self.overrides if is_glob(glob)]

    def for_meter(self, meter: str) -> MeterSettings:
        """Apply the globs that match, in the file's order, and then the table for this very id."""
        if not self.overrides:
            return self.meter
        tables = tuple([glob for glob, matches in self._globs if matches(meter) and glob != meter])
        tables += (meter,) if meter in self.overrides else ()
        if tables not in self._merged:
            values = msgspec.structs.asdict(self.meter)
            for table in tables:
                values = _overridden(values, self.overrides[table])
            self._merged[tables] = _convert(values, MeterSettings, f"settings of meter {meter!r}")
        return self._merged[tables]

    def gives(self, name: str, meter: str = "") -> bool:
        """Whether the user chose this meter setting, which a file's form must then not overrule."""
        tables = (table for glob, table in self.overrides.items() if glob == meter or fnmatchcase(meter, glob))
        is_changed = getattr(self.meter, name) != getattr(_DEFAULTS, name)
        return is_changed or name in self.given or any(name in table for table in tables)

    @property
    def own_files(self) -> list[Path]:
        """The configuration file, and the secrets and certificates that the settings name."""
        named = (getattr(self.service, name) for name in self.service.__struct_fields__ if name.endswith("_file"))
        return [Path(path) for path in (self.source, *named) if path]

    @cached_property
    def own_inputs(self) -> tuple[str, ...]:
        """The names that any meter has in its setting `inputs`."""
        return tuple(dict.fromkeys(name for meter in self.all_meters() for name in meter.own_inputs))

    def all_meters(self) -> list[MeterSettings]:
        """The general settings, and those of each table."""
        return [self.meter, *map(self.for_meter, self.overrides)]

    def groups_of(self, meter: str) -> list[str]:
        """The groups that it is a member of, at any time."""
        return [name for name, group in self.groups.items() if group.periods_of(meter)]

    def check_groups(self, meters: Collection[str]) -> None:
        """Raise `SettingsError` if one of these meters has a group's name, or another unit than its fellow members."""
        for name, group in self.groups.items():
            if name in meters:
                raise SettingsError(f"group {name!r} has the name of a meter; give it one of its own")
            units = {meter: self.for_meter(meter).unit for meter in meters if group.periods_of(meter)}
            if problem := mixed_units(name, units):
                raise SettingsError(problem)

    def station_of(self, meter: str) -> str:
        return self.for_meter(meter).station_for(meter)

    def fetched(self) -> list[MeterSettings]:
        """The general settings and those of each table, as far as they have a weather source."""
        return [each for each in self.all_meters() if each.has_weather_source]

    def check_weather_source(self) -> None:
        """Raise `SettingsError` for a source that no location can go with, and for a station with two locations."""
        tables = {name: self.for_meter(name) for name in self.overrides}
        has_any_location = any(each.location for each in (self.meter, *tables.values()))
        if self.meter.has_weather_source and not has_any_location:
            raise SettingsError(NO_LOCATION)
        globs, cells = dict(self._globs), {self.meter.station: self.meter.cell}
        for name, each in tables.items():
            # A glob's meters may have their locations from other tables.
            may_get_one = name in globs and has_any_location
            if each.has_weather_source and not each.location and not may_get_one:
                raise SettingsError(f'table {name!r}: {NO_LOCATION}, or set weather_source = "none" there')
            if each.station and each.cell:
                if (other := cells.get(each.station) or each.cell) != each.cell:
                    cure = "give each location a station of its own, or leave the station unset"
                    raise SettingsError(f"station {each.station!r} is at both {other} and {each.cell}; {cure}")
                cells[each.station] = each.cell


def load_settings(
    flags: Mapping[str, Any], config: Path | None = None, environment: Mapping[str, str] = os.environ
) -> Settings:
    """Merge and check the sources. A flag whose value is None was not given."""
    if config is None and environment.get("LOADSTREAM_CONFIG"):
        config = Path(environment["LOADSTREAM_CONFIG"])
    values = _read_file(config) if config else {}
    overrides, group_tables = values.pop("meters", {}), values.pop("groups", {})
    group_tables = flags.get("groups") or group_tables
    names = [name for section in SECTIONS for name in section.__struct_fields__]
    refuse_unknown(values, names, str(config))
    values |= {name: value for name in names if (value := environment.get(f"LOADSTREAM_{name.upper()}"))}
    values |= {name: value for name, value in flags.items() if value is not None}

    def pick(section: type[Section]) -> Section:
        return _convert(
            {name: values[name] for name in section.__struct_fields__ if name in values}, section, "settings"
        )

    if not isinstance(overrides, dict) or not all(isinstance(table, dict) for table in overrides.values()):
        raise SettingsError(f'{config}: write settings for a meter or glob in a table such as [meters."feeder-*"]')
    groups, of_groups = read_groups(group_tables, values.get("group"))
    overrides |= {name: overrides.get(name, {}) | table for name, table in of_groups.items()}
    overrides = {glob: _underscored(table) for glob, table in overrides.items()}
    service, meter, files = pick(ServiceSettings), pick(MeterSettings), pick(FileSettings)
    settings = Settings(service, meter, overrides, files, frozenset(values), source=config, groups=groups)
    for glob, table in overrides.items():
        refuse_unknown(table, list(MeterSettings.__struct_fields__), f"{config}, table {glob!r}")
        settings.for_meter(glob)
    settings.check_weather_source()
    # As far as the settings name meters. A table's glob stands for its meters.
    named = [*overrides, *(meter for group in groups.values() for meter in group.named)]
    settings.check_groups({meter: None for meter in named if meter not in groups and _gives_unit(settings, meter)})
    return settings


def _gives_unit(settings: Settings, meter: str) -> bool:
    """A glob's meters may have their unit from other tables, unless its own gives one."""
    return not is_glob(meter) or "unit" in settings.overrides[meter]


def _overridden(values: Mapping[str, Any], table: Mapping[str, Any]) -> dict[str, Any]:
    """Each model's options are a setting of their own, so a table that gives one model's leaves the others'."""
    merged = {**values, **table}
    if isinstance(values["models"], dict) and isinstance(merged["models"], dict):
        merged["models"] = values["models"] | merged["models"]
    return merged


def _read_file(path: Path) -> dict[str, Any]:
    try:
        return _underscored(tomllib.loads(path.read_text(encoding="utf-8-sig")))
    except OSError as error:
        raise SettingsError(f"cannot read {path}: {error.strerror}; check --config") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise SettingsError(f"{path} is not valid TOML in UTF-8: {error}") from None


def _underscored(table: Mapping[str, Any]) -> dict[str, Any]:
    return {key.replace("-", "_"): value for key, value in table.items()}


def refuse_unknown(table: Mapping[str, Any], names: Sequence[str], place: str) -> None:
    """Raise `SettingsError` for a key that is none of the names, and suggest the nearest."""
    for key in table:
        if key not in names:
            close = difflib.get_close_matches(key, names, n=1)
            cure = f"did you mean {close[0]!r}?" if close else f"the settings are {', '.join(names)}"
            raise SettingsError(f"{place}: unknown setting {key!r}; {cure}")


def _convert(values: Mapping[str, Any], section: type[Section], place: str) -> Section:
    if type(values.get("gate")) in (dt.time, int):
        values = {**values, "gate": str(values["gate"])}
    try:
        return msgspec.convert(values, section, strict=False)
    except msgspec.ValidationError as error:
        message = re.sub(r"(.*) - at `\$\.(\w+).*`$", lambda found: f"{found[2]}: {found[1]}", str(error))
        raise SettingsError(f"bad {place}: {message}") from None
