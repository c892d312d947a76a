"""Every number of a released mature meter is found again after the migration, read here by format 1's own rules."""

import msgspec
import numpy as np
import pytest

from stream_app.config.meter import MeterSettings
from stream_app.errors import StateError
from stream_app.meter.meter import Meter
from stream_app.meter.storage import migrate_format_1
from tests.stored.recorded import Recording

SETTINGS = MeterSettings(timezone="Europe/Berlin", holidays="DE-BY")


@pytest.fixture(scope="module")
def parts():
    fields = Recording(1).keys()["meter:mature-816"].hash
    return {name.decode(): part for name, part in fields.items() if name not in (b"format", b"head", b"version")}


@pytest.fixture(scope="module")
def arrays(parts):
    header = msgspec.msgpack.decode(parts["notes"])[-1]
    rest, found = b"".join(parts[f"arrays:{number}"] for number in range(len(parts) - 2)), {}
    for name, _, size in msgspec.msgpack.decode(header[6])[1]:
        found[name], rest = rest[:size], rest[size:]
    return found


@pytest.fixture(scope="module")
def meter(parts):
    """As it is after its first write in format 2."""
    return Meter.restore("m", SETTINGS, Meter.restore("m", SETTINGS, migrate_format_1(parts)).parts())


def test_the_whole_history_is_there(meter, arrays):
    timeline = meter.timeline
    assert timeline.length == timeline.capacity
    first = timeline.hour - timeline.capacity
    loads, temperatures = (np.roll(np.frombuffer(arrays[name], "<f4"), -first) for name in ("load", "temperature"))
    is_sound = timeline.verdicts.between(first, timeline.hour) == 0
    assert not is_sound.all()
    np.testing.assert_array_equal(
        np.where(is_sound, timeline.loads_as_read.between(first, timeline.hour), np.nan), loads
    )
    np.testing.assert_array_equal(timeline.temperatures(timeline.capacity), temperatures)


def test_states_whose_layout_is_the_same_have_the_same_bytes(meter, arrays):
    ensemble = meter.ensemble
    states = {each.name: each.state for each in ensemble.learners if each.name != "regression"}
    states |= {f"peak-of-{name}": source.state for name, source in ensemble.peak.sources.items()}
    states |= {"peak": ensemble.peak.state, "shift-watch": ensemble.shift_watch.state}
    states["climate"] = meter.timeline.input("temperature").climate
    assert arrays.keys() - states.keys() == {"journal", "load", "temperature", "blend", "intervals", "regression"}
    assert [name for name, state in states.items() if state.tobytes() != arrays[name]] == []


def test_the_regressions_bytes_are_only_rearranged(meter, arrays):
    old, new = np.frombuffer(arrays["regression"], np.uint8), meter.ensemble.models[0].state.view(np.uint8)
    # Zeros pad the records.
    np.testing.assert_array_equal(np.bincount(new)[1:], np.bincount(old)[1:])


@pytest.mark.parametrize("name", ["notes", "latest", "arrays:0", "arrays:35"])
def test_a_damaged_state_is_an_error(parts, name):
    with pytest.raises(StateError, match="format 1 is damaged"):
        migrate_format_1(parts | {name: parts[name][:-3]})


def test_the_kept_samples_are_there(parts, meter):
    old = {start: samples for start, (samples, _) in msgspec.msgpack.decode(parts["notes"])[2][0].items()}
    assert any(old.values())
    assert {
        start: {second: list(sample) for second, sample in bucket.samples.items()}
        for start, bucket in meter.samples.buckets.items()
    } == old


def test_samples_that_make_no_sense_are_an_error(parts):
    notes = msgspec.msgpack.decode(parts["notes"])
    samples, _ = next(iter(notes[2][0].values()))
    samples[0] = "nonsense"
    with pytest.raises(StateError, match="format 1 is damaged"):
        migrate_format_1(parts | {"notes": msgspec.msgpack.encode(notes)})
