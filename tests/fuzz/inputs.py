"""Seeded inputs. LOADSTREAM_TEST_FUZZ=50 tries fifty times as many."""

import os

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

EFFORT = int(os.environ.get("LOADSTREAM_TEST_FUZZ", "1"))

STAMPS = [
    *("0001-01-01T00:00:00+14:00", "9999-12-31T23:59:59-12:00", "1969-12-31T23:59:59Z", "2016-12-31T23:59:60Z"),
    *("2024-03-31T02:30:00", "2024-10-27 02:30", "2024-01-01T00:00:00+23:59:59", "2024-01-01T00:00:00+00:00:01"),
    *("9999-12-31T23:59:59.9999999Z", "2024-02-30T00:00:00Z", "2024-01-01T24:00:00Z"),
]
WORDS = [
    *STAMPS,
    "",
    "NaN",
    "-Infinity",
    "1e999",
    "1e-320",
    "-0",
    "9" * 20,
    "9" * 5000,
    "0x",
    "null",
    "true",
    "٣",
    "전",
]
_SPLINTERS = [*(word.encode() for word in WORDS), b"\\ud800", b"\xed\xa0\x80", b"\xef\xbb\xbf", b"\x1f\x8b", b"\r\n"]
_SPLINTERS += [bytes([byte]) for byte in b'[]{}",:;= \t\n\\#\x00\xff']

values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | st.sampled_from(WORDS),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=4,
)
_edits = st.tuples(st.integers(0, 9973), st.integers(0, 12), st.sampled_from(_SPLINTERS) | st.binary(max_size=4))


def fuzz(examples):
    """The same examples for the same code. A hang is caught by the suite's timeout."""
    return settings(
        max_examples=examples * EFFORT, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
    )


def spliced(data, edits):
    for place, length, splinter in edits:
        start = place % (len(data) + 1)
        data = data[:start] + splinter + data[start + length :]
    return data


edits = st.lists(_edits, min_size=1, max_size=4)


def damaged(*samples):
    """One of the samples, with a few stretches replaced."""
    return st.builds(spliced, st.sampled_from(samples), edits)


def altered(sample, *more_keys):
    """The sample, with a few keys given values of any type."""
    keys = st.sampled_from([*sample, *more_keys])
    return st.dictionaries(keys, values, max_size=2).map(lambda changes: sample | changes)
