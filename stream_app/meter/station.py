"""A station's weather as it was known at any issue time.

Issues are filed under the UTC days that they tell of. A forecast thus needs four days' worth at most, however old the
station is and however long ago those days were.
"""

import math
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from models.arrays import Floats
from models.jit.kernel import kernel
from stream_app.messages.weather import WeatherIssue
from stream_app.meter.clock import SECONDS_PER_DAY, SECONDS_PER_HOUR
from stream_app.meter.weather import WEATHER_HOURS

# Values that are further apart than this are not joined by a line.
LONGEST_STEP_SECONDS = 3 * SECONDS_PER_HOUR
# The columns of a day's table.
INSTANT, ISSUED_AT, VALUE = range(3)

_NOTHING: Floats = np.empty(0)


class IssuedValues(NamedTuple):
    """What one issue says of one input, its `quantity`, on one day."""

    quantity: str
    issued_at: int
    seconds: list[int]
    values: list[float]


def by_day(issue: WeatherIssue) -> Iterator[tuple[int, IssuedValues]]:
    """Split an issue among its days, which are counted from 1970."""
    issued_at = math.ceil(issue.issued_at.timestamp())
    filed: dict[tuple[int, str], dict[int, float]] = defaultdict(dict)
    for hour in issue.hours:
        second = int(hour.timestamp.timestamp())
        for quantity, value in hour.values().items():
            filed[second // SECONDS_PER_DAY, quantity][second] = value
    for (day, quantity), values in filed.items():
        yield day, IssuedValues(quantity, issued_at, list(values), list(values.values()))


def note_issue(first_issues: dict[str, int], series: IssuedValues) -> None:
    """Keep a station's `first_issues` up to date."""
    first_issues[series.quantity] = min(series.issued_at, first_issues.get(series.quantity, series.issued_at))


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

    Stations may share a `memo`, in which `edition` must change whenever the station's weather does. `first_issues`
    has each input that the station has ever had, with its earliest issue time. Nothing is read for any other.
    """

    def __init__(
        self,
        read_day: Callable[[int], Sequence[IssuedValues]],
        memo: Memo,
        edition: Hashable,
        first_issues: Mapping[str, int],
    ) -> None:
        self._read_day, self._memo, self._edition = read_day, memo, edition
        self.first_issues = first_issues

    @classmethod
    def of(cls, issues: Iterable[WeatherIssue]) -> Self:
        """A station that holds these issues in memory."""
        days: dict[int, list[IssuedValues]] = defaultdict(list)
        first_issues: dict[str, int] = {}
        for issue in issues:
            for day, series in by_day(issue):
                days[day].append(series)
                note_issue(first_issues, series)
        return cls(lambda day: days.get(day, ()), Memo(2**20 * len(first_issues)), None, first_issues)

    def values(self, name: str, start: int, issued_at: int) -> Floats | None:
        """As `Weather.values`."""
        if self.first_issues.get(name, math.inf) > issued_at:
            return None
        key = self._edition, name, start, issued_at
        hours = self._memo.get(key)
        if hours is None:
            hours = self._memo.put(key, self._interpolated(name, start, issued_at))
        # A copy, since the station's other meters get the same hours.
        return hours.copy() if hours.size else None

    def _interpolated(self, name: str, start: int, issued_at: int) -> Floats:
        """The hours from `start`, or an empty array if none is known."""
        first_day = (start - LONGEST_STEP_SECONDS) // SECONDS_PER_DAY
        last_day = (start + (WEATHER_HOURS - 1) * SECONDS_PER_HOUR + LONGEST_STEP_SECONDS) // SECONDS_PER_DAY
        days = [self._day(name, day) for day in range(first_day, last_day + 1)]
        hours = np.empty(WEATHER_HOURS)
        is_known = any(map(len, days)) and _as_known(np.concatenate(days), float(start), float(issued_at), hours)
        return hours if is_known else _NOTHING

    def _day(self, name: str, day: int) -> Floats:
        """A day is read whole, so the tables of its other inputs are made at the same time."""
        table = self._memo.get((self._edition, name, day))
        if table is not None:
            return table
        by_input: dict[str, list[IssuedValues]] = {each: [] for each in self.first_issues}
        for series in self._read_day(day):
            by_input.setdefault(series.quantity, []).append(series)
        for other, issued in by_input.items():
            if other != name and self._memo.get((self._edition, other, day)) is None:
                self._memo.put((self._edition, other, day), _table(issued))
        return self._memo.put((self._edition, name, day), _table(by_input[name]))


def _table(series: list[IssuedValues]) -> Floats:
    """A row for each value, sorted by instant and then by issue time. The sort keeps corrections last."""
    seconds = [second for each in series for second in each.seconds]
    issued = [each.issued_at for each in series for _ in each.seconds]
    columns = np.array([seconds, issued, [value for each in series for value in each.values]], np.float64)
    return np.ascontiguousarray(columns.T[np.lexsort((columns[ISSUED_AT], columns[INSTANT]))])


@kernel
def _as_known(table: Floats, start: float, issued_at: float, hours: Floats) -> bool:
    """Fill in the hours from `start`, NaN where unknown, and say whether any is known. It overwrites the table."""
    # Keep a row for each instant, with the value from the last issue up to `issued_at`.
    count = 0
    for row in range(len(table)):
        if table[row, ISSUED_AT] <= issued_at:
            if count == 0 or table[count - 1, INSTANT] != table[row, INSTANT]:
                count += 1
            table[count - 1, INSTANT], table[count - 1, VALUE] = table[row, INSTANT], table[row, VALUE]
    seconds, values = table[:count, INSTANT], table[:count, VALUE]

    # Read each hour off the line between the values before and after it.
    after, is_known = 0, False
    for k in range(len(hours)):
        wanted = start + k * SECONDS_PER_HOUR
        while after < count and seconds[after] < wanted:
            after += 1
        if after < count and seconds[after] == wanted:
            hours[k], is_known = values[after], True
        elif 0 < after < count and seconds[after] - seconds[after - 1] <= LONGEST_STEP_SECONDS:
            slope = (values[after] - values[after - 1]) / (seconds[after] - seconds[after - 1])
            hours[k], is_known = slope * (wanted - seconds[after - 1]) + values[after - 1], True
        else:
            hours[k] = np.nan
    return is_known
