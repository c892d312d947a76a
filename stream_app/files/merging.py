"""A meter's samples from several files or from repeated rows, as one run in time order."""

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.files.inputs import joined
from stream_app.files.meter_rows import CORRECTIONS
from stream_app.files.notes import Notes
from stream_app.files.placement import meter_at
from stream_app.files.samples import SampleColumns
from stream_app.files.units import conversions
from stream_app.meter.clock import SECONDS_PER_HOUR


def merged(meter: str, parts: list[SampleColumns], settings: Settings, notes: Notes) -> SampleColumns:
    """In time order, with one sample for each instant: the last that has a value."""
    parts = _alike(meter, parts, settings, notes)
    samples = parts[0]
    if len(parts) > 1:
        begins, values, intervals = map(np.concatenate, list(zip(*parts, strict=True))[:3])
        inputs = joined([part.inputs for part in parts], [len(part.begins) for part in parts])
        samples = samples._replace(begins=begins, values=values, intervals=intervals, inputs=inputs)
    begins, values = samples.begins, samples.values
    if (np.diff(begins) > 0).all():
        return samples
    order = np.lexsort((np.isfinite(values), begins))
    is_last = np.diff(begins[order], append=np.inf) > 0
    replaced = np.flatnonzero(~is_last & np.isfinite(values[order]))
    _report_repeats(meter, parts, begins, values, order[replaced], order[replaced + 1], settings, notes)
    kept = samples.only(order[is_last])
    for name, column in samples.inputs.items() if not is_last.all() else ():
        # A row that corrects a load need not repeat its weather.
        rows = order[np.isfinite(column[order])]
        rows = rows[np.diff(begins[rows], append=np.inf) > 0]
        kept.inputs[name][np.searchsorted(kept.begins, begins[rows])] = column[rows]
    return kept


def _alike(meter: str, parts: list[SampleColumns], settings: Settings, notes: Notes) -> list[SampleColumns]:
    """The parts with one quantity, unit and hold."""
    if len(parts) == 1:
        return parts
    # An hour's energy is its mean power, so hourly parts fit in with either.
    quantities = {part.quantity for part in parts if (part.intervals != SECONDS_PER_HOUR).any()} or {parts[0].quantity}
    if len(quantities) > 1:
        raise InvalidInputError(f"the files differ on whether {meter!r} is power or energy; give --quantity")
    by_days = [part.form.name for part in parts if part.form.ends_by_days]
    open_ones = [part.form.name for part in parts if part.form.ends is None]
    if by_days and open_ones and not settings.gives("stamps", meter):
        raise InvalidInputError(
            f"the times of {by_days[0]} seem to end their intervals, but {open_ones[0]} does not show it;"
            " give --stamps end or --stamps start"
        )
    unit, factors = conversions([part.unit for part in parts])
    if unit and max(factors) > 1:
        notes.add(f"The files of {meter!r} are in several units, and are all turned into {unit.name}")
        parts = [part._replace(values=part.values * factor) for part, factor in zip(parts, factors, strict=True)]
    quantity, hold = quantities.pop(), max(part.hold for part in parts)
    return [part._replace(quantity=quantity, unit=unit, hold=hold) for part in parts]


def _report_repeats(
    meter: str,
    parts: list[SampleColumns],
    begins: Floats,
    values: Floats,
    earlier: NDArray[np.intp],
    later: NDArray[np.intp],
    settings: Settings,
    notes: Notes,
) -> None:
    differs = values[earlier] != values[later]
    sizes = np.array([len(part.begins) for part in parts])
    one, other = (np.searchsorted(np.cumsum(sizes), rows[differs], "right") for rows in (earlier, later))
    # Clashes in over a third of the rows are two series.
    for at, part in enumerate(parts):
        if np.count_nonzero((one == at) & (other == at)) > max(CORRECTIONS, sizes[at] / 3):
            example = meter_at(meter, begins[earlier[differs][0]], settings)
            raise InvalidInputError(
                f"{part.form.name} has several values for each time, as for {example};"
                " name the column that tells them apart with --meter-column or --where, or give each its own file"
            )
        if not part.form.names_meters and np.count_nonzero((one != at) & (other == at)) > max(
            CORRECTIONS, sizes[at] / 3
        ):
            raise InvalidInputError(
                f"{part.form.name} has other values for the times of an earlier file or sheet;"
                " give --meter '{file}' or --meter '{sheet}' if each is a meter, or --meter ID if it corrects the other"
            )
    for what, rows in (
        ("Exact duplicates, read once", earlier[~differs]),
        ("Readings replaced by a later row with the same time and another value", earlier[differs]),
    ):
        if len(rows):
            notes.count(what, len(rows), meter_at(meter, begins[rows[0]], settings))
