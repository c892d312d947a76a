"""The columns that settings add to a table of forecasts, after those that every table has."""

from collections.abc import Iterable

import numpy as np

from models.arrays import Floats, Singles
from models.quantiles import chances_above
from models.spec import COLUMNS, FORECAST, MEAN, STANDARD_QUANTILES, label_of, level_of
from stream_app.config.meter import MeterSettings
from stream_app.meter.rows import CHANCE_DECIMALS, rounded


def further_quantiles(meters: Iterable[MeterSettings]) -> list[str]:
    """The labels of those that any of the meters has, by rising level."""
    levels = {level for settings in meters for level in settings.quantile_levels}
    return [label_of(level) for level in sorted(levels.difference(STANDARD_QUANTILES))]


def further_columns(meters: Iterable[MeterSettings], *, with_minutes: bool = True) -> list[str]:
    """Further quantiles, `over_capacity` and `minutes`, as far as any of the meters has them."""
    meters = list(meters)
    has_capacity = any(settings.capacity is not None for settings in meters)
    has_resolution = with_minutes and any(settings.resolution_minutes < 60 for settings in meters)
    return [*further_quantiles(meters), *["over_capacity"] * has_capacity, *["minutes"] * has_resolution]


class RowLayout:
    """A meter's rows as they are published, with `COLUMNS` first and then its `further` ones."""

    def __init__(self, settings: MeterSettings, columns: tuple[str, ...]) -> None:
        self.further = further_columns([settings], with_minutes=False)
        self._places = [columns.index(name) for name in (*COLUMNS, *further_quantiles([settings]))]
        self._levels = np.array([level_of(label) for label in columns[FORECAST + 1 : MEAN]])
        self._capacity = settings.capacity

    def published(self, unrounded: Singles) -> Floats:
        rows = rounded(unrounded)
        if not self.further:
            return rows
        if self._capacity is None:
            return rows[:, self._places]
        chances = chances_above(unrounded, self._levels, float(self._capacity)).round(CHANCE_DECIMALS)
        return np.column_stack([rows[:, self._places], chances])
