"""Add up the members' forecasts for one issue."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats, Singles
from stream_app.groups.contributions import ADJUSTMENT, EXPECTED, SPREAD, Contribution
from stream_app.groups.roster import Roster
from stream_app.messages.outgoing import Status, WarningKind
from stream_app.meter.clock import SECONDS_PER_DAY, Clock
from stream_app.meter.forecast import VALUE_TYPE

# The correlation between two members' errors that is assumed until the calibration knows better.
CORRELATION = 0.1
# A group has a status or a warning if the members that have it make up this share of its size.
TELLING_SHARE = 0.25
# So many members' rows are in memory at once.
BLOCK_MEMBERS = 500


class Sum(NamedTuple):
    """A row for the time between each two of the `bounds`."""

    bounds: Sequence[int]
    mean: Floats
    # The width that the members' own bands suggest. It follows their time of day, weather and comings and goings.
    spread: Floats
    # The mean without adjustments, NaN where there are none.
    baseline: Floats
    # How many members each row has.
    counts: NDArray[np.int64]


def sum_of(forecasts: Sequence[Contribution], bounds: Sequence[int], minutes: int, roster: Roster, clock: Clock) -> Sum:
    """Of their hours if `minutes` is 60, and otherwise of their intervals."""
    totals = np.zeros((6, len(bounds) - 1))
    for first in range(0, len(forecasts), BLOCK_MEMBERS):
        block = forecasts[first : first + BLOCK_MEMBERS]
        rows = np.array([_rows_of(each, bounds[0], len(bounds) - 1, minutes) for each in block], np.float64)
        is_in = _membership(block, bounds, roster, clock)
        mean, spread, adjustment = (rows[:, :, column] * is_in for column in (EXPECTED, SPREAD, ADJUSTMENT))
        is_adjusted = np.isfinite(adjustment) & is_in
        totals += np.add.reduce([mean, spread, spread**2, np.where(is_adjusted, adjustment, 0), is_adjusted, is_in], 1)
    mean, spreads, squares, adjustment, adjusted, counts = totals
    spread = np.sqrt((1 - CORRELATION) * squares + CORRELATION * spreads**2)
    return Sum(bounds, mean, spread, np.where(adjusted, mean - adjustment, np.nan), counts.astype(np.int64))


def naive_of(forecasts: Sequence[Contribution], bounds: Sequence[int], roster: Roster, clock: Clock) -> Floats:
    """The sum of their naive forecasts, by the hour."""
    if not all(each.packed_naive for each in forecasts):
        return np.full(len(bounds) - 1, np.nan)
    rows = [
        _carried(np.frombuffer(each.packed_naive, VALUE_TYPE), bounds[0] - each.issued_at, len(bounds) - 1, 60)
        for each in forecasts
    ]
    naive: Floats = np.add.reduce(np.array(rows, np.float64) * _membership(forecasts, bounds, roster, clock))
    return naive


def doubts_of(forecasts: Sequence[Contribution], late: set[str], roster: Roster) -> tuple[Status, list[WarningKind]]:
    """The group's status and warnings. A member that is late counts as stale."""
    sizes: dict[str, float] = defaultdict(float)
    whole = 0.0
    for each in forecasts:
        size = abs(roster.members[each.meter].level) or 1e-30
        whole += size
        for doubt in ("stale" if each.meter in late else each.status, *each.warnings):
            sizes[doubt] += size
    statuses: tuple[Status, ...] = ("stale", "fallback", "warming")
    warnings: tuple[WarningKind, ...] = ("poor-accuracy", "implausible-weather", "no-weather")
    telling = [each for each in statuses if sizes[each] >= TELLING_SHARE * whole]
    return telling[0] if telling else "ok", [each for each in warnings if sizes[each] >= TELLING_SHARE * whole]


def _membership(
    forecasts: Sequence[Contribution], bounds: Sequence[int], roster: Roster, clock: Clock
) -> NDArray[np.bool_]:
    is_in = np.ones((len(forecasts), len(bounds) - 1), np.bool_)
    if dated := [at for at, each in enumerate(forecasts) if roster.is_dated(each.meter)]:
        days = np.array([clock.day_of(start) for start in bounds[:-1]])
        is_in[dated] = [roster.is_in(forecasts[at].meter, days) for at in dated]
    return is_in


def _rows_of(forecast: Contribution, start: int, count: int, minutes: int) -> Singles:
    if minutes == 60:
        return _carried(forecast.hours(), start - forecast.issued_at, count, 60)
    parts = minutes // forecast.minutes
    rows = _carried(forecast.intervals(), start - forecast.issued_at, count * parts, forecast.minutes)
    if parts == 1:
        return rows
    pieces = rows.reshape(count, parts, -1)
    means: Singles = np.nan_to_num(pieces).mean(axis=1)
    means[np.isnan(pieces[:, :, ADJUSTMENT]).all(axis=1), ADJUSTMENT] = np.nan
    return means


def _carried(rows: Singles, seconds_on: int, count: int, minutes: int) -> Singles:
    """So many rows from this long after the first. Beyond the last, its final day is repeated."""
    first = round(seconds_on / (60 * minutes))
    if first + count <= len(rows):
        return rows[first : first + count]
    places, day = np.arange(first, first + count), min(SECONDS_PER_DAY // (60 * minutes), len(rows))
    return rows[np.where(places < len(rows), places, len(rows) - day + (places - len(rows)) % day)]
