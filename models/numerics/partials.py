"""Stationary autoregressions from their partial autocorrelations."""

from models.arrays import Floats
from models.jit.kernel import kernel


@kernel
def from_partials(partials: Floats, sign: float, out: Floats) -> None:
    """Durbin-Levinson: partials within ±1 give a polynomial 1 − sign Σ out_i Lⁱ with no root inside the unit circle."""
    for order in range(len(partials)):
        partial = -sign * partials[order]
        for i in range((order + 1) // 2):
            near, far = out[i], out[order - 1 - i]
            out[i] = near + partial * far
            out[order - 1 - i] = far + partial * near
        out[order] = partials[order]
