"""Tracked equations that learn once a day, kept in three quarters of the room.

The coefficients, which every forecast reads, stay whole. The rest of the row loses the last of each number's four
bytes. That leaves 16 significant bits, against daily changes of a part in 2,000 or more.
"""

import numpy as np
from numpy.typing import NDArray

from models.arrays import Singles
from models.jit.kernel import borrowing, kernel
from models.numerics.tracking import track, width


def covariance_size(inputs: int) -> int:
    """How many of an equation's numbers are needed only to learn: all but its coefficients."""
    return width(inputs) - inputs


def packed_fields(name: str, inputs: int) -> list[tuple[str, str, tuple[int]]]:
    """The fields of a record that hold those numbers of one equation."""
    shape = (covariance_size(inputs),)
    return [(f"{name}_high", "u2", shape), (f"{name}_low", "u1", shape)]


# The coefficients; then the first two bytes, and the third, of each of the other numbers.
Packed = tuple[Singles, NDArray[np.uint16], NDArray[np.uint8]]


@borrowing
@kernel
def unpack(packed: Packed, equation: Singles) -> None:
    coefficients, high, low = packed
    rest = equation[len(coefficients) :].view(np.uint32)
    for i in range(len(coefficients)):
        equation[i] = coefficients[i]
    for i in range(len(high)):
        rest[i] = np.uint32(high[i]) << 16 | np.uint32(low[i]) << 8


@borrowing
@kernel
def pack(equation: Singles, packed: Packed) -> None:
    coefficients, high, low = packed
    rest = equation[len(coefficients) :].view(np.uint32)
    for i in range(len(coefficients)):
        coefficients[i] = equation[i]
    for i in range(len(high)):
        rounded = np.uint32(rest[i] + 0x80)
        high[i], low[i] = rounded >> 16, rounded >> 8 & 0xFF


@kernel
def track_packed(
    packed: Packed, inputs: Singles, target: float, memory: float, robust_past: float, drift: float
) -> None:
    """As `track`."""
    equation = np.empty(len(packed[0]) + len(packed[1]), np.float32)
    unpack(packed, equation)
    track(equation, inputs, target, memory, robust_past, drift)
    pack(equation, packed)


@kernel
def track_apart(
    coefficients: Singles, covariances: Singles, inputs: Singles, target: float, memory: float, robust_past: float
) -> None:
    """As `track`, for an equation whose coefficients are kept apart from the rest of it, at full precision."""
    equation = np.empty(len(coefficients) + len(covariances), np.float32)
    rest = equation[len(coefficients) :]
    copy(coefficients, equation)
    copy(covariances, rest)
    track(equation, inputs, target, memory, robust_past, 0.0)
    copy(equation[: len(coefficients)], coefficients)
    copy(rest, covariances)


@borrowing
@kernel
def copy(source: Singles, target: Singles) -> None:
    for i in range(len(source)):
        target[i] = source[i]
