"""One input on a meter's timeline: the values that it had, and those expected of the coming hours."""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import Floats, Singles, Stored, items_of, new_state
from models.climate import LAYOUT, expect, fill_unobserved, observe, observe_late
from models.inputs import Input
from models.jit.kernel import borrowing, kernel
from models.periods import HORIZON
from models.series import HourlySeries, unroll_into

NO_FORECAST: Floats = np.empty(0)


class Known(NamedTuple):
    """What is known of an input as an hour closes: its value in that hour, and a forecast for the hours after it."""

    observed: float = math.nan
    ahead: Floats | None = None
    # Whether `ahead` is what was later observed, in place of a forecast that is no longer to be had.
    is_stand_in: bool = False


NOTHING_KNOWN = Known()


class InputSeries:
    """An input's `history`, and the values `expected` from the timeline's hour on. What is not known is NaN.

    For an input with normals, `climate` learns them, and they fill in for a missing forecast. Its expected values are
    then all finite from the first observation on.
    """

    def __init__(self, input: Input, end: int, capacity: int, horizon: int) -> None:
        self.history = HourlySeries(end, capacity)
        self.expected: Floats = np.full(horizon, np.nan)
        self.has_normals = input.has_normals
        self.climate = new_state(LAYOUT)
        self._observations, self._observed_hour = (
            items_of(self.climate[name]) for name in ("observations", "observed_hour")
        )

    @property
    def observations(self) -> int:
        """How many hours the normals have been learned from."""
        return int(self._observations[0])

    @property
    def observed_hour(self) -> int:
        """The last of those."""
        return int(self._observed_hour[0])

    def append(self, observed: float, ahead: Floats | None) -> None:
        """Add an hour, given as in `Known`, and renew what is expected."""
        observed, ahead = float(observed), NO_FORECAST if ahead is None else ahead
        if self.has_normals:
            _observe_and_expect(self.climate, self.history.end, observed, ahead, self.expected)
        else:
            self.expect(ahead)
        self.history.append(observed)

    def expect(self, ahead: Floats) -> None:
        """Renew what is expected, from a forecast of the hours after the history."""
        if self.has_normals:
            _observe_and_expect(self.climate, self.history.end - 1, math.nan, ahead, self.expected)
        else:
            count = min(len(ahead), len(self.expected))
            self.expected[:count], self.expected[count:] = ahead[:count], np.nan

    def correct(self, hour: int, value: float) -> None:
        """Set the value of a past hour."""
        if self.has_normals and math.isnan(self.history[hour]):
            observe_late(self.climate, hour, float(value))
        self.history[hour] = value

    def clear(self, end: int) -> None:
        """Start afresh at the hour `end`."""
        self.history.clear(end)
        self.expected[:] = np.nan
        self.climate.view(np.uint8)[:] = 0

    def span(self, hours: int) -> Floats:
        """The last `hours` values, with normals in their gaps, and then `HORIZON` expected ones."""
        history, span = self.history, np.empty(hours + HORIZON)
        if hours <= len(history.recent) or not history.pages:
            fill_span(history.recent, history.end, self.climate, self.expected, span)
        else:
            span[:hours] = history.between(history.end - hours, history.end)
            _complete_span(history.end, self.climate, self.expected, span)
        return span


@borrowing
@kernel
def _observe_and_expect(stored: Stored, hour: int, observed: float, ahead: Floats, expected: Floats) -> None:
    if math.isfinite(observed):
        observe(stored[0], hour, observed)
    expect(stored[0], hour + 1, ahead, expected)


@borrowing
@kernel
def fill_span(recent: Singles, end: int, stored_climate: Stored, expected: Floats, span: Floats) -> None:
    """`InputSeries.span` for a kernel that looks back no further than the ring of recent values."""
    unroll_into(recent, end, span[:-HORIZON])
    _complete_span(end, stored_climate, expected, span)


@borrowing
@kernel
def _complete_span(end: int, stored_climate: Stored, expected: Floats, span: Floats) -> None:
    past, ahead = span[:-HORIZON], span[-HORIZON:]
    fill_unobserved(stored_climate[0], end - len(past), past)
    for k in range(HORIZON):
        ahead[k] = expected[k]
