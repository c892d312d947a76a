"""A `Forecaster`'s adjustments. They count as if declared before its first row, so the order of the calls is free."""

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd

from loadstream._feed import Feed
from loadstream._results import local_times
from stream_app.errors import InvalidInputError
from stream_app.files.notes import listed
from stream_app.messages.adjustments import new_adjustment
from stream_app.meter.adjustments import FOR_GOOD, MOST_ADJUSTMENTS, Declared
from stream_app.meter.clock import clock_of


class Adjustments:
    def __init__(self) -> None:
        self.by_meter: dict[str, tuple[Declared, ...]] = {}

    def declare(self, meter: object, fields: dict[str, Any], feed: Feed) -> str:
        meters = list(feed.tables)
        id = meters[0] if meter is None and len(meters) == 1 else str(meter)
        if id not in meters:
            cure = f"name one of {listed(meters)}" if meters else "call update with its readings first"
            cause = (
                "a group is adjusted through its members"
                if id in feed.settings.groups
                else f"there is no meter {meter!r}"
            )
            raise InvalidInputError(f"{cause}; {cure}")
        if fields["from"] is None:
            raise InvalidInputError('an adjustment needs a start, as in start="2026-01-05 12:00"')
        if len(own := self.by_meter.get(id, ())) >= MOST_ADJUSTMENTS:
            raise InvalidInputError(f"a meter can have {MOST_ADJUSTMENTS:,} adjustments; join some, or take them back")
        adjustment = new_adjustment({name: _plain(value) for name, value in fields.items()})
        self.by_meter[id] = (*own, Declared.of(adjustment, clock_of(feed.settings.meter.timezone), since=0))
        return adjustment.id

    def take_back(self, id: str) -> None:
        if all(each.id != id for own in self.by_meter.values() for each in own):
            raise InvalidInputError(f"there is no adjustment {id!r}; adjustments() lists them")
        kept = {meter: tuple(each for each in own if each.id != id) for meter, own in self.by_meter.items()}
        self.by_meter = {meter: own for meter, own in kept.items() if own}

    def frame(self, timezone: str) -> pd.DataFrame:
        rows = [
            {"id": it.id, "meter": meter, "start": it.start, "end": it.end, it.kind: it.value, "note": it.note}
            for meter, own in self.by_meter.items()
            for it in own
        ]
        frame = pd.DataFrame(rows, columns=["id", "meter", "start", "end", "add", "scale", "set", "note"])
        ends = np.where(frame.end == FOR_GOOD, np.nan, frame.end)
        return frame.assign(start=local_times(frame.start, timezone), end=local_times(ends, timezone))


def _plain(value: object) -> object:
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, dt.date):
        return value.isoformat()
    return value.item() if isinstance(value, np.generic) else value
