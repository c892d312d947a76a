"""The reference line: `ReferenceLine` for a meter's timeline, and `DailyLine` for any daily series."""

from models.reference_line.line import DailyLine
from models.reference_line.model import ReferenceLine

__all__ = ["DailyLine", "ReferenceLine"]
