"""The scale that the regressions work on, and recent loads brought to it.

    z = log(load / unit + offset)

With no offset, effects are proportional to the load. A load that touches zero gets an offset. Below `KNEE` the
logarithm goes on as a straight line, so any load has a value. A load that goes negative is only divided by its unit.
"""

import math

import numpy as np

from models.arrays import Floats
from models.jit.kernel import kernel, vector_kernel
from models.numerics.logarithm import log
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK

KNEE = 0.1
NEAR_ZERO_OFFSET = 0.5
# In place of an offset: no logarithm. The unit is then several typical loads, so that z varies about as much.
LINEAR = math.inf
LINEAR_UNIT = 4.0
# No forecast lies further than this outside the recent loads.
LEEWAY = 0.7


def choose_scale(loads: Floats) -> tuple[float, float]:
    """The unit and offset that suit some loads, of which at least one is finite."""
    known = loads[np.isfinite(loads)]
    unit = float(np.abs(known).mean()) or 1.0
    rank = len(known) // 100
    low = float(np.partition(known, rank)[rank]) / unit
    return unit, 0.0 if low > 0.25 else NEAR_ZERO_OFFSET if low > -0.05 else LINEAR


@kernel
def still_suits(loads: Floats, unit: float, offset: float) -> bool:
    """Whether a scale is good enough for recent loads. Wider than `choose_scale`, so that the choice does not flap."""
    known, under_knee, total = 0, 0, 0.0
    for load in loads:
        if math.isfinite(load):
            known += 1
            under_knee += load / unit + offset < KNEE
            total += abs(load / unit)
    return total == 0 or (under_knee / known < 0.03 and (offset == 0 or 0.02 < total / known < 5))


@vector_kernel
def to_scale(loads: Floats, unit: float, offset: float, out: Floats) -> None:
    inverse, origin = 1 / unit, math.log(1 + offset)
    if offset == LINEAR:
        for i in range(len(loads)):
            out[i] = loads[i] * inverse / LINEAR_UNIT
        return
    for i in range(len(loads)):
        x = loads[i] * inverse + offset
        curved, straight = log(x), math.log(KNEE) + max(x * (1 / KNEE) - 1, -3.0)
        out[i] = (curved if x >= KNEE else straight) - origin if x < math.inf else x


@kernel
def to_load(z: float, unit: float, offset: float) -> float:
    if offset == LINEAR:
        return z * unit * LINEAR_UNIT
    z += math.log(1 + offset)
    return unit * ((math.exp(z) if z >= math.log(KNEE) else KNEE * (1 + z - math.log(KNEE))) - offset)


@kernel
def keep_in_range(forecast: Floats, z: Floats) -> None:
    lowest = highest = z[0]
    for i in range(len(z) - len(z) % 4, len(z)):
        lowest, highest = min(lowest, z[i]), max(highest, z[i])
    # Four at a time, so that most comparisons need not wait for the one before.
    for i in range(len(z) // 4):
        a, b, c, d = z[4 * i], z[4 * i + 1], z[4 * i + 2], z[4 * i + 3]
        lowest, highest = min(lowest, min(a, b, c, d)), max(highest, max(a, b, c, d))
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
    for i in range(len(z)):
        if math.isnan(z[i]) and i >= HOURS_PER_DAY:
            z[i] = (
                z[i - HOURS_PER_WEEK]
                if i >= HOURS_PER_WEEK and not math.isnan(z[i - HOURS_PER_WEEK])
                else z[i - HOURS_PER_DAY]
            )
    later = np.nan
    for i in range(len(z) - 1, -1, -1):
        if math.isnan(z[i]):
            z[i] = (
                z[i + HOURS_PER_WEEK]
                if i + HOURS_PER_WEEK < len(z)
                else z[i + HOURS_PER_DAY]
                if i + HOURS_PER_DAY < len(z)
                else later
            )
        later = z[i]
    for i in range(len(z)):
        if math.isnan(z[i]):
            z[i] = z[i - 1] if i else 0.0
