"""Which rows a column of quality flags marks as unusable."""

import numpy as np
from numpy.typing import NDArray

from stream_app.errors import InvalidInputError
from stream_app.files.notes import listed
from stream_app.files.sheet import Column, Sheet
from stream_app.messages import quality

GOOD = frozenset(("good", "ok", "valid", "a", "actual", "measured", "192", "정상"))
BAD = frozenset(("bad", "invalid", "uncertain", "questionable", "suspect", "error", "missing", "estimated"))


def badly_flagged(sheet: Sheet, column: Column, given: str | None) -> NDArray[np.bool_]:
    flags, codes = column.coded()
    present = {flag.casefold() for flag in flags} - {""}
    good = {flag.strip().casefold() for flag in given.split(",")} if given else set(filter(_is_good, present))
    if not good and present - BAD:
        raise InvalidInputError(
            f"{sheet.name}: {column.name!r} has the flags {listed(flags)};"
            " name the good ones with --good-quality, or give --quality-column none"
        )
    return np.array([flag.casefold() not in {"", *good} for flag in flags])[codes]


def _is_good(flag: str) -> bool:
    """As in a feed, except for zero: in a table it as often stands for "not good" as for "no fault"."""
    return flag in GOOD or (bool(flag.strip("0.")) and quality.read_quality(flag) == quality.GOOD)
