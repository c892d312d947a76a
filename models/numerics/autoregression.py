"""Stationary autoregressions from their partial autocorrelations.

An optimiser can move each partial autocorrelation freely between −1 and 1, which it cannot do with the coefficients.
"""

from models.arrays import Floats
from models.jit.kernel import kernel


@kernel
def coefficients_from_partials(partials: Floats, sign: float, out: Floats) -> None:
    """Fill `out` by the Durbin-Levinson recursion, so that 1 − sign Σ out_i Lⁱ has no root inside the unit circle.

    A `sign` of 1 gives stationary AR coefficients, and −1 invertible MA coefficients.

    >>> import numpy as np
    >>> coefficients = np.empty(2)
    >>> coefficients_from_partials(np.array([0.5, 0.2]), 1.0, coefficients)
    >>> coefficients.round(2).tolist()
    [0.4, 0.2]
    """
    for order in range(len(partials)):
        reflection = -sign * partials[order]
        # Each coefficient changes by a multiple of its mirror image, so they are updated in pairs.
        for i in range((order + 1) // 2):
            near = out[i]
            far = out[order - 1 - i]
            out[i] = near + reflection * far
            out[order - 1 - i] = far + reflection * near
        out[order] = partials[order]
