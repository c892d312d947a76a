"""The third stage: how far the load will lie from the expected one, directly for each lead.

    z(t) = expected(t) + FEATURES(last, t) · (pooled coefficients[lead] + PART_SHARE · coefficients[part of day, lead])

where `last` is the last hour read, and the lead is t − last. Equations are kept at a few leads and interpolated
between. Each lead has one for all hours, and one for each part of the day that corrects it.
"""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Singles, State
from models.days import is_off
from models.jit.kernel import borrowing, kernel
from models.leads import interpolation
from models.numerics.tracking import covariance_size, predict, track, track_apart
from models.periods import HOURS_PER_DAY, HOURS_PER_WEEK
from models.regression.features import HOLIDAY, PER_ONE, PER_Z, RECENT, USUAL, Feature, FeatureTable
from models.regression.formulas import daily_mean, mean, same_hour_known, weekly_median
from models.regression.frame import LAST, PAST, REACH_HOURS, Decomposition, Frame
from models.regression.next_hour import STEPPED_HOURS
from models.regression.occasions import ORDINARY, occasion_of

# Up to lead 24 the same hour of the day before is known, and from 25 on it is not.
LEADS = np.array([2, 4, 8, 15, 24, 25, 35, REACH_HOURS])
BELOW, SHARE_ABOVE = interpolation(LEADS, REACH_HOURS)
# What the first two stages said waits until its hour is read. For that, each lead has a ring as long as itself.
PENDING_SLOTS = int(LEADS.sum())
FIRST_SLOTS = np.cumsum(LEADS) - LEADS

PART_HOURS = 4
PARTS_PER_DAY = HOURS_PER_DAY // PART_HOURS
POOLED_MEMORY_HOURS = 5000.0
PART_MEMORY_HOURS = 2000.0
ROBUST_PAST = 0.7
# A part's equation is expected to need this share of the pooled one's coefficients.
PART_SHARE = 0.35


class IssueTerms(NamedTuple):
    """What the formulas of `OF_ISSUE` may use. They are the same for all the hours of a forecast."""

    residual: Floats
    last: int


OF_ISSUE = FeatureTable(
    Feature("constant", USUAL, 0.01, PER_ONE, lambda: 1.0),
    Feature("last residual", RECENT, 0.5, PER_Z, lambda residual, last: residual[last]),
    Feature("residual before the last", RECENT, 0.3, PER_Z, lambda residual, last: residual[last - 1]),
    Feature("residual, 6 h mean", RECENT, 0.3, PER_Z, lambda residual, last: mean(residual, last, 6)),
    Feature("residual, 24 h mean", RECENT, 0.3, PER_Z, lambda residual, last: mean(residual, last, 24)),
    Feature("residual, 168 h mean", RECENT, 0.3, PER_Z, lambda residual, last: mean(residual, last, 168)),
)


class TargetTerms(NamedTuple):
    """What the formulas of `OF_TARGET` may use."""

    z: Floats
    residual: Floats
    occasion_effect: Floats
    last: int
    t: int
    # The latest known hour at the same time of day as `t`.
    same: int
    # The first stage's load for `t`, and the residual that the second arrived at, both as of `last`.
    expected: float
    stepped: float
    # The mean of z over the last week, less that over the last four.
    rise: float
    # Whether the day of `t` is no occasion, and whether just one of it and the day of `last` is off.
    is_ordinary: bool
    changes_kind: bool


OF_TARGET = FeatureTable(
    Feature("second stage's residual", RECENT, 0.7, PER_Z, lambda stepped: stepped),
    Feature("residual at the same hour", RECENT, 0.3, PER_Z, lambda residual, same: residual[same]),
    Feature("residual a day before that", RECENT, 0.2, PER_Z, lambda residual, same: residual[same - 24]),
    Feature("residual a week ago", RECENT, 0.2, PER_Z, lambda residual, t: residual[t - 168]),
    Feature("residual, mean of 7 days", RECENT, 0.3, PER_Z, lambda residual, same: daily_mean(residual, same)),
    Feature(
        "last residual × change between work and rest",
        RECENT,
        0.2,
        PER_Z,
        lambda residual, last, changes_kind: residual[last] * changes_kind,
    ),
    Feature(
        "median of 4 weeks and their rise over expected, on ordinary days",
        RECENT,
        0.2,
        PER_Z,
        lambda z, t, rise, expected, is_ordinary: (weekly_median(z, t) + rise - expected) * is_ordinary,
    ),
    Feature(
        "mean of 7 days over expected", RECENT, 0.2, PER_Z, lambda z, same, expected: daily_mean(z, same) - expected
    ),
    Feature("last load over expected", RECENT, 0.1, PER_Z, lambda z, last, expected: z[last] - expected),
    Feature("load at the same hour over expected", RECENT, 0.1, PER_Z, lambda z, same, expected: z[same] - expected),
    Feature("occasion's effect", HOLIDAY, 0.3, PER_Z, lambda occasion_effect, t: occasion_effect[t]),
    Feature("occasion's last effect", HOLIDAY, 0.3, PER_Z, lambda occasion_effect, last: occasion_effect[last]),
)

FEATURES = OF_ISSUE + OF_TARGET
FEATURE_COUNT = len(FEATURES)
COVARIANCE_SIZE = covariance_size(FEATURE_COUNT)
_write_of_issue = FEATURES.writer(IssueTerms, only=OF_ISSUE)
_write_of_target = FEATURES.writer(TargetTerms, only=OF_TARGET)


@borrowing
@kernel
def _weekly_rise(z: Floats, last: int) -> float:
    return mean(z, last, HOURS_PER_WEEK) - mean(z, last, 4 * HOURS_PER_WEEK)


@borrowing
@kernel
def _write_target(
    frame: Frame, parts: Decomposition, last: int, t: int, expected: float, stepped: float, rise: float, x: Singles
) -> None:
    day = (frame.origin + t) // HOURS_PER_DAY
    issue_day = (frame.origin + last) // HOURS_PER_DAY
    terms = TargetTerms(
        z=frame.z,
        residual=parts.residual,
        occasion_effect=parts.occasion_effect,
        last=last,
        t=t,
        same=same_hour_known(last, t),
        expected=expected,
        stepped=stepped,
        rise=rise,
        is_ordinary=occasion_of(frame.holidays, day) == ORDINARY,
        changes_kind=is_off(frame.holidays, day) != is_off(frame.holidays, issue_day),
    )
    _write_of_target(terms, x)


@kernel
def _pending_slot(position: int, hour: int) -> int:
    """Where what was said of `hour` waits, at the lead that has this position in `LEADS`."""
    return int(FIRST_SLOTS[position] + hour % LEADS[position])


@borrowing
@kernel
def forecast(state: State, frame: Frame, parts: Decomposition, is_read: bool, x: Singles) -> None:
    """Fill `state.forecast` from its second hour on. `x` is room for the features.

    A forecast is learned from later only if the hour `LAST` `is_read`, and not filled in.
    """
    _write_of_issue(IssueTerms(parts.residual, LAST), x)
    rise = _weekly_rise(frame.z, LAST)
    for k in range(1, REACH_HOURS):
        t = PAST + k
        hour = frame.origin + t
        expected = parts.expected[t]
        stepped = parts.residual[PAST + min(k, STEPPED_HOURS - 1)]
        _write_target(frame, parts, LAST, t, expected, stepped, rise, x)

        of_part = state.ahead_by_part[hour % HOURS_PER_DAY // PART_HOURS]
        state.forecast[k] = expected
        for position, share in ((BELOW[k], 1 - SHARE_ABOVE[k]), (BELOW[k] + 1, SHARE_ABOVE[k])):
            residual = predict(state.ahead_pooled[position], x) + PART_SHARE * predict(of_part[position], x)
            state.forecast[k] += share * residual
            if LEADS[position] == t - LAST:
                slot = _pending_slot(position, hour)
                state.pending_expected[slot] = expected if is_read else np.nan
                state.pending_stepped[slot] = stepped


@kernel
def learn(state: State, covariances: Singles, frame: Frame, parts: Decomposition) -> None:
    """Learn at each lead from the hour just read. `covariances` are those of its part of the day, lead after lead."""
    hour = frame.origin + LAST
    of_part = state.ahead_by_part[hour % HOURS_PER_DAY // PART_HOURS]
    x = np.empty(FEATURE_COUNT, np.float32)
    for position in range(len(LEADS)):
        slot = _pending_slot(position, hour)
        expected = np.float64(state.pending_expected[slot])
        stepped = np.float64(state.pending_stepped[slot])
        if not math.isfinite(expected):
            continue
        last = LAST - LEADS[position]
        _write_of_issue(IssueTerms(parts.residual, last), x)
        _write_target(frame, parts, last, LAST, expected, stepped, _weekly_rise(frame.z, last), x)

        target = frame.z[LAST] - expected
        remainder = target - predict(state.ahead_pooled[position], x)
        track(state.ahead_pooled[position], x, target, POOLED_MEMORY_HOURS, ROBUST_PAST, 0.0)

        for i in range(FEATURE_COUNT):
            x[i] *= PART_SHARE
        covariance = covariances[position * COVARIANCE_SIZE : (position + 1) * COVARIANCE_SIZE]
        track_apart(of_part[position], covariance, x, remainder, PART_MEMORY_HOURS, ROBUST_PAST)
