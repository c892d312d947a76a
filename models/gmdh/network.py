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

# δ, in units of the scaled target.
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
    """The surviving nodes of a layer, best first."""

    # For each node: the places of u and v in the layer before, its six weights w, and its check error.
    pairs: NDArray[np.intp]
    weights: Floats
    errors: Floats

    def apply(self, inputs: Floats) -> Floats:
        outputs: Floats = np.einsum("nrt,nt->rn", _quadratic_terms(inputs, self.pairs), self.weights)
        return outputs


@dataclass(frozen=True)
class Network:
    """A fitted network, with the scaling of its inputs and target. Its output is the last layer's best node."""

    inputs: Scaling
    target: Scaling
    layers: list[Layer]

    def predict(self, inputs: Floats) -> Floats:
        """The target for each row of inputs."""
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
    scaling_of = _range_scaling if published else _robust_scaling
    input_scaling, target_scaling = scaling_of(inputs), scaling_of(target)
    values, scaled_target = input_scaling.apply(inputs), target_scaling.apply(target)
    least_gain = 0 if published else LEAST_GAIN
    layers: list[Layer] = []
    while values.shape[1] > 1 and len(layers) < MOST_LAYERS:
        layer = _fit_layer(values, scaled_target, published)
        if layer is None or (layers and layer.errors[0] >= layers[-1].errors[0] * (1 - least_gain)):
            break
        layers.append(layer)
        values = layer.apply(values)
    if not layers:
        raise FitError("the fit is singular, as no two inputs vary independently; give drivers that change over time")
    return Network(input_scaling, target_scaling, layers)


def _fit_layer(values: Floats, target: Floats, published: bool) -> Layer | None:
    """Fit a node on every pair of columns, and keep the survivors. None if every node is singular."""
    order = np.arange(values.shape[1])
    pairs = np.argwhere(order[:, None] < order)
    terms = _quadratic_terms(values, pairs)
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
    weights = solver @ target
    residuals = target - np.einsum("nrt,nt->nr", terms, weights)
    if published:
        errors = np.abs(residuals[:, -1])
    else:
        # Leaving a row out divides its residual by 1 − leverage.
        leverage = np.einsum("nrt,ntr->nr", terms, solver)
        errors = np.sqrt(np.mean((residuals / (1 - leverage)) ** 2, axis=1))
    best = np.argsort(errors, kind="stable")[:MOST_SURVIVORS]
    best = best[errors[best] <= errors[best[0]] + DELTA]
    return Layer(pairs[best], weights[best], errors[best])


def _quadratic_terms(values: Floats, pairs: NDArray[np.intp]) -> Floats:
    """1, u, v, u², v² and uv, by node, row and term."""
    u, v = values.T[pairs[:, 0]], values.T[pairs[:, 1]]
    return np.stack([np.ones_like(u), u, v, u * u, v * v, u * v], axis=-1)


def _range_scaling(values: Floats) -> Scaling:
    """Maps the range of each column to 0 to 1, and sets no bounds."""
    span = np.ptp(values, axis=0)
    unbounded = np.full_like(span, np.inf, dtype=np.float64)
    return Scaling(centre=values.min(axis=0), unit=np.where(span > 0, span, 1), low=-unbounded, high=unbounded)


def _robust_scaling(values: Floats) -> Scaling:
    """Bounds each column by its usual size, and divides it by its root mean square within those bounds."""
    sizes = np.sort(np.abs(values), axis=0)
    median, largest = sizes[len(sizes) // 2], sizes[-1]
    # What is mostly zero, such as a marker of rare events, has no typical size to be judged by.
    bound = np.where(median > NEGLIGIBLE, np.minimum(largest, OUTLYING * median), largest)
    unit = np.sqrt(np.mean(np.minimum(sizes, bound) ** 2, axis=0))
    return Scaling(centre=np.zeros_like(unit), unit=np.where(unit > NEGLIGIBLE, unit, 1), low=-bound, high=bound)
