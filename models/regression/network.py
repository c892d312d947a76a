"""A small neural network for the next hour's step, whose answer is one more input of the second stage.

It finds what linear equations cannot, such as how a step depends on season, day and weather together. Two hidden
layers of rectified units and a linear bypass are trained on the absolute error by Adam, a little at a time, on hours
drawn from the meter's history. Forecasts use a running average of the weights.
"""

import numpy as np
from numpy.typing import NDArray

from models.arrays import Singles, Stored
from models.days import FRIDAY, MONDAY, SATURDAY, SUNDAY, day_type, is_bridge, is_year_end
from models.jit.kernel import borrowing, kernel, vector_kernel
from models.numerics.tracking import predict
from models.periods import HOURS_PER_YEAR
from models.regression.cycles import CLOCK, season
from models.regression.frame import Frame, daily_mean, daily_step, departure, mean, put, roughness, step, weekly_step
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK

INPUTS, FIRST, SECOND = 71, 32, 16
# Where the weights that follow the two layers' start.
BIASES = INPUTS * FIRST + FIRST * SECOND
OUTPUT, BYPASS = BIASES + SECOND, BIASES + 2 * SECOND
WEIGHTS = BYPASS + INPUTS
# What only training needs. Forecasts use the running average of the weights, which is kept apart.
TRAINING = np.dtype([("weights", "f4", (WEIGHTS,)), ("gradient_size", "f2", (WEIGHTS,)), ("batches", "i8")], align=True)
BATCH = 64
SAMPLES_PER_HOUR = 24
LEARNING_RATE = 0.007
MOMENTUM = 0.9
AVERAGED_BATCHES = 200
WEIGHT_DECAY = 0.02
# Errors below this, in the step's own scale, count by their square.
SMOOTH_BELOW = 0.6
# Above 1, recent hours are drawn more often.
RECENCY = 2.0
# Batches whose inputs are made at once, few enough to stay in the processor's cache.
CHUNK = 9
Layers = tuple[Singles, Singles, Singles, Singles, Singles]


@kernel
def layers_of(weights: Singles) -> Layers:
    """First layer, second layer, its biases, output and bypass. The first layer's biases come with the hour's input."""
    first, second = weights[: INPUTS * FIRST].reshape(INPUTS, FIRST), weights[INPUTS * FIRST : BIASES]
    return first, second.reshape(FIRST, SECOND), weights[BIASES:OUTPUT], weights[OUTPUT:BYPASS], weights[BYPASS:]


@borrowing
@kernel
def _usual(z: NDArray[np.float64], t: int) -> float:
    return (daily_step(z, t) + weekly_step(z, t)) / 2


@borrowing
@kernel
def _inputs(frame: Frame, t: int, x: Singles) -> tuple[float, float]:
    """Fill `x` for the step into `t`. Returns the usual step, and the scale of the departures from it."""
    z, last = frame.z, frame.z[t - 1]
    usual, before = _usual(z, t), _usual(z, t - 1)
    scale = 1.2 * roughness(z, t - 1, HOURS_PER_DAY) + 1e-4
    fine, coarse = 1 / scale, 1 / (1.5 * roughness(z, t - 1, 7) + scale)
    after = _usual(z, t - HOURS_PER_DAY + 1)
    at = put(x, 0, (fine * (step(z, t - 1) - before), fine * (step(z, t - 2) - _usual(z, t - 2))))
    at = put(x, at, (fine * (step(z, t - 3) - _usual(z, t - 3)), fine * (step(z, t - HOURS_PER_DAY + 1) - after)))
    at = put(x, at, (fine * (step(z, t - HOURS_PER_DAY) - usual), fine * (step(z, t - HOURS_PER_DAY - 1) - before)))
    at = put(x, at, (fine * (step(z, t - 2 * HOURS_PER_DAY) - usual), fine * (step(z, t - HOURS_PER_WEEK) - usual)))
    at = put(x, at, (fine * (step(z, t - HOURS_PER_WEEK - 1) - before), fine * (daily_step(z, t) - usual)))
    at = put(x, at, (fine * (daily_step(z, t - 1) - before), 2 * coarse * usual, 2 * coarse * after))
    at = put(x, at, (2 * coarse * step(z, t - 1), 2 * coarse * step(z, t - 2), coarse * (last - mean(z, t - 1, 6))))
    at = put(x, at, (coarse * (last - mean(z, t - 1, HOURS_PER_DAY)), coarse * (last - mean(z, t - 1, HOURS_PER_WEEK))))
    at = put(x, at, (coarse * (last - z[t - HOURS_PER_DAY - 1]), coarse * (last - z[t - HOURS_PER_WEEK - 1])))
    at = put(x, at, (coarse * (last - daily_mean(z, t - HOURS_PER_DAY)),))
    at = _weather_inputs(frame.temperature, t, x, at)
    _calendar_inputs(frame, frame.origin + t, x, at)
    for i in range(INPUTS):
        x[i] = min(max(x[i], np.float32(-8)), np.float32(8))
    return usual, scale


@borrowing
@kernel
def _weather_inputs(temperature: NDArray[np.float64], t: int, x: Singles, at: int) -> int:
    now, change, usual = temperature[t], step(temperature, t), daily_step(temperature, t)
    at = put(x, at, (1.4 * departure(now, 1.4), 1.4 * departure(mean(temperature, t, HOURS_PER_DAY), 1.4)))
    at = put(x, at, (1.4 * departure(daily_mean(temperature, t - HOURS_PER_DAY), 1.4),))
    at = put(x, at, (2.5 * departure(now, temperature[t - HOURS_PER_DAY]), 7 * departure(change, 0.0)))
    at = put(x, at, (10 * departure(change, usual), 3 * departure(temperature[t - 2], temperature[t - 5])))
    return put(x, at, (10 * departure(step(temperature, t - 1), daily_step(temperature, t - 1)),))


@borrowing
@kernel
def _calendar_inputs(frame: Frame, hour: int, x: Singles, at: int) -> None:
    holidays, day, clock = frame.holidays, hour // HOURS_PER_DAY, CLOCK[hour % HOURS_PER_DAY]
    kind = day_type(holidays, day)
    cos, sin = season(day)
    at = put(x, at, (1.0 * (kind == MONDAY), 1.0 * (kind == FRIDAY), 1.0 * (kind == SATURDAY)))
    at = put(x, at, (1.0 * (kind == SUNDAY), 1.0 * (kind >= SATURDAY)))
    at = put(x, at, (1.0 * (holidays[day] != 0), 1.0 * (holidays[day - 1] != 0), 1.0 * (holidays[day - 7] != 0)))
    between = is_bridge(holidays, day) or is_year_end(day) or holidays[day + 1] != 0
    at = put(x, at, (1.0 * between, frame.summer_time[day] - 0.5, cos, sin, cos * cos - sin * sin, 2 * cos * sin))
    at = put(x, at, (clock[0], clock[1], clock[2], clock[3]))
    hours = x[at:]
    for other in range(HOURS_PER_DAY):
        hours[other] = 0
    hours[hour % HOURS_PER_DAY] = 1.5


@borrowing
@vector_kernel
def _add_products(inputs: Singles, weights: Singles, sums: Singles) -> None:
    """sums += inputs · weights. Four rows at a time, so that a sum is loaded and stored less often."""
    whole = len(inputs) // 4 * 4
    for i in range(0, whole, 4):
        (a, b, c, d), rows = (inputs[i], inputs[i + 1], inputs[i + 2], inputs[i + 3]), weights[i:]
        for j in range(len(sums)):
            sums[j] += a * rows[0, j] + b * rows[1, j] + c * rows[2, j] + d * rows[3, j]
    for i in range(whole, len(inputs)):
        a, row = inputs[i], weights[i]
        for j in range(len(sums)):
            sums[j] += a * row[j]


@borrowing
@kernel
def _gate(values: Singles, sums: Singles) -> None:
    """Zero the values of the units whose sums are not positive."""
    for j in range(len(values)):
        values[j] = values[j] if sums[j] > 0 else np.float32(0)


@borrowing
@kernel
def _rectify(sums: Singles) -> None:
    for j in range(len(sums)):
        sums[j] = max(sums[j], np.float32(0))


@kernel
def learned_step(weights: Singles, frame: Frame, t: int) -> float:
    """The network's step into `t`; the usual step while all weights are zero."""
    x, hidden = np.empty(INPUTS, np.float32), np.zeros(FIRST, np.float32)
    usual, scale = _inputs(frame, t, x)
    first, second, biases, output, bypass = layers_of(weights)
    top = biases.copy()
    _add_products(x, first, hidden)
    _rectify(hidden)
    _add_products(hidden, second, top)
    _rectify(top)
    return usual + scale * (predict(output, top) + predict(bypass, x))


@borrowing
@kernel
def _examples(frame: Frame, hours: NDArray[np.int64], inputs: Singles, targets: Singles) -> None:
    for row in range(len(hours)):
        t = hours[row]
        usual, scale = _inputs(frame, t, inputs[row])
        targets[row] = (step(frame.z, t) - usual) / scale


@borrowing
@vector_kernel
def _pull_back(weights: Singles, inputs: Singles, targets: Singles, top: Singles, gradient: Singles) -> None:
    """Fill the gradient of the biases, output and bypass, and turn the second layer's sums into their gradient."""
    biases, output, bypass = weights[BIASES:], weights[OUTPUT:], weights[BYPASS:]
    by_bias, by_output, by_bypass = gradient[BIASES:], gradient[OUTPUT:], gradient[BYPASS:]
    by_bias[:] = 0
    for row in range(len(targets)):
        x, units = inputs[row], top[row]
        for j in range(SECOND):
            units[j] = max(units[j] + biases[j], np.float32(0))
        error = predict(output, units) + predict(bypass, x) - targets[row]
        pull = np.float32(error / (max(abs(error), SMOOTH_BELOW) * len(targets)))
        for i in range(INPUTS):
            by_bypass[i] += pull * x[i]
        for j in range(len(units)):
            by_output[j] += pull * units[j]
            units[j] = pull * output[j] * np.float32(units[j] > 0)
            by_bias[j] += units[j]


class Gradient:
    """Of the mean smoothed absolute error over a batch. It follows changes to `weights`, and reuses its result."""

    def __init__(self, weights: Singles) -> None:
        self._weights, self._gradient = weights, np.empty(WEIGHTS, np.float32)
        self._first, self._second, *_ = layers_of(weights)
        self._by_first, self._by_second, *_ = layers_of(self._gradient)

    def __call__(self, inputs: Singles, targets: Singles) -> Singles:
        hidden = inputs.dot(self._first)
        _rectify(hidden.ravel())
        on_top = hidden.dot(self._second)
        _pull_back(self._weights, inputs, targets, on_top, self._gradient)
        on_hidden = on_top.dot(self._second.T.copy())
        _gate(on_hidden.ravel(), hidden.ravel())
        np.matmul(hidden.T, on_top, self._by_second)
        np.matmul(inputs.T, on_hidden, self._by_first)
        return self._gradient


@borrowing
@vector_kernel
def _descend(
    weights: Singles,
    averaged: Singles,
    squares: Singles,
    velocity: Singles,
    gradient: Singles,
    batches: int,
    decay: float,
) -> None:
    square_gain, average_gain = (
        np.float32(max(1 / batches, 0.005)),
        np.float32(max(4 / (batches + 4), 1 / AVERAGED_BATCHES)),
    )
    keep, rate, push = np.float32(1 - LEARNING_RATE * decay), np.float32(LEARNING_RATE), np.float32(1 - MOMENTUM)
    # The small constants keep idle weights out of the denormal range, where arithmetic crawls.
    for j in range(len(weights)):
        squares[j] += square_gain * (gradient[j] * gradient[j] + np.float32(1e-8) - squares[j])
        velocity[j] += push * (gradient[j] + np.float32(1e-12) - velocity[j])
        weights[j] = keep * weights[j] - rate * velocity[j] / np.sqrt(squares[j])
        averaged[j] += average_gain * (weights[j] - averaged[j])


def train(stored: Stored, averaged: Singles, frame: Frame, usable: NDArray[np.int64], hours_since: int) -> None:
    """Train for as long as `hours_since` the last training have earned, on the steps into the `usable` indices."""
    state, random = stored[0], np.random.default_rng(frame.origin + int(usable[-1]))
    weights, squares = state["weights"], state["gradient_size"].astype(np.float32) ** 2
    if state["batches"] == 0:
        first, second, _, output, _ = layers_of(weights)
        first[:] = random.normal(0, INPUTS**-0.5, first.shape)
        second[:] = random.normal(0, FIRST**-0.5, second.shape)
        output[:] = random.normal(0, 0.02, SECOND)
    # The less history there is, the harder the weights are pulled toward zero.
    decay = WEIGHT_DECAY * min(HOURS_PER_YEAR / len(usable), 30)
    velocity, gradient = np.zeros(WEIGHTS, np.float32), Gradient(weights)
    inputs, targets = np.empty((CHUNK * BATCH, INPUTS), np.float32), np.empty(CHUNK * BATCH, np.float32)
    ages = random.random(hours_since * SAMPLES_PER_HOUR // BATCH * BATCH) ** RECENCY
    drawn, batches = usable[-1 - (ages * len(usable)).astype(np.int64)], int(state["batches"])
    for done in range(0, len(drawn), BATCH):
        if (at := done % len(targets)) == 0:
            _examples(frame, drawn[done : done + len(targets)], inputs, targets)
        batches += 1
        slope = gradient(inputs[at : at + BATCH], targets[at : at + BATCH])
        _descend(weights, averaged, squares, velocity, slope, batches, decay)
    state["batches"], state["gradient_size"] = batches, np.sqrt(squares)
