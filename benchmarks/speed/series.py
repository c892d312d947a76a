"""Real series of the accuracy suite, chosen by their properties."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

YEAR_HOURS = 8760


class Series(NamedTuple):
    """One meter's rows, and the flags that give its clock and calendar."""

    rows: pd.DataFrame
    flags: tuple[str, ...]


def with_temperatures(suite: Path, years: int) -> Iterator[Series]:
    """The suite's meters that have so many years, but for a few hours, and temperatures."""
    for case in pd.read_csv(suite / "cases.csv").itertuples():
        table = pd.read_csv(suite / "data" / f"{case.case}.csv")
        if "temperature" in table:
            for _, rows in table.groupby("meter", sort=False):
                if len(rows) >= 0.99 * years * YEAR_HOURS:
                    yield Series(rows, ("--timezone", case.timezone, "--holidays", case.holidays))
