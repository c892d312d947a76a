import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from stream_app.config.meter import MeterSettings
from stream_app.messages.outgoing import Alert, NextHour
from tests.meter.feeding import feed, hourly, new_meter, only, reopened, sampled

LEVELS = "0.01,0.25,0.5,0.75,0.975,0.99"
IN_ORDER = ["p01", "p05", "p10", "p25", "p50", "forecast", "p75", "p90", "p95", "p97.5", "p99"]


def skewed(hours):
    return 10 + np.random.default_rng(2).gamma(2.0, 1.0, hours)


def rows_of(found):
    for message in map(msgspec.to_builtins, found):
        yield from [message] if "forecast" in message else message.get("hours", []) + message.get("intervals", [])


def test_every_product_has_them_in_order():
    meter = new_meter(quantiles=LEVELS, capacity=13.0, resolution="30m", interval="30m", days=3, profile="light")
    found = [each for each in feed(meter, sampled(skewed(200) - 10, 30)) if not isinstance(each, Alert)]
    assert len({type(each).__name__ for each in found}) == 4
    rows = list(rows_of(found))
    values = np.array([[row[name] for name in IN_ORDER] for row in rows])
    assert (np.diff(values) >= 0).all()
    assert values.min() >= 0
    assert all(0 <= row["over_capacity"] <= 1 for row in rows)


def test_they_and_the_chance_of_an_overload_come_true_as_often_as_they_say():
    loads = skewed(6000)
    meter = new_meter(quantiles=LEVELS, capacity=14.0, profile="light", screening=False)
    feed(meter, [replace(each, history=True) for each in hourly(loads)[:1999]])
    rows = list(rows_of(only(NextHour, feed(meter, hourly(loads)[1999:-1]))))
    for name, level in {"p01": 0.01, "p25": 0.25, "p75": 0.75, "p99": 0.99}.items():
        below = np.mean(loads[2000:] < [row[name] for row in rows])
        assert below == pytest.approx(level, abs=0.005 if name in ("p01", "p99") else 0.02)
    assert np.mean([row["over_capacity"] for row in rows]) == pytest.approx(np.mean(loads[2000:] > 14), abs=0.015)
    for row in rows:
        assert row["over_capacity"] <= 0.0501 if row["p95"] < 14 else row["over_capacity"] >= 0.0499


def test_turning_them_on_moves_nothing_else_and_starts_from_what_was_learned():
    readings, plain = hourly(skewed(1000)), new_meter(profile="light")
    feed(plain, readings[:900])
    found = list(rows_of(feed(reopened(plain, quantiles=LEVELS), readings[900:])))
    expected = list(rows_of(feed(plain, readings[900:])))
    assert [{name: row[name] for name in own} for row, own in zip(found, expected, strict=True)] == expected
    first = found[0]
    assert first["p99"] - first["forecast"] > 1.5 * (first["forecast"] - first["p01"]) > 0


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"quantiles": "1,99"}, "probabilities from"),
        ({"quantiles": "0.01;0.99"}, "0.01;0.99"),
        ({"quantiles": (0.0,)}, "probabilities from"),
        ({"quantiles": "nan"}, "probabilities from"),
        ({"days": 15}, "from 1 to 14"),
        ({"resolution": "15m", "interval": "30m"}, "read every 30m"),
    ],
)
def test_a_shape_that_cannot_be_had_is_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        MeterSettings(**settings)
