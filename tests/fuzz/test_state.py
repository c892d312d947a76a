import contextlib
import functools

import msgspec
import pytest
from hypothesis import given, reject
from hypothesis import strategies as st

from stream_app.config.meter import MeterSettings
from stream_app.errors import LoadstreamError, StateError
from stream_app.messages.readings import Reading
from stream_app.meter.meter import Meter
from stream_app.meter.step import step
from stream_app.worker.store import codec
from tests.fuzz.inputs import edits, fuzz, spliced, values
from tests.worker.series import series

SETTINGS = MeterSettings(model="naive", timezone="Europe/Berlin")
picks = st.integers(0, 9973)


@functools.cache
def stored_parts():
    meter = Meter("m", SETTINGS)
    list(step(meter, [(each, 2e9) for each in msgspec.convert(series("m", range(30), temperature=5), list[Reading])]))
    return meter.parts()


def pick(names, number):
    return sorted(names)[number % len(names)]


@fuzz(100)
@given(picks, st.none() | edits)
def test_damage_to_any_stored_field_is_noticed(number, changes):
    whole = codec.changes(codec.Head(), stored_parts(), {}).written
    name = pick(codec.HEADING if number % 2 else whole, number // 2)
    fields = whole | {name: spliced(whole[name], changes or [])}
    if changes is None:
        del fields[name]
    # Padded with zeros, the format is still the same number.
    if fields == whole or (name == b"format" and codec.format_of(fields) == codec.FORMAT):
        assert codec.read_parts(codec.read_head(fields), fields) == stored_parts()
    else:
        with pytest.raises(LoadstreamError):
            codec.read_parts(codec.read_head(fields), fields)


def opens_or_is_rejected(parts):
    with contextlib.suppress(StateError):
        assert Meter.restore("m", SETTINGS, parts).parts().keys() >= {"notes", "arrays"}


@fuzz(100)
@given(picks, st.none() | edits)
def test_parts_that_are_damaged_under_good_checksums_open_or_are_rejected(number, changes):
    parts = dict(stored_parts())
    part = parts.pop(name := pick(parts, number))
    opens_or_is_rejected(parts if changes is None else parts | {name: spliced(part, changes)})


@fuzz(100)
@given(st.sampled_from([None, "position", "schedule"]), picks, values | st.integers(-(2**63), 2**63 - 1))
def test_notes_with_any_value_in_a_field_open_or_are_rejected(place, number, value):
    notes = msgspec.msgpack.decode(stored_parts()["notes"])
    fields = notes[place] if place else notes
    fields[pick(fields, number)] = value
    try:
        part = msgspec.msgpack.encode(notes)
    except OverflowError:
        reject()
    opens_or_is_rejected(stored_parts() | {"notes": part})
