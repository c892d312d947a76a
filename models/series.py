"""One quantity's values by the hour, with the recent weeks at hand and the older ones in pages."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from models.arrays import Floats, Singles, items_of
from models.jit.kernel import borrowing, kernel
from models.pages import Pages
from models.periods import HOURS_PER_DAY, HOURS_PER_WEEK

# As far as any model looks back in an ordinary hour, but for the days of a year ago.
RECENT_HOURS = 37 * HOURS_PER_DAY
PAGE_HOURS = 4 * HOURS_PER_WEEK


class HourlySeries:
    """The values of the `capacity` hours before `end`. All other hours read as `blank`.

    `recent` is a ring of the last `RECENT_HOURS`, indexed by `hour % len(recent)`. If the capacity is larger than that,
    each run of `PAGE_HOURS` is also copied to a page once it is complete, and `pages` is a ring of those.

    >>> series = HourlySeries(end=1000, capacity=2000)
    >>> for value in range(1500):
    ...     series.append(value)
    >>> series.between(998, 1002).tolist()
    [nan, nan, 0.0, 1.0]
    """

    def __init__(self, end: int, capacity: int, dtype: DTypeLike = np.float32, blank: float = np.nan) -> None:
        self.end, self.capacity, self.blank = end, capacity, blank
        self.recent: NDArray[Any] = np.full(min(capacity, RECENT_HOURS), blank, dtype)
        self._recent_items = items_of(self.recent)
        self._page_count = -(-capacity // PAGE_HOURS) if capacity > RECENT_HOURS else 0
        self.pages = Pages(np.full(self._page_count * PAGE_HOURS, blank, dtype), self._page_count, blank)

    def append(self, value: float) -> None:
        """Add the hour `end`."""
        self._recent_items[self.end % len(self._recent_items)] = value
        self.end += 1
        if self.end % PAGE_HOURS == 0 and self.pages:
            self.pages.replace(self._page_of(self.end - 1), self.between(self.end - PAGE_HOURS, self.end))

    def skip(self, hours: int) -> None:
        """Add blank hours."""
        if hours >= self.capacity:
            self.clear(self.end + hours)
        else:
            for _ in range(hours):
                self.append(self.blank)

    def clear(self, end: int) -> None:
        """Start afresh at the hour `end`."""
        self.end = end
        self.recent[:] = self.blank
        self.pages.clear()

    def holds(self, hour: int) -> bool:
        return self.end - self.capacity <= hour < self.end

    def __getitem__(self, hour: int) -> Any:
        if not self.holds(hour):
            return self.blank
        if hour >= self.end - len(self.recent):
            return self.recent.item(hour % len(self.recent))
        return self.pages[self._page_of(hour)].item(hour % PAGE_HOURS)

    def __setitem__(self, hour: int, value: float) -> None:
        if not self.holds(hour):
            raise IndexError(f"hour {hour} is not among the {self.capacity} before {self.end}")
        if self.pages and hour < self.end - self.end % PAGE_HOURS:
            self.pages[self._page_of(hour)][hour % PAGE_HOURS] = value
        if hour >= self.end - len(self.recent):
            self.recent[hour % len(self.recent)] = value

    def between(self, first: int, stop: int) -> NDArray[Any]:
        """The values from the hour `first` up to `stop`. Pages that this takes are fetched."""
        values = np.empty(stop - first, self.recent.dtype)
        values.fill(self.blank)
        first_recent = self.end - len(self.recent)

        hour, until = max(first, self.end - self.capacity), min(stop, first_recent)
        if until - hour > PAGE_HOURS:
            # One round trip, and not one for each page.
            self.pages.fetch(self.pages_between(first, stop))
        while hour < until:
            run = self.pages[self._page_of(hour)][hour % PAGE_HOURS :][: until - hour]
            values[hour - first : hour - first + len(run)] = run
            hour += len(run)

        hour, until = max(first, first_recent), min(stop, self.end)
        while hour < until:
            run = self.recent[hour % len(self.recent) :][: until - hour]
            values[hour - first : hour - first + len(run)] = run
            hour += len(run)
        return values

    def pages_between(self, first: int, stop: int) -> list[int]:
        """The numbers of the pages that `between` reads, oldest first."""
        start, until = max(first, self.end - self.capacity), min(stop, self.end - len(self.recent))
        if start >= until:
            return []
        return [self._page_of(hour) for hour in range(start - start % PAGE_HOURS, until, PAGE_HOURS)]

    def fill(self, end: int, values: NDArray[Any]) -> None:
        """Replace the whole series by `values`, of which the last is of the hour before `end`."""
        self.clear(end)
        values = values[-self.capacity :]
        hours = np.arange(end - len(values), end)
        self.recent[hours[-len(self.recent) :] % len(self.recent)] = values[-len(self.recent) :]
        if self.pages:
            is_paged = hours < end - end % PAGE_HOURS
            # End to end, the pages are a ring of hours too.
            ring = self.pages.all().reshape(-1)
            ring[hours[is_paged] % len(ring)] = values[is_paged]

    def _page_of(self, hour: int) -> int:
        return hour // PAGE_HOURS % self._page_count


@kernel
def unroll(ring: Singles, end: int, hours: int) -> Floats:
    """The `hours` values of a ring before hour `end`, oldest first, and NaN where the ring does not reach."""
    out = np.empty(hours)
    unroll_into(ring, end, out)
    return out


@borrowing
@kernel
def unroll_into(ring: Singles, end: int, out: Floats) -> None:
    """As `unroll`, for as many hours as `out` has."""
    done = max(len(out) - len(ring), 0)
    out[:done] = np.nan
    while done < len(out):
        source, target = ring[(end - len(out) + done) % len(ring) :], out[done:]
        count = min(len(source), len(target))
        for i in range(count):
            target[i] = source[i]
        done += count
