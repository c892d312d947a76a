"""A fitted network as equations that can be worked through by hand, or by a program."""

from collections.abc import Sequence

import numpy as np

from models.gmdh.network import Scaling
from models.gmdh.studies import Fit


def equations(fit: Fit, target: str, drivers: Sequence[str], digits: int = 4) -> list[str]:
    """The scaled inputs x, the nodes z by layer and rank, and the output, each in terms of those before it."""
    network = fit.network
    inputs, *layers = network.needed()
    names = {column: f"x{number}" for number, column in enumerate(inputs, 1)}
    lines = []
    for column, name in names.items():
        driver, formula = fit.inputs[column]
        scaling = Scaling(*(part[column] for part in network.inputs))
        value = _clipped(formula.format(target if driver is None else drivers[driver]), scaling, digits)
        if scaling.centre:
            value = f"({value} {_signed(-float(scaling.centre), digits)})"
        lines.append(f"{name} = {value} / {scaling.unit:.{digits}g}")
    for depth, (layer, nodes) in enumerate(zip(network.layers, layers, strict=True), 1):
        for node in nodes:
            u, v = (names[source] for source in layer.pairs[node])
            constant, *weights = layer.weights[node]
            terms = zip(weights, (u, v, f"{u}^2", f"{v}^2", f"{u}*{v}"), strict=True)
            rest = " ".join(f"{_signed(weight, digits)}*{term}" for weight, term in terms)
            lines.append(f"z{depth}_{node + 1} = {constant:.{digits}g} {rest}")
        names = {node: f"z{depth}_{node + 1}" for node in nodes}
    value = f"{network.target.unit:.{digits}g} * {names[0]}"
    if network.target.centre:
        value += f" {_signed(float(network.target.centre), digits)}"
    return [*lines, f"{fit.output.format(target)} = {_clipped(value, network.target, digits)}"]


def _signed(number: float, digits: int) -> str:
    return f"{'-' if number < 0 else '+'} {abs(number):.{digits}g}"


def _clipped(value: str, scaling: Scaling, digits: int) -> str:
    if np.isinf(scaling.high):
        return value
    return f"clip({value}, {scaling.low:.{digits}g}, {scaling.high:.{digits}g})"
