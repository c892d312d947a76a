"""The readings that TBATS is fitted on, and what their older history says of seasons too long for the window."""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Stored, new_state
from models.tbats.recursion import transform_all
from models.tbats.state import LAYOUT, TBATSStructure

# Box-Cox needs every load to be above this share of the mean.
MIN_SHARE_OF_MEAN = 0.02
# A season is fitted on the window once its readings would fill this many cycles.
MIN_CYCLES = 1.4
# The regression for slow seasons drops the directions that are known this much less well than the best one.
MIN_SINGULAR_VALUE = 1e-2


class Window:
    """The last `steps` values of a series, from the first that is present, and the older history behind them."""

    def __init__(self, history: Floats, steps: int) -> None:
        self.history = np.where(np.isfinite(history), history, np.nan).astype(float)
        recent = self.history[-steps:]
        present = np.flatnonzero(np.isfinite(recent))
        # A load for each step, with NaN at the steps in `missing`.
        self.loads = recent[present[0] :] if len(present) else recent[:0]
        self.missing = np.flatnonzero(np.isnan(self.loads))
        # The loads that are present, and their number.
        self.readings = recent[present]
        self.count = len(present)

    @property
    def allows_box_cox(self) -> bool:
        """Whether all the loads are well above zero."""
        return bool(self.readings.min() > MIN_SHARE_OF_MEAN * self.readings.mean() > 0)

    def holds(self, period: float) -> bool:
        """Whether there are enough readings to tell this season from noise."""
        return self.count >= MIN_CYCLES * period

    def scaled_state(self, box_cox: bool) -> Stored:
        """A new record, with its transform scaled to these loads.

        Box-Cox is scaled by their geometric mean, which makes its Jacobian the same for every power.
        """
        stored = new_state(LAYOUT)
        stored["lowest"] = self.readings.min()
        stored["highest"] = self.readings.max()
        stored["box_cox"] = box_cox
        if box_cox:
            stored["scale"] = math.exp(np.log(self.readings).mean())
            stored["floor"] = stored["lowest"]
            stored["ceiling"] = stored["highest"]
        else:
            stored["centre"] = self.readings.mean()
            stored["scale"] = np.abs(self.readings).mean() or 1.0
        return stored


class SlowSeasons(NamedTuple):
    """The harmonics of periods that the window does not hold, such as the year. They have no gains, and only turn.

    Each has its angle λ, and its states s and s* at the start of the window.
    """

    angles: Floats
    s: Floats
    s_star: Floats

    def curve(self, steps: int) -> Floats:
        """Their sum at each of the window's first `steps` steps."""
        phases = np.outer(np.arange(steps), self.angles)
        return np.asarray(np.cos(phases) @ self.s + np.sin(phases) @ self.s_star)

    def states_after(self, steps: int) -> tuple[Floats, Floats]:
        """s and s*, that many steps into the window."""
        turned = (self.s + 1j * self.s_star) * np.exp(-1j * self.angles * steps)
        return turned.real, turned.imag


NO_SLOW_SEASONS = SlowSeasons(np.zeros(0), np.zeros(0), np.zeros(0))


def fit_slow_seasons(window: Window, structure: TBATSStructure, power: float) -> SlowSeasons:
    """Regress the whole history, transformed with `power`, on the structure's slow harmonics and a straight line."""
    seasons = [i for i, period in enumerate(structure.periods) if structure.counts[i] and not window.holds(period)]
    if not seasons:
        return NO_SLOW_SEASONS
    angles = np.concatenate([structure.angles(season) for season in seasons])

    # Means over blocks of the longest period that the window holds are free of the other seasons.
    block_steps = math.ceil(max(filter(window.holds, structure.periods), default=1))
    blocks = window.history[len(window.history) % block_steps :].reshape(-1, block_steps)
    counts = np.isfinite(blocks).sum(axis=1)
    is_usable = counts > block_steps / 2
    means = np.nansum(blocks, axis=1)[is_usable] / counts[is_usable]
    # In steps from the start of the window.
    block_starts = len(window.loads) - blocks.size + block_steps * np.arange(len(blocks))
    middles = (block_starts + (block_steps - 1) / 2)[is_usable]

    stored = window.scaled_state(structure.box_cox)
    stored["power"] = power
    phases = np.outer(middles, angles)
    design = np.column_stack([np.cos(phases), np.sin(phases), np.ones(len(middles)), middles / blocks.size])
    solution = np.linalg.lstsq(design, transform_all(stored, means), rcond=MIN_SINGULAR_VALUE)[0]
    s, s_star = solution[:-2].reshape(2, -1)
    return SlowSeasons(angles, s, s_star)
