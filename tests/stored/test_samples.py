"""States that earlier code wrote must open whole and go on forecasting. Nothing here depends on a model's layout."""

import numpy as np
import pytest
from msgspec.structs import replace

from models.registry import MODELS
from stream_app.messages.outgoing import Alert, Extended, NextHour, NextInterval
from stream_app.meter.forecast import LATEST_PART, latest_forecasts
from stream_app.meter.meter import Meter
from stream_app.worker.admin.exports import read_export
from stream_app.worker.store import codec
from tests.meter.feeding import feed, only
from tests.meter.reshaping import with_other_fields
from tests.stored.making import APPLIED_OFFSETS, HERE, SAMPLES, reading, stored_fields

each_format = pytest.mark.parametrize("version", range(1, codec.FORMAT + 1))
each_sample = pytest.mark.parametrize("name", SAMPLES)


def parts_of(version, name):
    fields = stored_fields(version)[name]
    return codec.read_parts(codec.read_head(fields), fields)


def assert_forecasts_sensibly(meter):
    """Repeating the last load is 4.5 off on average, and the noise alone accounts for 1."""
    first = SAMPLES[meter.id].hours
    coming = [reading(meter.id, hour) for hour in range(first, first + 37)]
    messages = feed(meter, coming[:-1])
    forecasts = only(NextHour, messages)
    assert [each.timestamp for each in forecasts] == [each.timestamp for each in coming[1:]]
    assert {each.status for each in forecasts} == {"ok"}
    assert [alert.kind for alert in only(Alert, messages)] == ["no-weather"]
    assert np.mean([abs(made.forecast - read.load) for made, read in zip(forecasts, coming[1:], strict=True)]) < 2.5


@each_format
@each_sample
def test_a_stored_meter_opens_with_its_history_marks_and_last_forecast(version, name):
    hours, settings = SAMPLES[name]
    parts = parts_of(version, name)
    meter = Meter.restore(name, settings, parts)
    past = [reading(name, hour) for hour in range(max(0, hours - 14 * 24), hours)]
    kept = [meter.history[int(each.timestamp.timestamp())].sound_load for each in past]
    assert kept == pytest.approx([each.load for each in past])
    assert codec.read_head(stored_fields(version)[name]).applied_offsets == APPLIED_OFFSETS
    last, _ = latest_forecasts(name, parts[LATEST_PART])
    assert (last.timestamp, last.status, last.unit) == (reading(name, hours).timestamp, "ok", "kW")
    assert last.forecast == pytest.approx(reading(name, hours).load, rel=0.05)
    assert_forecasts_sensibly(meter)


@each_format
@each_sample
def test_it_opens_with_every_further_product_turned_on(version, name):
    hours, settings = SAMPLES[name]
    further = replace(settings, resolution="15m", days=7, quantiles="0.01,0.99")
    before, after = (Meter.restore(name, each, parts_of(version, name)) for each in (settings, further))
    coming = [
        replace(each, hourly=True, intervals=[each.load] * 4)
        for each in map(reading, [name] * 3, range(hours, hours + 3))
    ]
    expected, found = feed(before, coming), feed(after, coming)
    assert [(it.forecast, it.p05) for it in only(NextHour, found)] == [
        (it.forecast, it.p05) for it in only(NextHour, expected)
    ]
    assert {each.status for each in only(NextInterval, found)} == {"ok"}
    week = only(Extended, found)[0].hours
    loads = [reading(name, hours + 1 + k).load for k in range(len(week))]
    assert np.abs(np.subtract([row.forecast for row in week], loads)).mean() < 3


@each_sample
def test_it_goes_on_from_its_history_when_every_models_layout_has_changed(name):
    parts = parts_of(1, name)
    meter = Meter.restore(name, SAMPLES[name].settings, with_other_fields(parts, MODELS))
    assert not any(status.ready for status in meter.ensemble.schedule.models.values())
    assert_forecasts_sensibly(meter)


@each_format
def test_a_stored_export_holds_the_same_meters(version):
    with (HERE / f"v{version}" / "meters.export").open("rb") as file:
        exported = {entry.meter: entry.parts() for entry in read_export(file)}
    assert exported == {name: parts_of(version, name) for name in SAMPLES}
