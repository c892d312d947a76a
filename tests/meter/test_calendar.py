import datetime as dt

import pytest

from stream_app.config.meter import SpecialDay
from stream_app.meter.calendar import calendar_of


def code(calendar, date):
    return calendar.codes[(dt.date.fromisoformat(date) - dt.date(1970, 1, 1)).days]


def test_a_lunar_holiday_moves_and_keeps_its_code():
    korea = calendar_of("KR")
    assert code(korea, "2023-09-29") == code(korea, "2024-09-17") != 0
    assert code(korea, "2024-09-29") == 0
    assert korea.names[dt.date(2024, 9, 17)] == "Chuseok"


@pytest.mark.parametrize(("region", "date"), [("KR", "2024-02-12"), ("US", "2021-07-05"), ("GB-ENG", "2022-12-27")])
def test_substitute_days_are_holidays(region, date):
    assert code(calendar_of(region), date)


def test_a_subdivision_has_its_own_days():
    assert code(calendar_of("AU-VIC"), "2024-11-05")
    assert not code(calendar_of("au-nsw"), "2024-11-05")


def test_special_days_join_the_public_ones():
    shutdown = SpecialDay("Shutdown", dt.date(2020, 12, 30), dt.date(2021, 1, 2), yearly=True)
    leap = SpecialDay("Leap", dt.date(2020, 2, 29), yearly=True)
    calendar = calendar_of("DE", (shutdown, leap, SpecialDay("Fair", dt.date(2024, 6, 3))))
    assert code(calendar, "2030-12-31") == code(calendar, "2025-01-02") != 0
    assert [bool(code(calendar, day)) for day in ("2024-06-03", "2025-06-03", "2024-10-03")] == [True, False, True]
    assert [bool(code(calendar, day)) for day in ("2024-02-29", "2023-03-01")] == [True, False]
