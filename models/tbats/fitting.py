"""Fit TBATS to a plain array, with any periods, and keep the result in a record."""

from dataclasses import dataclass, replace

from models.arrays import Floats, Stored
from models.tbats.likelihood import CYCLES, Window
from models.tbats.selection import Candidate, calibrate, select
from models.tbats.state import MAX_PERIODS, Structure

MIN_READINGS = 20
# The structure is chosen anew when the readings have grown, or the errors have changed, by these factors.
GROWTH = 1.4
UPHEAVAL = 3.0


@dataclass(frozen=True)
class Fitter:
    """How to fit. Periods, `window` and `reselect_after` are in steps of the series.

    >>> import numpy as np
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
    # Iterations of the optimiser in a warm-started refit.
    iterations: int = 2

    def __post_init__(self) -> None:
        periods = list(self.periods)
        if not 1 <= len(periods) <= MAX_PERIODS or periods != sorted(set(periods)) or periods[0] < 2:
            raise ValueError(f"TBATS takes 1 to {MAX_PERIODS} rising periods of at least 2 steps, not {self.periods}")
        if self.window < (least := max(MIN_READINGS, CYCLES * periods[0])):
            raise ValueError(f"TBATS needs a window of at least {least:.0f} steps, not {self.window}")

    def fit(self, stored: Stored, history: Floats, end: int) -> bool:
        """Fit the last `window` values of `history`, which ends just before step `end`. NaN is missing.

        Older values serve only the periods that are too long for the window. With too few readings, the record is
        left as it was and the result is False.
        """
        window = Window(history, self.window)
        if window.count < MIN_READINGS or not window.holds(self.periods[0]):
            return False
        # A window that is mostly gap would replace what was learned from a full one with something poorer.
        if window.count < min(stored["selected_on"].item(), self.window) / 4 and not self._is_due(stored, end):
            return False
        best = self._refit(stored, window, end)
        selection = stored[["selected_at", "selected_on", "selected_error"]].item()
        if best is None:
            best = select(window, tuple(self.periods), self.shared_gains)
            selection = end, window.count, best.error
        stored[:] = best.likelihood.final_state(best.estimate)
        stored["selected_at"], stored["selected_on"], stored["selected_error"] = selection
        stored["time"] = end
        return True

    def _is_due(self, stored: Stored, end: int) -> bool:
        return not 0 <= end - stored["selected_at"].item() < self.reselect_after

    def _refit(self, stored: Stored, window: Window, end: int) -> Candidate | None:
        """Estimate the stored structure again from its stored parameters. None if it is time to choose anew."""
        structure, selected_on = Structure.read(stored), stored["selected_on"].item()
        if (
            (structure.periods, structure.shared_gains) != (tuple(self.periods), self.shared_gains)
            or self._is_due(stored, end)
            or window.count >= GROWTH * selected_on
            or any(window.holds(period) != (selected_on >= CYCLES * period) for period in self.periods)
        ):
            return None
        structure = replace(structure, box_cox=structure.box_cox and window.allows_box_cox)
        refitted = calibrate(window, structure, stored["parameters"][0], self.iterations)
        return refitted if 1 / UPHEAVAL < refitted.error / stored["selected_error"].item() < UPHEAVAL else None
