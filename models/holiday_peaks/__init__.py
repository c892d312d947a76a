"""A holiday's peak load by fuzzy linear regression, after Song, Ku and Baek.

model         `HolidayPeaks`, which runs the method on a meter's hourly timeline. Start here
records       `HolidayRecords`, the method itself on any daily peaks, in the form that a `HolidayMethod` chooses
fuzzy_line    the fuzzy regression, as linear programmes
"""

from models.holiday_peaks.model import HolidayPeaks
from models.holiday_peaks.records import HolidayMethod, HolidayRecords

# The names that programs written for release 0.1 import.
Ledger = HolidayRecords
Method = HolidayMethod

__all__ = ["HolidayMethod", "HolidayPeaks", "HolidayRecords", "Ledger", "Method"]
