"""Formats and their migration, and what commands leave in a meter's hash."""

import io
import random
import zlib

import msgspec
import pytest

from stream_app.errors import InvalidInputError, LoadstreamError, StateError
from stream_app.messages.readings import Rejection
from stream_app.worker.admin.exports import ExportWriter, read_export
from stream_app.worker.records import Origin
from stream_app.worker.store import codec, commands
from tests.meter.feeding import feed, hourly, new_meter

APPLIED = {0: Origin("topic", 0, 7), 5: Origin("topic", 5, 2, 1)}


def opened(fields):
    return codec.read_parts(codec.read_head(fields), fields)


def commanded(fields, action, state=b""):
    """The hash once a worker has applied the command, as it came off the topic."""
    command = commands.decode(commands.encode(commands.new_command(action, "m", state)))
    head, meter = commands.apply(command, codec.salvage_head(fields), new_meter(model="naive").settings)
    return codec.changes(head, meter.parts() if meter else {}, head.applied_offsets, fields).applied_to(fields)


@pytest.fixture(scope="module")
def parts():
    meter = new_meter(model="naive")
    feed(meter, hourly(range(100, 130)))
    return meter.parts()


@pytest.fixture
def fields(parts):
    return codec.changes(codec.Head(), parts, APPLIED).written


def export_of(parts):
    file = io.BytesIO()
    writer = ExportWriter(file)
    writer.add("m", parts)
    writer.finish()
    return file.getvalue()


def test_every_older_format_has_its_step():
    assert sorted(codec.MIGRATIONS) == list(range(1, codec.FORMAT))


def test_a_later_release_takes_each_state_through_the_steps_that_it_lacks(monkeypatch):
    today = codec.FORMAT
    oldest = codec.changes(codec.Head(), {"a": b"1"}, APPLIED).written
    command = commands.new_command("import", "m", commands.pack({"a": b"1"}))
    monkeypatch.setattr(codec, "FORMAT", today + 1)
    middle = codec.changes(codec.Head(), {"b": b"2"}, APPLIED).written
    monkeypatch.setattr(codec, "FORMAT", today + 2)
    monkeypatch.setitem(codec.MIGRATIONS, today, lambda old: {"b": old["a"] + b" renamed"})
    monkeypatch.setitem(codec.MIGRATIONS, today + 1, lambda old: {"b": old["b"].upper()})
    assert opened(middle) == {"b": b"2"}
    assert opened(oldest) == commands.parts_after(command) == {"b": b"1 RENAMED"}
    rewritten = codec.changes(codec.read_head(oldest), opened(oldest), APPLIED, oldest).applied_to(oldest)
    assert rewritten == codec.changes(codec.Head(), {"b": b"1 RENAMED"}, APPLIED).written
    assert codec.format_of(rewritten) == today + 2


def test_a_newer_format_raises_and_is_not_taken_for_damage(fields):
    fields[b"format"] = b"%d" % (codec.FORMAT + 1)
    for read in (codec.read_head, codec.salvage_head):
        with pytest.raises(LoadstreamError, match=f"format {codec.FORMAT + 1} .* upgrade") as caught:
            read(fields)
        assert not isinstance(caught.value, StateError)


@pytest.mark.parametrize("value", [b"", b"0", b"-1", b"one", b"9" * 5000], ids=lambda value: value[:5].decode())
def test_a_senseless_format_is_damage(fields, value):
    with pytest.raises(StateError):
        codec.read_head(fields | {b"format": value})


@pytest.mark.parametrize("action", ["reset", "remove"])
def test_a_reset_or_removal_leaves_the_applied_offsets_and_no_part(fields, action):
    left = commanded(fields, action)
    head = codec.read_head(left)
    assert set(left) == set(codec.HEADING)
    assert (head.applied_offsets, head.removed, opened(left)) == (APPLIED, action == "remove", {})


def test_a_removed_meter_returns_with_a_state_but_not_with_a_reset(fields, parts):
    removed = commanded(fields, "remove")
    assert codec.read_head(commanded(removed, "reset")).removed
    assert not codec.read_head(commanded(removed, "import", commands.pack(parts))).removed
    assert not codec.changes(codec.read_head(removed), parts, APPLIED).head.removed


@pytest.mark.parametrize("field", [b"head", b"arrays:1"])
def test_commands_replace_a_damaged_state_whole(fields, parts, field):
    fields[field] = b"damaged"
    assert opened(commanded(fields, "import", commands.pack(parts))) == parts
    assert set(commanded(fields, "remove")) == set(codec.HEADING)


def test_an_unusable_command_is_rejected(parts):
    good = commands.new_command("import", "m", commands.pack(parts))
    too_large = commands.pack({"load": bytes(commands.LARGEST_STATE_BYTES)})
    faults = [{"state": state} for state in (b"", good.state[:-1], zlib.compress(b"\x01"), too_large)]
    faults += [{"format": codec.FORMAT + 1}, {"format": 0}, {"action": "shred"}, {"meter": ""}]
    values = [b"", b"\xff", b"[" * 10_000, *(commands.encode(msgspec.structs.replace(good, **f)) for f in faults)]
    assert commands.decode(commands.encode(good)) == good
    assert {type(commands.decode(value)) for value in values} == {Rejection}


def test_an_export_that_is_changed_anywhere_is_rejected(parts):
    whole = export_of(parts)
    assert [entry.parts() for entry in read_export(io.BytesIO(whole))] == [parts]
    places = [*range(40), *random.Random(1).sample(range(len(whole)), 100), *range(len(whole) - 24, len(whole))]
    flipped = [whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :] for at in places]
    for content in (*flipped, *(whole[:at] for at in places), whole + b"\n"):
        with pytest.raises(InvalidInputError):
            read_export(io.BytesIO(content))


def test_an_export_with_a_sound_checksum_is_rejected_if_a_state_does_not_open_or_is_newer(parts, monkeypatch):
    with pytest.raises(InvalidInputError, match="damaged"):
        read_export(io.BytesIO(export_of(parts | {"notes": b"x"})))
    with monkeypatch.context() as later:
        later.setattr(codec, "FORMAT", codec.FORMAT + 1)
        newer = export_of(parts)
    with pytest.raises(InvalidInputError, match="upgrade"):
        read_export(io.BytesIO(newer))
