"""The published JSON, against Python's own reading and rounding of numbers."""

import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from models.spec import COLUMNS
from models.timeline import HORIZON
from stream_app.meter.forecast import Forecast, json_of

# 14:00 in Berlin, on the day before the clocks go back.
ISSUED_AT = 1_729_944_000


def forecast_of(rows, peak=-math.inf):
    packed = np.asarray(rows, "<f4").tobytes()
    return Forecast(ISSUED_AT, "ok", "Europe/Berlin", 'k"W', "Fête", peak, packed, columns=COLUMNS)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.integers(-40, 37), st.integers(0, 999), st.booleans())
def test_values_of_any_size_are_written_as_floats_to_six_digits(exponent, seed, is_signed):
    generator = np.random.default_rng(seed)
    rows = generator.uniform(-is_signed, 1, (HORIZON, len(COLUMNS))).round(seed % 9) * 10.0**exponent
    forecast = forecast_of(rows)
    next_hour, next_day = map(json.loads, json_of("m", forecast))
    written = [[hour[name] for name in COLUMNS] for hour in next_day["hours"]]
    # The repeated hour has the same row twice.
    steps = [*range(13), *range(12, 34)]
    assert {type(value) for row in written for value in row} == {float}
    np.testing.assert_allclose(written, rows[steps], rtol=0, atol=max(6e-6 * np.abs(rows).max(), 1e-35))
    np.testing.assert_allclose(written, forecast.rows()[steps], rtol=1e-14)
    assert [next_hour[name] for name in COLUMNS] == pytest.approx(written[0], rel=1e-14, abs=0)
    tomorrow = [hour["forecast"] for hour in next_day["hours"][10:]]
    assert next_day["tomorrow"]["peak"] == pytest.approx(max(tomorrow), rel=1e-14, abs=0)
    assert next_day["tomorrow"]["peak_at"] == next_day["hours"][10 + np.argmax(tomorrow)]["timestamp"]
    energy = math.fsum(hour["mean"] for hour in next_day["hours"][10:])
    assert next_day["tomorrow"]["energy"] == pytest.approx(energy, abs=1e-13 * np.abs(written).max())


def test_a_row_reads_as_json_would_write_it():
    rows = np.tile([1234.5678, -0.001, 0.0, 0.05, -20.0, 7], (HORIZON, 1))
    row = b'{"timestamp":"2024-10-26T12:00:00Z","forecast":1234.57,"p05":0.0,"p10":0.0,"p90":0.05,"p95":-20.0'
    row += b',"mean":7.0}'
    assert b'"hours":[' + row + b',{"timestamp":"2024-10-26T13:00:00Z"' in json_of("m", forecast_of(rows))[1]


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_value_that_is_not_a_number_is_never_published(value):
    rows = np.ones((HORIZON, len(COLUMNS)))
    rows[5, 2] = value
    with pytest.raises(ValueError, match="not a number"):
        json_of("m", forecast_of(rows))
