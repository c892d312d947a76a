"""A column of the user's file, such as a vendor's day-ahead forecast, to be scored beside ours."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from models.spec import FORECAST, MEAN
from stream_app.config.groups import GroupSettings
from stream_app.evaluate.products import ProductRows, local_dates


class Compared(NamedTuple):
    """Its values by the minutes of a row, and then by the row's start."""

    name: str
    values: dict[int, "pd.Series[float]"]

    @classmethod
    def of_group(
        cls, members: Mapping[str, "Compared | None"], group: GroupSettings, timezone: str
    ) -> "Compared | None":
        """The sum of the members', wherever each that counts on the day has a value."""
        if len(known := {meter: each for meter, each in members.items() if each}) < len(members):
            return None
        sums = {}
        for minutes in set.intersection(*(set(each.values) for each in known.values())):
            frame = pd.DataFrame({meter: each.values[minutes] for meter, each in known.items()}).sort_index()
            dates = local_dates(frame.index.to_series(), timezone)
            for meter in known:
                is_in = np.any([dates.between(*period) for period in group.periods_of(meter)], axis=0)
                frame[meter] = frame[meter].where(is_in, 0.0)
            sums[minutes] = frame.sum(axis=1, skipna=False)
        return cls(next(iter(known.values())).name, sums)

    def beside(self, rows: ProductRows) -> ProductRows:
        """The rows with it as one more model. If it has gaps, ours is added again with the same gaps."""
        frame, theirs = rows.frame, np.full(rows.values[:, 0].shape, np.nan)
        # An hourly forecast stands for each of its intervals.
        for minutes, values in sorted(self.values.items(), reverse=True):
            starts, wanted = values.index.to_numpy(), frame.timestamp.to_numpy()
            places = np.maximum(starts.searchsorted(wanted, "right") - 1, 0)
            since = wanted - starts[places]
            is_found = (since >= 0) & (since + 60 * frame.minutes.to_numpy() <= 60 * minutes)
            is_found &= np.isfinite(values.to_numpy()[places])
            theirs[is_found, FORECAST] = theirs[is_found, MEAN] = values.to_numpy()[places[is_found]]
        added = {f"column {self.name}" if self.name in rows.models else self.name: theirs}
        if (is_gap := np.isnan(theirs[:, FORECAST]))[frame.actual.notna()].any():
            added[f"{rows.models[0]}, same hours"] = np.where(is_gap[:, None], np.nan, rows.values[:, 0])
        values_by_model = np.concatenate([rows.values, np.stack(list(added.values()), axis=1)], axis=1)
        return rows._replace(models=[*rows.models, *added], values=values_by_model)
