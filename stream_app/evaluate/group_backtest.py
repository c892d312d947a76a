"""Backtest a group from its members' trails. The result is like a meter's."""

import datetime as dt
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import msgspec
import numpy as np
import pandas as pd

from models.arrays import Floats
from models.spec import COLUMNS, FORECAST, MEAN, ForecastSpec
from stream_app.config.meter import MeterSettings
from stream_app.config.settings import Settings
from stream_app.evaluate.backtest import MeterBacktest
from stream_app.evaluate.compared import Compared
from stream_app.evaluate.further_products import FurtherProducts
from stream_app.evaluate.learning import Notice
from stream_app.evaluate.products import local_dates
from stream_app.evaluate.trails import run_group
from stream_app.groups.contributions import NewLoads
from stream_app.groups.messages import Total
from stream_app.meter.clock import clock_of
from stream_app.meter.columns import RowLayout


def backtest_group(name: str, settings: Settings, members: Sequence[MeterBacktest], score_from: int) -> MeterBacktest:
    """The members must have kept their trails."""
    own = settings_of_group(name, settings, [member.settings for member in members])
    columns = ForecastSpec(quantiles=own.quantile_levels).columns
    hours, further = _Hours(own, columns), FurtherProducts(own, columns, score_from)
    loads: dict[int, dict[int, float]] = defaultdict(dict)
    notices: list[Notice] = []
    for output in run_group(name, settings, [member.trail for member in members]):
        if isinstance(output, Total):
            further.record_total(output)
            hours.record(output)
        elif isinstance(output, NewLoads):
            for minutes, start, load in output.loads:
                loads[minutes][start] = load
        elif output.timestamp.timestamp() >= score_from:
            notices.append(output)

    actuals = dict(sorted(loads[60].items()))
    further.note_intervals(loads[own.resolution_minutes])
    frame, values = hours.frame(), np.concatenate(hours.values)
    scored = frame.timestamp.between(score_from, max(actuals, default=0)).to_numpy()
    frame = frame.assign(**dict(zip(hours.layout.further, values[:, len(COLUMNS) :].T, strict=True)))[scored]
    frame = frame.reset_index(drop=True)
    frame = frame.assign(
        date=local_dates(frame.timestamp, own.timezone),
        actual=[actuals.get(start, math.nan) for start in frame.timestamp],
        screened=math.nan,
        temperature=math.nan,
    )
    models = list(dict.fromkeys([own.model, "naive"]))
    by_model = np.full((len(frame), len(models), len(COLUMNS)), np.nan)
    by_model[:, -1, FORECAST] = by_model[:, -1, MEAN] = frame.pop("naive")
    by_model[:, 0] = values[scored, : len(COLUMNS)]
    as_read: Mapping[float, float] = {float(start): load for start, load in actuals.items()}
    products = further.products(as_read, actuals)
    result = MeterBacktest(name, models, frame, by_model, hours.peaks, notices, [], own, None, products)
    result.members = members
    result.compared = Compared.of_group({it.meter: it.compared for it in members}, settings.groups[name], own.timezone)
    return result


def settings_of_group(name: str, settings: Settings, members: Sequence[MeterSettings]) -> MeterSettings:
    """Its own, but for what follows from its members'."""
    own, zones = settings.for_meter(name), {each.timezone for each in members}
    return msgspec.structs.replace(
        own,
        timezone=zones.pop() if len(zones) == 1 and not settings.gives("timezone", name) else own.timezone,
        unit=members[0].unit,
        interval=None,
        resolution=max(members, key=lambda each: each.resolution_minutes).resolution,
        days=min(each.days for each in members),
    )


class _Hours:
    """The hours of next-hour and day-ahead."""

    def __init__(self, settings: MeterSettings, columns: tuple[str, ...]) -> None:
        self.layout, self._gate_hour = RowLayout(settings, columns), settings.gate_hour
        self.values: list[Floats] = [np.empty((0, len(COLUMNS) + len(self.layout.further)))]
        self.peaks: dict[dt.date, float] = {}
        self._rows: list[tuple[str, int, int, str, float]] = []

    def record(self, total: Total) -> None:
        if total.kind != "next-day" or not total.hours or total.naive is None:
            return
        published, tomorrow = self.layout.published(total.hours.values.astype(np.float32)), total.days[0]
        picks = [("next-hour", 0)]
        if clock_of(total.timezone).is_gate(total.issued_at, self._gate_hour):
            picks += [("day-ahead", k) for k in range(tomorrow.hours.start, tomorrow.hours.stop)]
            self.peaks[tomorrow.date] = published[tomorrow.hours, FORECAST].max()
        warnings, starts = " ".join(total.warnings), total.hours.bounds
        self._rows += [(product, total.issued_at, starts[k], warnings, total.naive.item(k)) for product, k in picks]
        self.values.append(published[[k for _, k in picks]])

    def frame(self) -> pd.DataFrame:
        frame = pd.DataFrame(self._rows, columns=["product", "issued_at", "timestamp", "warnings", "naive"])
        return frame.astype({"timestamp": "int64"})
