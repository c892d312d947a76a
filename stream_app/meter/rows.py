"""A forecast's values as they are published: rounded, and written as a JSON list of labelled rows.

msgspec lays out a row, and a kernel fills that in for each hour. With a Python object for each value, the two messages
take twice as long, and a `light` meter's whole reading a fifth longer.
"""

import math
from functools import cache
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, Singles
from models.jit.kernel import borrowing, kernel
from models.quantiles import chances_above
from models.spec import FORECAST, MEAN, level_of

# Further digits are only noise.
SIGNIFICANT_DIGITS = 6
# As many as double precision holds.
MOST_DIGITS = 15
# The decimals of a probability.
CHANCE_DECIMALS = 4
# Room for the longest number that single precision can give, with its sign, its point and its leading zeros.
NUMBER_BYTES = 48

Text = NDArray[np.uint8]

# In a row's layout these stand for its stamp, for `over_capacity` and for each other value. JSON never holds them.
_STAMP, _CHANCE, _VALUE = 1, 2, 3
_NO_CHANCES: Floats = np.empty(0)
_ZERO, _POINT, _MINUS, _COMMA, _EXPONENT, _LIST_START, _LIST_END = b"0.-,e[]"


@cache
def row_layout(columns: tuple[str, ...], has_capacity: bool) -> Text:
    """The JSON of a row like `HourRow`, with a gap for its stamp and one for each of these columns."""
    stamp, value = msgspec.Raw(b'"%c"' % _STAMP), msgspec.Raw(b"%c" % _VALUE)
    row = {"timestamp": stamp} | dict.fromkeys(columns, value)
    if has_capacity:
        row["over_capacity"] = msgspec.Raw(b"%c" % _CHANCE)
    return np.frombuffer(msgspec.json.encode(row), np.uint8).copy()


@cache
def _probabilities(columns: tuple[str, ...]) -> Floats:
    return np.array([level_of(label) for label in columns[FORECAST + 1 : MEAN]])


@kernel
def rounded(rows: Singles) -> Floats:
    """The values that `rows_as_json` writes. Raises `ValueError` if one is not a number."""
    decimals, out = decimals_of(rows), np.empty(rows.shape)
    for k in range(len(rows)):
        for column in range(rows.shape[1]):
            out[k, column] = _from_units(round(rows[k, column] * 10.0**decimals), decimals)
    return out


class WrittenRows(NamedTuple):
    json: memoryview
    # Where the first row ends in `json`.
    first_row_end: int
    # Of tomorrow's hours: the place of the highest among all the rows, its forecast, and the sum of their means.
    top_at: int
    top: float
    energy: float


def rows_as_json(
    rows: Singles,
    columns: tuple[str, ...],
    capacity: float | None,
    steps: NDArray[np.int64],
    stamps: Text,
    midnight: int = 0,
) -> WrittenRows:
    """A list that has the row `steps[k]` under the stamp `stamps[k]`. The last three are as in a `Span`."""
    layout = row_layout(columns, capacity is not None)
    chances = _NO_CHANCES if capacity is None else chances_above(rows, _probabilities(columns), float(capacity))
    out = np.empty(stamps.size + len(stamps) * (len(layout) + NUMBER_BYTES * (len(columns) + 1)), np.uint8)
    end, first_row_end, top_at, top, energy = _write_rows(out, rows, chances, steps, stamps, layout, midnight)
    return WrittenRows(out.data[:end], first_row_end, top_at, top, energy)


@borrowing
@kernel
def _write_rows(
    out: Text, rows: Singles, chances: Floats, steps: NDArray[np.int64], stamps: Text, layout: Text, midnight: int
) -> tuple[int, int, int, float, float]:
    """Returns the length, and the rest of `WrittenRows`."""
    decimals = decimals_of(rows)
    units_per_one = 10.0**decimals
    at = first_row_end = 0
    for k in range(len(steps)):
        out[at] = _COMMA if k else _LIST_START
        at, column = at + 1, 0
        for character in layout:
            if character > _VALUE:
                out[at] = character
                at += 1
            elif character == _VALUE:
                at = _write_number(out, at, round(rows[steps[k], column] * units_per_one), decimals)
                column += 1
            elif character == _CHANCE:
                at = _write_number(out, at, round(chances[steps[k]] * 10.0**CHANCE_DECIMALS), CHANCE_DECIMALS)
            else:
                for i in range(stamps.shape[1]):
                    out[at + i] = stamps[k, i]
                at += stamps.shape[1]
        if k == 0:
            first_row_end = at
    out[at] = _LIST_END

    top_at, top, total = midnight, 0, 0
    for k in range(midnight, len(steps)):
        units = round(rows[steps[k], FORECAST] * units_per_one)
        if k == midnight or units > top:
            top_at, top = k, units
        total += round(rows[steps[k], MEAN] * units_per_one)
    return at + 1, first_row_end, top_at, _from_units(top, decimals), _from_units(total, decimals)


@borrowing
@kernel
def decimals_of(rows: Singles) -> int:
    """All values are cut at the same place, which keeps their order. A *unit* is 1 in that last place."""
    largest = 1e-30
    for value in rows.flat:
        if not math.isfinite(value):
            raise ValueError("the forecast is not a number")
        largest = max(largest, abs(float(np.float64(value))))
    size = math.floor(math.log10(largest))
    return max(SIGNIFICANT_DIGITS - 1 - size, min(0, MOST_DIGITS - 1 - size))


@kernel
def _from_units(units: int, decimals: int) -> float:
    return float(units / 10.0**decimals if decimals >= 0 else units * 10.0**-decimals)


@borrowing
@kernel
def _write_number(out: Text, at: int, units: int, decimals: int) -> int:
    """Write `units` × 10^−`decimals`, with a point or an exponent so that every reader takes it for a float."""
    if units < 0:
        out[at] = _MINUS
        at, units = at + 1, -units
    if decimals < 0:
        at = _write_digits(out, at, units, 1, 0)
        out[at] = _EXPONENT
        return _write_digits(out, at + 1, -decimals, 1, 0)
    if decimals == 0:
        units, decimals = 10 * units, 1
    while decimals > 1 and units % 10 == 0:
        units, decimals = units // 10, decimals - 1
    return _write_digits(out, at, units, decimals + 1, decimals)


@borrowing
@kernel
def _write_digits(out: Text, at: int, number: int, least: int, decimals: int) -> int:
    """Write at `least` so many digits, with a point before the last `decimals` if any. Returns where they end."""
    count, bound = 1, 10
    while number >= bound:
        count, bound = count + 1, bound * 10
    end = at + max(count, least) + (decimals > 0)
    rest, ten = np.uint64(number), np.uint64(10)
    for i in range(end - 1, at - 1, -1):
        if decimals > 0 and i == end - 1 - decimals:
            out[i] = _POINT
        else:
            out[i] = _ZERO + rest % ten
            rest //= ten
    return end
