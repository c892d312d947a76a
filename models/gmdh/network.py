"""Layers of quadratic nodes on pairs of inputs.

A node is z = w · (1, u, v, u², v², uv). Those whose check error is within δ of the layer's best feed the next layer,
so the threshold shrinks with the best error. Growth stops at the first layer that is no better than the one before.

Lee and Hong, "Development of Power Demand Forecasting Algorithm Using GMDH" (2003), sections 2 and 3.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats

DELTA = 0.045
MOST_SURVIVORS = 8
MOST_LAYERS = 8
# The ridge on each term, in rows of data at zero. Curvature needs more evidence than slope.
RIDGE = np.array([16.0, 2.0, 2.0, 32.0, 32.0, 32.0])
# A later layer's inputs have seen the row left out, which flatters it: it must gain this share to count as better.
LEAST_GAIN = 0.05
# Inputs are held within this many median sizes, about 3.4 standard deviations, so that a misprint has little leverage.
OUTLYING = 5.0
NEGLIGIBLE = 1e-12


class FitError(ValueError):
    """The data cannot support a fit. The message is for users."""


class Scaling(NamedTuple):
    """Values are held between `low` and `high`; the nodes see (value − centre) / unit."""

    centre: Floats
    unit: Floats
    low: Floats
    high: Floats

    def apply(self, values: Floats) -> Floats:
        return (np.clip(values, self.low, self.high) - self.centre) / self.unit

    def undo(self, scaled: Floats) -> Floats:
        return np.clip(self.centre + self.unit * scaled, self.low, self.high)


class Layer(NamedTuple):
    """The surviving nodes, best first. `pairs` index the layer before."""

    pairs: NDArray[np.intp]
    weights: Floats
    errors: Floats

    def apply(self, inputs: Floats) -> Floats:
        outputs: Floats = np.einsum("nrt,nt->rn", _terms(inputs, self.pairs), self.weights)
        return outputs


@dataclass(frozen=True)
class Network:
    """The output is that of the best node of the last layer."""

    inputs: Scaling
    target: Scaling
    layers: list[Layer]

    def predict(self, inputs: Floats) -> Floats:
        values = self.inputs.apply(inputs)
        for layer in self.layers:
            values = layer.apply(values)
        return self.target.undo(values[:, 0])

    def needed(self) -> list[list[int]]:
        """The inputs that the output depends on, then each layer's nodes."""
        needed = [[0]]
        for layer in reversed(self.layers):
            needed.insert(0, np.unique(layer.pairs[needed[0]]).tolist())
        return needed


def grow(inputs: Floats, target: Floats, *, published: bool = False) -> Network:
    """Fit rows of inputs, oldest first, to the target.

    As published, nodes are fitted by least squares and checked on the last row.
    Otherwise they have a ridge and are checked by leaving out each row in turn, and inputs and output are bounded.
    """
    if published:
        into, out = _unit_range(inputs), _unit_range(target)
    else:
        into, out = _bounded(inputs), _bounded(target)
    values, goal = into.apply(inputs), out.apply(target)
    layers: list[Layer] = []
    while values.shape[1] > 1 and len(layers) < MOST_LAYERS:
        layer = _survivors(values, goal, published)
        if layer is None or (layers and layer.errors[0] >= layers[-1].errors[0] * (1 if published else 1 - LEAST_GAIN)):
            break
        layers.append(layer)
        values = layer.apply(values)
    if not layers:
        raise FitError("the fit is singular, as no two inputs vary independently; give drivers that change over time")
    return Network(into, out, layers)


def _survivors(values: Floats, goal: Floats, published: bool) -> Layer | None:
    order = np.arange(values.shape[1])
    pairs = np.argwhere(order[:, None] < order)
    terms = _terms(values, pairs)
    gram = terms.mT @ terms
    if published:
        spectrum = np.linalg.eigvalsh(gram)
        regular = spectrum[:, 0] > NEGLIGIBLE * spectrum[:, -1]
        if not regular.any():
            return None
        pairs, terms, gram = pairs[regular], terms[regular], gram[regular]
    else:
        gram += np.diag(RIDGE)
    solver = np.linalg.inv(gram) @ terms.mT
    weights = solver @ goal
    residuals = goal - np.einsum("nrt,nt->nr", terms, weights)
    if published:
        errors = np.abs(residuals[:, -1])
    else:
        leverage = np.einsum("nrt,ntr->nr", terms, solver)
        errors = np.sqrt(np.mean((residuals / (1 - leverage)) ** 2, axis=1))
    best = np.argsort(errors, kind="stable")[:MOST_SURVIVORS]
    best = best[errors[best] <= errors[best[0]] + DELTA]
    return Layer(pairs[best], weights[best], errors[best])


def _terms(values: Floats, pairs: NDArray[np.intp]) -> Floats:
    """By node, row and term."""
    u, v = values.T[pairs[:, 0]], values.T[pairs[:, 1]]
    return np.stack([np.ones_like(u), u, v, u * u, v * v, u * v], axis=-1)


def _unit_range(values: Floats) -> Scaling:
    span = np.ptp(values, axis=0)
    return Scaling(values.min(axis=0), np.where(span > 0, span, 1), span - np.inf, span + np.inf)


def _bounded(values: Floats) -> Scaling:
    sizes = np.sort(np.abs(values), axis=0)
    median, largest = sizes[len(sizes) // 2], sizes[-1]
    # What is mostly zero, such as a marker of rare events, has no typical size to be judged by.
    bound = np.where(median > NEGLIGIBLE, np.minimum(largest, OUTLYING * median), largest)
    unit = np.sqrt(np.mean(np.minimum(sizes, bound) ** 2, axis=0))
    return Scaling(np.zeros_like(unit), np.where(unit > NEGLIGIBLE, unit, 1), -bound, bound)
