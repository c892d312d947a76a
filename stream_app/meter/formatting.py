"""A forecast's values as they are published: rounded, and written as JSON without a Python object for each."""

import math

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, Singles
from models.ensemble.intervals import COLUMNS, FORECAST
from models.jit.kernel import borrowing, kernel

SIGNIFICANT_DIGITS = 6
# As many as double precision holds.
MOST_DIGITS = 15
STAMP_BYTES = len("2026-01-05T01:00:00Z")

Text = NDArray[np.uint8]


def _text(text: str) -> Text:
    return np.frombuffer(text.encode(), np.uint8).copy()


_OPENING = _text('{"timestamp":"')
_KEYS = _text("".join(f',"{name}":' for name in COLUMNS))
_KEY_STARTS = np.cumsum([0, *(len(f',"{name}":') for name in COLUMNS)])
_ROW_BYTES = len(_OPENING) + STAMP_BYTES + len(_KEYS) + 48 * len(COLUMNS)
_ZERO, _POINT, _MINUS, _QUOTE, _COMMA, _EXPONENT = b'0.-",e'
_LIST_START, _LIST_END, _ROW_END = b"[]}"


@kernel
def _decimals(rows: Singles) -> int:
    """Further digits are only noise. All values are cut at the same place, which keeps their order."""
    largest = 1e-30
    for value in rows.flat:
        if not math.isfinite(value):
            raise ValueError("the forecast is not a number")
        largest = max(largest, abs(float(np.float64(value))))
    size = math.floor(math.log10(largest))
    return max(SIGNIFICANT_DIGITS - 1 - size, min(0, MOST_DIGITS - 1 - size))


@kernel
def rounded(rows: Singles) -> Floats:
    shift, out = 10.0 ** _decimals(rows), np.empty(rows.shape)
    for k in range(len(rows)):
        for column in range(rows.shape[1]):
            out[k, column] = np.rint(rows[k, column] * shift) / shift + 0.0
    return out


@borrowing
@kernel
def _write_digits(out: Text, at: int, number: int, least: int) -> int:
    count, rest = 0, np.uint64(number)
    while rest or count < least:
        out[at + count], rest, count = _ZERO + rest % np.uint64(10), rest // np.uint64(10), count + 1
    for i in range(count // 2):
        out[at + i], out[at + count - 1 - i] = out[at + count - 1 - i], out[at + i]
    return at + count


@borrowing
@kernel
def _write_number(out: Text, at: int, units: int, decimals: int) -> int:
    """Write `units` × 10^−`decimals`, with a point or an exponent so that every reader takes it for a float."""
    out[at] = _MINUS
    at, units = at + (units < 0), abs(units)
    if decimals < 0:
        at = _write_digits(out, at, units, 1)
        out[at] = _EXPONENT
        return _write_digits(out, at + 1, -decimals, 1)
    if decimals == 0:
        units, decimals = 10 * units, 1
    while decimals > 1 and units % 10 == 0:
        units, decimals = units // 10, decimals - 1
    at = _write_digits(out, at, units, decimals + 1)
    for i in range(at, at - decimals, -1):
        out[i] = out[i - 1]
    out[at - decimals] = _POINT
    return at + 1


@kernel
def hours_as_json(
    rows: Singles, steps: NDArray[np.int64], stamps: Text, midnight: int
) -> tuple[Text, tuple[float, float, float, float, float], int, float, float]:
    """The rows at `steps` as a list of `HourRow`, and the first's values. From `midnight` on: the top's place, the
    top, and the sum.
    """
    out, decimals = np.empty(len(steps) * _ROW_BYTES, np.uint8), _decimals(rows)
    shift, units = 10.0**decimals, np.empty((len(steps), len(COLUMNS)), np.int64)
    at, top, total = 0, midnight, 0
    for k in range(len(steps)):
        out[at], at = _COMMA if k else _LIST_START, at + 1
        for character in _OPENING:
            out[at], at = character, at + 1
        for i in range(STAMP_BYTES):
            out[at], at = stamps[k, i], at + 1
        out[at], at = _QUOTE, at + 1
        for column in range(len(COLUMNS)):
            for i in range(_KEY_STARTS[column], _KEY_STARTS[column + 1]):
                out[at], at = _KEYS[i], at + 1
            units[k, column] = np.rint(rows[steps[k], column] * shift)
            at = _write_number(out, at, units[k, column], decimals)
        out[at], at = _ROW_END, at + 1
        if k >= midnight:
            top, total = k if units[k, FORECAST] > units[top, FORECAST] else top, total + units[k, FORECAST]
    out[at] = _LIST_END
    first = units[0, 0] / shift, units[0, 1] / shift, units[0, 2] / shift, units[0, 3] / shift, units[0, 4] / shift
    return out[: at + 1], first, top, units[top, FORECAST] / shift, total / shift
