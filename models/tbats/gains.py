"""From the optimiser's parameters to the coefficients of the equations, in a way that keeps the model forecastable.

In the paper's matrix form, the prediction is wᵀx and the states move by x ← F x + g d, where g holds the gains α, β,
γ₁ and γ₂. A model is forecastable if it forgets its seed: no eigenvalue of the discount matrix D = F − g wᵀ lies
outside the unit circle. Those eigenvalues are the MA roots, and the zeros of 1 + wᵀ(zI − F)⁻¹g for the level, trend
and seasons.

With shared gains, the parameters GAMMA1 and GAMMA2 are the paper's γ₁ and γ₂, and the eigenvalues have to be checked.
Otherwise GAMMA1 is a period's rate of forgetting 1 − r, and the gains are those that put the eigenvalues of its
harmonics at the radius r.
"""

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, State, Stored
from models.jit.kernel import kernel
from models.numerics.autoregression import coefficients_from_partials
from models.tbats.state import ALPHA, AR, BETA, GAMMA1, GAMMA2, MA, MAX_ORDER, PHI

# For `_seasonal_factor`, in place of the number of a harmonic.
NO_POLE = -1


@kernel
def set_gains(stored: Stored, parameters: Floats, season_of: NDArray[np.int64]) -> None:
    """Set the record's gains, φ and ARMA coefficients. `season_of` has the number of each harmonic's period."""
    state = stored[0]
    state.alpha = parameters[ALPHA]
    state.beta = parameters[BETA] if state.trend else 0.0
    state.phi = parameters[PHI] if state.trend else 0.0
    coefficients_from_partials(parameters[AR : AR + MAX_ORDER], 1.0, state.ar[:])
    coefficients_from_partials(parameters[MA : MA + MAX_ORDER], -1.0, state.ma[:])
    if state.shared_gains:
        for j in range(state.harmonics):
            state.gamma1[j] = parameters[GAMMA1 + season_of[j]]
            state.gamma2[j] = parameters[GAMMA2 + season_of[j]]
    else:
        radii = np.empty(state.harmonics)
        for j in range(state.harmonics):
            radii[j] = 1 - parameters[GAMMA1 + season_of[j]]
        _place_eigenvalues(state, radii)


@kernel
def _place_eigenvalues(state: State, radii: Floats) -> None:
    """Set the gains that move each harmonic's eigenvalues from μ = exp(±iλ) to rμ, and leave those of level and trend.

    That asks for 1 + wᵀ(zI − F)⁻¹g = L(z) S(z), where L is the left side without seasons and S is `_seasonal_factor`.
    The gains follow from the residues of both sides: γ₁ and γ₂ from those at μ, β from that at φ, and α from that at 1.
    """
    alpha, beta, phi = state.alpha, state.beta, state.phi
    for j in range(state.harmonics):
        mu = complex(state.cos[j], state.sin[j])
        without_seasons = 1 + (alpha + phi * beta * mu / (mu - phi)) / (mu - 1)
        residue = without_seasons * _seasonal_factor(state, radii, mu, j)
        state.gamma1[j] = residue.real * (2 if state.sin[j] else 1)
        state.gamma2[j] = -2 * residue.imag
    # φ + φ² + …: how far a change in the slope moves the level in the end.
    total_damping = phi / (1 - phi)
    factor_at_phi = _seasonal_factor(state, radii, complex(phi, 0.0), NO_POLE).real
    factor_at_one = _seasonal_factor(state, radii, 1.0 + 0.0j, NO_POLE).real
    state.beta = beta * factor_at_phi
    state.alpha = (alpha + total_damping * beta) * factor_at_one - total_damping * state.beta


@kernel
def _seasonal_factor(state: State, radii: Floats, z: complex, pole: int) -> complex:
    """S(z) = Π (z − rμ)/(z − μ) over the seasons' eigenvalues μ. Where z is harmonic `pole`'s μ, the residue there."""
    numerator = 1.0 + 0.0j
    denominator = 1.0 + 0.0j
    for j in range(state.harmonics):
        r, cos, sin = radii[j], state.cos[j], state.sin[j]
        if sin == 0:  # A period of two steps has the single eigenvalue −1.
            numerator *= z + r
            denominator *= 1.0 if j == pole else z + 1
        else:
            numerator *= z * (z - 2 * r * cos) + r * r
            denominator *= 2j * sin if j == pole else z * (z - 2 * cos) + 1
    # Their quotient, written out, since Numba's complex division raises on zero.
    return numerator * denominator.conjugate() * (1 / (denominator.real**2 + denominator.imag**2))


def discount_matrix(stored: Stored) -> Floats:
    """D = F − g wᵀ for the states l, b, each s and each s*."""
    state = stored[0]
    harmonics, phi = state["harmonics"], state["phi"]
    cos = np.diag(state["cos"][:harmonics])
    sin = np.diag(state["sin"][:harmonics])
    transition = np.zeros((2 + 2 * harmonics, 2 + 2 * harmonics))
    transition[:2, :2] = [[1, phi], [0, phi]]
    transition[2:, 2:] = np.block([[cos, sin], [-sin, cos]])
    g = np.concatenate([[state["alpha"], state["beta"]], state["gamma1"][:harmonics], state["gamma2"][:harmonics]])
    w = np.concatenate([[1, phi], np.ones(harmonics), np.zeros(harmonics)])
    transition -= np.outer(g, w)
    return transition


def spectral_radius(stored: Stored) -> float:
    """The largest modulus of an eigenvalue of D: the factor by which an error in the states may grow in a step."""
    return float(np.abs(np.linalg.eigvals(discount_matrix(stored))).max())
