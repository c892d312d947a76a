"""What kind of day a day number is. Days are numbered `hour // 24`, from Thursday, 1 January 1970."""

from models.jit.kernel import kernel
from models.timeline import Holidays

MONDAY, TUESDAY, WEDNESDAY, THURSDAY, FRIDAY, SATURDAY, SUNDAY = range(7)


@kernel
def weekday(day: int) -> int:
    """From `MONDAY` to `SUNDAY`."""
    return (day + THURSDAY) % 7


@kernel
def day_type(holidays: Holidays, day: int) -> int:
    """The weekday, with a holiday counted as a Sunday."""
    return SUNDAY if holidays[day] else weekday(day)


@kernel
def is_off(holidays: Holidays, day: int) -> bool:
    return day_type(holidays, day) >= SATURDAY


@kernel
def day_group(holidays: Holidays, day: int) -> int:
    """0 for a working day, 1 for a Saturday, 2 for a Sunday or holiday."""
    kind = day_type(holidays, day)
    return (kind == SATURDAY) + 2 * (kind == SUNDAY)


@kernel
def is_bridge(holidays: Holidays, day: int) -> bool:
    """Whether it is a lone working day between days off."""
    return not is_off(holidays, day) and is_off(holidays, day - 1) and is_off(holidays, day + 1)


@kernel
def is_weekday_holiday(holidays: Holidays, day: int) -> bool:
    return bool(holidays[day] != 0 and weekday(day) < SATURDAY)


@kernel
def from_new_year(day: int) -> int:
    """Days since the nearest 1 January, negative before it. Right from 1901 to 2099."""
    years = round(day / 365.25)
    return day - (365 * years + (years + 1) // 4)


@kernel
def is_year_end(day: int) -> bool:
    """From 24 December to 2 January."""
    return -8 <= from_new_year(day) <= 1
