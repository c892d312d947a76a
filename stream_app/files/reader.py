"""The one way from users' files to readings: each meter's hourly mean power, and that of any intervals."""

import sys
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from stream_app.config.durations import seconds_of
from stream_app.config.groups import mixed_units
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError, SettingsError
from stream_app.files.averaging import Hours, hours_of, well_covered
from stream_app.files.inputs import FORECAST, in_order, nothing
from stream_app.files.intervals import commonest, spelled
from stream_app.files.merging import merged
from stream_app.files.notes import Notes, listed
from stream_app.files.opening import name_of
from stream_app.files.samples import SampleColumns, only_readings, samples_of
from stream_app.files.series import Series, read_series
from stream_app.files.summing import id_of_total, summed
from stream_app.files.table import ReadingTable
from stream_app.messages.text import terminal_text
from stream_app.meter.clock import SECONDS_PER_HOUR

# The samples from each source, by the meter and the part of it.
_Found = dict[tuple[str, str], list[SampleColumns]]


def read_readings(paths: Sequence[Path], settings: Settings) -> ReadingTable:
    """Read the files as one table, and say on stderr what was inferred or left out."""
    notes = Notes()
    hours = hours_by_meter(read_series(paths, settings, notes), settings, notes)
    notes.tell()
    check_units_of_groups(hours, settings)
    for line in too_slow(hours.values(), settings):
        print(terminal_text(line), file=sys.stderr)
    return table_of(hours, ", ".join(map(name_of, paths)))


def too_slow(tables: Collection[ReadingTable], settings: Settings) -> list[str]:
    """Name the meters that are never read often enough for their resolution, and refuse a file that has no others."""
    slow = defaultdict(list)
    for table in tables:
        for meter, own in table.intervals.items():
            if len(table) and not len(own.starts):
                slow[spelled(own.rate), settings.for_meter(meter).resolution].append(meter)
    lines = [
        f"{listed(meters)} {'is' if len(meters) == 1 else 'are'} read every {rate}, which is too seldom for a"
        f" resolution of {resolution}"
        for (rate, resolution), meters in slow.items()
    ]
    if lines and sum(map(len, slow.values())) == sum(map(bool, tables)):
        rate, resolution = next(iter(slow))
        coarser = next((each for each in ("15m", "30m") if seconds_of(each) >= seconds_of(rate)), "1h")
        raise InvalidInputError(f"{lines[0]}; give --resolution {coarser}, or readings at most {resolution} apart")
    return [f"{line}, so only hours are forecast" for line in lines]


def check_units_of_groups(tables: Mapping[str, ReadingTable], settings: Settings) -> None:
    """The setting `unit` is only a label, so members whose files state different units need a scale as well."""
    for name, group in settings.groups.items():
        stated = {id: unit for table in tables.values() for id, unit in table.units.items() if group.periods_of(id)}
        by_size = {f"{it.size * abs(settings.for_meter(id).scale):.6g}": id for id, it in stated.items() if it.size}
        if len(by_size) > 1 and len({unit.size for unit in stated.values()}) > 1:
            units = {id: f"{stated[id].name} × {settings.for_meter(id).scale:g}" for id in by_size.values()}
            raise SettingsError(mixed_units(name, {id: unit.removesuffix(" × 1") for id, unit in units.items()}))


def hours_by_meter(sources: Iterable[Iterable[Series]], settings: Settings, notes: Notes) -> dict[str, ReadingTable]:
    """From the series of each source, a table for each meter. It may be empty."""
    if not settings.files.compare:
        return _hours_by_meter(sources, settings, notes)
    read = [list(source) for source in sources]
    tables = _hours_by_meter(read, settings, notes)
    others = [[replace(each, values=each.compared) for each in own if each.compared is not None] for own in read]
    theirs = {meter: table for meter, table in _hours_by_meter(others, settings, Notes()).items() if len(table)}
    if not theirs:
        raise InvalidInputError(f"--compare {settings.files.compare!r} has no usable numbers; check the column")
    return {id: replace(it, compared={id: theirs[id]}) if id in theirs else it for id, it in tables.items()}


def _hours_by_meter(sources: Iterable[Iterable[Series]], settings: Settings, notes: Notes) -> dict[str, ReadingTable]:
    found: _Found = defaultdict(list)
    for source in sources:
        _add_source(found, source, settings, notes)
    for (meter, _), samples in found.items():
        _require_own_inputs(meter, samples, settings)
    keys = [key for key in found if found[key]]

    def hours_for(key: tuple[str, str], forecast_as: str) -> Hours | None:
        parts = 60 // settings.for_meter(forecast_as).resolution_minutes
        return hours_of(key[0], merged(key[0], found.pop(key), settings, notes), settings, notes, parts)

    if not settings.files.sum:
        return {key[0]: well_covered(key[0], own, settings, notes) for key in keys if (own := hours_for(key, key[0]))}
    with_values = {key[0] for key in keys if any(np.isfinite(each.values).any() for each in found[key])}
    total = id_of_total(with_values, settings)
    to_add = {key: own for key in keys if (own := hours_for(key, total))}
    return {total: well_covered(total, summed(total, to_add, notes), settings, notes)} if to_add else {}


def _require_own_inputs(meter: str, samples: list[SampleColumns], settings: Settings) -> None:
    for name in settings.for_meter(meter).own_inputs if samples else ():
        if not any(name in each.inputs or name + FORECAST in each.inputs for each in samples):
            raise InvalidInputError(
                f"{samples[0].form.name} has no column for the input {name!r} of {meter!r}; add one of that name, or"
                " take it out of --inputs"
            )


def table_of(hours: dict[str, ReadingTable], name: str) -> ReadingTable:
    """The meters that have hours, in the order of their first. They are taken out of `hours`, to free the memory."""
    meters = sorted((meter for meter in hours if len(hours[meter])), key=lambda meter: hours[meter].seconds[0])
    if not meters:
        raise InvalidInputError(f"there are no usable readings in {name}")
    return _in_time_order(meters, [hours.pop(meter) for meter in meters])


def _in_time_order(meters: list[str], tables: list[ReadingTable]) -> ReadingTable:
    """A column at a time, since the file may be large."""
    order = np.argsort(np.concatenate([own.seconds for own in tables]), kind="stable")
    index = np.repeat(np.arange(len(meters), dtype=np.int32), list(map(len, tables)))[order]
    seconds = np.concatenate([own.seconds for own in tables])[order]
    load = np.concatenate([own.load for own in tables])[order]
    inputs = {
        name: np.concatenate([own.inputs.get(name, nothing(len(own))) for own in tables])[order]
        for name in in_order(name for own in tables for name in own.inputs)
    }
    unread = {meter: hours for own in tables for meter, hours in own.unread.items()}
    intervals = {meter: loads for own in tables for meter, loads in own.intervals.items()}
    compared = {meter: theirs for own in tables for meter, theirs in own.compared.items()}
    return ReadingTable(meters, index, seconds, load, inputs, unread, intervals, compared=compared)


def by_interval(table: ReadingTable) -> ReadingTable:
    """For writing out: a row for each interval, with its hour's inputs. An hour that has no intervals stays one row."""
    return _in_time_order(table.meters, list(map(_by_interval, table.by_meter()))) if table.intervals else table


def _by_interval(table: ReadingTable) -> ReadingTable:
    if not (own := table.intervals.get(table.meters[0])):
        return table
    (starts, loads), table = own.series(), table.with_thin_hours()
    is_whole, hours = ~np.isin(table.seconds, own.starts), np.searchsorted(table.seconds, starts, "right") - 1
    inputs = {
        name: np.append(values[is_whole], np.append(values, np.nan)[hours]) for name, values in table.inputs.items()
    }
    seconds, load = np.append(table.seconds[is_whole], starts), np.append(table.load[is_whole], loads)
    return ReadingTable(table.meters, np.zeros(len(load), np.int32), seconds, load, inputs)


def _add_source(found: _Found, source: Iterable[Series], settings: Settings, notes: Notes) -> None:
    """A meter with a single row has the interval of the others."""
    single, usual = [], SECONDS_PER_HOUR
    for series in source:
        parts, series = found[series.meter, series.part], only_readings(series, notes)
        if len(series.values) == 1:
            single.append(series)
        elif len(series.values):
            parts.append(samples_of(series, settings, notes))
            usual = commonest(parts[-1].intervals) or usual
    for series in single:
        found[series.meter, series.part].append(samples_of(series, settings, notes, usual))
