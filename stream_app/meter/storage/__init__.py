"""A meter's state as named byte strings, called parts. docs/state.md describes the format.

    notes     the position, open samples, screening's record and the refit schedule     see `notes`
    latest    the last forecast                                                         see `..forecast`
    latest-*  the last next-interval and extended forecasts, if it has such             see `products`
    arrays    the recent history, and all that the models need for an ordinary hour     see `arrays`
    NAME:N    a page of older history, or of what a model needs only now and then
    shapes    the name, type and shape of every array

A state in today's shapes is copied straight into a meter's arrays, and its pages are fetched only when they are read.
Any other goes through `conversion`, and one that release 0.1 wrote goes through `format_1` first.
"""

import math
from collections.abc import Collection, Mapping
from functools import cache
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from models.inputs import input_named
from models.pages import FetchError, Pages
from models.periods import CALENDAR_DAYS, HOURS_PER_DAY, HOURS_PER_WEEK
from stream_app.errors import StateError
from stream_app.meter.adjustments import on_the_timeline
from stream_app.meter.clock import SECONDS_PER_HOUR
from stream_app.meter.forecast import LATEST_PART, read_latest, write_latest
from stream_app.meter.samples import Samples
from stream_app.meter.storage.arrays import ARRAYS_PART, ArraySet, StoredPages, page_name
from stream_app.meter.storage.arrays import Fetch as Fetch
from stream_app.meter.storage.contents import arrays_of
from stream_app.meter.storage.conversion import convert
from stream_app.meter.storage.format_1 import is_format_1, migrate_from_format_1
from stream_app.meter.storage.notes import NOTES_PART, MeterNotes, StoredParts
from stream_app.meter.storage.settings import follow_place, follow_shape

if TYPE_CHECKING:
    from stream_app.meter.meter import Meter

# What every opening of a meter needs.
HOURLY_PARTS = (NOTES_PART, LATEST_PART, ARRAYS_PART)
# The calendars must reach a year past a meter's last hour.
LAST_HOUR = CALENDAR_DAYS * HOURS_PER_DAY - 53 * HOURS_PER_WEEK
# What reading nonsense raises.
DAMAGE = (LookupError, ValueError, TypeError, OverflowError, msgspec.DecodeError)

_encode = msgspec.msgpack.Encoder().encode
_decode_notes = msgspec.msgpack.Decoder(MeterNotes).decode


class Dump(NamedTuple):
    """What to store of a meter. A stored part that is in neither `parts` nor `unfetched` is to be deleted."""

    parts: Mapping[str, bytes | memoryview]
    # Stored parts that were never fetched, and stay as they are.
    unfetched: Collection[str]
    # The parts beyond `HOURLY_PARTS` that the next hour will read, unless it brings a refit or a correction.
    needed_next: list[str]


# What decides which arrays a meter has: its inputs, those of them that have forecasts, and whether it has effects.
_Contents = tuple[tuple[str, ...], tuple[str, ...], bool]


def read_stored(meter_id: str, parts: Mapping[str, bytes], fetch: Fetch | None = None) -> StoredParts:
    """Decode a state's notes. Raises `StateError` if they make no sense."""
    try:
        parts = migrate_from_format_1(parts) if is_format_1(parts) else parts
        notes = _decode_notes(parts[NOTES_PART])
        if not 0 <= notes.first_hour <= notes.hour < LAST_HOUR:
            raise ValueError(f"its history runs from hour {notes.first_hour} to {notes.hour}")
        for name in notes.inputs + notes.forecasts_of:
            input_named(name)
        if fetch is None:
            # A whole state may come from outside, so its damage is found now and not in mid-step.
            notes.samples.decode_all()
    except DAMAGE as error:
        raise damaged(meter_id, error) from error
    return StoredParts(notes, parts, fetch)


def migrate_format_1(parts: Mapping[str, bytes]) -> dict[str, bytes]:
    """The parts of a state in format 1, in format 2. Raises `StateError` if they make no sense."""
    try:
        return migrate_from_format_1(parts)
    except DAMAGE as error:
        raise StateError(f"the state in format 1 is damaged: {error!r}") from error


def damaged(meter_id: str, error: Exception) -> StateError:
    return StateError(f"the state of meter {meter_id!r} is damaged: {error!r}")


def _contents_of(notes: MeterNotes) -> _Contents:
    return notes.inputs, notes.forecasts_of, notes.has_effects


def _is_next_within_hour(meter: "Meter") -> bool:
    """Whether the meter's next interval will close without its hour."""
    position, sampling = meter.position.intervals, meter.sampling
    if not (position and sampling.has_intervals):
        return False
    return position.closed_until + sampling.seconds_per_part < (meter.position.closed_until or 0) + SECONDS_PER_HOUR


@cache
def _nan_bytes(count: int) -> bytes:
    return np.full(count, np.nan).tobytes()


class Storage:
    """Copies one meter's state out to parts, and in from them."""

    def __init__(self, meter: "Meter", fetch: Fetch | None = None) -> None:
        ensemble = meter.ensemble
        self._ensemble, self._timeline, self._track_record = ensemble, ensemble.timeline, meter.track_record
        self._stages = [stage for stage in (meter.subhourly, meter.extended) if stage]
        self._array_sets: dict[_Contents, ArraySet] = {}
        self._row_bytes = ensemble.rows.data.cast("B")
        self._no_rows = _nan_bytes(ensemble.rows.size)
        # Where the pages that are not in memory come from.
        self.fetch = fetch

    def dump(self, meter: "Meter") -> Dump:
        ensemble, timeline, contents = self._ensemble, self._timeline, self._contents()
        array_set, (inputs, forecasts_of, has_effects) = self._array_set(contents), contents
        parts, unfetched, stored_pages = array_set.dump()
        is_standing = timeline.hour and meter.clock.is_repeated(timeline.hour)
        notes = MeterNotes(
            shapes_checksum=array_set.checksum,
            timezone=meter.clock.zone.key,
            position=meter.position,
            sample_meaning=meter.sampling.meaning,
            samples=meter.samples,
            screen=meter.screen,
            schedule=ensemble.schedule,
            first_hour=timeline.first_hour,
            hour=timeline.hour,
            level=timeline.level,
            shifts=timeline.shifts,
            inputs=inputs,
            forecasts_of=forecasts_of,
            has_effects=has_effects,
            own_inputs=meter.settings.own_inputs if meter.settings.inputs else (),
            coordinates=meter.settings.coordinates if meter.settings.location else None,
            repeated_hours=meter.history.repeated,
            pages=stored_pages,
            standing_forecast=(ensemble.rows.tobytes(), ensemble.tomorrows_peak) if is_standing else None,
            conflicts=meter.conflicts,
            shutdowns=meter.shutdowns,
            weather_watch=meter.weather_watch,
            accuracy=meter.accuracy,
            relearning=meter.relearning,
            adjustments=meter.adjustments,
        )
        if self._stages:
            products = meter.latest_products.parts
            notes.days, notes.products = meter.settings.days, tuple(sorted(products))
            parts |= {name: part for name, part in products.items() if part is not None}
            unfetched += [name for name, part in products.items() if part is None]
        parts[NOTES_PART], parts[LATEST_PART] = _encode(notes), write_latest(meter.latest)
        needs_pages = stored_pages and not (meter.subhourly and _is_next_within_hour(meter))
        return Dump(parts, unfetched, self._needed_next(array_set, stored_pages) if needs_pages else [])

    def fetch_all(self) -> None:
        for pages in self._array_set(self._contents()).pages.values():
            pages.all()

    def fits(self, stored: StoredParts, timezone: str) -> bool:
        """Whether a state is in this meter's shapes and on its clock, and so replaces all that the meter holds."""
        notes = stored.notes
        return (
            notes.shapes_checksum == self._array_set(_contents_of(notes)).checksum
            and notes.timezone == timezone
            and notes.schedule.models.keys() == self._ensemble.schedule.models.keys()
        )

    def restore(self, meter: "Meter", stored: StoredParts, *, fits: bool) -> None:
        """Open a state into a new meter, or into any that it `fits`. Raises `StateError` if it makes no sense."""
        notes, ensemble, timeline = stored.notes, self._ensemble, self._timeline
        try:
            meter.position, meter.screen, meter.shutdowns = notes.position, notes.screen, notes.shutdowns
            meter.conflicts, meter.weather_watch = notes.conflicts, notes.weather_watch
            meter.accuracy, meter.relearning = notes.accuracy, notes.relearning
            meter.adjustments = notes.adjustments
            timeline.adjusted = on_the_timeline(notes.adjustments, meter.clock) if notes.adjustments else ()
            meter.latest = read_latest(stored.at_hand[LATEST_PART])
            # Samples that were taken to mean something else are of no use.
            is_same = notes.sample_meaning == meter.sampling.meaning
            meter.samples = notes.samples if is_same else Samples(dropped=[(0, notes.position.closed_until or 0)])
            timeline.first_hour, timeline.level, timeline.shifts = notes.first_hour, notes.level, notes.shifts
            self._select(_contents_of(notes))
            self._restore_standing_forecast(notes.standing_forecast)
            if fits:
                self._array_set(_contents_of(notes)).fill(stored.at_hand[ARRAYS_PART], notes.pages, stored.fetch)
                timeline.resume_at(notes.hour)
                ensemble.drivers.resume()
                ensemble.schedule, meter.history.repeated = notes.schedule, notes.repeated_hours
                if stored.is_whole:
                    self._load_all_pages()
            else:
                convert(meter, stored)
            if self._stages or notes.position.intervals or notes.days > 1:
                follow_shape(meter, stored)
            if notes.has_effects or meter.settings.location:
                follow_place(meter, notes)
        except DAMAGE as error:
            raise damaged(meter.id, error) from error
        self.fetch = stored.fetch

    def _load_all_pages(self) -> None:
        """All parts are at hand, so a page that cannot be read is damage, and better found now than in mid-step."""
        try:
            self.fetch_all()
        except FetchError as error:
            raise ValueError(str(error)) from error

    def _restore_standing_forecast(self, standing: tuple[bytes, float] | None) -> None:
        ensemble = self._ensemble
        if standing:
            ensemble.rows[:] = np.frombuffer(standing[0]).reshape(ensemble.rows.shape)
            ensemble.tomorrows_peak = standing[1]
        else:
            self._row_bytes[:] = self._no_rows
            ensemble.tomorrows_peak = math.nan

    def _contents(self) -> _Contents:
        drivers = self._ensemble.drivers
        return tuple(self._timeline.inputs), tuple(drivers.feeds), drivers.effects is not None

    def _select(self, contents: _Contents) -> None:
        inputs, forecasts_of, has_effects = contents
        self._timeline.select_inputs(inputs)
        self._ensemble.drivers.select(forecasts_of, has_effects)

    def _array_set(self, contents: _Contents) -> ArraySet:
        if contents not in self._array_sets:
            ensemble, present = self._ensemble, self._contents()
            self._select(contents)
            arrays: dict[str, NDArray[Any] | Pages] = arrays_of(ensemble, self._track_record, self._stages)
            self._select(present)
            self._array_sets[contents] = ArraySet(
                arrays,
                history_hours=self._timeline.capacity,
                models=[model.name for model in ensemble.blended_models],
                leads=ensemble.blend.leads.hours,
                quantiles=list(self._timeline.spec.quantiles),
            )
        return self._array_sets[contents]

    def _needed_next(self, array_set: ArraySet, stored_pages: StoredPages) -> list[str]:
        needed = []
        of_stages = (page for stage in self._stages for page in stage.pages_for_next_hour(self._timeline))
        for pages, number in chain(self._ensemble.pages_for_next_hour(), of_stages):
            name = array_set.name_of[pages]
            if number in stored_pages[name]:
                needed.append(page_name(name, number))
        return needed
