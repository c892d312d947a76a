"""Spans of time on the wall clock, in hours unless named otherwise. Importing this does not load the compiler."""

DAY = 24
WEEK = 7 * DAY
# Of 365¼ days.
YEAR = 8766
# From midnight to the end of the next day.
HORIZON = 2 * DAY
# From 1970 to 2200.
CALENDAR_DAYS = 84_371
