import numpy as np
import pytest

from stream_app.config.meter import MeterSettings
from stream_app.errors import StateError
from stream_app.messages.outgoing import NextHour
from stream_app.meter.meter import Meter
from tests.meter.feeding import feed, hourly, new_meter, only, stored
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
    reopened = Meter.restore("m", MeterSettings(**after), stored(meter))
    for series in ("loads", "temperatures"):
        kept, original = (getattr(one.forecaster.timeline, series)(360) for one in (reopened, meter))
        np.testing.assert_array_equal(kept, original)
    messages = feed(reopened, READINGS[950:])
    assert len(messages) == 100
    assert {message.status for message in messages} == {"ok"}
    errors = [m.forecast - r.load for m, r in zip(only(NextHour, messages), READINGS[951:], strict=False)]
    assert np.abs(errors).mean() < 2


def test_the_state_does_not_grow_with_age():
    meter = new_meter()
    feed(meter, READINGS[:300])
    young = sum(map(len, stored(meter).values()))
    feed(meter, READINGS[300:])
    assert abs(sum(map(len, stored(meter).values())) - young) < 32


@pytest.mark.parametrize("part", ["position", "header", "intervals", "naive", "load"])
def test_a_damaged_part_is_refused_by_name_of_the_meter(part):
    meter = new_meter()
    feed(meter, READINGS[:5])
    parts = stored(meter)
    with pytest.raises(StateError, match="meter 'm'"):
        Meter.restore("m", meter.settings, {**parts, part: parts[part][:-3]})
