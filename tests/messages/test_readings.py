import json

import pytest

from stream_app.messages import decoding

GOOD = {"meter": "feeder-7", "timestamp": "2026-01-05T09:00:00+09:00", "load": 41.2, "temperature": 3.5}


def decode_readings(payload):
    return decoding.decode_readings(payload, 0)


def test_one_reading_or_an_array():
    (reading,), rejections = decode_readings(json.dumps(GOOD).encode())
    assert (reading.meter, reading.load, reading.temperature, rejections) == ("feeder-7", 41.2, 3.5, [])
    assert decode_readings(json.dumps([GOOD] * 3).encode()) == ([reading] * 3, [])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"load": "high"}, "load"),
        ({"load": 1e300}, "load"),
        ({"meter": ""}, "meter"),
        ({"timestamp": "soon"}, "timestamp"),
    ],
)
def test_a_bad_element_is_refused_alone(change, cause):
    readings, (rejection,) = decode_readings(json.dumps([GOOD, GOOD | change, GOOD]).encode())
    assert len(readings) == 2
    assert cause in rejection.reason
    assert json.loads(rejection.payload) == GOOD | change


@pytest.mark.parametrize("payload", [b"", b"\xff\xfe", b"{", b"7", b"null", pytest.param(b"[" * 100_000, id="deep")])
def test_anything_else_is_refused_whole(payload):
    readings, (rejection,) = decode_readings(payload)
    assert readings == []
    assert rejection.reason
