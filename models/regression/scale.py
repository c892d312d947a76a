"""The scale that the regressions work on, and recent loads brought to it.

    z = log(load / unit + offset) − log(1 + offset)

With no offset, effects are proportional to the load. A load that touches zero gets an offset. Below `KNEE` the
logarithm goes on as a straight line, so any load has a value. A load that goes negative is only divided by its unit.
"""

import math

import numpy as np

from models.arrays import Floats
from models.jit.kernel import kernel, vector_kernel
from models.numerics.logarithm import log
from models.periods import HOURS_PER_DAY, HOURS_PER_WEEK

# Weeks of recent loads that a scale has to suit.
SCALE_WEEKS = 8

# These are in units, and a unit is the mean absolute load when the scale is chosen.
KNEE = 0.1
NEAR_ZERO_OFFSET = 0.5
# A load whose first percentile is above the one needs no offset, and one that is not above the other goes negative.
WELL_ABOVE_ZERO, HARDLY_BELOW_ZERO = 0.25, -0.05
# An offset stops suiting a load whose mean leaves this range.
LEAST_MEAN, GREATEST_MEAN = 0.02, 5.0

# Any scale stops suiting once this share of the loads is under the knee.
MOST_UNDER_KNEE = 0.03
# In z: the straight line ends this far below the knee.
DEPTH_UNDER_KNEE = 3.0
# In place of an offset: no logarithm. The unit is then several typical loads, so that z varies about as much.
LINEAR = math.inf
LINEAR_UNIT = 4.0
# In z: no forecast lies further than this outside the range of the recent loads, nor further than twice that range.
LEEWAY = 0.7


def choose_scale(loads: Floats) -> tuple[float, float]:
    """The unit and offset that suit some loads, of which at least one is finite."""
    known = loads[np.isfinite(loads)]
    unit = float(np.abs(known).mean()) or 1.0
    rank = len(known) // 100
    first_percentile = float(np.partition(known, rank)[rank]) / unit
    if first_percentile > WELL_ABOVE_ZERO:
        return unit, 0.0
    if first_percentile > HARDLY_BELOW_ZERO:
        return unit, NEAR_ZERO_OFFSET
    return unit, LINEAR


@kernel
def still_suits(loads: Floats, unit: float, offset: float) -> bool:
    """Whether a scale is good enough for recent loads. Wider than `choose_scale`, so that the choice does not flap."""
    known = under_knee = 0
    total = 0.0
    for load in loads:
        if math.isfinite(load):
            known += 1
            under_knee += load / unit + offset < KNEE
            total += abs(load / unit)
    if total == 0:
        return True
    unit_suits = offset == 0 or LEAST_MEAN < total / known < GREATEST_MEAN
    return unit_suits and under_knee / known < MOST_UNDER_KNEE


@vector_kernel
def to_scale(loads: Floats, unit: float, offset: float, out: Floats) -> None:
    """Write z for each load to the start of `out`. A missing load stays NaN."""
    per_unit = 1 / unit
    if offset == LINEAR:
        for i in range(len(loads)):
            out[i] = loads[i] * per_unit / LINEAR_UNIT
        return
    origin = math.log(1 + offset)
    for i in range(len(loads)):
        # Both pieces are computed for every load, so that the loop has no branch and can use vector instructions.
        x = loads[i] * per_unit + offset
        curved = log(x)
        straight = math.log(KNEE) + max(x * (1 / KNEE) - 1, -DEPTH_UNDER_KNEE)
        z = (curved if x >= KNEE else straight) - origin
        out[i] = z if x < math.inf else x


@kernel
def to_load(z: float, unit: float, offset: float) -> float:
    if offset == LINEAR:
        return z * unit * LINEAR_UNIT
    logarithm = z + math.log(1 + offset)
    if logarithm >= math.log(KNEE):
        return unit * (math.exp(logarithm) - offset)
    return unit * (KNEE * (1 + logarithm - math.log(KNEE)) - offset)


@kernel
def keep_in_range(forecast: Floats, z: Floats) -> None:
    """Clip a forecast to the range of the recent `z`, with some `LEEWAY`."""
    lowest = highest = z[0]
    # Four at a time, so that most comparisons need not wait for the one before.
    for i in range(len(z) // 4):
        a, b, c, d = z[4 * i], z[4 * i + 1], z[4 * i + 2], z[4 * i + 3]
        lowest = min(lowest, min(a, b, c, d))
        highest = max(highest, max(a, b, c, d))
    for i in range(len(z) - len(z) % 4, len(z)):
        lowest = min(lowest, z[i])
        highest = max(highest, z[i])
    leeway = min(LEEWAY, 2 * (highest - lowest))
    for k in range(len(forecast)):
        forecast[k] = min(max(forecast[k], lowest - leeway), highest + leeway)


@kernel
def fill_gaps(z: Floats) -> None:
    """Give each missing hour the value of a week or a day before, failing that after, failing that a neighbour's."""
    gaps = 0
    for i in range(len(z)):
        gaps += math.isnan(z[i])
    if not gaps:
        return

    for i in range(HOURS_PER_DAY, len(z)):
        if math.isnan(z[i]) and i >= HOURS_PER_WEEK:
            z[i] = z[i - HOURS_PER_WEEK]
        if math.isnan(z[i]):
            z[i] = z[i - HOURS_PER_DAY]

    for i in range(len(z) - 2, -1, -1):
        if not math.isnan(z[i]):
            continue
        if i + HOURS_PER_WEEK < len(z):
            z[i] = z[i + HOURS_PER_WEEK]
        elif i + HOURS_PER_DAY < len(z):
            z[i] = z[i + HOURS_PER_DAY]
        else:
            z[i] = z[i + 1]

    for i in range(len(z)):
        if math.isnan(z[i]):
            z[i] = z[i - 1] if i else 0.0
