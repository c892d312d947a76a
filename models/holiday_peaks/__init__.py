"""Holiday peaks by fuzzy linear regression: the part of a meter, and the method on daily peaks."""

from models.holiday_peaks.ledger import Ledger, Method
from models.holiday_peaks.model import HolidayPeaks

__all__ = ["HolidayPeaks", "Ledger", "Method"]
