"""Public holidays and users' own special days, as the models and the messages need them."""

import datetime as dt
import warnings
import zlib
from functools import cache
from typing import NamedTuple

import numpy as np

from models.periods import CALENDAR_DAYS
from models.timeline import Holidays
from stream_app.config.meter import SpecialDay, split_region
from stream_app.meter.clock import EPOCH_DATE

HOLIDAY_YEARS = range(1970, 2101)


class Calendar(NamedTuple):
    """Each holiday's name by its date, and by day number the code that the models know it by, or 0."""

    names: dict[dt.date, str]
    codes: Holidays
    # The numbers of the days that the user has declared special.
    declared: frozenset[int]


@cache
def calendar_of(region: str | None, special_days: tuple[SpecialDay, ...] = ()) -> Calendar:
    """The holidays of a region such as `AU-VIC`, lunar and substitute days included, and the special days."""
    names = _public_holidays(region) if region else {}
    special = {date: day.name for day in special_days for date in day.dates(HOLIDAY_YEARS)}
    names |= special
    codes = np.zeros(CALENDAR_DAYS, np.uint16)
    for date, name in names.items():
        if date.year in HOLIDAY_YEARS:
            codes[(date - EPOCH_DATE).days] = _code_of(name)
    return Calendar(names, codes, frozenset((date - EPOCH_DATE).days for date in special))


def _code_of(name: str) -> int:
    """A number from 1 up that is the same every year. Of two holidays on one day, the first gives it."""
    first_name = name.split("; ")[0]
    return 1 + zlib.crc32(first_name.encode()) % 0xFFFF


def _public_holidays(region: str) -> dict[dt.date, str]:
    import holidays

    country, subdivision = split_region(region)
    # Without a language, the names, and so the codes, would follow the machine's locale.
    known = holidays.country_holidays(country)
    language = "en_US" if "en_US" in known.supported_languages else known.default_language
    with warnings.catch_warnings():
        # Some lunar calendars warn of years that they do not reach.
        warnings.simplefilter("ignore")
        days = holidays.country_holidays(country, subdivision, years=HOLIDAY_YEARS, language=language)
    return {date: name.replace(" (estimated)", "").replace(", estimated", "") for date, name in days.items()}
