"""The reference line of Shin and Yoon: forecast the steadiest hour of the day, and scale a day's shape to it.

model     `ReferenceLine`, the model of a meter's timeline. Start here
line      the choice of the reference hour, and `DailyLine`, which forecasts any daily series
shapes    how a day's 24 loads stand to its load at the reference hour
lunar     the holidays that move through the year, which the line leaves out
"""

from models.reference_line.line import DailyLine
from models.reference_line.model import ReferenceLine

__all__ = ["DailyLine", "ReferenceLine"]
