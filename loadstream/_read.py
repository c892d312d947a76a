"""Files as a frame of hours."""

import os
from collections.abc import Iterable
from io import IOBase
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from loadstream._feed import IN_UTC
from loadstream._results import local_times
from loadstream._settings import settings_of
from loadstream._telling import keyword_errors, warn
from stream_app.errors import InvalidInputError
from stream_app.files.notes import Notes
from stream_app.files.reader import by_interval, hours_by_meter, table_of, too_slow
from stream_app.files.series import read_series


def read(path: str | os.PathLike[str] | Iterable[str | os.PathLike[str]], **settings: Any) -> pd.DataFrame:
    """Read a file, or several as one table, as `timestamp`, `meter`, `load` and any weather or inputs.

    Each row is the mean power of the hour that starts at its stamp, or with a `resolution` of the interval.
    `quantity`, `stamps`, `interval`, `hold`, `scale`, `where` and `sum` have been applied, so leave them out when you
    pass the frame on.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = Path(folder, "export.csv")
    ...     _ = file.write_text("Zeit;kW\\n13.01.2026 09:00;1,5\\n13.01.2026 10:00;2,5")
    ...     read(file, timezone="Europe/Berlin").load.tolist()
    [1.5, 2.5]
    """
    given = list(path) if isinstance(path, Iterable) and not isinstance(path, str) else [path]
    if isinstance(path, pd.DataFrame | IOBase) or not given or not all(isinstance(p, str | os.PathLike) for p in given):
        raise InvalidInputError("path must be a file's path, or a list of one or more")
    paths, notes = list(map(Path, given)), Notes()
    with keyword_errors():
        chosen = settings_of(settings)
        hours = hours_by_meter(read_series(paths, chosen, notes), chosen, notes)
        if not chosen.gives("timezone"):
            notes.add(IN_UTC)
        warn(notes.lines(routine=False))
        warn(too_slow(hours.values(), chosen))
        table = by_interval(table_of(hours, ", ".join(map(str, paths))))
    frame = pd.DataFrame(
        {
            "timestamp": local_times(table.seconds, chosen.meter.timezone),
            "meter": np.array(table.meters, object)[table.meter_index],
            "load": table.load,
        }
    )
    return frame.assign(**table.inputs)
