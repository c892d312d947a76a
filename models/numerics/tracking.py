"""A linear equation whose coefficients a Kalman filter tracks.

    target = inputs · coefficients + noise

Every coefficient starts at zero with variance one, so the factor on an input is the size expected of its coefficient.
Old data is forgotten by inflating the covariance, though never past that prior, which keeps unused inputs from
winding up. The noise of a large error is taken to be larger (Huber's weights).

The covariance is kept as U D Uᵀ and updated as in Bierman, "Factorization Methods for Discrete Sequential
Estimation". It is positive definite as long as D is positive, so single precision lasts for decades.

An equation is one row of `width(inputs)` numbers, all zero to begin with; `factors` names its parts.
"""

import numpy as np

from models.arrays import Singles
from models.jit.kernel import kernel, vector_kernel

# The typical error is never taken to be smaller, so that a constant series cannot make the filter certain.
LEAST_ERROR = 1e-4
STARTING_ERROR = 0.05
LEAST_VARIANCE = 1e-12
# An equation's last two numbers.
TYPICAL_ERROR, UPDATES = range(2)


def width(inputs: int) -> int:
    return 2 * inputs + inputs * (inputs - 1) // 2 + 2


@kernel
def factors(equation: Singles, inputs: int) -> tuple[Singles, Singles, Singles, Singles]:
    """The coefficients; D; U above its diagonal, column by column; and the `TYPICAL_ERROR` and `UPDATES` so far."""
    return equation[:inputs], equation[inputs : 2 * inputs], equation[2 * inputs : -2], equation[-2:]


@vector_kernel
def predict(equation: Singles, inputs: Singles) -> float:
    total = np.float32(0)
    for i in range(len(inputs)):
        total += equation[i] * inputs[i]
    return float(total)


@kernel
def track(equation: Singles, inputs: Singles, target: float, memory: float, robust_past: float, drift: float) -> None:
    """Learn from one observation.

    `memory` is in observations, and `robust_past` is the error, in typical errors, from which the weight falls.
    The first coefficient also walks at random, by `drift` times the noise variance each time.
    """
    _, diagonal, _, noise = factors(equation, len(inputs))
    if noise[UPDATES] == 0:
        diagonal[:] = 1
        noise[TYPICAL_ERROR] = STARTING_ERROR
    error = target - predict(equation, inputs)
    noise[UPDATES] = min(noise[UPDATES] + 1, memory / 3)
    before = noise[TYPICAL_ERROR]
    typical = max(before + (min(abs(error), 5 * before) - before) / (noise[UPDATES] + 1), LEAST_ERROR)
    noise[TYPICAL_ERROR] = typical
    inflation = np.float32(1 + 1 / memory)
    for j in range(len(inputs)):
        diagonal[j] = min(diagonal[j] * inflation, np.float32(1))
    diagonal[0] += drift * typical**2
    correct(equation, inputs, error, typical * max(abs(error) / robust_past, typical))


@vector_kernel
def correct(equation: Singles, inputs: Singles, error: float, noise_variance: float) -> None:
    """The Kalman filter's measurement update."""
    coefficients, diagonal, upper, _ = factors(equation, len(inputs))
    gain = np.empty(len(inputs), np.float32)
    variance = np.float32(noise_variance)
    for j in range(len(inputs)):
        column = upper[j * (j - 1) // 2 :]
        rotated = inputs[j]
        for i in range(j):
            rotated += column[i] * inputs[i]
        weighted, shift = diagonal[j] * rotated, -rotated / variance
        for i in range(j):
            before = column[i]
            column[i] += shift * gain[i]
            gain[i] += weighted * before
        gain[j] = weighted
        diagonal[j] = max(diagonal[j] * variance / (variance + weighted * rotated), np.float32(LEAST_VARIANCE))
        variance += weighted * rotated
    for i in range(len(inputs)):
        coefficients[i] += gain[i] * np.float32(error) / variance


@kernel
def put(inputs: Singles, at: int, values: tuple[float, ...]) -> int:
    """Write `values` from `at` on, and return where the next go."""
    for i in range(len(values)):
        inputs[at + i] = values[i]
    return at + len(values)
