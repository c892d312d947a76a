"""From the optimiser's parameters to the coefficients of the equations, in a way that keeps the model forecastable.

A model is forecastable if it forgets its seed: no eigenvalue of D = F − g wᵀ lies outside the unit circle. Those
eigenvalues are the MA roots and the zeros of 1 + wᵀ(zI − F)⁻¹g for the level, trend and seasons.
"""

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, State, Stored
from models.jit.kernel import kernel
from models.numerics.autoregression import coefficients_from_partials
from models.tbats.state import ALPHA, AR, BETA, GAMMA1, GAMMA2, MA, MAX_ORDER, PHI


@kernel
def _seasonal_factor(state: State, radii: Floats, z: complex, pole: int) -> complex:
    """S(z) = Π (z − rμ)/(z − μ) over the eigenvalues μ = exp(±iλ) of the seasons; at harmonic `pole`, its residue."""
    above = below = 1.0 + 0.0j
    for j in range(state.harmonics):
        r, cos, sin = radii[j], state.cos[j], state.sin[j]
        if sin == 0:  # A period of two steps has the single eigenvalue −1.
            above *= z + r
            below *= 1.0 if j == pole else z + 1
        else:
            above *= z * (z - 2 * r * cos) + r * r
            below *= 2j * sin if j == pole else z * (z - 2 * cos) + 1
    return above * below.conjugate() * (1 / (below.real**2 + below.imag**2))


@kernel
def _place_eigenvalues(state: State, radii: Floats) -> None:
    """Choose the gains that move each harmonic's eigenvalues from μ to rμ, and leave those of level and trend.

    That asks for 1 + wᵀ(zI − F)⁻¹g = L(z) S(z), where L is the left side without seasons. The gains are its residues.
    """
    alpha, beta, phi = state.alpha, state.beta, state.phi
    for j in range(state.harmonics):
        mu = complex(state.cos[j], state.sin[j])
        residue = (1 + (alpha + phi * beta * mu / (mu - phi)) / (mu - 1)) * _seasonal_factor(state, radii, mu, j)
        state.gamma1[j] = residue.real * (2 if state.sin[j] else 1)
        state.gamma2[j] = -2 * residue.imag
    carry = phi / (1 - phi)
    state.beta = beta * _seasonal_factor(state, radii, complex(phi, 0.0), -1).real
    state.alpha = (alpha + carry * beta) * _seasonal_factor(state, radii, 1.0 + 0.0j, -1).real - carry * state.beta


@kernel
def set_gains(stored: Stored, parameters: Floats, season_of: NDArray[np.int64]) -> None:
    """Set the coefficients. With shared gains, GAMMA1 and GAMMA2 are the paper's; otherwise GAMMA1 is 1 − r."""
    state = stored[0]
    state.alpha = parameters[ALPHA]
    state.beta = parameters[BETA] if state.trend else 0.0
    state.phi = parameters[PHI] if state.trend else 0.0
    coefficients_from_partials(parameters[AR : AR + MAX_ORDER], 1.0, state.ar[:])
    coefficients_from_partials(parameters[MA : MA + MAX_ORDER], -1.0, state.ma[:])
    radii = np.empty(state.harmonics)
    for j in range(state.harmonics):
        state.gamma1[j] = parameters[GAMMA1 + season_of[j]]
        state.gamma2[j] = parameters[GAMMA2 + season_of[j]]
        radii[j] = 1 - state.gamma1[j]
    if not state.shared_gains:
        _place_eigenvalues(state, radii)


def discount_matrix(stored: Stored) -> Floats:
    """D = F − g wᵀ for the states l, b, s and s*."""
    state = stored[0]
    k, phi = state["harmonics"], state["phi"]
    cos, sin = np.diag(state["cos"][:k]), np.diag(state["sin"][:k])
    transition = np.zeros((2 + 2 * k, 2 + 2 * k))
    transition[:2, :2] = [[1, phi], [0, phi]]
    transition[2:, 2:] = np.block([[cos, sin], [-sin, cos]])
    g = np.concatenate([[state["alpha"], state["beta"]], state["gamma1"][:k], state["gamma2"][:k]])
    w = np.concatenate([[1, phi], np.ones(k), np.zeros(k)])
    transition -= np.outer(g, w)
    return transition


def spectral_radius(stored: Stored) -> float:
    return float(np.abs(np.linalg.eigvals(discount_matrix(stored))).max())
