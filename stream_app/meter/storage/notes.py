"""The part of a stored meter that is not arrays, and a stored meter as it is read."""

from collections.abc import Mapping, Sequence

import msgspec

from models.ensemble.ensemble import Schedule
from models.pages import FetchError
from stream_app.meter.accuracy import Accuracy
from stream_app.meter.adjustments import Declared
from stream_app.meter.conflicts import Conflicts
from stream_app.meter.history import RecordedHour
from stream_app.meter.position import Position, Relearning
from stream_app.meter.samples import Samples
from stream_app.meter.screening import Screen
from stream_app.meter.shutdowns import Shutdowns
from stream_app.meter.storage.arrays import SHAPES_PART, Fetch, Shapes, StoredPages
from stream_app.meter.weather_watch import WeatherWatch

NOTES_PART = "notes"


class MeterNotes(msgspec.Struct, omit_defaults=True):
    """All of a meter's state but its arrays and its latest forecast. It is stored as a map, by these names."""

    # Of the part `shapes`, which need not be read if it is what today's code would write.
    shapes_checksum: int
    timezone: str
    position: Position
    # The `Sampling.meaning` that the samples were taken to have.
    sample_meaning: tuple[str, int, int]
    samples: Samples
    screen: Screen
    schedule: Schedule
    # As on the timeline.
    first_hour: int
    hour: int
    level: float
    shifts: list[tuple[int, float]] = []
    inputs: tuple[str, ...] = ()
    # The inputs that have come with forecasts, and whether the load is split into demand and effects.
    forecasts_of: tuple[str, ...] = ()
    has_effects: bool = False
    # The settings that the effects go by.
    own_inputs: tuple[str, ...] = ()
    coordinates: tuple[float, float] | None = None
    # The setting, and the names of the parts that hold the last next-interval and extended forecasts.
    days: int = 1
    products: tuple[str, ...] = ()
    repeated_hours: dict[int, RecordedHour] = {}
    pages: StoredPages = {}
    # Through the first of autumn's repeated hours the models stand still, and issue their last forecast again. So only
    # then: its rows in double precision, and tomorrow's peak.
    standing_forecast: tuple[bytes, float] | None = None
    conflicts: Conflicts = msgspec.field(default_factory=Conflicts)
    shutdowns: Shutdowns = msgspec.field(default_factory=Shutdowns)
    weather_watch: WeatherWatch = msgspec.field(default_factory=WeatherWatch)
    accuracy: Accuracy = msgspec.field(default_factory=Accuracy)
    relearning: Relearning = msgspec.field(default_factory=Relearning)
    adjustments: tuple[Declared, ...] = ()


class _Adjustments(msgspec.Struct):
    adjustments: tuple[Declared, ...] = ()


def adjustment_ids(notes: bytes | None) -> list[str]:
    """From this part alone. Format 1 has none."""
    try:
        return [each.id for each in msgspec.msgpack.decode(notes or b"", type=_Adjustments).adjustments]
    except msgspec.DecodeError:
        return []


class StoredParts:
    """A meter's parts, of which some are at hand and the others have to be fetched."""

    def __init__(self, notes: MeterNotes, at_hand: Mapping[str, bytes], fetch: Fetch | None) -> None:
        self.notes, self.at_hand, self._fetch = notes, at_hand, fetch
        self.is_whole = fetch is None

    def fetch(self, names: Sequence[str]) -> Mapping[str, bytes]:
        """Raises `FetchError` if the store fails, and `KeyError` for a part that there is no way to get."""
        found = {name: self.at_hand[name] for name in names if name in self.at_hand}
        if missing := [name for name in names if name not in found]:
            if self._fetch is None:
                raise KeyError(missing[0])
            try:
                found.update(self._fetch(missing))
            except FetchError:
                raise
            except Exception as error:
                raise FetchError(f"stored parts could not be fetched: {error!r}") from error
        return found

    def read_shapes(self) -> Shapes:
        return Shapes.decode(self.fetch([SHAPES_PART])[SHAPES_PART])
