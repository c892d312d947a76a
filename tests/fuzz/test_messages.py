import datetime as dt
import gzip
import json
import math
import re

import msgspec
from hypothesis import example, given
from hypothesis import strategies as st

from stream_app.messages.decoding import decode_readings
from stream_app.messages.readings import Reading
from stream_app.messages.weather import decode_weather
from tests.fuzz.inputs import STAMPS, altered, damaged, fuzz

RECEIVED = 1_767_571_200
STAMP = "2026-01-05T09:00:00+09:00"
OWN = {"meter": "feeder-7", "timestamp": STAMP, "load": 41.2, "temperature": 3.5, "quality": "good"}
FIELDS = {"load": 41.2, "temperature": 3, "quality": 192}
METRIC = {"name": "power", "tags": {"meter": "feeder-7"}, "fields": FIELDS, "timestamp": RECEIVED}
LINES = b'power,meter=feeder\\ 7 load=41.2,quality="OK (0x0)",on=t 1767571200000000000\n# note\np,meter=7 load=3i'
HOUR = {"timestamp": STAMP, "temperature": 4.1, "wind": 2, "humidity": 60}
ISSUE = {"station": "seoul", "issued_at": STAMP, "hours": [HOUR]}


def encoded(value, **options):
    return json.dumps(value, **options).encode()


elements = (
    altered(OWN, "history", "hourly", "fields", "irradiance", "inputs")
    | altered(METRIC)
    | altered(FIELDS, "meter", "wind").map(lambda fields: METRIC | {"fields": fields})
    | st.sampled_from(STAMPS).map(lambda stamp: OWN | {"timestamp": stamp})
)
messages = st.binary(max_size=40) | damaged(
    encoded(OWN),
    encoded([OWN, METRIC]),
    encoded({"metrics": [METRIC]}, indent=1),
    b"\n".join([encoded(OWN), encoded(METRIC), LINES]),
    LINES,
    gzip.compress(LINES, mtime=0),
)


def check(readings, rejections):
    """Readings must survive a forward to another partition, and rejections must be fit to publish."""
    assert all(math.isfinite(each.load) and each.meter for each in readings)
    assert decode_readings(msgspec.json.encode(readings), RECEIVED) == (readings, [])
    assert all(each.reason and msgspec.json.encode(each) for each in rejections)


@fuzz(250)
@given(messages)
def test_any_message_ends_in_readings_and_refusals(message):
    check(*decode_readings(message, RECEIVED))


@fuzz(100)
@given(st.lists(elements, min_size=1, max_size=4))
@example([OWN | {"timestamp": stamp} for stamp in STAMPS])
def test_each_element_is_taken_or_refused_as_it_would_be_alone(array):
    readings, rejections = decode_readings(encoded(array), RECEIVED)
    check(readings, rejections)
    assert len(readings) + len(rejections) == len(array)
    assert readings == [each for element in array for each in decode_readings(encoded(element), RECEIVED)[0]]
    assert readings == decode_readings(b"\n".join(map(encoded, array)), RECEIVED)[0]


@fuzz(100)
@given(
    st.text(st.characters(codec="utf-8", exclude_characters="\n"), min_size=1, max_size=20),
    st.floats(-1e15, 1e15),
    st.integers(10**9, 4 * 10**9),
    st.sampled_from([1, 10**3, 10**6, 10**9]),
)
def test_line_protocol_gives_back_what_was_written(meter, load, seconds, per_second):
    tag = re.sub(r"[\\, =]", r"\\\g<0>", meter)
    line = f"power,meter={tag} load={load!r} {seconds * per_second}".encode()
    assert decode_readings(line, 0) == ([Reading(meter, dt.datetime.fromtimestamp(seconds, dt.UTC), load)], [])


@fuzz(150)
@given(
    damaged(encoded(ISSUE), encoded([ISSUE, ISSUE]))
    | altered(ISSUE).map(encoded)
    | altered(HOUR, "irradiance", "inputs").map(lambda hour: encoded(ISSUE | {"hours": [hour]}))
)
def test_any_weather_ends_in_issues_and_refusals(message):
    issues, rejections = decode_weather(message)
    assert issues or rejections or json.loads(message) == []
    assert decode_weather(msgspec.json.encode(issues)) == (issues, [])
    assert all(each.reason and msgspec.json.encode(each) for each in rejections)
