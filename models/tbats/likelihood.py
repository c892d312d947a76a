"""The likelihood of one structure on one window, with the seed states and the variance concentrated out."""

import math
from dataclasses import dataclass

import numpy as np

from models.arrays import Floats, Stored, new_state
from models.numerics.triangular import solve_factored
from models.tbats.gains import set_gains, spectral_radius
from models.tbats.recursion import run, transform_all
from models.tbats.seeds import SEASONS, plant, regressors
from models.tbats.state import ALPHA, AR, BETA, GAMMA1, GAMMA2, LAYOUT, MA, PARAMETERS, PHI, POWER, Structure

# Holds at zero the seeds that the readings leave open, such as the shape of hours that are always missing.
RIDGE = 1e-4
# Relative errors below this count as none, so that a constant series has a likelihood.
RESOLUTION = 1e-6
# Box-Cox needs every load to be above this share of the mean.
CLEAR_OF_ZERO = 0.02
# A season is fitted once the readings would fill this many of its cycles.
CYCLES = 1.4


class Window:
    """The readings that are fitted, from the first that is present, and the older history behind them."""

    def __init__(self, history: Floats, steps: int) -> None:
        self.history = np.where(np.isfinite(history), history, np.nan).astype(float)
        recent = self.history[-steps:]
        present = np.flatnonzero(np.isfinite(recent))
        self.loads = recent[present[0] :] if len(present) else recent[:0]
        self.missing = np.flatnonzero(np.isnan(self.loads))
        self.values = recent[present]
        self.count = len(present)

    @property
    def allows_box_cox(self) -> bool:
        return bool(self.values.min() > CLEAR_OF_ZERO * self.values.mean() > 0)

    def holds(self, period: float) -> bool:
        """Whether there are enough readings to tell this season from noise."""
        return self.count >= CYCLES * period

    def scaled_state(self, box_cox: bool) -> Stored:
        """A state with the transform's scale. By the geometric mean, Box-Cox's Jacobian is the same for every power."""
        stored = new_state(LAYOUT)
        stored["lowest"], stored["highest"] = self.values.min(), self.values.max()
        stored["box_cox"] = box_cox
        if box_cox:
            stored["scale"] = math.exp(np.log(self.values).mean())
            stored["floor"], stored["ceiling"] = stored["lowest"], stored["highest"]
        else:
            stored["centre"], stored["scale"] = self.values.mean(), np.abs(self.values).mean() or 1.0
        return stored


@dataclass(frozen=True)
class Estimate:
    """Parameters with their best seed. `cost` is what the optimiser lowers: −2 log likelihood, plus a constant."""

    parameters: Floats
    seed: Floats
    errors: Floats
    design: Floats
    # The lower Cholesky factor of XᵀX.
    factor: Floats
    cost: float


class Likelihood:
    """`slow` holds the angles, s and s* of harmonics estimated elsewhere, which are neither fitted nor updated."""

    def __init__(self, window: Window, structure: Structure, slow: Floats | None = None) -> None:
        self.window, self.structure = window, structure
        self.slow = np.zeros((3, 0)) if slow is None else slow
        self.seasons = [i for i, period in enumerate(structure.periods) if structure.counts[i] and window.holds(period)]
        self.season_of = np.array([i for i in self.seasons for _ in range(structure.counts[i])], np.int64)
        self.stored = window.scaled_state(structure.box_cox)
        structure.write(self.stored)
        _add_harmonics(self.stored, np.concatenate([[], *map(structure.angles, self.seasons)]))
        turns = np.outer(np.arange(len(window.loads)), self.slow[0])
        self._slow_curve = np.cos(turns) @ self.slow[1] + np.sin(turns) @ self.slow[2]
        self._power, self._z = math.nan, window.loads
        self.free, self.lower, self.upper = self._bounds()

    def _bounds(self) -> tuple[list[int], Floats, Floats]:
        structure = self.structure
        limits = {ALPHA: (0.001, 1.5)}
        if structure.box_cox and not self.slow.size:
            limits[POWER] = (0.0, 1.0)
        if structure.trend:
            limits |= {BETA: (0.0, 0.5), PHI: (0.8, 0.995)}
        for i in self.seasons:
            if structure.shared_gains:
                limits[GAMMA1 + i] = limits[GAMMA2 + i] = (-0.5, 0.5)
            else:
                limits[GAMMA1 + i] = (0.0, min(1 / structure.periods[i], 0.2))
        limits |= {AR + i: (-0.995, 0.995) for i in range(structure.p)}
        limits |= {MA + i: (-0.95, 0.95) for i in range(structure.q)}
        lower, upper = np.zeros(PARAMETERS), np.zeros(PARAMETERS)
        upper[POWER] = 1.0
        for index, (low, high) in limits.items():
            lower[index], upper[index] = low, high
        return sorted(limits), lower, upper

    def errors(self, parameters: Floats, seed: Floats) -> Floats:
        """The one-step errors, zero where missing. This leaves `stored` at the end of the window."""
        if parameters[POWER] != self._power:
            self.stored["power"] = self._power = parameters[POWER]
            self._z = transform_all(self.stored, self.window.loads) - self._slow_curve
        set_gains(self.stored, parameters, self.season_of)
        plant(self.stored, seed)
        predicted = np.empty(len(self._z))
        run(self.stored, self._z, predicted)
        errors: Floats = self._z - predicted
        errors[self.window.missing] = 0.0
        return errors

    def seed_weight(self, parameters: Floats) -> float:
        """The factor on the errors that integrates the seasonal seeds out of the likelihood, |XᵀX|^(1/2n).

        Without it, seeds fitted with hindsight flatter seasons that never adapt. A harmonic's columns of X shrink by r
        at each step, which gives the determinant, relative to r = 1, in closed form.
        """
        if self.structure.shared_gains:
            return 1.0
        log_determinant = 0.0
        for i in self.seasons:
            if decay := 2 * parameters[GAMMA1 + i] * len(self.window.loads):
                log_determinant += 2 * self.structure.counts[i] * math.log(-math.expm1(-decay) / decay)
        return math.exp(log_determinant / (2 * self.window.count))

    @np.errstate(over="ignore", invalid="ignore")
    def estimate(self, parameters: Floats) -> Estimate | None:
        """Regress for the seed. None if the model is not forecastable, or if these gaps make it diverge."""
        seeds, steps = SEASONS + 2 * len(self.season_of), len(self.window.loads)
        unseeded = self.errors(parameters, np.zeros(seeds))
        if self.structure.shared_gains and spectral_radius(self.stored) > 1 + 0.1 / steps:
            return None
        rows = np.empty((steps, seeds + 1))
        regressors(self.stored, self._z, rows)
        design = rows[:, :-1]
        gram = design.T @ design
        gram.flat[:: seeds + 1] = gram.diagonal() * (1 + 1e-10) + RIDGE
        try:
            factor = np.asarray(np.linalg.cholesky(gram), np.float64)
        except np.linalg.LinAlgError:
            return None
        seed = unseeded @ design
        solve_factored(factor, seed)
        errors = unseeded - design @ seed
        cost = self.deviance(errors * self.seed_weight(parameters))
        return Estimate(parameters, seed, errors, design, factor, cost) if math.isfinite(cost) else None

    def deviance(self, errors: Floats) -> float:
        """The paper's L* = n log Σe² − 2(ω − 1) Σ log y, in the units of the loads."""
        n = self.window.count
        return n * (math.log(errors @ errors + n * RESOLUTION**2) + 2 * math.log(self.stored["scale"][0]))

    def aic(self, estimate: Estimate) -> float:
        """L* plus twice the number of parameters and seed states, counted as R's `forecast` does, and b̄."""
        structure = self.structure
        seeds = 1 + 2 * structure.trend + 2 * sum(structure.counts) + structure.p + structure.q
        held_power = structure.box_cox and POWER not in self.free
        return self.deviance(estimate.errors) + 2 * (len(self.free) + held_power + seeds)

    def final_state(self, estimate: Estimate) -> Stored:
        """The record at the end of the window."""
        self.errors(estimate.parameters, estimate.seed)
        stored = self.stored.copy()
        angles, s, star = self.slow
        added = _add_harmonics(stored, angles)
        turned = (s + 1j * star) * np.exp(-1j * angles * len(self.window.loads))
        stored["season"][0, added], stored["season_star"][0, added] = turned.real, turned.imag
        stored["gap"] = np.isfinite(self.window.loads[::-1]).argmax()
        stored["streak"] = self.window.count
        stored["sigma"] = math.sqrt(estimate.errors @ estimate.errors / self.window.count)
        stored["parameters"], stored["aic"], stored["fitted"] = estimate.parameters, self.aic(estimate), True
        return stored


def _add_harmonics(stored: Stored, angles: Floats) -> slice:
    first = stored["harmonics"].item()
    added = slice(first, first + len(angles))
    stored["cos"][0, added] = np.cos(angles)
    stored["sin"][0, added] = np.where(angles > math.pi - 1e-9, 0.0, np.sin(angles))
    stored["harmonics"] = added.stop
    return added
