"""A meter's timeline with the effects taken out of its loads."""

from typing import Any

import numpy as np

from models.arrays import Floats, items_of
from models.pages import Pages
from models.series import HourlySeries
from models.timeline import Timeline


class Demand(Timeline):
    """What the load would have been without sun, wind and the like. All but the loads is the timeline's own.

    It is only to be read. Call `refresh` after the timeline or `effects` has changed.

    >>> timeline = Timeline(hour=480_000)
    >>> demand = Demand(timeline)
    >>> timeline.append(41.0)
    >>> demand.effects.append(-9.0)
    >>> demand.refresh()
    >>> demand.hour, demand.latest
    (480001, 50.0)
    """

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        # Each hour's effects together, as they were estimated at its end.
        self.effects = HourlySeries(timeline.hour, timeline.capacity, blank=0.0)
        self.recent_loads = timeline.recent_loads.copy()
        self._recent_items = items_of(self.recent_loads)
        self._old_loads, self._timelines_old_loads = {}, timeline._old_loads

    def __getattr__(self, name: str) -> Any:
        return getattr(self._timeline, name)

    def refresh(self) -> None:
        np.subtract(self._timeline.recent_loads, self.effects.recent, self.recent_loads)
        # The timeline starts a new cache whenever its past changes.
        if self._timelines_old_loads is not self._timeline._old_loads:
            self._old_loads, self._timelines_old_loads = {}, self._timeline._old_loads

    def pages_between(self, first: int, stop: int) -> list[tuple[Pages, int]]:
        own = [(self.effects.pages, number) for number in self.effects.pages_between(first, stop)]
        return super().pages_between(first, stop) + own

    def _sound_loads(self, first: int, stop: int) -> Floats:
        loads = super()._sound_loads(first, stop)
        loads -= self.effects.between(first, stop)
        return loads
