"""How far a meter has got."""

import math

import msgspec


class Position(msgspec.Struct, omit_defaults=True):
    """A meter's last closed hour, what it expects of the next, and what it has published since."""

    # The end of the last hour that is accounted for, read or missing. None until a load has been read.
    closed_until: int | None = None
    # The load of that hour, NaN if it is missing or not sound.
    load: float = math.nan
    # The forecast for the hour after it, and half the width of its 90% interval.
    expected: float = math.nan
    spread: float = math.nan
    # Whether the last reading was received within a day of its stamp.
    is_live: bool = False
    # While the meter is silent: the issue time of its last stale forecast.
    stale_published_until: int = 0
    # The kinds of alert that have been raised, and whose condition still holds.
    active_alerts: list[str] = []
