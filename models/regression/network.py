"""A small neural network for the next hour's step, whose answer is one more feature of the second stage.

    hidden = max(x · first, 0)
    top = max(hidden · second + biases, 0)
    step = usual step + step scale · (top · output + x · bypass)

where x holds the `network_features`. It finds what linear equations cannot, such as how a step depends on season, day
and weather together. It is trained on the absolute error by Adam, a little at a time, on hours drawn from the meter's
history. Forecasts use a running average of the weights.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Singles, Stored
from models.jit.kernel import borrowing, kernel, vector_kernel
from models.numerics.tracking import predict
from models.periods import HOURS_PER_YEAR
from models.regression.formulas import step
from models.regression.frame import Frame
from models.regression.network_features import FEATURE_COUNT, write_features

HIDDEN_UNITS, TOP_UNITS = 32, 16
# All the weights are one vector. These are the positions at which each of the `Layers` after the first starts.
SECOND = FEATURE_COUNT * HIDDEN_UNITS
BIASES = SECOND + HIDDEN_UNITS * TOP_UNITS
OUTPUT = BIASES + TOP_UNITS
BYPASS = OUTPUT + TOP_UNITS
WEIGHT_COUNT = BYPASS + FEATURE_COUNT
# What only training needs. The running average of the weights is kept apart.
TRAINING = np.dtype(
    [("weights", "f4", (WEIGHT_COUNT,)), ("gradient_size", "f2", (WEIGHT_COUNT,)), ("batches", "i8")], align=True
)

BATCH_SIZE = 64
# How many examples each hour since the last training earns.
EXAMPLES_PER_HOUR = 24
# Above 1, recent hours are drawn more often.
RECENCY = 2.0
# Batches whose features are made at once, few enough to stay in the processor's cache.
BATCHES_PER_CHUNK = 9
STARTING_OUTPUT_SIZE = 0.02
LEARNING_RATE = 0.007
MOMENTUM = 0.9
# The memory of the averaged weights and of the gradient's mean square.
AVERAGED_BATCHES = 200
# With a year of history. The less there is, the harder the weights are pulled toward zero, up to a limit.
WEIGHT_DECAY, GREATEST_DECAY_FACTOR = 0.02, 30
# Errors below this many step scales count by their square.
SMOOTH_BELOW = 0.6


class Layers(NamedTuple):
    """Views of a vector of weights. The first layer needs no biases, since each time of day is a feature."""

    first: Singles
    second: Singles
    biases: Singles
    output: Singles
    bypass: Singles


@kernel
def layers_of(weights: Singles) -> Layers:
    first = weights[:SECOND].reshape(FEATURE_COUNT, HIDDEN_UNITS)
    second = weights[SECOND:BIASES].reshape(HIDDEN_UNITS, TOP_UNITS)
    return Layers(first, second, weights[BIASES:OUTPUT], weights[OUTPUT:BYPASS], weights[BYPASS:])


# Forecasting


@kernel
def learned_step(weights: Singles, frame: Frame, t: int) -> float:
    """The network's step into `t`; the usual step while all weights are zero."""
    layers = layers_of(weights)
    x = np.empty(FEATURE_COUNT, np.float32)
    usual_step, step_scale = write_features(frame, t, x)
    hidden = np.zeros(HIDDEN_UNITS, np.float32)
    _add_products(x, layers.first, hidden)
    _rectify(hidden)
    top = layers.biases.copy()
    _add_products(hidden, layers.second, top)
    _rectify(top)
    return usual_step + step_scale * (predict(layers.output, top) + predict(layers.bypass, x))


@borrowing
@vector_kernel
def _add_products(values: Singles, weights: Singles, sums: Singles) -> None:
    """sums += values · weights. Four rows at a time, so that a sum is loaded and stored less often."""
    whole = len(values) // 4 * 4
    for i in range(0, whole, 4):
        a, b, c, d = values[i], values[i + 1], values[i + 2], values[i + 3]
        rows = weights[i:]
        for j in range(len(sums)):
            sums[j] += a * rows[0, j] + b * rows[1, j] + c * rows[2, j] + d * rows[3, j]
    for i in range(whole, len(values)):
        value, row = values[i], weights[i]
        for j in range(len(sums)):
            sums[j] += value * row[j]


@borrowing
@kernel
def _rectify(sums: Singles) -> None:
    for j in range(len(sums)):
        sums[j] = max(sums[j], np.float32(0))


# Training


def train(stored: Stored, averaged: Singles, frame: Frame, usable: NDArray[np.int64], hours_since: int) -> None:
    """Train for as long as `hours_since` the last training have earned, on the steps into the `usable` indices."""
    state = stored[0]
    random = np.random.default_rng(frame.origin + int(usable[-1]))
    weights, batches = state["weights"], int(state["batches"])
    if batches == 0:
        _draw_weights(layers_of(weights), random)
    example_count = hours_since * EXAMPLES_PER_HOUR // BATCH_SIZE * BATCH_SIZE
    ages = random.random(example_count) ** RECENCY
    drawn = usable[-1 - (ages * len(usable)).astype(np.int64)]

    decay = WEIGHT_DECAY * min(HOURS_PER_YEAR / len(usable), GREATEST_DECAY_FACTOR)
    mean_squares = state["gradient_size"].astype(np.float32) ** 2
    velocity = np.zeros(WEIGHT_COUNT, np.float32)
    gradient_of = Gradient(weights)
    chunk_size = BATCHES_PER_CHUNK * BATCH_SIZE
    features = np.empty((chunk_size, FEATURE_COUNT), np.float32)
    targets = np.empty(chunk_size, np.float32)
    for chunk_start in range(0, example_count, chunk_size):
        chunk = drawn[chunk_start : chunk_start + chunk_size]
        _write_examples(frame, chunk, features, targets)
        for start in range(0, len(chunk), BATCH_SIZE):
            batches += 1
            gradient = gradient_of(features[start : start + BATCH_SIZE], targets[start : start + BATCH_SIZE])
            _descend(weights, averaged, mean_squares, velocity, gradient, batches, decay)
    state["batches"] = batches
    state["gradient_size"] = np.sqrt(mean_squares)


def _draw_weights(layers: Layers, random: np.random.Generator) -> None:
    layers.first[:] = random.normal(0, FEATURE_COUNT**-0.5, layers.first.shape)
    layers.second[:] = random.normal(0, HIDDEN_UNITS**-0.5, layers.second.shape)
    layers.output[:] = random.normal(0, STARTING_OUTPUT_SIZE, TOP_UNITS)


@borrowing
@kernel
def _write_examples(frame: Frame, indices: NDArray[np.int64], features: Singles, targets: Singles) -> None:
    for row in range(len(indices)):
        t = indices[row]
        usual_step, step_scale = write_features(frame, t, features[row])
        targets[row] = (step(frame.z, t) - usual_step) / step_scale


class Gradient:
    """Of the mean smoothed absolute error over a batch. It follows changes to `weights`, and reuses its result."""

    def __init__(self, weights: Singles) -> None:
        self._weights = weights
        self._layers = layers_of(weights)
        self._gradient = np.empty(WEIGHT_COUNT, np.float32)
        self._by_layer = layers_of(self._gradient)

    def __call__(self, features: Singles, targets: Singles) -> Singles:
        hidden = features.dot(self._layers.first)
        _rectify(hidden.ravel())
        # These are the top layer's sums, until they are replaced by the gradient with respect to them.
        by_top = hidden.dot(self._layers.second)
        _backpropagate_top(self._weights, features, targets, by_top, self._gradient)
        by_hidden = by_top.dot(self._layers.second.T.copy())
        _zero_where_inactive(by_hidden.ravel(), hidden.ravel())
        np.matmul(hidden.T, by_top, self._by_layer.second)
        np.matmul(features.T, by_hidden, self._by_layer.first)
        return self._gradient


@borrowing
@vector_kernel
def _backpropagate_top(weights: Singles, features: Singles, targets: Singles, sums: Singles, gradient: Singles) -> None:
    """Fill the gradient of the biases, output and bypass, and turn the top layer's `sums` into their gradient."""
    biases, output, bypass = weights[BIASES:], weights[OUTPUT:], weights[BYPASS:]
    by_bias, by_output, by_bypass = gradient[BIASES:], gradient[OUTPUT:], gradient[BYPASS:]
    gradient[BIASES:] = 0
    for row in range(len(targets)):
        x, top = features[row], sums[row]
        for j in range(TOP_UNITS):
            top[j] = max(top[j] + biases[j], np.float32(0))
        error = predict(output, top) + predict(bypass, x) - targets[row]
        by_error = np.float32(error / (max(abs(error), SMOOTH_BELOW) * len(targets)))
        for i in range(FEATURE_COUNT):
            by_bypass[i] += by_error * x[i]
        for j in range(len(top)):
            by_output[j] += by_error * top[j]
            top[j] = by_error * output[j] * np.float32(top[j] > 0)
            by_bias[j] += top[j]


@borrowing
@kernel
def _zero_where_inactive(gradient: Singles, units: Singles) -> None:
    for j in range(len(gradient)):
        gradient[j] = gradient[j] if units[j] > 0 else np.float32(0)


@borrowing
@vector_kernel
def _descend(
    weights: Singles,
    averaged: Singles,
    mean_squares: Singles,
    velocity: Singles,
    gradient: Singles,
    batches: int,
    decay: float,
) -> None:
    """One step of Adam with decoupled weight decay, after which the `averaged` weights follow."""
    # While the batches are few, the squares' mean is a plain one, and the weights' favours the latest fifth.
    square_gain = np.float32(max(1 / batches, 1 / AVERAGED_BATCHES))
    average_gain = np.float32(max(4 / (batches + 4), 1 / AVERAGED_BATCHES))
    velocity_gain = np.float32(1 - MOMENTUM)
    kept = np.float32(1 - LEARNING_RATE * decay)
    rate = np.float32(LEARNING_RATE)
    # The small constants keep idle weights out of the denormal range, where arithmetic crawls.
    for j in range(len(weights)):
        mean_squares[j] += square_gain * (gradient[j] * gradient[j] + np.float32(1e-8) - mean_squares[j])
        velocity[j] += velocity_gain * (gradient[j] + np.float32(1e-12) - velocity[j])
        weights[j] = kept * weights[j] - rate * velocity[j] / np.sqrt(mean_squares[j])
        averaged[j] += average_gain * (weights[j] - averaged[j])
