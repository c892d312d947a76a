"""A group's state as named byte strings, of which only those that have changed are written again.

notes            the bands, what was last alerted of, and how far each product has got
roster           the members
issue:KIND:TIME  the members' forecasts of one issue that may still be needed
loads:STEP:DAY   a page of their loads
"""

from collections.abc import Mapping

import msgspec
import numpy as np

from stream_app.config.settings import Settings
from stream_app.errors import StateError
from stream_app.groups.alerts import Watch
from stream_app.groups.bands import Bands, Record
from stream_app.groups.contributions import Contribution, Kind
from stream_app.groups.group import Group
from stream_app.groups.inbox import Issue
from stream_app.groups.roster import Member, Roster
from stream_app.meter.clock import SECONDS_PER_DAY
from stream_app.meter.forecast import VALUE_TYPE
from stream_app.meter.storage import DAMAGE

FORMAT = 1

_encode, _decode = msgspec.msgpack.encode, msgspec.msgpack.decode


class _Notes(msgspec.Struct):
    format: int
    bands: Record
    watch: Watch
    newest: dict[Kind, int]
    closed_until: dict[Kind, int]
    earlier: dict[Kind, dict[str, Contribution]]
    unsummed: set[tuple[int, int]]


def changed_parts(group: Group) -> dict[str, bytes]:
    """What has changed since the last call. An empty part is to be deleted."""
    inboxes, loads = group.inboxes, group.loads
    closed_until = {kind: inbox.closed_until for kind, inbox in inboxes.items()}
    earlier = {kind: inbox.earlier for kind, inbox in inboxes.items()}
    notes = _Notes(FORMAT, group.bands.record(), group.watch, group.newest, closed_until, earlier, loads.unsummed)
    parts = {"notes": _encode(notes)}
    if group.roster.is_changed:
        parts["roster"], group.roster.is_changed = _encode(group.roster.members), False
    for kind, inbox in inboxes.items():
        parts |= {
            f"issue:{kind}:{at}": _encode(inbox.issues[at]) if at in inbox.issues else b"" for at in inbox.changed
        }
        inbox.changed.clear()
    for key in loads.changed:
        parts["loads:{}:{}".format(*key)] = loads.pages[key].astype(VALUE_TYPE).tobytes() if key in loads.pages else b""
    loads.changed.clear()
    return parts


def restore_group(name: str, settings: Settings, parts: Mapping[str, bytes]) -> Group:
    """Also under other settings. With no parts, it is a new group. Raises `StateError` if they make no sense."""
    group = Group(name, settings)
    try:
        if "notes" in parts:
            _fill(group, parts)
    except DAMAGE as error:
        raise StateError(f"the state of group {name!r} is damaged: {error!r}") from error
    return group


def _fill(group: Group, parts: Mapping[str, bytes]) -> None:
    notes = _decode(parts["notes"], type=_Notes)
    if notes.format > FORMAT:
        raise ValueError("a later release has written it")
    group.bands, group.watch, group.newest = Bands(group.settings, notes.bands), notes.watch, notes.newest
    group.roster = Roster(group.membership, _decode(parts.get("roster", _encode({})), type=dict[str, Member]))
    group.loads.unsummed = notes.unsummed
    issues: dict[str, dict[int, Issue]] = {kind: {} for kind in group.inboxes}
    for name, part in parts.items():
        match name.split(":"):
            case "issue", kind, issued_at:
                issues[kind][int(issued_at)] = _decode(part, type=Issue)
            case "loads", minutes, day:
                page = np.frombuffer(part, VALUE_TYPE).reshape(SECONDS_PER_DAY // (60 * int(minutes)), -1)
                group.loads.pages[int(minutes), int(day)] = page.copy()
    for each, inbox in group.inboxes.items():
        inbox.restore(issues[each], notes.earlier[each], notes.closed_until[each])
