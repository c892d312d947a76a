"""Quarters or months ahead, from drivers."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import pandas as pd

from loadstream._blas import one_thread
from loadstream._telling import keyword_errors, warn
from models.gmdh.outlook import SCORED_PERIODS
from stream_app.errors import InvalidInputError, SettingsError
from stream_app.evaluate.outlook import doubts_of, outlook_report
from stream_app.files.frames import columns_of, sheet_of
from stream_app.files.notes import Notes
from stream_app.files.outlook_table import periods_of


@dataclass(frozen=True, eq=False, kw_only=True)
class Outlook:
    """What `outlook` returns."""

    # period, forecast.
    forecasts: pd.DataFrame
    # period, actual, forecast and baseline, each one period ahead.
    walk_forward: pd.DataFrame
    # Of the walk forward, in percent.
    mape: float
    baseline_mape: float
    # Those in the polynomial.
    drivers: tuple[str, ...]
    # Its equations, to be read.
    polynomial: tuple[str, ...]


def outlook(
    data: pd.DataFrame | pd.Series[Any],
    *,
    target: str | None = None,
    walk: int = SCORED_PERIODS,
    published: bool = False,
) -> Outlook:
    """Forecast quarterly or monthly demand from its drivers, by GMDH.

    The periods are the index or the first column. `target` is by default the column after them, and all others are
    drivers. The last rows, with drivers and no target, are forecast. The error is measured on the latest `walk`
    periods, and `published` chooses the paper's form.

    >>> quarters = pd.period_range("2019Q1", periods=24, freq="Q")
    >>> result = outlook(pd.Series([(90, 80, 110, 100)[n % 4] * 1.01**n for n in range(24)], quarters))
    >>> str(result.forecasts.period[0]), round(result.forecasts.forecast[0])
    ('2025Q1', 114)
    """
    if not isinstance(walk, Integral) or walk < 1:
        raise SettingsError(f"walk must be a whole number of periods from 1 up, not {walk!r}")
    notes = Notes()
    with keyword_errors(), one_thread():
        sheet = sheet_of(columns_of(data, "data", "demand"), "data")
        if not len(sheet.lines):
            raise InvalidInputError("data has no rows; give one for each quarter or month")
        table = periods_of(sheet, None if target is None else str(target), None, notes)
        report = outlook_report(table, int(walk), published, digits=17)
    warn([*notes.lines(routine=False), *doubts_of(report)])
    return Outlook(
        forecasts=_by_period(report["forecast"]),
        walk_forward=_by_period(report["walk_forward"]["periods"]),
        mape=report["walk_forward"]["mape"],
        baseline_mape=report["walk_forward"]["baseline_mape"],
        drivers=tuple(report["drivers_used"]),
        polynomial=tuple(report["polynomial"]),
    )


def _by_period(rows: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame([{**row, "period": pd.Period(row["period"])} for row in rows])
