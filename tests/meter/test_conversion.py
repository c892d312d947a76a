"""A stored state names its shapes, so that what it has learned is found again under others."""

import json

import numpy as np
import pytest

from models.spec import STANDARD_QUANTILES, ForecastSpec
from stream_app.config.meter import MeterSettings
from stream_app.errors import StateError
from stream_app.meter.forecast import json_of, read_latest
from stream_app.meter.inspection import model_reports
from stream_app.meter.meter import Meter
from tests.meter.feeding import feed, hourly, new_meter
from tests.meter.reshaping import with_other_fields, with_shapes
from tests.models.driving import city

READINGS = hourly(city(1100), temperatures=city(1100, seed=1) / 9)
WIDE = ForecastSpec(horizon_hours=168, quantiles=(0.01, *STANDARD_QUANTILES, 0.975))


@pytest.fixture(scope="module")
def parts():
    meter = new_meter()
    feed(meter, READINGS[:1000])
    return meter.parts()


def opened(parts, **settings):
    return Meter.restore("m", MeterSettings(**settings), parts)


def test_a_conversion_to_the_same_shapes_changes_nothing(parts):
    described_otherwise = with_shapes(parts, lambda shapes: shapes.update(remark="of a later release"))
    assert described_otherwise["notes"] != parts["notes"]
    assert opened(described_otherwise).parts() == parts


def test_a_model_whose_fields_have_changed_is_refitted_and_keeps_its_weight(parts):
    usual, meter = opened(parts), opened(with_other_fields(parts, ["dshw"]))
    assert [each.name for each in model_reports(meter) if not each.ready] == ["dshw"]
    np.testing.assert_array_equal(meter.ensemble.blend.scores, usual.ensemble.blend.scores)
    feed(meter, READINGS[1000:1001])
    assert all(each.ready for each in model_reports(meter))


@pytest.mark.parametrize("array", ["blend.scores", "intervals", "peak", "temperature.climate"])
def test_what_no_refit_brings_back_is_never_reset_in_silence(parts, array):
    with pytest.raises(StateError, match=f"meter 'm'.*its array.*{array}"):
        opened(with_other_fields(parts, [array]))


def test_the_blend_follows_its_models_by_name(parts):
    errors = [
        {it.name: it.day_ahead.error for it in model_reports(opened(parts, profile=p))} for p in ("light", "full")
    ]
    assert errors[0] == {name: errors[1][name] for name in ("light-regression", "naive")}


def test_a_longer_horizon_and_more_quantiles_keep_all_that_was_learned_and_are_published(parts, monkeypatch):
    usual = opened(parts)
    monkeypatch.setattr("stream_app.meter.meter.ForecastSpec", lambda *_: WIDE)
    wide = opened(parts)
    for meter in (usual, wide):
        feed(meter, READINGS[1000:1020])
    stored = [read_latest(meter.parts()["latest"]) for meter in (usual, wide)]
    assert stored[1].rows().shape == (168, 8)
    hours, wide_hours = (json.loads(json_of("m", each)[1])["hours"] for each in stored)
    for hour, wide_hour in zip(hours, wide_hours, strict=True):
        assert wide_hour.pop("p01") < wide_hour["p05"] < wide_hour["p95"] < wide_hour.pop("p97.5")
        assert wide_hour == hour


def test_a_stored_forecast_whose_rows_do_not_fit_its_columns_is_damaged(parts):
    latest = parts["latest"].replace(b"\x96\xa8forecast", b"\x97\xa8forecast\xa3p01")
    with pytest.raises(StateError, match="rows"):
        opened(parts | {"latest": latest})
