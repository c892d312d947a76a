"""Groups: which meters add up to a total, and when."""

import datetime as dt
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from fnmatch import translate
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from stream_app.errors import SettingsError

LONGEST_NAME = 256
# The first and the last local day of a membership.
Period = tuple[dt.date, dt.date]
ALWAYS: tuple[Period, ...] = ((dt.date.min, dt.date.max),)


class GroupFlag(Struct, frozen=True, kw_only=True):
    """The short way to define groups. The file's `[groups.NAME]` tables can also give dates."""

    group: Annotated[
        tuple[str, ...] | str | None,
        Meta(description="Also forecast the total of some meters, as NAME=GLOB[,GLOB]. May be repeated."),
    ] = None


class Members(Struct, frozen=True, forbid_unknown_fields=True):
    """The meters that an id or a glob matches, from one local day through another."""

    meter: Annotated[str, Meta(min_length=1)]
    start: dt.date = msgspec.field(default=dt.date.min, name="from")
    until: dt.date = dt.date.max

    def __post_init__(self) -> None:
        if self.until < self.start:
            raise ValueError(f"member {self.meter!r} has an `until` before its `from`")


class GroupSettings:
    """One group's members."""

    def __init__(self, members: Sequence[Members]) -> None:
        self.members = tuple(members)
        # A list of ten thousand ids is looked up, and not gone through.
        self._by_id: dict[str, list[Period]] = {}
        self._globs: list[tuple[Callable[[str], object], Period]] = []
        for each in members:
            self._by_id.setdefault(each.meter, []).append((each.start, each.until))
            if is_glob(each.meter):
                self._globs.append((re.compile(translate(each.meter)).match, (each.start, each.until)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GroupSettings) and self.members == other.members

    def __repr__(self) -> str:
        return f"GroupSettings({self.members!r})"

    @property
    def named(self) -> list[str]:
        """The members that are given by their ids."""
        return [meter for meter in self._by_id if not is_glob(meter)]

    @property
    def has_globs(self) -> bool:
        return bool(self._globs)

    def periods_of(self, meter: str) -> tuple[Period, ...]:
        """When a meter is a member, if ever. Entries with dates go before those without."""
        periods = {*self._by_id.get(meter, ()), *(period for matches, period in self._globs if matches(meter))}
        return tuple(sorted(periods.difference(ALWAYS))) or ALWAYS * bool(periods)


def is_glob(text: str) -> bool:
    return not set(text).isdisjoint("*?[")


def mixed_units(group: str, units: Mapping[str, str | None]) -> str | None:
    """What to tell the user if these members' units differ."""
    ranked = [unit for unit, _ in Counter(units.values()).most_common()]
    if len(ranked) < 2:
        return None
    one, other = (
        f"{next(meter for meter in units if units[meter] == unit)!r} has {repr(unit) if unit else 'none'}"
        for unit in ranked[:2]
    )
    return f"group {group!r} has mixed units: {one}, and {other}; give its members one unit, with a scale if need be"


def read_groups(tables: object, flags: object) -> tuple[dict[str, GroupSettings], dict[str, dict[str, Any]]]:
    """From the `[groups.NAME]` tables and `--group`, which goes before them. Also gives the tables' other settings."""
    if not isinstance(tables, Mapping):
        raise SettingsError("write each group as a table such as [groups.total], with a list of members")
    as_tables = {name: dict(it) if isinstance(it, Mapping) else {"members": it} for name, it in tables.items()}
    listed = {name: table.pop("members", ()) for name, table in as_tables.items()} | _from_flags(flags)
    groups = {_checked_name(name): GroupSettings(_members_of(name, members)) for name, members in listed.items()}
    for name, group in groups.items():
        if nested := [member for member in group.named if member in groups]:
            raise SettingsError(f"group {name!r} has the group {nested[0]!r} as a member; list that one's meters")
    return groups, {name: table for name, table in as_tables.items() if table}


def _from_flags(flags: object) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for flag in flags.splitlines() if isinstance(flags, str) else flags if isinstance(flags, Iterable) else ():
        name, sign, globs = str(flag).partition("=")
        if not sign:
            raise SettingsError(f"--group takes NAME=GLOB[,GLOB], such as 'total=feeder-*', and not {flag!r}")
        groups.setdefault(name.strip(), []).extend(_split(globs))
    return groups


def _split(globs: str) -> list[str]:
    return [glob.strip() for glob in globs.split(",") if glob.strip()]


def _checked_name(name: object) -> str:
    if not isinstance(name, str) or not 0 < len(name) <= LONGEST_NAME or name != name.encode(errors="replace").decode():
        raise SettingsError(f"a group's name is text of 1 to {LONGEST_NAME} characters, unlike {name!r:.80}")
    return name


def _members_of(name: str, listed: object) -> list[Members]:
    entries = _split(listed) if isinstance(listed, str) else list(listed) if isinstance(listed, Iterable) else []
    if not entries:
        raise SettingsError(f"group {name!r} has no members; list their ids, or globs such as 'feeder-*'")
    tables = [dict(each) if isinstance(each, Mapping) else {"meter": str(each)} for each in entries]
    for table in tables:
        if "id" in table and "meter" not in table:
            table["meter"] = table.pop("id")
    try:
        return msgspec.convert(tables, list[Members])
    except msgspec.ValidationError as error:
        example = '{meter = "feeder-7", from = 2026-01-01, until = 2026-06-30}'
        raise SettingsError(f"bad member of group {name!r}: {error}; write an id, a glob, or {example}") from None
