"""The inputs: what drives the load, other than its own past and the calendar.

`INPUTS` lists the weather, which every meter takes. A user may name further inputs of their own, such as a price. A
meter keeps each input that it receives on its timeline, where any model can read it. Importing this does not load the
compiler.
"""

import re
from typing import NamedTuple


class Input(NamedTuple):
    """A quantity with a value for each hour. Values outside `lowest` to `highest` are not used."""

    name: str
    unit: str
    lowest: float
    highest: float
    # Whether a meter learns the input's normal values over the year and the day, to stand in where none is known.
    has_normals: bool = False


INPUTS = {
    each.name: each
    for each in (
        # The range takes in °F, so that a meter can tell that its feed has turned to those.
        Input("temperature", "°C", -100, 140, has_normals=True),
        Input("wind", "m/s", 0, 150),
        Input("humidity", "%", 0, 100),
        # Global horizontal, as the mean over its interval. A pyranometer reads a little below zero at night.
        Input("irradiance", "W/m²", -50, 1600),
    )
}
# An input of the user's own is kept in single precision, and squared.
LARGEST_VALUE = 1e15
MOST_OWN_INPUTS = 8
# These name other fields of a reading or a weather row, or other columns of an explanation.
RESERVED_NAMES = (
    *("meter", "station", "timestamp", "issued_at", "load", "quality", "history", "hourly", "inputs"),
    *("intervals", "minutes", "over_capacity"),
    *("forecast", "usual", "holiday", "solar", "recent", "adjustment"),
    *("mean", "status", "warnings"),
)


def input_named(name: str) -> Input:
    """The weather of this name, or else an input of the user's own. Raises `ValueError` if none can have the name."""
    if name in INPUTS:
        return INPUTS[name]
    if not re.fullmatch(r"[^\W\d]\w{0,63}", name):
        raise ValueError(f"an input's name has up to 64 letters, digits and underscores, unlike {name!r}")
    if name.casefold() in {*RESERVED_NAMES, *INPUTS} or re.fullmatch(r"p\d\d|.*_forecast", name.casefold()):
        raise ValueError(f"an input cannot be named {name!r}, which has a meaning of its own")
    return Input(name, "", -LARGEST_VALUE, LARGEST_VALUE)
