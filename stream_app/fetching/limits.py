"""Counting calls, so that the provider's limits are kept before it has to enforce them."""

import datetime as dt
from collections.abc import Mapping
from typing import Literal

import msgspec

from stream_app.meter.clock import SECONDS_PER_DAY, SECONDS_PER_HOUR

Period = Literal["minute", "hour", "day", "month"]
Limits = Mapping[Period, float]

# About nine tenths of the provider's, since its clock is not quite ours, and others may share our address.
FREE: Limits = {"minute": 540, "hour": 4500, "day": 8700, "month": 270_000}
# The smallest plan has only a monthly limit. The daily one keeps a backfill from using up the month.
PAID: Limits = {"day": 100_000, "month": 900_000}

_SECONDS = {"minute": 60, "hour": SECONDS_PER_HOUR, "day": SECONDS_PER_DAY}


def end_of(period: Period, now: float) -> int:
    """When the provider next resets that counter: on the minute, on the hour, or at midnight UTC."""
    if period in _SECONDS:
        return (int(now) // _SECONDS[period] + 1) * _SECONDS[period]
    today = dt.datetime.fromtimestamp(now, dt.UTC)
    return int(dt.datetime(today.year + today.month // 12, today.month % 12 + 1, 1, tzinfo=dt.UTC).timestamp())


class Usage(msgspec.Struct):
    """The calls made to one server. It is plain data, to be kept across restarts."""

    # For each period: when it ends, and the calls made in it.
    calls: dict[Period, tuple[int, float]] = {}
    # The period whose limit the server itself says has been reached, and when that ends.
    refused: tuple[Period, int] | None = None

    def exhausted(self, cost: float, limits: Limits, now: float) -> Period | None:
        """The longest period that has no room for this cost, if any."""
        if self.refused and now < self.refused[1] <= end_of(self.refused[0], now):
            return self.refused[0]
        full = [period for period, limit in limits.items() if self._made(period, now) + cost > limit]
        return max(full, key=lambda period: end_of(period, now), default=None)

    def add(self, cost: float, limits: Limits, now: float) -> None:
        for period in limits:
            self.calls[period] = end_of(period, now), max(self._made(period, now) + cost, 0)

    def _made(self, period: Period, now: float) -> float:
        end, calls = self.calls.get(period, (0, 0.0))
        return calls if end == end_of(period, now) else 0.0
