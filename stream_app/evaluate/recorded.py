"""What this package needs of the table that a file or a frame was read into."""

from collections.abc import Iterator
from typing import Protocol, Self, TypeVar

from models.arrays import Floats
from stream_app.messages.readings import Reading
from stream_app.meter.clock import Clock

# The starts of some hours in order, and each input's values in them, NaN where it has none.
InputHours = tuple[Floats, dict[str, Floats]]


class Table(Protocol):
    """Hourly readings in time order, which are at hand as columns too. Mostly they are those of one meter."""

    @property
    def meters(self) -> list[str]: ...

    @property
    def seconds(self) -> Floats: ...

    def compared_values(self) -> dict[int, tuple[Floats, Floats]]: ...

    def __iter__(self) -> Iterator[Reading]: ...

    def without_inputs(self) -> Self: ...

    def with_thin_hours(self) -> Self: ...

    def so_far(self, clock: Clock) -> tuple[Self, tuple[int, list[float]] | None]: ...

    def observed_hours(self) -> InputHours: ...

    def forecast_hours(self) -> InputHours: ...

    def filled(self, seconds: Floats, inputs: dict[str, Floats]) -> Self: ...


AnyTable = TypeVar("AnyTable", bound=Table)
