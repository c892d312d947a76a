"""The inputs: what drives the load, other than its own past and the calendar.

An input that is listed in `INPUTS` is accepted in weather messages, kept on the timeline of each `full` meter that
receives it, and there for any model to declare and read. Importing this does not load the compiler.
"""

from typing import NamedTuple


class Input(NamedTuple):
    """A quantity with a value for each hour. Values outside `lowest` to `highest` are rejected."""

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
    )
}
