"""Carry the ensemble's 48 hours on into the extended model's, with no step in the forecast or in its bands.

Where the ensemble's second day differs from the extended model's view of the same hours, the difference goes on into
the third day, and fades. It fades fast, since so far ahead the ensemble's view is no better.
"""

import numpy as np

from models.arrays import Floats
from models.ensemble.intervals import GROWTH_BEYOND
from models.jit.kernel import kernel
from models.periods import HORIZON, HOURS_PER_DAY, HOURS_PER_WEEK
from models.quantiles import put_in_order
from models.spec import FORECAST, MEAN, STANDARD_QUANTILES

SECOND_DAY = slice(HOURS_PER_DAY, HORIZON)
# A difference falls to a third in about this many hours: that of the day's level, of its shape, and of the last hour.
LEVEL_HOURS, SHAPE_HOURS, STEP_HOURS = 18.0, 18.0, 4.0
# This share of the shape's difference is kept at first.
SHAPE_SHARE = 0.5
# The same for a difference in the width of a band.
BAND_HOURS = 18.0


def repeated(first_rows: Floats, hours: int) -> Floats:
    """For a meter with nothing better: the second day again and again, with bands that widen."""
    leads = np.arange(hours)
    rows = first_rows[HOURS_PER_DAY + leads % HOURS_PER_DAY]
    growth = np.maximum((leads + 1) / HORIZON, 1.0) ** GROWTH_BEYOND
    rows[:, 1:MEAN] = rows[:, :1] + growth[:, None] * (rows[:, 1:MEAN] - rows[:, :1])
    return rows


def joined(first_rows: Floats, own_rows: Floats, probabilities: Floats, floor: float) -> Floats:
    """`first_rows`, and then the rest of `own_rows`, of which there must be a week more."""
    later, leads = own_rows[HORIZON:], np.arange(1.0, len(own_rows) - HORIZON + 1)
    rows = np.empty(own_rows.shape)
    for column in (FORECAST, MEAN):
        rows[HORIZON:, column] = later[:, column] + _fading(first_rows[:, column] - own_rows[:HORIZON, column], leads)

    first_bands, bands = first_rows[SECOND_DAY, 1:MEAN] - first_rows[SECOND_DAY, :1], later[:, 1:MEAN] - later[:, :1]
    repeated_bands, standard = np.resize(first_bands, bands.shape), np.isin(probabilities, STANDARD_QUANTILES)
    # The week to come is no easier to forecast than tomorrow, as after a gap, when the ensemble's bands are wide.
    width, own_width = (np.ptp(each[:HOURS_PER_WEEK, standard], axis=1).mean() for each in (first_bands, bands))
    if own_width < width:
        bands += (1 - own_width / width) * repeated_bands
    bands += np.exp(-leads / BAND_HOURS)[:, None] * (repeated_bands - bands)
    rows[HORIZON:, 1:MEAN] = rows[HORIZON:, :1] + bands

    _keep_in_order(rows[HORIZON:], probabilities, floor)
    rows[:HORIZON] = first_rows
    return rows


def _fading(differences: Floats, leads: Floats) -> Floats:
    """What is left of the first 48 hours' `differences`, so many hours after them."""
    level = differences[SECOND_DAY].mean()
    shape = SHAPE_SHARE * (differences[SECOND_DAY] - level)
    step = differences[-1] - level - SHAPE_SHARE * (differences[HOURS_PER_DAY - 1] - level)
    left: Floats = level * np.exp(-leads / LEVEL_HOURS) + step * np.exp(-leads / STEP_HOURS)
    left += np.resize(shape, len(leads)) * np.exp(-leads / SHAPE_HOURS)
    return left


@kernel
def _keep_in_order(rows: Floats, probabilities: Floats, floor: float) -> None:
    for k in range(len(rows)):
        rows[k, FORECAST], rows[k, MEAN] = max(rows[k, FORECAST], floor), max(rows[k, MEAN], floor)
        put_in_order(rows[k], probabilities, floor)
