"""What all forecasts' quantiles have in common: how they are learned, kept in order, and read as a distribution.

    quantile = forecast + q × the size of error that is expected

Each `q` moves up when the load lands above its quantile and down when below, in the ratio that makes it settle at its
probability (Angelopoulos, Candès and Tibshirani, "Conformal PID control for time series prediction").

Loads seldom pass a *far* quantile, one beyond p05 or p95, so it would take years to move in by itself. It therefore
starts on the near side, takes longer steps, and also follows the steps of p05 or p95.

Between and beyond the known quantiles, the distribution is taken to fall off exponentially, as Laplace's does.
"""

import math
from collections.abc import Sequence

import numpy as np

from models.arrays import Floats, Singles
from models.jit.kernel import borrowing, kernel
from models.spec import FORECAST, STANDARD_QUANTILES

GAIN = 0.02
LOWEST_STANDARD, HIGHEST_STANDARD = STANDARD_QUANTILES[0], STANDARD_QUANTILES[-1]
# A far quantile starts at this share of Laplace's distance beyond p05 or p95, and follows their steps so many times.
FAR_SHARE, FAR_FOLLOWS = 0.6, 1.15


def starting_quantiles(probabilities: Floats) -> Singles:
    """Where q starts: Laplace's quantiles with lighter tails, in mean absolute errors."""
    start: Singles = np.array([_start(each) for each in probabilities]).round(1).astype(np.float32)
    return start


def at_other_levels(q: Singles, levels: Sequence[float], other_levels: Sequence[float]) -> Singles:
    """What has been learned, for other probabilities. The last axis of `q` goes by `levels`.

    >>> at_other_levels(np.array([-4.0, -2.0, 1.0, 3.0], np.float32), STANDARD_QUANTILES, (0.05, 0.5, 0.99)).round(1)
    array([-4. ,  0. ,  4.3], dtype=float32)
    """
    known = {0.5: np.zeros(q.shape[:-1], np.float32)} | {level: q[..., i] for i, level in enumerate(levels)}
    ordered = sorted(known)
    places = [_start(level) for level in ordered]
    columns = []
    for level in other_levels:
        above = min(max(int(np.searchsorted(ordered, level)), 1), len(ordered) - 1)
        share = (_start(level) - places[above - 1]) / (places[above] - places[above - 1])
        if level in known:
            columns.append(known[level])
        elif 0 < share < 1:
            columns.append((1 - share) * known[ordered[above - 1]] + share * known[ordered[above]])
        else:
            outermost = 0 if share < 0 else -1
            columns.append(known[ordered[outermost]] * _start(level) / places[outermost])
    return np.stack(columns, axis=-1).astype(np.float32)


def _start(probability: float) -> float:
    nearest = _laplace(min(max(probability, LOWEST_STANDARD), HIGHEST_STANDARD))
    return nearest + FAR_SHARE * (_laplace(probability) - nearest)


@kernel
def _laplace(probability: float) -> float:
    return math.log(2 * probability) if probability < 0.5 else -math.log(2 * (1 - probability))


@borrowing
@kernel
def learn_quantiles(q: Singles, probabilities: Floats, error: float, scale: float, speed: float) -> None:
    """Take in one error, of which `scale` was the expected size. `speed` is 1 for an error an hour."""
    if not scale > 0 or error == 0:
        return
    for i, probability in enumerate(probabilities):
        tail = min(probability, 1 - probability)
        is_far = not LOWEST_STANDARD <= probability <= HIGHEST_STANDARD
        gain = speed * GAIN * (math.sqrt(LOWEST_STANDARD / tail) if is_far else 1.0)
        step = gain * (probability - (error < q[i] * scale))
        q[i] += step
        if probability in (LOWEST_STANDARD, HIGHEST_STANDARD):
            for far in range(i) if probability < 0.5 else range(i + 1, len(q)):
                q[far] += FAR_FOLLOWS * step


@borrowing
@kernel
def put_in_order(row: Floats, probabilities: Floats, floor: float) -> None:
    """Move a row's quantiles so that none crosses another, the forecast or the floor. The forecast is the median.

    The standard ones go first, so they are the same whichever others are asked for.
    """
    lowest = highest = row[FORECAST]
    for i in range(len(probabilities)):
        down = len(probabilities) - 1 - i
        if probabilities[down] < 0.5 and _is_standard(probabilities[down]):
            row[1 + down] = lowest = min(max(row[1 + down], floor), lowest)
        if probabilities[i] > 0.5 and _is_standard(probabilities[i]):
            row[1 + i] = highest = max(row[1 + i], highest)
    if len(probabilities) > len(STANDARD_QUANTILES):
        _fit_in_the_others(row, probabilities, floor)


@borrowing
@kernel
def _fit_in_the_others(row: Floats, probabilities: Floats, floor: float) -> None:
    below = min(floor, row[FORECAST])
    for i, probability in enumerate(probabilities):
        if probability >= 0.5:
            below = max(below, row[FORECAST])
        if not _is_standard(probability):
            above = row[FORECAST] if probability <= 0.5 else np.inf
            for later in range(i + 1, len(probabilities)):
                if _is_standard(probabilities[later]):
                    above = min(above, row[1 + later])
            row[1 + i] = min(max(row[1 + i], below), above)
        below = row[1 + i]


@kernel
def _is_standard(probability: float) -> bool:
    return probability in STANDARD_QUANTILES


@kernel
def chances_above(rows: Singles, probabilities: Floats, limit: float) -> Floats:
    """For each row, the probability of a load above the limit. It agrees with the row's quantiles.

    >>> rows = np.array([[100, 80, 90, 110, 120, 100]], np.float32)
    >>> [round(chances_above(rows, np.array(STANDARD_QUANTILES), limit).item(), 3) for limit in (90.0, 100.0, 120.0)]
    [0.9, 0.5, 0.05]
    """
    middle = np.searchsorted(probabilities, 0.5)
    places, loads, chances = np.zeros(len(probabilities) + 1), np.empty(len(probabilities) + 1), np.empty(len(rows))
    for i, probability in enumerate(probabilities):
        places[i + (i >= middle)] = _laplace(probability)
    for k, row in enumerate(rows):
        loads[middle] = row[FORECAST]
        for i in range(len(probabilities)):
            loads[i + (i >= middle)] = row[1 + i]
        above = np.searchsorted(loads, limit, side="right")
        # Beyond the last quantile on either side, the slope is that from the forecast to it.
        low, high = (0, middle) if above == 0 else (middle, above - 1) if above == len(loads) else (above - 1, above)
        if loads[high] == loads[low]:
            chances[k] = above == 0
        else:
            place = places[low] + (places[high] - places[low]) * (limit - loads[low]) / (loads[high] - loads[low])
            chances[k] = 1 - math.exp(place) / 2 if place < 0 else math.exp(-place) / 2
    return chances
