"""The likelihood of one structure on one window, with the seed and the variance concentrated out."""

import math
from dataclasses import dataclass

import numpy as np

from models.arrays import Floats, Stored
from models.numerics.triangular import solve_factored
from models.tbats.gains import set_gains, spectral_radius
from models.tbats.recursion import smooth, transform_all
from models.tbats.seeds import seed_design, seed_size, set_seed
from models.tbats.state import ALPHA, AR, BETA, GAMMA1, GAMMA2, MA, PARAMETER_COUNT, PHI, POWER, TBATSStructure
from models.tbats.window import NO_SLOW_SEASONS, SlowSeasons, Window

# Holds at zero the seed states that the readings leave open, such as the shape of hours that are always missing.
SEED_RIDGE = 1e-4
# A share of the diagonal of XᵀX that is added too, so that rounding leaves it positive definite.
RELATIVE_RIDGE = 1e-10
# Relative errors below this count as none, so that a constant series has a likelihood.
RESOLUTION = 1e-6
# With shared gains, the share by which an error in the states may grow over the window.
MAX_ERROR_GROWTH = 0.1

# The bounds of the parameters.
POWER_BOUNDS = (0.0, 1.0)
ALPHA_BOUNDS = (0.001, 1.5)
BETA_BOUNDS = (0.0, 0.5)
PHI_BOUNDS = (0.8, 0.995)
SHARED_GAIN_BOUNDS = (-0.5, 0.5)
AR_BOUNDS = (-0.995, 0.995)
MA_BOUNDS = (-0.95, 0.95)
# A season's rate of forgetting is at most this a step, and at most one over its period.
MAX_FORGETTING = 0.2


@dataclass(frozen=True)
class Estimate:
    """Parameters with their best seed, and the regression that found it."""

    parameters: Floats
    seed: Floats
    # The one-step errors e, which are zero where a reading is missing.
    errors: Floats
    # X, as in `seeds`, and the lower Cholesky factor of XᵀX.
    design: Floats
    cholesky: Floats
    # What the optimiser lowers: −2 log likelihood, plus a constant.
    cost: float


class Likelihood:
    """The likelihood as a function of the parameters, for one structure on one window.

    The `slow` seasons are taken as known, and subtracted from the transformed loads.
    """

    def __init__(self, window: Window, structure: TBATSStructure, slow: SlowSeasons = NO_SLOW_SEASONS) -> None:
        self.window = window
        self.structure = structure
        self.slow = slow
        # The numbers of the periods that are fitted on the window, and for each of their harmonics, that of its period.
        self.seasons = [i for i, period in enumerate(structure.periods) if structure.counts[i] and window.holds(period)]
        self.season_of = np.array([i for i in self.seasons for _ in range(structure.counts[i])], np.int64)

        # The record on which each trial runs.
        self.stored = window.scaled_state(structure.box_cox)
        structure.write(self.stored)
        _add_harmonics(self.stored, np.concatenate([[], *map(structure.angles, self.seasons)]))
        self._slow_curve = slow.curve(len(window.loads))
        # The transformed loads are kept until a trial has another power.
        self._z = window.loads
        self._power_of_z = math.nan

        # The places of the parameters that are estimated. The bounds hold the others at zero, except for the power.
        bounds = self._bounds()
        self.free = sorted(bounds)
        self.lower = np.zeros(PARAMETER_COUNT)
        self.upper = np.zeros(PARAMETER_COUNT)
        for index, (low, high) in ({POWER: POWER_BOUNDS} | bounds).items():
            self.lower[index], self.upper[index] = low, high

    def _bounds(self) -> dict[int, tuple[float, float]]:
        """The bounds of each parameter that is estimated, by its place."""
        structure = self.structure
        bounds = {ALPHA: ALPHA_BOUNDS}
        # Slow seasons were fitted under one power, which must then stay.
        if structure.box_cox and not len(self.slow.angles):
            bounds[POWER] = POWER_BOUNDS
        if structure.trend:
            bounds[BETA] = BETA_BOUNDS
            bounds[PHI] = PHI_BOUNDS
        for season in self.seasons:
            if structure.shared_gains:
                bounds[GAMMA1 + season] = SHARED_GAIN_BOUNDS
                bounds[GAMMA2 + season] = SHARED_GAIN_BOUNDS
            else:
                bounds[GAMMA1 + season] = (0.0, min(1 / structure.periods[season], MAX_FORGETTING))
        bounds |= {AR + i: AR_BOUNDS for i in range(structure.p)}
        bounds |= {MA + i: MA_BOUNDS for i in range(structure.q)}
        return bounds

    def errors(self, parameters: Floats, seed: Floats) -> Floats:
        """The one-step errors, zero where missing. This leaves `stored` at the end of the window."""
        if parameters[POWER] != self._power_of_z:
            self.stored["power"] = self._power_of_z = parameters[POWER]
            self._z = transform_all(self.stored, self.window.loads) - self._slow_curve
        set_gains(self.stored, parameters, self.season_of)
        set_seed(self.stored, seed)
        predicted = np.empty(len(self._z))
        smooth(self.stored, self._z, predicted)
        errors: Floats = self._z - predicted
        errors[self.window.missing] = 0.0
        return errors

    @np.errstate(over="ignore", invalid="ignore")
    def estimate(self, parameters: Floats) -> Estimate | None:
        """Regress for the seed. None if the model is not forecastable, or if these gaps make it diverge."""
        size = seed_size(len(self.season_of))
        unseeded_errors = self.errors(parameters, np.zeros(size))
        if self.structure.shared_gains and spectral_radius(self.stored) > 1 + MAX_ERROR_GROWTH / len(self._z):
            return None

        design = seed_design(self.stored, self._z)
        gram = design.T @ design
        np.fill_diagonal(gram, gram.diagonal() * (1 + RELATIVE_RIDGE) + SEED_RIDGE)
        try:
            cholesky = np.asarray(np.linalg.cholesky(gram), np.float64)
        except np.linalg.LinAlgError:
            return None
        seed = unseeded_errors @ design
        solve_factored(cholesky, seed)

        errors = unseeded_errors - design @ seed
        cost = self.deviance(errors * self.seed_weight(parameters))
        return Estimate(parameters, seed, errors, design, cholesky, cost) if math.isfinite(cost) else None

    def seed_weight(self, parameters: Floats) -> float:
        """The factor on the errors that integrates the seasonal seeds out of the likelihood, |XᵀX|^(1/2n).

        Without it, seeds fitted with hindsight flatter seasons that never adapt. A harmonic's columns of X shrink by r
        at each step, which gives the determinant, relative to r = 1, in closed form.
        """
        if self.structure.shared_gains:
            return 1.0
        log_determinant = 0.0
        for season in self.seasons:
            decay = 2 * parameters[GAMMA1 + season] * len(self.window.loads)
            if decay:
                # The mean of r²ᵗ over the window.
                mean_square = -math.expm1(-decay) / decay
                log_determinant += 2 * self.structure.counts[season] * math.log(mean_square)
        return math.exp(log_determinant / (2 * self.window.count))

    def sum_of_squares(self, errors: Floats) -> float:
        """Σe², kept above zero by `RESOLUTION`."""
        return float(errors @ errors + self.window.count * RESOLUTION**2)

    def deviance(self, errors: Floats) -> float:
        """The paper's L* = n log Σe² − 2(ω − 1) Σ log y, in the units of the loads."""
        return self.window.count * (math.log(self.sum_of_squares(errors)) + 2 * math.log(self.stored["scale"][0]))

    def aic(self, estimate: Estimate) -> float:
        """L* plus twice the number of parameters and seed states, counted as R's `forecast` does, and b̄."""
        structure = self.structure
        seed_count = 1 + 2 * structure.trend + 2 * sum(structure.counts) + structure.p + structure.q
        # A power that is held for the slow seasons was estimated all the same.
        is_power_held = structure.box_cox and POWER not in self.free
        parameter_count = len(self.free) + is_power_held
        return self.deviance(estimate.errors) + 2 * (parameter_count + seed_count)

    def final_state(self, estimate: Estimate) -> Stored:
        """The record at the end of the window, with the slow seasons among its harmonics."""
        self.errors(estimate.parameters, estimate.seed)
        stored = self.stored.copy()
        slow = _add_harmonics(stored, self.slow.angles)
        stored["season"][0, slow], stored["season_star"][0, slow] = self.slow.states_after(len(self.window.loads))
        # The steps since the last reading.
        stored["gap"] = np.isfinite(self.window.loads[::-1]).argmax()
        stored["streak"] = self.window.count
        stored["sigma"] = math.sqrt(estimate.errors @ estimate.errors / self.window.count)
        stored["parameters"] = estimate.parameters
        stored["aic"] = self.aic(estimate)
        stored["fitted"] = True
        return stored


def _add_harmonics(stored: Stored, angles: Floats) -> slice:
    """Append harmonics with these angles to the record's, and return their places."""
    first = stored["harmonics"].item()
    added = slice(first, first + len(angles))
    stored["cos"][0, added] = np.cos(angles)
    # sin π must be exactly zero, since `gains` knows a period of two steps by that.
    stored["sin"][0, added] = np.where(angles > math.pi - 1e-9, 0.0, np.sin(angles))
    stored["harmonics"] = added.stop
    return added
