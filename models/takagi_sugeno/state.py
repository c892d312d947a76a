"""What the predictor remembers. Loads are in units of `unit` × the timeline's level."""

import numpy as np

from models.timeline import HOURS_PER_DAY

CLASSES = ("monday", "tuesday-friday", "saturday", "sunday")
CURVE_RULES = ("day-before", "week-before", "year-before")
PEAK_RULES = (*CURVE_RULES, "temperature", "wind", "humidity")
LAGGED = len(CURVE_RULES)
RULES = len(PEAK_RULES)
# A day's mean, minimum and maximum.
CURVE_PREMISES = 3
MEAN, LOWEST, HIGHEST = range(CURVE_PREMISES)
GAIN_STEP = 1 / 64
AIR_DAYS = 256
# Of wind in m/s, and of humidity in percent.
AIR_STEPS = (0.2, 0.5)

LAYOUT = np.dtype(
    [
        # Zero until the first fit.
        ("unit", "f8"),
        # The timeline's hour and level at the last fit, and the range of its loads.
        ("fitted_at", "i8"),
        ("level", "f8"),
        ("lowest", "f4"),
        ("highest", "f4"),
        # The curve's consequents are A x + B, with A = matrices × steps.
        ("steps", "f4", (len(CLASSES), LAGGED)),
        ("intercepts", "f4", (len(CLASSES), LAGGED, HOURS_PER_DAY)),
        # For each rule its centres, its widths and the log of its confidence. A rule of zero width is not in use.
        ("curve_premises", "f4", (len(CLASSES), LAGGED, 2 * CURVE_PREMISES + 1)),
        ("peak_premises", "f4", (len(CLASSES), RULES, 3)),
        # Slope and intercept.
        ("peak_lines", "f4", (len(CLASSES), RULES, 2)),
        # The mean day, for when no rule has an input.
        ("usual", "f4", (HOURS_PER_DAY,)),
        # The latest day in `air`.
        ("air_day", "i4"),
        # For each hour, the rules' rows of A side by side.
        ("matrices", "i1", (len(CLASSES), HOURS_PER_DAY, LAGGED * HOURS_PER_DAY)),
        # How much of the surprise at one hour (row) carries over to a later one (column), in `GAIN_STEP`s.
        ("gains", "i1", (HOURS_PER_DAY, HOURS_PER_DAY)),
        # A ring of daily mean wind and humidity: 0 if unknown, or 1 + the value in `AIR_STEPS`.
        ("air", "u1", (AIR_DAYS, 2)),
        # Whether the rules were learned in the published form, and so must be read in it.
        ("published", "?"),
    ],
    align=True,
)
