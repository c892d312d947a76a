"""The interface that every model has."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np

from models.arrays import Floats, Stored, new_state
from models.pages import Pages
from models.periods import HORIZON
from models.timeline import Timeline


class Stateful:
    """Something that learns about a meter, and keeps all that it has learned in `state`.

    `state` is one record of the fixed `layout`, so its size is bounded, and storing it is copying its bytes. All zeros
    means that nothing has been learned.
    """

    name: ClassVar[str]
    layout: ClassVar[np.dtype[np.void]]

    def __init__(self) -> None:
        self.state: Stored = new_state(self.layout)
        # The fields of the state that are stored apart from the rest.
        self.paged_fields: dict[str, Pages] = {}

    def store_apart(self, field: str, page_count: int = 1) -> Pages:
        """Have a large field that most hours do not need stored in pages. Read it only through what this returns."""
        self.paged_fields[field] = pages = Pages(self.state[field], page_count)
        return pages

    def pages_for_next_hour(self, timeline: Timeline) -> Iterable[tuple[Pages, int]]:
        """The pages that taking in the hour `timeline.hour` will read, so that they can be fetched ahead.

        This is for speed alone. A page that is left out is fetched when it is read, at the cost of a round trip.
        """
        return ()

    def reset(self) -> None:
        """Forget all that has been learned."""
        self.state.view(np.uint8)[:] = 0
        for pages in self.paged_fields.values():
            pages.clear()


class Model(Stateful, ABC):
    """A forecaster of one meter's hourly load.

    For each hour the caller appends to the timeline and calls `update`. Now and then it calls `fit` instead.
    After either, it may call `forecast`. `advance` is `update` and `forecast` in one call.

    Options are arguments of the constructor, and are not stored: a state learned under other options must still give
    sound forecasts. docs/models/README.md has a whole model as an example.
    """

    # How many hours ahead it forecasts, or None for any number. The blend weighs it only that far.
    reach_hours: int | None = HORIZON
    # The names of the inputs that it reads from the timeline. A meter that runs the model keeps those it receives.
    input_names: tuple[str, ...] = ()
    # Hours between scheduled calls of `fit`, or None for a model that learns in `update` alone.
    refit_hours: int | None = None

    @abstractmethod
    def update(self, timeline: Timeline) -> None:
        """Take in the hour that was just appended, `timeline.hour - 1`. Its load is NaN if it is missing."""

    @abstractmethod
    def forecast(self, timeline: Timeline, out: Floats) -> None:
        """Fill `out`, at most `reach_hours` long, with the loads from `timeline.hour` on, or with NaN if not ready.

        The state is left as it is.
        """

    def advance(self, timeline: Timeline, out: Floats) -> None:
        """`update`, then `forecast`. A model overrides this if the two have work in common."""
        self.update(timeline)
        self.forecast(timeline, out)

    def reconsider(self, timeline: Timeline) -> None:
        """The expected inputs have changed since `update`. A model that works out its forecast there does so again."""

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
