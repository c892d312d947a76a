import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_app.messages import limits
from stream_app.messages.decoding import decode_readings
from stream_app.messages.weather import decode_weather

STAMP = "2026-01-05T00:00:00Z"
READING = {"meter": "m", "timestamp": STAMP, "load": 1}
ISSUE = {"station": "s", "issued_at": STAMP, "hours": [{"timestamp": STAMP, "temperature": 4}]}
BOTH = pytest.mark.parametrize(
    ("decode", "item"),
    [(lambda payload: decode_readings(payload, 0), READING), (decode_weather, ISSUE)],
    ids=["r", "w"],
)


def nested(depth, inmost=1):
    return inmost if depth == 0 else [nested(depth - 1, inmost)]


def outcome(decode, message):
    taken, rejections = decode(message if isinstance(message, bytes) else json.dumps(message).encode())
    return len(taken), [each.reason for each in rejections]


@BOTH
def test_a_message_may_be_as_large_as_the_limit_and_no_larger(decode, item):
    largest = json.dumps(item).encode().ljust(limits.LARGEST_MESSAGE_BYTES)
    assert outcome(decode, largest) == (1, [])
    assert outcome(decode, largest + b" ") == (0, [limits.TOO_LARGE])


def test_too_many_readings_are_refused_whole():
    def decode(payload):
        return decode_readings(payload, 0)

    assert outcome(decode, [READING] * limits.MOST_ITEMS) == (limits.MOST_ITEMS, [])
    assert outcome(decode, [READING] * (limits.MOST_ITEMS + 1)) == (0, [limits.TOO_MANY])
    assert outcome(decode, b"p,meter=m load=1\n" + b"x\n" * 4_000_000) == (0, [limits.TOO_MANY])


@BOTH
def test_a_flood_of_bad_elements_is_counted_or_refused_whole(decode, item):
    taken, reasons = outcome(decode, [1] * (limits.MOST_REJECTIONS + 2) + [item])
    assert (taken, len(reasons), reasons[-1][:6]) == (1, limits.MOST_REJECTIONS + 1, "2 more")
    assert outcome(decode, [1] * limits.MOST_ITEMS + [item]) == (0, [limits.TOO_MANY])


@BOTH
def test_an_element_that_is_nested_too_deep_is_refused_alone(decode, item):
    deepest, deeper = (item | {"extra": nested(limits.DEEPEST_NESTING + more)} for more in (-1, 0))
    assert outcome(decode, [deepest, deeper, item]) == (2, [limits.TOO_DEEP])
    assert outcome(decode, deeper) == (0, [limits.TOO_DEEP])
    assert outcome(decode, b"[" * 1_000_000) == (0, [limits.TOO_DEEP])


@settings(derandomize=True, deadline=None)
@given(st.integers(28, 34), st.lists(st.text('[]{}"\\a', max_size=50), min_size=1))
def test_brackets_in_strings_are_not_nesting(depth, texts):
    document = json.dumps(nested(depth - 1, dict.fromkeys(texts, texts[0])))
    assert limits.is_too_deep(document.encode()) == (depth > limits.DEEPEST_NESTING)


@BOTH
def test_an_id_has_up_to_256_characters(decode, item):
    longest, longer = (item | {next(iter(item)): "전" * length} for length in (256, 257))
    taken, [reason] = outcome(decode, [longest, longer])
    assert (taken, "256" in reason) == (1, True)


def test_a_long_line_is_refused_alone_and_quoted_in_part():
    line = b"p,meter=m load=1,note=" + b"7" * limits.LONGEST_LINE_BYTES
    readings, [rejection] = decode_readings(line + b"\np,meter=m load=1", 0)
    assert (len(readings), len(rejection.payload)) == (1, limits.QUOTED_BYTES)
    assert "fewer fields" in rejection.reason
