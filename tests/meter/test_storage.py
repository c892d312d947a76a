from itertools import pairwise

import msgspec
import numpy as np
import pytest

from stream_app.config.meter import MeterSettings
from stream_app.errors import StateError
from stream_app.messages.outgoing import NextHour
from stream_app.meter.meter import Meter
from tests.meter.feeding import feed, hourly, new_meter, only, sampled
from tests.models.driving import city

READINGS = hourly(city(1000), temperatures=city(1000, seed=1) / 9)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"profile": "light"}, {}),
        ({}, {"profile": "light"}),
        ({"model": "naive"}, {}),
        ({}, {"model": "dshw"}),
        ({}, {"timezone": "Asia/Seoul"}),
        ({}, {"timezone": "America/Denver", "holidays": "US"}),
    ],
)
def test_changed_settings_keep_the_history(before, after):
    meter = new_meter(**before)
    feed(meter, READINGS[:950])
    reopened = Meter.restore("m", MeterSettings(**after), meter.parts())
    for series in ("loads", "temperatures"):
        kept, original = (getattr(one.ensemble.timeline, series)(360) for one in (reopened, meter))
        np.testing.assert_array_equal(kept, original)
    messages = only(NextHour, feed(reopened, READINGS[950:]))
    assert len(messages) == 50
    assert {message.status for message in messages} == {"ok"}
    errors = [m.forecast - r.load for m, r in zip(messages, READINGS[951:], strict=False)]
    assert np.abs(errors).mean() < 2


@pytest.mark.parametrize("profile", ["light", "full"])
@pytest.mark.parametrize("has_temperatures", [True, False])
def test_a_meter_opened_into_a_spare_keeps_nothing_of_it(profile, has_temperatures):
    """The two take turns in one object, through refits, a gap and the hour that autumn repeats."""
    settings = {
        "a": MeterSettings(profile=profile, timezone="Europe/Berlin", holidays="DE", unit="MW"),
        "b": MeterSettings(profile=profile, timezone="Asia/Kolkata", capacity=1.0),
    }
    loads = {"a": city(400), "b": city(400, seed=2)[::-1] / 50}
    heat = {"a": city(400, seed=1) / 9, "b": city(400, seed=3) / 7 if has_temperatures else None}
    own = {name: Meter(name, settings[name]) for name in settings}
    readings = {name: hourly(loads[name], "2024-10-12T00:00Z", name, heat[name]) for name in settings}
    parts, spare = {name: meter.parts() for name, meter in own.items()}, Meter("spare", settings["a"])
    for hour in [*range(300), *range(305, 400)]:
        for name, meter in own.items():
            assert Meter.restore(name, settings[name], parts[name], spare) is spare
            assert feed(spare, readings[name][hour : hour + 1]) == feed(meter, readings[name][hour : hour + 1])
            parts[name] = spare.parts()
    assert parts == {name: meter.parts() for name, meter in own.items()}


@pytest.mark.parametrize("other", [{"profile": "light"}, {"timezone": "Asia/Seoul"}, {"model": "dshw"}])
def test_a_state_of_other_settings_is_not_opened_into_a_spare(other):
    meter, spare = new_meter(**other), new_meter()
    feed(meter, READINGS[:60])
    feed(spare, READINGS[100:200])
    reopened = Meter.restore("m", spare.settings, meter.parts(), spare)
    assert reopened.parts() == Meter.restore("m", spare.settings, meter.parts()).parts()


def test_the_state_stops_growing_once_the_history_is_full():
    meter, sizes = new_meter(model="naive"), []
    readings = hourly(city(3 * 8760), temperatures=city(3 * 8760, seed=1) / 9)
    for first, stop in pairwise([0, 112 * 168, 130 * 168, len(readings)]):
        feed(meter, readings[first:stop])
        sizes.append(sum(map(len, meter.parts().values())))
    assert max(sizes) - min(sizes) < 32


@pytest.mark.parametrize("part", ["notes", "arrays", "latest", "regression.hour_covariances:3"])
def test_a_damaged_part_is_refused_by_name_of_the_meter(part):
    meter = new_meter()
    feed(meter, READINGS[:60])
    parts = meter.parts()
    with pytest.raises(StateError, match="meter 'm'"):
        Meter.restore("m", meter.settings, {**parts, part: parts[part][:-3]})


def test_damaged_samples_of_an_old_hour_are_refused_when_a_whole_state_is_opened():
    meter = new_meter(interval="15m")
    feed(meter, sampled(city(40), 15))
    parts = meter.parts()
    notes = msgspec.msgpack.decode(parts["notes"])
    next(iter(notes["samples"]["buckets"].values()))["samples"][0] = "nonsense"
    with pytest.raises(StateError, match="meter 'm' is damaged"):
        Meter.restore("m", meter.settings, {**parts, "notes": msgspec.msgpack.encode(notes)})


def test_samples_that_a_reading_does_not_need_are_stored_again_and_can_still_be_corrected():
    readings = sampled(city(122), 15)
    readings.append(msgspec.structs.replace(readings[20], load=2 * readings[20].load))
    calm, stored = new_meter(interval="15m", resolution="15m"), new_meter(interval="15m", resolution="15m")
    for reading in readings:
        parts = stored.parts()
        stored = Meter.restore("m", stored.settings, parts, fetch=lambda _names, parts=parts: parts)
        assert feed(stored, [reading]) == feed(calm, [reading])
    assert stored.parts() == calm.parts()
    corrected = np.mean([reading.load for reading in (readings[-1], *readings[21:24])])
    assert stored.history[int(readings[20].timestamp.timestamp())].load == pytest.approx(corrected)
