"""The day classes and the rules, and how they are stored.

The rules work on scaled loads: the load over `unit` × the timeline's level.
"""

import numpy as np

from models.timeline import HOURS_PER_DAY

CLASSES = ("monday", "tuesday-friday", "saturday", "sunday")

# The rules of the peak. The first three read an earlier day, and are the rules of the curve too.
CURVE_RULES = ("day-before", "week-before", "year-before")
PEAK_RULES = (*CURVE_RULES, "temperature", "wind", "humidity")
CURVE_RULE_COUNT = len(CURVE_RULES)
PEAK_RULE_COUNT = len(PEAK_RULES)
DAY_BEFORE, WEEK_BEFORE, YEAR_BEFORE, TEMPERATURE, WIND, HUMIDITY = range(PEAK_RULE_COUNT)

# A curve rule's premise variables are the mean, minimum and maximum of the day that it reads. A peak rule has one.
CURVE_PREMISES = 3
MEAN, LOWEST, HIGHEST = range(CURVE_PREMISES)

# What 1 stands for in `gains`.
GAIN_STEP = 1 / 64
# How many days `air` holds, and what 1 stands for in it: of wind in m/s, and of humidity in percent.
AIR_DAYS = 256
AIR_STEPS = (0.2, 0.5)

LAYOUT = np.dtype(
    [
        # The mean absolute load at the last fit, over the timeline's level. Zero until the first fit.
        ("unit", "f8"),
        # The timeline's hour and level at the last fit, and the range of its scaled loads.
        ("fitted_at", "i8"),
        ("level", "f8"),
        ("lowest", "f4"),
        ("highest", "f4"),
        # The curve's consequents are A x + B, with A = matrices × steps, and B = intercepts.
        ("steps", "f4", (len(CLASSES), CURVE_RULE_COUNT)),
        ("intercepts", "f4", (len(CLASSES), CURVE_RULE_COUNT, HOURS_PER_DAY)),
        # For each rule its centres a, its widths b and the log of its confidence c. One of zero width is not in use.
        ("curve_premises", "f4", (len(CLASSES), CURVE_RULE_COUNT, 2 * CURVE_PREMISES + 1)),
        ("peak_premises", "f4", (len(CLASSES), PEAK_RULE_COUNT, 3)),
        # The peak's consequents: slope and intercept.
        ("peak_lines", "f4", (len(CLASSES), PEAK_RULE_COUNT, 2)),
        # The mean day, for when no rule has an input.
        ("usual", "f4", (HOURS_PER_DAY,)),
        # The latest day in `air`.
        ("air_day", "i4"),
        # For each hour, the rules' rows of A side by side.
        ("matrices", "i1", (len(CLASSES), HOURS_PER_DAY, CURVE_RULE_COUNT * HOURS_PER_DAY)),
        # How much of the surprise at one hour (row) carries over to a later one (column), in `GAIN_STEP`s.
        ("gains", "i1", (HOURS_PER_DAY, HOURS_PER_DAY)),
        # A ring of daily mean wind and humidity, as forecast on the eve: 0 if unknown, or 1 + the value in `AIR_STEPS`.
        ("air", "u1", (AIR_DAYS, 2)),
        # Whether the rules were learned in the published form, and so must be read in it.
        ("published", "?"),
    ],
    align=True,
)
