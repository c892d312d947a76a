"""Spans of time on the wall clock, in hours unless named otherwise. Importing this does not load the compiler."""

HOURS_PER_DAY = 24
HOURS_PER_WEEK = 7 * HOURS_PER_DAY
# Of 365¼ days.
HOURS_PER_YEAR = 8766
# From midnight to the end of the next day.
HORIZON = 2 * HOURS_PER_DAY
# From 1970 to 2200.
CALENDAR_DAYS = 84_371
