"""Durations as users write them."""

import re
from functools import cache

_SECONDS = {"s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}


@cache
def seconds_of(duration: str) -> int:
    """The seconds in `30s`, `5m`, `1h` or `7d`."""
    found = re.fullmatch(r"\s*(\d{1,9})\s*([a-z]+)\s*", duration.lower())
    if not found or found[2] not in _SECONDS:
        raise ValueError(f"{duration!r} is not a duration; write it like 30s, 5m, 1h or 7d")
    return int(found[1]) * _SECONDS[found[2]]
