"""The choice of harmonics and components by AIC."""

import math
from dataclasses import dataclass, replace

import numpy as np

from models.arrays import Floats
from models.tbats.likelihood import RESOLUTION, Estimate, Likelihood, Window
from models.tbats.optimiser import maximise
from models.tbats.recursion import transform_all
from models.tbats.seeds import SEASONS
from models.tbats.state import (
    ALPHA,
    AR,
    GAMMA1,
    MAX_HARMONICS,
    MAX_ORDER,
    PARAMETERS,
    PHI,
    POWER,
    Structure,
    own_harmonics,
)

SLOW_HARMONICS = 4
# Iterations of the optimiser for a rival structure, and for one that is kept.
TRIAL, THOROUGH = 3, 10


@dataclass(frozen=True)
class Candidate:
    likelihood: Likelihood
    estimate: Estimate

    @property
    def structure(self) -> Structure:
        return self.likelihood.structure

    @property
    def error(self) -> float:
        """The root mean square one-step error, in the units of the loads."""
        n = self.likelihood.window.count
        return math.sqrt(math.exp(self.likelihood.deviance(self.estimate.errors) / n) / n)

    @property
    def score(self) -> float:
        """AIC on the likelihood that was maximised, with the small-sample correction."""
        likelihood, n = self.likelihood, self.likelihood.window.count
        penalty = likelihood.aic(self.estimate) - likelihood.deviance(self.estimate.errors)
        return self.estimate.cost + penalty * n / max(n - penalty / 2 - 1, 1)


def calibrate(window: Window, structure: Structure, start: Floats, iterations: int) -> Candidate:
    """Estimate the parameters and seeds of one structure."""
    likelihood = Likelihood(window, structure, _slow_harmonics(window, structure, start[POWER]))
    return Candidate(likelihood, maximise(likelihood, start, iterations))


def select(window: Window, periods: tuple[float, ...], shared_gains: bool = False) -> Candidate:
    """Choose the harmonics, then ARMA order, trend, Box-Cox and slow seasons, each trial starting from the best yet."""
    widest = Structure(periods, _most_harmonics(window, periods), window.allows_box_cox, p=2, shared_gains=shared_gains)
    start = np.zeros(PARAMETERS)
    start[[POWER, ALPHA, PHI, AR]] = 0.5, 0.05, 0.9, 0.8
    pilot = calibrate(window, widest, start, TRIAL)
    start = pilot.estimate.parameters.copy()
    # Rigid seasons make the models nested, so that one regression prices every number of harmonics.
    start[GAMMA1:AR] = 0.0
    counts = _harmonic_counts(calibrate(window, widest, start, 0))
    best = calibrate(window, replace(widest, counts=counts), pilot.estimate.parameters, THOROUGH)
    tried = {best.structure}

    def improves(structure: Structure) -> bool:
        nonlocal best
        if structure in tried or not (0 <= structure.p <= MAX_ORDER and 0 <= structure.q <= MAX_ORDER):
            return False
        tried.add(structure)
        start = best.estimate.parameters.copy()
        start[PHI] = start[PHI] or 0.9
        rival = calibrate(window, structure, start, TRIAL)
        if rival.score >= best.score:
            return False
        best = rival
        return True

    for more_ar, more_ma in ((1, 0), (0, 1), (-1, 0)):
        while improves(replace(best.structure, p=best.structure.p + more_ar, q=best.structure.q + more_ma)):
            pass
    improves(replace(best.structure, trend=True))
    improves(replace(best.structure, box_cox=False))
    for season, period in enumerate(periods):
        if not window.holds(period) and np.isfinite(window.history).sum() >= 1.9 * period:
            room = min(SLOW_HARMONICS, MAX_HARMONICS - sum(best.structure.counts))
            for count in range(2, len(own_harmonics(periods, season, room)) + 1, 2):
                counts = (*best.structure.counts[:season], count, *best.structure.counts[season + 1 :])
                if not improves(replace(best.structure, counts=counts)):
                    break
    return Candidate(best.likelihood, maximise(best.likelihood, best.estimate.parameters, THOROUGH))


def _most_harmonics(window: Window, periods: tuple[float, ...]) -> tuple[int, ...]:
    """As many as the record has room for and the readings can support, with room kept for the longer periods."""
    room = min(MAX_HARMONICS - SLOW_HARMONICS, window.count // 6)
    counts = []
    for season, period in enumerate(periods):
        longer = sum(map(window.holds, periods[season + 1 :]))
        counts.append(len(own_harmonics(periods, season, room // (1 + longer))) if window.holds(period) else 0)
        room -= counts[-1]
    return tuple(counts)


def _harmonic_counts(widest: Candidate) -> tuple[int, ...]:
    """For each period, the number of harmonics with the least AIC while the other periods keep all of theirs."""
    likelihood, estimate = widest.likelihood, widest.estimate
    n, total = likelihood.window.count, len(likelihood.season_of)
    squares = estimate.errors @ estimate.errors + n * RESOLUTION**2
    gram = estimate.factor @ estimate.factor.T
    counts = list(widest.structure.counts)
    for season in likelihood.seasons:
        own = [SEASONS + int(j) + star for j in np.flatnonzero(likelihood.season_of == season) for star in (0, total)]
        order = [column for column in range(len(estimate.seed)) if column not in own] + own
        # What each column explains beyond those before it.
        explained = (estimate.seed[order] @ np.linalg.cholesky(gram[np.ix_(order, order)])) ** 2
        lost = np.append(np.cumsum(explained[::-1])[: len(own)][::-1][::2], 0.0)
        size = len(order) - len(own) + 2 * np.arange(len(lost))
        counts[season] = int(np.argmin(n * np.log(squares + lost) + 2 * size * n / (n - size - 1)))
    return tuple(counts)


def _slow_harmonics(window: Window, structure: Structure, power: float) -> Floats | None:
    """Angles, s and s* at the window's start for the periods too long for it, by regression on the whole history."""
    slow = [i for i, period in enumerate(structure.periods) if structure.counts[i] and not window.holds(period)]
    if not slow:
        return None
    angles = np.concatenate([structure.angles(i) for i in slow])
    # Means over blocks of the longest fitted period are free of the fast seasons.
    block = math.ceil(max(filter(window.holds, structure.periods), default=1))
    blocks = window.history[len(window.history) % block :].reshape(-1, block)
    present = np.isfinite(blocks).sum(axis=1)
    full = present > block / 2
    means = np.nansum(blocks, axis=1)[full] / present[full]
    times = (len(window.loads) - blocks.size + block * np.arange(len(blocks)) + (block - 1) / 2)[full]
    stored = window.scaled_state(structure.box_cox)
    stored["power"] = power
    turns = np.outer(times, angles)
    design = np.column_stack([np.cos(turns), np.sin(turns), np.ones(len(times)), times / blocks.size])
    solution = np.linalg.lstsq(design, transform_all(stored, means), rcond=1e-2)[0]
    return np.vstack([angles, solution[:-2].reshape(2, -1)])
