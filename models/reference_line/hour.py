"""The choice of the reference hour. `days` has a row of 24 loads for each day, NaN where missing."""

import numpy as np

from models.arrays import Floats

# Another hour takes over only if its error is below this share of the present one's.
TAKEOVER = 0.8
# Days on which two hours are compared, to carry the series of one over to the other.
OVERLAP_DAYS = 364


def _column_means(values: Floats) -> Floats:
    """Means along the first axis, of the values that are present. NaN where there are none."""
    present = np.isfinite(values)
    counts = present.sum(axis=0)
    means: Floats = np.where(present, values, 0.0).sum(axis=0) / np.where(counts, counts, np.nan)
    return means


def one_step_errors(days: Floats) -> Floats:
    """Each hour's mean squared error when it is forecast as the day before.

    It is infinite for an hour that is read less than half as often as the most complete one.
    """
    steps = np.diff(days, axis=0)
    counts = np.isfinite(steps).sum(axis=0)
    return np.where(2 * counts > counts.max(), _column_means(steps**2), np.inf)


def steadiest_hour(days: Floats, present: int | None = None) -> int:
    """The hour with the least one-step error, or the `present` one unless that is clearly beaten."""
    errors = one_step_errors(days)
    best = int(errors.argmin()) if np.isfinite(errors).any() else int(np.isfinite(days).sum(axis=0).argmax())
    return best if present is None or errors[best] < TAKEOVER * errors[present] else present


def carried_over(old: Floats, new: Floats) -> Floats:
    """Estimate one hour's daily series from another's, by their ratio on each weekday of the first days they share.

    Unless both are positive there, their difference serves. A weekday that they never share is NaN.
    """
    shared = np.flatnonzero(np.isfinite(old + new))[:OVERLAP_DAYS]
    out = np.full(len(old), np.nan)
    for offset in range(7):
        if len(at := shared[shared % 7 == offset]):
            before, after = old[at].mean(), new[at].mean()
            is_positive = min(old[at].min(), new[at].min()) > 0
            out[offset::7] = old[offset::7] * (after / before) if is_positive else old[offset::7] + (after - before)
    return out
