"""A meter's samples from several files or from repeated rows, as one run in time order."""

import numpy as np
from numpy.typing import NDArray

from models.arrays import Floats
from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.files.notes import Notes
from stream_app.files.placement import meter_at
from stream_app.files.samples import SampleColumns
from stream_app.meter.clock import SECONDS_PER_HOUR

# More clashes than this, in over a third of the rows, are two series and not corrections.
CORRECTIONS = 10


def merged(meter: str, parts: list[SampleColumns], settings: Settings, notes: Notes) -> SampleColumns:
    """In time order, with one sample for each instant: the last that has a value."""
    first = parts[0]
    if any(part.quantity != first.quantity and (part.intervals != SECONDS_PER_HOUR).any() for part in parts):
        if any(part.quantity == first.quantity and (part.intervals != SECONDS_PER_HOUR).any() for part in parts):
            raise InvalidInputError(f"the files differ on whether {meter!r} is power or energy; give --quantity")
        first = first._replace(quantity="energy")
    begins, values, temperatures, intervals = (
        columns[0] if len(parts) == 1 else np.concatenate(columns) for columns in list(zip(*parts, strict=True))[:4]
    )
    if not (np.diff(begins) > 0).all():
        order = np.lexsort((np.isfinite(values), begins))
        is_last = np.diff(begins[order], append=np.inf) > 0
        replaced = np.flatnonzero(~is_last & np.isfinite(values[order]))
        _report_repeats(meter, parts, begins, values, order[replaced], order[replaced + 1], settings, notes)
        begins, values, temperatures, intervals = (
            column[order[is_last]] for column in (begins, values, temperatures, intervals)
        )
    return first._replace(begins=begins, values=values, temperatures=temperatures, intervals=intervals)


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
    for at, part in enumerate(parts):
        if np.count_nonzero((one == at) & (other == at)) > max(CORRECTIONS, sizes[at] / 3):
            example = meter_at(meter, begins[earlier[differs][0]], settings)
            raise InvalidInputError(
                f"{part.source} has several values for each time, as for {example};"
                " name the column that tells them apart with --meter-column"
            )
        if not part.names_meter and np.count_nonzero((one != at) & (other == at)) > max(CORRECTIONS, sizes[at] / 3):
            raise InvalidInputError(
                f"{part.source} has other values for the times of an earlier file or sheet; give --meter '{{file}}' or"
                " --meter '{sheet}' if each is a meter, or --meter ID if it corrects the other"
            )
    for what, rows in (
        ("Exact duplicates, read once", earlier[~differs]),
        ("Readings replaced by a later row with the same time and another value", earlier[differs]),
    ):
        if len(rows):
            notes.count(what, len(rows), meter_at(meter, begins[rows[0]], settings))
