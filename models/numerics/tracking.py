"""A linear equation whose coefficients a Kalman filter tracks.

    target = features · coefficients + noise

Every coefficient starts at zero with variance one, so the factor on a feature is the size expected of its coefficient.
Old data is forgotten by inflating the covariance, though never past that prior, which keeps idle features from winding
up. The noise of a large error is taken to be larger (Huber's weights).

The covariance is kept as U D Uᵀ and updated as in Bierman, "Factorization Methods for Discrete Sequential
Estimation". It is positive definite as long as D is positive, so single precision lasts for decades.

An equation is one row of `width(count)` numbers, all zero to begin with; `parts_of` names them.

>>> equation = np.zeros(width(2), np.float32)
>>> for x in np.sin(np.arange(200)):
...     track(equation, np.array([1, x], np.float32), 0.2 + 0.5 * x, memory=1000.0, robust_past=1.5, drift=0.0)
>>> round(predict(equation, np.array([1, 2], np.float32)), 2)
1.2
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Singles
from models.jit.kernel import borrowing, kernel, vector_kernel

PRIOR_VARIANCE = np.float32(1)
LEAST_VARIANCE = np.float32(1e-12)
# In the target's unit. The typical error has a floor so that a constant series cannot make the filter certain.
STARTING_ERROR = 0.05
LEAST_ERROR = 1e-4
# In typical errors: a larger error raises the typical one no more than this does.
LARGEST_COUNTED_ERROR = 5
# The typical error follows a change this many times as fast as the coefficients do.
NOISE_SPEEDUP = 3
# Positions in `EquationParts.noise`.
TYPICAL_ERROR, UPDATES = range(2)


class EquationParts(NamedTuple):
    """Views of an equation's row, in their order."""

    coefficients: Singles
    # D.
    diagonal: Singles
    # U above its diagonal, column by column.
    upper: Singles
    # The `TYPICAL_ERROR`, and the number of `UPDATES` that it is the mean of.
    noise: Singles


def covariance_size(count: int) -> int:
    """How many numbers an equation of `count` features needs only to learn: all but its coefficients."""
    return count + count * (count - 1) // 2 + 2


def width(count: int) -> int:
    """How many numbers an equation of `count` features has."""
    return count + covariance_size(count)


@kernel
def parts_of(equation: Singles, count: int) -> EquationParts:
    return EquationParts(equation[:count], equation[count : 2 * count], equation[2 * count : -2], equation[-2:])


@vector_kernel
def predict(equation: Singles, features: Singles) -> float:
    """features · coefficients. The coefficients alone will do for `equation`."""
    total = np.float32(0)
    for i in range(len(features)):
        total += equation[i] * features[i]
    return float(total)


@kernel
def track(equation: Singles, features: Singles, target: float, memory: float, robust_past: float, drift: float) -> None:
    """Learn from one observation.

    `memory` is in observations, and `robust_past` is the error, in typical errors, from which the weight falls.
    The first coefficient also walks at random, by `drift` times the noise variance each time.
    """
    _, diagonal, _, noise = parts_of(equation, len(features))
    if noise[UPDATES] == 0:
        diagonal[:] = PRIOR_VARIANCE
        noise[TYPICAL_ERROR] = STARTING_ERROR
    error = target - predict(equation, features)

    # The typical error is a running mean of the absolute errors.
    noise[UPDATES] = min(noise[UPDATES] + 1, memory / NOISE_SPEEDUP)
    before = noise[TYPICAL_ERROR]
    counted = min(abs(error), LARGEST_COUNTED_ERROR * before)
    typical = max(before + (counted - before) / (noise[UPDATES] + 1), LEAST_ERROR)
    noise[TYPICAL_ERROR] = typical

    # The time update: forget a little, and let the level drift.
    inflation = np.float32(1 + 1 / memory)
    for j in range(len(features)):
        diagonal[j] = min(diagonal[j] * inflation, PRIOR_VARIANCE)
    diagonal[0] += drift * typical**2

    noise_variance = typical * max(abs(error) / robust_past, typical)
    correct(equation, features, error, noise_variance)


@vector_kernel
def correct(equation: Singles, features: Singles, error: float, noise_variance: float) -> None:
    """The Kalman filter's measurement update, for the features x and the covariance P = U D Uᵀ.

    variance = xᵀ P x + noise_variance
    coefficients += P x · error / variance
    P −= P x xᵀ P / variance
    """
    coefficients, diagonal, upper, _ = parts_of(equation, len(features))
    # P x and the variance are summed one column of U at a time.
    gain = np.empty(len(features), np.float32)
    variance = np.float32(noise_variance)
    for j in range(len(features)):
        column = upper[j * (j - 1) // 2 :]
        # Element j of Uᵀ x, and of D Uᵀ x.
        rotated = features[j]
        for i in range(j):
            rotated += column[i] * features[i]
        weighted = diagonal[j] * rotated
        shift = -rotated / variance
        for i in range(j):
            before = column[i]
            column[i] += shift * gain[i]
            gain[i] += weighted * before
        gain[j] = weighted
        diagonal[j] = max(diagonal[j] * variance / (variance + weighted * rotated), LEAST_VARIANCE)
        variance += weighted * rotated
    for i in range(len(features)):
        coefficients[i] += gain[i] * np.float32(error) / variance


# A forecast reads the coefficients of many equations, but an hour is learned by few. The rest of this file is for
# equations whose coefficients are therefore stored apart from their other numbers.


@borrowing
@kernel
def copy_into(source: Singles, target: Singles) -> None:
    """Copy to the start of `target`. Unlike assigning a slice, this does not allocate in case the two overlap."""
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def track_apart(
    coefficients: Singles, covariance: Singles, features: Singles, target: float, memory: float, robust_past: float
) -> None:
    """As `track` with no drift, for an equation in two pieces."""
    count = len(coefficients)
    equation = np.empty(count + len(covariance), np.float32)
    copy_into(coefficients, equation)
    copy_into(covariance, equation[count:])
    track(equation, features, target, memory, robust_past, 0.0)
    copy_into(equation[:count], coefficients)
    copy_into(equation[count:], covariance)


class PackedEquation(NamedTuple):
    """An equation that learns once a day, in three quarters of the room.

    The coefficients stay whole. Each other number loses the last of its four bytes. That leaves 16 significant bits,
    against daily changes of a part in 2,000 or more.
    """

    coefficients: Singles
    # The first two bytes of each other number, and the third.
    high: NDArray[np.uint16]
    low: NDArray[np.uint8]


def packed_fields(name: str, count: int) -> list[tuple[str, str, tuple[int]]]:
    """The fields of a record that hold `high` and `low` for an equation of `count` features."""
    shape = (covariance_size(count),)
    return [(f"{name}_high", "u2", shape), (f"{name}_low", "u1", shape)]


@borrowing
@kernel
def unpack(packed: PackedEquation, equation: Singles) -> None:
    coefficients, high, low = packed
    copy_into(coefficients, equation)
    bits = equation[len(coefficients) :].view(np.uint32)
    for i in range(len(high)):
        bits[i] = (np.uint32(high[i]) << 16) | (np.uint32(low[i]) << 8)


@borrowing
@kernel
def pack(equation: Singles, packed: PackedEquation) -> None:
    coefficients, high, low = packed
    copy_into(equation[: len(coefficients)], coefficients)
    bits = equation[len(coefficients) :].view(np.uint32)
    for i in range(len(high)):
        # Adding half of the byte that is dropped rounds to the nearest.
        rounded = np.uint32(bits[i] + 0x80)
        high[i] = rounded >> 16
        low[i] = (rounded >> 8) & 0xFF


@kernel
def track_packed(
    packed: PackedEquation, features: Singles, target: float, memory: float, robust_past: float, drift: float
) -> None:
    """As `track`."""
    equation = np.empty(len(packed.coefficients) + len(packed.high), np.float32)
    unpack(packed, equation)
    track(equation, features, target, memory, robust_past, drift)
    pack(equation, packed)
