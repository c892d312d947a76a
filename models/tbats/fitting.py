"""Fits TBATS to a plain array with any periods.

Choosing a structure by AIC takes many estimations, so it is done seldom. Most fits estimate the stored structure
again, starting from its stored parameters.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from models.arrays import Floats, Stored
from models.tbats.likelihood import Estimate, Likelihood
from models.tbats.optimiser import maximise
from models.tbats.seeds import FIRST_SEASONAL
from models.tbats.state import (
    ALPHA,
    AR,
    GAMMA1,
    MAX_HARMONICS,
    MAX_ORDER,
    MAX_PERIODS,
    PARAMETER_COUNT,
    PHI,
    POWER,
    TBATSStructure,
    own_harmonics,
)
from models.tbats.window import MIN_CYCLES, Window, fit_slow_seasons

MIN_READINGS = 20
# A refit needs this share of the readings on which the structure was chosen.
MIN_SHARE_FOR_REFIT = 0.25
# The structure is chosen anew when the readings have grown, or the errors have risen or fallen, by these factors.
RESELECT_AT_GROWTH = 1.4
RESELECT_AT_ERROR_RATIO = 3.0

# Where the parameters start when a structure is chosen. The others start at zero.
STARTING_PARAMETERS = {POWER: 0.5, ALPHA: 0.05, PHI: 0.9, AR: 0.8}
STARTING_AR_ORDER = 2
# Iterations of the optimiser for a structure that is on trial, and for one that is kept.
TRIAL_ITERATIONS = 3
FINAL_ITERATIONS = 10
MIN_READINGS_PER_HARMONIC = 6
# A season too long for the window may have this many harmonics, once the whole history would fill this many cycles.
MAX_SLOW_HARMONICS = 4
MIN_SLOW_CYCLES = 1.9


@dataclass(frozen=True)
class Candidate:
    """A structure that has been estimated on a window."""

    likelihood: Likelihood
    estimate: Estimate

    @property
    def structure(self) -> TBATSStructure:
        return self.likelihood.structure

    @property
    def error(self) -> float:
        """The root mean square one-step error, in the units of the loads."""
        n = self.likelihood.window.count
        return math.sqrt(math.exp(self.likelihood.deviance(self.estimate.errors) / n) / n)

    @property
    def aicc(self) -> float:
        """AIC on the likelihood that was maximised, corrected for small samples: cost + 2k n / (n − k − 1)."""
        n = self.likelihood.window.count
        twice_k = self.likelihood.aic(self.estimate) - self.likelihood.deviance(self.estimate.errors)
        return self.estimate.cost + twice_k * n / max(n - twice_k / 2 - 1, 1)


@dataclass(frozen=True)
class Fitter:
    """Fits TBATS to any series, into a record of `LAYOUT`. Periods, `window` and `reselect_after` are in its steps.

    >>> from models.arrays import new_state
    >>> from models.tbats import LAYOUT, observe, project
    >>> stored, out = new_state(LAYOUT), np.empty(3)
    >>> Fitter(periods=(7,), window=70, reselect_after=364).fit(stored, np.tile([5.0, 5, 5, 5, 5, 3, 2], 10), end=70)
    True
    >>> for load in (5.0, 5.0, np.nan, 5.0):
    ...     observe(stored, load)
    >>> project(stored, out)
    >>> out.round(1)
    array([5., 3., 2.])
    """

    periods: tuple[float, ...]
    window: int
    reselect_after: int
    shared_gains: bool = False
    # Iterations of the optimiser in a refit.
    iterations: int = 2

    def __post_init__(self) -> None:
        periods = list(self.periods)
        if not 1 <= len(periods) <= MAX_PERIODS or periods != sorted(set(periods)) or periods[0] < 2:
            raise ValueError(f"TBATS takes 1 to {MAX_PERIODS} rising periods of at least 2 steps, not {self.periods}")
        min_window = max(MIN_READINGS, MIN_CYCLES * periods[0])
        if self.window < min_window:
            raise ValueError(f"TBATS needs a window of at least {min_window:.0f} steps, not {self.window}")

    def fit(self, stored: Stored, history: Floats, end: int) -> bool:
        """Fit the last `window` values of `history`, which ends just before step `end`. NaN is missing.

        Older values serve only the periods that are too long for the window. With too few readings, the record is
        left as it was and the result is False.
        """
        window = Window(history, self.window)
        if window.count < MIN_READINGS or not window.holds(self.periods[0]):
            return False
        selected_at, selected_on, selected_error = stored[["selected_at", "selected_on", "selected_error"]].item()
        is_selection_due = not 0 <= end - selected_at < self.reselect_after
        # A window that is mostly gap would replace what was learned from a full one with something poorer.
        if window.count < MIN_SHARE_FOR_REFIT * min(selected_on, self.window) and not is_selection_due:
            return False

        best = None if is_selection_due else self._refit(stored, window)
        if best is None:
            best = select(window, tuple(self.periods), self.shared_gains)
            selected_at, selected_on, selected_error = end, window.count, best.error

        stored[:] = best.likelihood.final_state(best.estimate)
        stored["selected_at"] = selected_at
        stored["selected_on"] = selected_on
        stored["selected_error"] = selected_error
        stored["time"] = end
        return True

    def _refit(self, stored: Stored, window: Window) -> Candidate | None:
        """Estimate the stored structure again from its stored parameters. None if it no longer suits the window."""
        structure = TBATSStructure.read(stored)
        selected_on = stored["selected_on"].item()
        has_other_options = (structure.periods, structure.shared_gains) != (tuple(self.periods), self.shared_gains)
        has_grown = window.count >= RESELECT_AT_GROWTH * selected_on
        holds_other_seasons = any(
            window.holds(period) != (selected_on >= MIN_CYCLES * period) for period in self.periods
        )
        if has_other_options or has_grown or holds_other_seasons:
            return None

        structure = replace(structure, box_cox=structure.box_cox and window.allows_box_cox)
        refitted = fit_structure(window, structure, stored["parameters"][0], self.iterations)
        error_ratio = refitted.error / stored["selected_error"].item()
        return refitted if 1 / RESELECT_AT_ERROR_RATIO < error_ratio < RESELECT_AT_ERROR_RATIO else None


def fit_structure(window: Window, structure: TBATSStructure, start: Floats, iterations: int) -> Candidate:
    """Estimate the parameters and the seed of one structure, from the parameters `start`."""
    likelihood = Likelihood(window, structure, fit_slow_seasons(window, structure, start[POWER]))
    return Candidate(likelihood, maximise(likelihood, start, iterations))


# Choosing the structure


def select(window: Window, periods: tuple[float, ...], shared_gains: bool = False) -> Candidate:
    """Choose a structure by AIC, one component after another. Each trial starts from the best structure so far."""
    # 1. The harmonics.
    best = _select_harmonics(window, periods, shared_gains)
    tried = {best.structure}

    def better_of(current: Candidate, structure: TBATSStructure) -> Candidate:
        """`structure`, estimated, if it has the lower AIC. Otherwise, or if it has been tried before, `current`."""
        if structure in tried or not (0 <= structure.p <= MAX_ORDER and 0 <= structure.q <= MAX_ORDER):
            return current
        tried.add(structure)
        start = current.estimate.parameters.copy()
        start[PHI] = start[PHI] or STARTING_PARAMETERS[PHI]
        rival = fit_structure(window, structure, start, TRIAL_ITERATIONS)
        return current if rival.aicc >= current.aicc else rival

    # 2. The ARMA order: more AR terms for as long as they help, then more MA terms, then fewer AR terms.
    for more_ar, more_ma in ((1, 0), (0, 1), (-1, 0)):
        previous = None
        while best is not previous:
            previous = best
            best = better_of(best, replace(best.structure, p=best.structure.p + more_ar, q=best.structure.q + more_ma))

    # 3. The trend, and Box-Cox.
    best = better_of(best, replace(best.structure, trend=True))
    best = better_of(best, replace(best.structure, box_cox=False))

    # 4. The seasons that are too long for the window, two harmonics at a time.
    for season, period in enumerate(periods):
        if window.holds(period) or np.isfinite(window.history).sum() < MIN_SLOW_CYCLES * period:
            continue
        room = min(MAX_SLOW_HARMONICS, MAX_HARMONICS - sum(best.structure.counts))
        for count in range(2, len(own_harmonics(periods, season, room)) + 1, 2):
            counts = list(best.structure.counts)
            counts[season] = count
            previous = best
            best = better_of(best, replace(best.structure, counts=tuple(counts)))
            if best is previous:
                break

    return Candidate(best.likelihood, maximise(best.likelihood, best.estimate.parameters, FINAL_ITERATIONS))


def _select_harmonics(window: Window, periods: tuple[float, ...], shared_gains: bool) -> Candidate:
    """Estimate a structure with as many harmonics as there can be, and then one with those that AIC keeps."""
    widest = TBATSStructure(
        periods, _max_harmonics(window, periods), window.allows_box_cox, p=STARTING_AR_ORDER, shared_gains=shared_gains
    )
    start = np.zeros(PARAMETER_COUNT)
    for index, value in STARTING_PARAMETERS.items():
        start[index] = value
    parameters = fit_structure(window, widest, start, TRIAL_ITERATIONS).estimate.parameters

    # Without seasonal gains the models are nested, so that one regression gives the AIC of every number of harmonics.
    without_gains = parameters.copy()
    without_gains[GAMMA1:AR] = 0.0
    counts = _best_harmonic_counts(fit_structure(window, widest, without_gains, iterations=0))
    return fit_structure(window, replace(widest, counts=counts), parameters, FINAL_ITERATIONS)


def _max_harmonics(window: Window, periods: tuple[float, ...]) -> tuple[int, ...]:
    """As many as the record has room for and the readings can support, with room kept for the longer periods."""
    room = min(MAX_HARMONICS - MAX_SLOW_HARMONICS, window.count // MIN_READINGS_PER_HARMONIC)
    counts = []
    for season, period in enumerate(periods):
        longer_seasons = sum(map(window.holds, periods[season + 1 :]))
        share_of_room = room // (1 + longer_seasons)
        count = len(own_harmonics(periods, season, share_of_room)) if window.holds(period) else 0
        counts.append(count)
        room -= count
    return tuple(counts)


def _best_harmonic_counts(widest: Candidate) -> tuple[int, ...]:
    """For each period, the number of harmonics with the least AIC while the other periods keep all of theirs."""
    likelihood, estimate = widest.likelihood, widest.estimate
    n = likelihood.window.count
    squares = likelihood.sum_of_squares(estimate.errors)
    gram = estimate.cholesky @ estimate.cholesky.T
    counts = list(widest.structure.counts)
    for season in likelihood.seasons:
        # Order the seed's columns so that this period's come last: s and s* of its first harmonic, and so on.
        own = []
        for harmonic in np.flatnonzero(likelihood.season_of == season).tolist():
            own += [FIRST_SEASONAL + harmonic, FIRST_SEASONAL + len(likelihood.season_of) + harmonic]
        others = [column for column in range(len(estimate.seed)) if column not in own]
        order = others + own

        # The sum of squares that each column explains beyond those before it, and that it and those after it do.
        explained = (estimate.seed[order] @ np.linalg.cholesky(gram[np.ix_(order, order)])) ** 2
        explained_from = np.cumsum(explained[::-1])[::-1]
        # Entry k of each of these is for keeping k harmonics.
        lost = np.append(explained_from[len(others) :: 2], 0.0)
        column_count = len(others) + 2 * np.arange(len(lost))
        aicc = n * np.log(squares + lost) + 2 * column_count * n / (n - column_count - 1)
        counts[season] = int(np.argmin(aicc))
    return tuple(counts)
