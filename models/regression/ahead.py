"""The third stage: how far the load will lie from the expected one, directly for each lead time.

Equations are kept at a few leads and interpolated between. Each lead has one for all hours, and one for each part of
the day that corrects it. Up to lead 24 the same hour of the day before is known, and from 25 on it is not.
"""

import numpy as np

from models.arrays import Floats, Singles
from models.days import is_off
from models.jit.kernel import borrowing, kernel
from models.leads import interpolation
from models.regression.frame import Frame, daily_mean, mean, put, weekly_median
from models.regression.occasions import occasion_of
from models.timeline import HOURS_PER_DAY, HOURS_PER_WEEK

LEADS = np.array([2, 4, 8, 15, 24, 25, 35, 48])
LEAD_COUNT = len(LEADS)
PENDING = int(LEADS.sum())
RING_STARTS = np.cumsum(LEADS) - LEADS
BELOW, SHARE_ABOVE = interpolation(LEADS)

INPUTS = 18
PART_HOURS = 4
POOLED_MEMORY_HOURS = 5000.0
PART_MEMORY_HOURS = 2000.0
ROBUST_PAST = 0.7
# A part's equation is expected to need this share of the pooled one's coefficients.
PART_SHARE = 0.35


@borrowing
@kernel
def issue_inputs(frame: Frame, residual: Floats, last: int, x: Singles) -> float:
    """Fill the inputs that depend on the last hour read alone. Returns last week's rise over the last four."""
    at = put(x, 0, (0.01, 0.5 * residual[last], 0.3 * residual[last - 1], 0.3 * mean(residual, last, 6)))
    put(x, at, (0.3 * mean(residual, last, HOURS_PER_DAY), 0.3 * mean(residual, last, HOURS_PER_WEEK)))
    return mean(frame.z, last, HOURS_PER_WEEK) - mean(frame.z, last, 4 * HOURS_PER_WEEK)


@borrowing
@kernel
def target_inputs(
    frame: Frame,
    residual: Floats,
    effects: Floats,
    last: int,
    t: int,
    rise: float,
    expected: float,
    stepped: float,
    x: Singles,
) -> None:
    """Fill the rest for the hour `t`. `stepped` is the residual that the second stage arrives at, step by step."""
    z, same = frame.z, t - (HOURS_PER_DAY if t - last <= HOURS_PER_DAY else 2 * HOURS_PER_DAY)
    day, issue_day = (frame.origin + t) // HOURS_PER_DAY, (frame.origin + last) // HOURS_PER_DAY
    usual = (weekly_median(z, t) + rise - expected) * (occasion_of(frame.holidays, day) == 0)
    changes_kind = is_off(frame.holidays, day) != is_off(frame.holidays, issue_day)
    at = put(
        x,
        6,
        (0.7 * stepped, 0.3 * residual[same], 0.2 * residual[same - HOURS_PER_DAY], 0.2 * residual[t - HOURS_PER_WEEK]),
    )
    at = put(x, at, (0.3 * daily_mean(residual, same), 0.2 * changes_kind * residual[last], 0.2 * usual))
    at = put(x, at, (0.2 * (daily_mean(z, same) - expected), 0.1 * (z[last] - expected), 0.1 * (z[same] - expected)))
    put(x, at, (0.3 * effects[t], 0.3 * effects[last]))
