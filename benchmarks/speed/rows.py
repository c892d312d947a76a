"""A line of the table."""

from typing import NamedTuple


class Row(NamedTuple):
    """`is_met` is None for a figure that has no target."""

    work: str
    measured: str
    target: str = ""
    is_met: bool | None = None
