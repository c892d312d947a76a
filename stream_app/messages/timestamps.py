"""Timestamps as feeds write them."""

import contextlib
import datetime as dt
import re

# The years that readings may lie in: those of the calendar, less room for lags and horizons.
YEARS = range(1972, 2100)

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_MINUTE = dt.timedelta(minutes=1)
_NUMBER = re.compile(r"[0-9]{1,19}(\.[0-9]+)?([eE]\+?[0-9]+)?")
_DATE_AND_TIME = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:")
# Ten billion seconds reach the year 2286, and as many milliseconds only April 1970, so the size tells the unit.
_MOST_SECONDS = 10**10


def read_stamp(value: object) -> dt.datetime:
    """Read RFC 3339, or a count from 1970 in seconds to nanoseconds. Text without an offset gives a naive datetime."""
    if isinstance(value, str):
        text = value.strip().upper()
        if _NUMBER.fullmatch(text):
            value = int(text) if text.isdigit() else float(text)
        elif _DATE_AND_TIME.match(text):
            with contextlib.suppress(ValueError):
                stamp = dt.datetime.fromisoformat(text)
                # RFC 3339 has no seconds in an offset, so such a stamp would change when its reading is forwarded.
                if not (stamp.utcoffset() or _MINUTE) % _MINUTE:
                    return stamp
    if isinstance(value, int | float) and not isinstance(value, bool):
        for per_second in (1, 10**3, 10**6, 10**9):
            if 0 <= value < _MOST_SECONDS * per_second:
                scaled = value * 10**6
                microseconds = scaled // per_second if isinstance(scaled, int) else round(scaled / per_second)
                return _EPOCH + dt.timedelta(microseconds=microseconds)
    raise ValueError(f"the timestamp {value!r:.50} is not a time; write RFC 3339, or epoch seconds to nanoseconds")
