"""A forecast's rows by the instants that they are for, with any adjustments on them.

As stored, a forecast has a row for each step of the wall clock, and is the baseline. `rows` writes that straight into
the messages. This is the slower way, for what has to be adjusted or added up first.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from models.arrays import Floats
from models.spec import FORECAST, MEAN
from stream_app.meter.adjustments import Change, factors_of
from stream_app.meter.clock import stamps_of
from stream_app.meter.rows import SIGNIFICANT_DIGITS, rows_as_json

# A message, or a row of one, as it is decoded.
Fields = dict[str, Any]


class Curve(NamedTuple):
    """Each row of `values` is for the time between two of the `bounds`."""

    bounds: Sequence[int]
    values: Floats
    # The forecast without adjustments. NaN in the rows that have none.
    baseline: Floats

    @classmethod
    def of(cls, bounds: Sequence[int], baseline_rows: Any, changes: Sequence[Change]) -> "Curve":
        values = baseline_rows.astype(np.float64)
        if not changes:
            return cls(bounds, values, np.full(len(values), np.nan))
        scale, add, is_adjusted, _ = factors_of(changes, bounds)
        return cls(bounds, scale[:, None] * values + add[:, None], np.where(is_adjusted, values[:, FORECAST], np.nan))

    def agreeing_with(self, intervals: "Curve") -> "Curve":
        """Hours that are the means of their intervals, also where an adjustment covers only some of those."""
        firsts = np.searchsorted(intervals.bounds, self.bounds)
        means = np.add.reduceat(intervals.values, firsts[:-1]) / np.diff(firsts)[:, None]
        moved = self.values + (means - self.values)[:, [FORECAST]]
        moved[:, MEAN] = means[:, MEAN]
        return self._replace(values=np.where(np.isnan(self.baseline)[:, None], self.values, moved))

    def rows(self, columns: tuple[str, ...], capacity: float | None) -> list[Fields]:
        """As a message has them."""
        steps, (_, stamps) = np.arange(len(self.values)), stamps_of(self.bounds[:-1])
        written = rows_as_json(self.values.astype(np.float32), columns, capacity, steps, stamps)
        rows: list[Fields] = msgspec.json.decode(written.json)
        for k in np.flatnonzero(np.isfinite(self.baseline)).tolist():
            rows[k]["baseline"] = significant(self.baseline.item(k))
        return rows

    def in_place_of(
        self, baseline_rows: list[Fields], columns: tuple[str, ...], capacity: float | None
    ) -> list[Fields]:
        """A message's rows, with those that are adjusted replaced."""
        pairs = zip(self.rows(columns, capacity), baseline_rows, strict=True)
        return [new | {"baseline": old["forecast"]} if "baseline" in new else old for new, old in pairs]


def sum_up_day(rows: Sequence[Fields]) -> Fields:
    """The `peak`, `peak_at` and `energy` of a day's hours."""
    top, energy = max(rows, key=lambda row: row["forecast"]), math.fsum(row["mean"] for row in rows)
    return {"peak": top["forecast"], "peak_at": top["timestamp"], "energy": significant(energy, 12)}


def adjusted_day(day: Fields, rows: Sequence[Fields]) -> Fields:
    """A day's summary, brought into line with its hours. A peak stays as far above them, unless that is adjusted."""
    if not any("baseline" in row for row in rows):
        return day
    summary = sum_up_day(rows)
    is_same_peak = any(
        row["timestamp"] == summary["peak_at"] == day["peak_at"] and "baseline" not in row for row in rows
    )
    return day | summary | ({"peak": day["peak"]} if is_same_peak else {})


def significant(value: float, digits: int = SIGNIFICANT_DIGITS) -> float:
    return float(f"{value:.{digits}g}")
