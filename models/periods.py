"""Spans of time on the wall clock. Importing this does not load the compiler."""

HOURS_PER_DAY = 24
HOURS_PER_WEEK = 7 * HOURS_PER_DAY
# Of 365¼ days.
HOURS_PER_YEAR = 8766
# The hours from midnight to the end of the next day. Every forecast goes at least this far, and so does a model unless
# it declares another reach.
HORIZON = 2 * HOURS_PER_DAY
# The days from 1970 to 2200.
CALENDAR_DAYS = 84_371
