"""A series' stamps as instants, by the file's offsets or the meter's zone."""

import numpy as np

from models.arrays import Floats
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.files.intervals import Intervals
from stream_app.files.notes import Notes
from stream_app.files.series import Series
from stream_app.files.wall_clock import Placed, counted_offsets, place, wall_text
from stream_app.meter.clock import SECONDS_PER_DAY, clock_of, instant


def instants_of(series: Series, wall: Floats, lags: Intervals | None, settings: Settings, notes: Notes) -> Floats:
    """The instant of each stamp, NaN if there is none. With `lags`, stamps end intervals of those lengths."""
    form, timezone = series.form, settings.for_meter(series.meter).timezone
    zone, offsets, values = clock_of(timezone).zone, series.stamps["offset"], series.values
    if np.isfinite(offsets).all():
        return place(wall, offsets, values, zone).instants
    cure = "" if settings.gives("timezone", series.meter) else "; if that is wrong, give --timezone"
    notes.add(f"{form.name}: stamps without an offset are read in {timezone}{cure}", routine=True)
    if form.slot and series.of_day is not None:
        starts = series.of_day - (0 if lags is None else form.slot)
        counted = counted_offsets(series.stamps["wall"], starts, values, form.slot, form.counted, zone)
        offsets = np.where(np.isfinite(offsets), offsets, counted)
        # A 25th hour that the day does not have would fall on the next day's first.
        if (beyond := (starts >= SECONDS_PER_DAY) & np.isnan(offsets)).any() and np.isfinite(values[beyond]).any():
            day = wall_text(series.stamps["wall"][beyond & np.isfinite(values)][0])[:10]
            raise InvalidInputError(
                f"{form.name}: {day} has 25 hours, but not in {timezone}; give the right --timezone"
            )
    placed = place(wall, offsets, values, zone)
    if lags is not None:
        # At a clock change, an interval's end is written either by the clock it began on or by the new one.
        by_start = place(wall - lags, offsets, values, zone)
        placed = min(
            by_start._replace(instants=by_start.instants + lags), placed, key=lambda one: _clashes(one, values)
        )
    for what, rows in (
        (f"Readings left out at a time that {timezone} skips; check --timezone", np.isnan(placed.instants)),
        ("Readings of a repeated hour whose pass is not clear, taken in the file's order", placed.guessed),
    ):
        if len(stamps := wall[rows][np.isfinite(values[rows])]):
            notes.count(what, len(stamps), f"{series.meter!r} at {wall_text(stamps[0])}")
    return placed.instants


def _clashes(placed: Placed, values: Floats) -> int:
    instants = placed.instants[np.isfinite(values)]
    return len(instants) - len(np.unique(instants[np.isfinite(instants)]))


def meter_at(meter: str, seconds: float, settings: Settings) -> str:
    """A meter and an instant on its clock, for a message."""
    zone = clock_of(settings.for_meter(meter).timezone).zone
    return f"{meter!r} at {instant(seconds).astimezone(zone):%Y-%m-%d %H:%M}"
