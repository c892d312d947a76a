"""Estimate the effects' coefficients, a day at a time, from how each hour differs from the same hour of like days.

Those differences are free of the daily and weekly cycle and of slow change, which are the other models' business. They
go into the sums of a weighted least squares fit, from which the coefficients are solved under their priors.

- Each block's priors are scaled to the size that the data shows (MacKay, "Bayesian interpolation").
- Each day is first predicted with each input and without it. An input is used only while that and its coefficients
  show it to help. Otherwise its effect is exactly zero.
- The size of each effect may drift, and `capacity` moves it when it jumps.
"""

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, State
from models.effects import capacity
from models.effects.conditions import FIRST_OWN, TEMPERATURE
from models.effects.features import blocks_for
from models.periods import HOURS_PER_DAY

MEMORY_DAYS = 500
# An hour's difference is taken less this share of the one before, since errors run on.
CARRY_OVER = 0.6
# Even so they are not independent. At most, an hour is worth this much of one observation.
GREATEST_WORTH = 0.4
# In typical errors: from here on, an hour's weight falls. The typical error is a running mean over so many days.
ROBUST_PAST, ERROR_DAYS = 2.0, 20
# As a share of the load: no error is expected to be smaller.
LEAST_ERROR = 1e-3
# The bounds of the factor on a block's prior variances, and how far its logarithm moves in a day. It falls slowly, or
# else the first few days would rule out what takes weeks to show.
LEAST_PRIOR, GREATEST_PRIOR, PRIOR_FALL, PRIOR_RISE = 1e-3, 100.0, 0.02, 1.0
# The evidence for an input is the sum of two figures in standard errors: its coefficients' distance from zero, and its
# daily gain over so many days. It comes into use above the first of these, and goes out of use below the second.
GAIN_DAYS, ENTRY, EXIT = 200, 4.5, 3.0
# From this gain on, an effect may grow by jumps.
PROVEN = 2.5
# The share by which capacity is expected to drift in a day.
DAILY_DRIFT = 0.003


class Fit:
    """The fit for a meter with `input_count` inputs. What it learns is in a record of the `layout`, and in the sums."""

    def __init__(self, input_count: int) -> None:
        blocks = blocks_for(input_count)
        sizes = [len(block.table) for block in blocks]
        # By feature.
        self.groups = [feature.group for block in blocks for feature in block.table]
        self.input_of = np.repeat([block.input for block in blocks], sizes)
        self._block_of = np.repeat(np.arange(len(blocks)), sizes)
        self._chief_features = np.array([np.flatnonzero(self.input_of == row)[0] for row in range(input_count)])
        self._block_count, count = len(blocks), sum(sizes)
        # The weighted sums of products of the features and, last, the load. Only one triangle is stored.
        self._triangle = np.triu_indices(count + 1)
        self.sum_count = len(self._triangle[0])
        self.layout = np.dtype(
            [
                ("days", "u2"),
                ("mean_load", "f8"),
                ("typical_error", "f8", (HOURS_PER_DAY,)),
                ("coefficients", "f8", (count,)),
                # The variance of a day's summed errors, over what it would be if they were independent.
                ("dependence", "f8"),
                # For each input: the coefficients without it, and the sums of the daily gain from it and of its square.
                ("without", "f8", (input_count, count)),
                ("gains", "f8", (2, input_count)),
                ("log_prior", "f4", (len(blocks),)),
                ("capacity", capacity.CAPACITY, (input_count,)),
                ("is_used", "?", (input_count,)),
            ],
            align=True,
        )

    def in_use(self, state: State) -> Floats:
        """The coefficients, with zeros for the controls and for the inputs that are not used."""
        return np.where(state["is_used"][self.input_of], state["coefficients"], 0.0)

    def learn(
        self, state: State, stored_sums: Floats, x: Floats, loads: Floats, kinds: NDArray[np.int64], sizes: Floats
    ) -> None:
        """`x` and `loads` go by day and time of day. The last day is new. Days of the same `kinds` are alike.

        `sizes` are the usual sizes of the inputs.
        """
        columns, is_read = np.concatenate([x, np.nan_to_num(loads)[..., None]], axis=-1), np.isfinite(loads)
        hours, rows = _differences(columns, is_read, kinds)
        if not len(hours) or not (mean_load := np.nanmean(np.abs(loads))):
            return
        state["days"] = min(state["days"] + 1, MEMORY_DAYS)
        state["mean_load"] += (mean_load - state["mean_load"]) / state["days"]
        errors = rows[:, -1] - rows[:, :-1] @ state["coefficients"]
        weights = _weights(state, hours, errors)
        gains = np.sqrt(weights) @ (np.abs(rows[:, -1:] - rows[:, :-1] @ state["without"].T) - np.abs(errors)[:, None])
        state["gains"] = state["gains"] * (1 - 1 / GAIN_DAYS) ** np.array([[1], [2]]) + (gains, gains**2)

        sums = np.zeros((x.shape[-1] + 1,) * 2)
        sums[self._triangle] = sums.T[self._triangle] = stored_sums
        sums *= 1 - 1 / MEMORY_DAYS
        self._follow_capacity(state, sums, capacity.departures(columns, is_read, kinds))
        sums += rows.T @ (weights[:, None] * rows)
        stored_sums[:] = sums[self._triangle]
        self._solve(state, sums, sizes)

    def _follow_capacity(self, state: State, sums: Floats, recent: Floats) -> None:
        """Let the size of each input's effect drift, and move it at once if the `recent` departures show another."""
        errors = recent[:, -1] - recent[:, :-1] @ state["coefficients"]
        for row in range(TEMPERATURE + 1, len(state["is_used"])):
            # More capacity scales all of an input's coefficients. Of a new effect, only the chief one can be told.
            direction = np.zeros(len(sums))
            if state["is_used"][row]:
                direction[:-1] = np.where(self.input_of == row, state["coefficients"], 0.0)
                # This is a Kalman filter's time update, in information form.
                along = sums @ direction
                sums -= np.outer(along, along) / (DAILY_DRIFT**-2 + direction @ along)
                change = capacity.growth(state["capacity"][row], recent @ direction, errors)
                # An effect that came of chance must not grow by it.
                change = change if _gain_in_standard_errors(state, row) > PROVEN else min(change, 0.0)
            else:
                direction[self._chief_features[row]] = 1.0
                change = (
                    capacity.new_effect(recent @ direction, errors) if state["days"] > capacity.RECENT_DAYS else 0.0
                )
            if change:
                # As if the past loads had had the new capacity.
                sums[-1, :-1] = sums[:-1, -1] = sums[:-1, -1] + change * (sums @ direction)[:-1]
                errors = errors - change * (recent @ direction)

    def _solve(self, state: State, sums: Floats, sizes: Floats) -> None:
        sizes = np.where(np.arange(len(sizes)) < FIRST_OWN, 1.0, sizes)[self.input_of]
        seen = np.flatnonzero((sums.diagonal()[:-1] > 0) & (sizes > 0))
        blocks, inputs = self._block_of[seen], self.input_of[seen]
        # Measured in its prior, each coefficient has a variance of one.
        prior = state["mean_load"] * np.exp(state["log_prior"][blocks] / 2) / sizes[seen]
        precision = sums[np.ix_(seen, seen)] * np.outer(prior, prior) + np.eye(len(seen))
        covariance = np.linalg.inv(precision)
        estimate = covariance @ (prior * sums[seen, -1])
        state["coefficients"] = 0
        state["coefficients"][seen] = prior * estimate

        squares = np.bincount(blocks, estimate**2, self._block_count) + 1e-12
        determined = np.bincount(blocks, np.maximum(1 - covariance.diagonal(), 0), self._block_count) + 1e-12
        log_prior = state["log_prior"] + np.log(squares / determined).clip(-PRIOR_FALL, PRIOR_RISE)
        state["log_prior"][1:] = log_prior[1:].clip(np.log(LEAST_PRIOR), np.log(GREATEST_PRIOR))

        for row in range(len(state["is_used"])):
            own = np.flatnonzero(inputs == row)
            pull = np.linalg.solve(covariance[np.ix_(own, own)], estimate[own])
            wald = estimate[own] @ pull
            state["without"][row] = 0
            state["without"][row, seen] = prior * (estimate - covariance[:, own] @ pull)
            evidence = np.sqrt(max(wald, 0.0)) + _gain_in_standard_errors(state, row)
            state["is_used"][row] = row != TEMPERATURE and evidence > (EXIT if state["is_used"][row] else ENTRY)


def _gain_in_standard_errors(state: State, row: int) -> float:
    gain, squares = state["gains"][:, row]
    return float(gain / np.sqrt(squares)) if squares else 0.0


def _differences(
    columns: Floats, is_read: NDArray[np.bool_], kinds: NDArray[np.int64]
) -> tuple[NDArray[np.intp], Floats]:
    """The last day's usable hours, and for each its features and its load less their means on like days."""
    counts_for = is_read[:-1] & (kinds[:-1] == kinds[-1])[:, None]
    counts = counts_for.sum(axis=0)
    hours = np.flatnonzero(is_read[-1] & (counts > 0))
    # Summing differences leaves an exact zero for a feature that never changes.
    rows = np.einsum("dh,dhf->hf", counts_for, columns[-1] - columns[:-1])[hours] / counts[hours, None]
    rows[1:] -= CARRY_OVER * rows[:-1]
    # The mean of few days is itself uncertain.
    return hours, rows / np.sqrt(1 + 1 / counts[hours, None])


def _weights(state: State, hours: NDArray[np.intp], errors: Floats) -> Floats:
    """Each hour's worth over its variance, with Huber's weights. This also learns what errors are typical."""
    typical, sizes, gain = state["typical_error"], np.abs(errors), 1 / min(state["days"] + 1, ERROR_DAYS)
    if state["days"] == 1:
        typical[:], state["dependence"] = sizes.mean(), HOURS_PER_DAY / 2
    scale = np.maximum(0.7 * typical[hours] + 0.3 * typical.mean(), LEAST_ERROR * state["mean_load"])
    typical[hours] += gain * (np.minimum(sizes, 4 * scale) - typical[hours])
    weights: Floats = 1 / (scale * np.maximum(scale, sizes / ROBUST_PAST))
    state["dependence"] += gain * (min((np.sqrt(weights) @ errors) ** 2 / len(hours), 100) - state["dependence"])
    worth: float = 1 / max(state["dependence"], 1 / GREATEST_WORTH)
    return worth * weights
