"""The interface that every model has."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from models.arrays import Floats, Stored, new_state
from models.timeline import Timeline


class Model(ABC):
    """A forecaster of one meter's hourly load.

    For each hour the caller appends to the timeline and calls `update`. Now and then it calls `fit` instead.
    After either, it may call `forecast`. `advance` is `update` and `forecast` in one call.

    All that a model has learned is in `state`, one record of the fixed `layout`, so its size is bounded and storing
    it is copying its bytes. All zeros means that nothing has been learned. Options are arguments of the
    constructor, and are not stored: a state learned under other options must still give sound forecasts.
    """

    name: ClassVar[str]
    layout: ClassVar[np.dtype[np.void]]
    # Hours between scheduled calls of `fit`, or None for a model that learns in `update` alone.
    refit_hours: int | None = None

    def __init__(self) -> None:
        self.state: Stored = new_state(self.layout)

    @abstractmethod
    def update(self, timeline: Timeline) -> None:
        """Take in the hour that was just appended, `timeline.hour - 1`. Its load is NaN if it is missing."""

    @abstractmethod
    def forecast(self, timeline: Timeline, out: Floats) -> None:
        """Fill `out`, at most `HORIZON` long, with the loads from `timeline.hour` on, or with NaN if not ready.

        The state is left as it is.
        """

    def advance(self, timeline: Timeline, out: Floats) -> None:
        """`update`, then `forecast`. A model overrides this if the two have work in common."""
        self.update(timeline)
        self.forecast(timeline, out)

    def peak(self, timeline: Timeline) -> float:
        """Tomorrow's peak, if the model forecasts that apart from its curve, and otherwise NaN."""
        return math.nan

    def details(self, timeline: Timeline) -> dict[str, Any]:
        """What users may want to inspect, as plain JSON values."""
        return {}

    def fit(self, timeline: Timeline) -> None:
        """Estimate parameters on a sliding window, and bring the state up to `timeline.hour`.

        This takes the place of that hour's `update`. With too little data, the model carries on as it was.
        """
        self.update(timeline)
