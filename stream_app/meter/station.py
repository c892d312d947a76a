"""A station's weather as it was known at any issue time.

Issues are filed under the UTC days that they tell of. A forecast thus needs four days' worth at most, however old the
station is and however long ago those days were.
"""

import math
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from models.kernel import Floats
from stream_app.messages.weather import WeatherHour, WeatherIssue
from stream_app.meter.clock import HOUR, instant
from stream_app.meter.weather import WEATHER_HOURS

DAY_SECONDS = 24 * HOUR
# Values that are further apart than this are not joined by a line.
LONGEST_STEP_SECONDS = 3 * HOUR
QUANTITIES = ("temperature", "wind", "humidity")

_STEPS = np.arange(WEATHER_HOURS, dtype=np.float64) * HOUR
_NOTHING: Floats = np.empty((3, 0))


class Series(NamedTuple):
    """What one issue says of one quantity on one day."""

    quantity: str
    issued_at: int
    seconds: list[int]
    values: list[float]


def by_day(issue: WeatherIssue) -> Iterator[tuple[int, Series]]:
    """Split an issue among its days, which are counted from 1970."""
    issued_at = math.ceil(issue.issued_at.timestamp())
    filed: dict[tuple[int, str], dict[int, float]] = defaultdict(dict)
    for hour in issue.hours:
        second = int(hour.timestamp.timestamp())
        for quantity in QUANTITIES:
            if (value := getattr(hour, quantity)) is not None:
                filed[second // DAY_SECONDS, quantity][second] = value
    for (day, quantity), values in filed.items():
        yield day, Series(quantity, issued_at, list(values), list(values.values()))


def perfect_forecast(station: str, seconds: Floats, temperatures: Floats) -> Iterator[WeatherIssue]:
    """Recorded temperatures as an issue for each day, dated before any forecast can reach that day."""
    lead = WEATHER_HOURS * HOUR + LONGEST_STEP_SECONDS
    known = np.isfinite(temperatures)
    days = defaultdict(list)
    for second, temperature in zip(seconds[known].tolist(), temperatures[known].tolist(), strict=True):
        days[second // DAY_SECONDS].append(WeatherHour(instant(second), temperature))
    for day, hours in days.items():
        yield WeatherIssue(station, instant(day * DAY_SECONDS - lead), hours)


class Memo:
    """Arrays, of which the least recently used are dropped beyond a number of bytes."""

    # An allowance for the key and the Python objects around an array.
    OVERHEAD_BYTES = 600

    def __init__(self, most_bytes: int) -> None:
        self._room = most_bytes
        self._arrays: OrderedDict[Hashable, Floats] = OrderedDict()

    def get(self, key: Hashable) -> Floats | None:
        array = self._arrays.get(key)
        if array is not None:
            self._arrays.move_to_end(key)
        return array

    def put(self, key: Hashable, array: Floats) -> Floats:
        self._arrays[key] = array
        self._room -= array.nbytes + self.OVERHEAD_BYTES
        while self._room < 0:
            self._room += self._arrays.popitem(last=False)[1].nbytes + self.OVERHEAD_BYTES
        return array


class Station:
    """A `Weather`. `read_day` gives a day's series, with each correction after what it corrects.

    Stations may share a `memo`, in which `edition` must change whenever the station's weather does.
    """

    def __init__(self, read_day: Callable[[int], Sequence[Series]], memo: Memo, edition: Hashable) -> None:
        self._read_day, self._memo, self._edition = read_day, memo, edition

    @classmethod
    def of(cls, issues: Iterable[WeatherIssue]) -> Self:
        """A station that holds these issues in memory."""
        days: dict[int, list[Series]] = defaultdict(list)
        for issue in issues:
            for day, series in by_day(issue):
                days[day].append(series)
        return cls(lambda day: days.get(day, ()), Memo(2**20), None)

    def temperatures(self, start: int, issued_at: int) -> Floats | None:
        """°C for `WEATHER_HOURS` hours from `start`, as known at `issued_at`: NaN where unknown, None if all are."""
        return self._hours("temperature", start, issued_at)

    def wind(self, start: int, issued_at: int) -> Floats | None:
        """As `temperatures`, in m/s."""
        return self._hours("wind", start, issued_at)

    def humidity(self, start: int, issued_at: int) -> Floats | None:
        """As `temperatures`, in percent."""
        return self._hours("humidity", start, issued_at)

    def _hours(self, quantity: str, start: int, issued_at: int) -> Floats | None:
        key = self._edition, quantity, start, issued_at
        hours = self._memo.get(key)
        if hours is None:
            first, last = start - LONGEST_STEP_SECONDS, start + (WEATHER_HOURS - 1) * HOUR + LONGEST_STEP_SECONDS
            days = [self._day(quantity, day) for day in range(first // DAY_SECONDS, last // DAY_SECONDS + 1)]
            hours = self._memo.put(key, _as_known(np.concatenate(days, axis=1), start + _STEPS, issued_at))
        # A copy, since the station's other meters get the same hours.
        return hours.copy() if hours.size else None

    def _day(self, quantity: str, day: int) -> Floats:
        key = self._edition, quantity, day
        table = self._memo.get(key)
        if table is None:
            table = self._memo.put(key, _table([each for each in self._read_day(day) if each.quantity == quantity]))
        return table


def _table(series: list[Series]) -> Floats:
    """Rows of instants, issue times and values, sorted by the first two. The sort keeps corrections last."""
    seconds = [second for each in series for second in each.seconds]
    issued = [each.issued_at for each in series for _ in each.seconds]
    table = np.array([seconds, issued, [value for each in series for value in each.values]], np.float64)
    return table[:, np.lexsort((table[1], table[0]))]


def _as_known(table: Floats, wanted: Floats, issued_at: int) -> Floats:
    """The values at the wanted instants, or an empty array if none is known."""
    seconds, _, values = table[:, table[1] <= issued_at]
    if not seconds.size:
        return _NOTHING
    is_latest = np.append(seconds[1:] != seconds[:-1], True)
    seconds, values = seconds[is_latest], values[is_latest]
    fenced = np.concatenate(([-np.inf], seconds, [np.inf]))
    step = fenced[np.searchsorted(fenced, wanted, "left")] - fenced[np.searchsorted(fenced, wanted, "right") - 1]
    known = step <= LONGEST_STEP_SECONDS
    return np.where(known, np.interp(wanted, seconds, values), np.nan) if known.any() else _NOTHING
