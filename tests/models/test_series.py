"""An hourly series and its pages, against a plain dictionary of hours."""

import numpy as np
import pytest

from models.pages import FetchError
from models.series import PAGE_HOURS, RECENT_HOURS, HourlySeries


@pytest.mark.parametrize("capacity", [5, RECENT_HOURS, RECENT_HOURS + 1, 3 * PAGE_HOURS, 3 * PAGE_HOURS + 100])
def test_it_reads_as_a_dictionary_of_its_last_hours_does(capacity):
    random = np.random.default_rng(capacity)
    series, values = HourlySeries(10_001, capacity), {}
    for _ in range(120):
        action = random.integers(10)
        if action < 6:
            for value in random.integers(1000, size=random.integers(300)).tolist():
                values[series.end] = value
                series.append(value)
        elif action < 8:
            hour = series.end - 1 - int(random.integers(capacity))
            series[hour] = values[hour] = int(random.integers(1000))
        elif action < 9:
            series.skip(int(random.integers(capacity * 1.2)))
        else:
            series.fill(series.end, series.between(series.end - capacity - 3, series.end))
        values = {hour: value for hour, value in values.items() if hour >= series.end - capacity}
        first, stop = sorted(random.integers(series.end - capacity - 50, series.end + 50, 2).tolist())
        expected = [values.get(hour, np.nan) for hour in range(first, stop)]
        np.testing.assert_array_equal(series.between(first, stop), expected)
        np.testing.assert_array_equal([series[hour] for hour in range(first, stop)], expected)


def filled():
    series = HourlySeries(0, 4 * PAGE_HOURS)
    for hour in range(4 * PAGE_HOURS + 10):
        series.append(np.nan if PAGE_HOURS <= hour < 2 * PAGE_HOURS else hour)
    return series, {number: bytes(page) for number, page in series.pages.dump()[0].items()}


def test_a_page_is_fetched_once_when_it_is_read_and_a_blank_one_is_not_stored():
    (series, stored), asked = filled(), []
    assert list(stored) == [0, 2, 3]
    series.pages.attach(list(stored), lambda numbers: asked.append(numbers) or [stored[each] for each in numbers])
    series.between(series.end - RECENT_HOURS, series.end)
    assert (asked, series.pages.dump()) == ([], ({}, (0, 2, 3)))
    for _ in range(2):
        np.testing.assert_array_equal(series.between(PAGE_HOURS - 1, PAGE_HOURS + 1), [PAGE_HOURS - 1, np.nan])
    assert asked == [[0]]


@pytest.mark.parametrize("source", [lambda numbers: 1 / 0, lambda numbers: [], lambda numbers: [b"short"]])
def test_a_page_that_cannot_be_fetched_is_an_error_each_time_and_never_a_value(source):
    series, stored = filled()
    series.pages.attach(list(stored), source)
    for read in (lambda: series[100], lambda: series.between(100, 101), lambda: series.__setitem__(100, 1.0)):
        with pytest.raises(FetchError):
            read()
