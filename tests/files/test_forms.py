"""Each shape of table, and the clock changes in it."""

import datetime as dt
import random
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from stream_app.config.settings import load_settings
from stream_app.errors import InvalidInputError
from stream_app.files.coming_weather import read_coming_weather
from tests.files.reading import hours, lines, read

BERLIN = ZoneInfo("Europe/Berlin")
HOUR = dt.timedelta(hours=1)
# Local midnight before each clock change, and the hours in that day.
CHANGES = [(dt.datetime(2024, 3, 30, 23, tzinfo=dt.UTC), 23), (dt.datetime(2024, 10, 26, 22, tzinfo=dt.UTC), 25)]
DAY = [(f"05-20 {hour:02}:00", 100 + hour) for hour in range(24)]


def day_row(labels, per_hour=1):
    loads = ",".join(str(100 + part // per_hour) for part in range(24 * per_hour))
    return lines(f"date,{','.join(labels)},Total", f"2024-05-20,{loads},2676")


def by_hour(header, row):
    return lines(header, *(f"{row(hour)},{100 + hour}" for hour in range(24)))


FORMS = {
    "hour columns": day_row(f"{hour}시" for hour in range(1, 25)),
    "hour columns from zero": day_row(f"h{hour}" for hour in range(24)),
    "half-hour columns": day_row((f"{part // 2 % 24:02}:{part % 2 * 30:02}" for part in range(1, 49)), 2),
    "range columns": day_row(f"{hour}:00-{hour + 1}:00" for hour in range(24)),
    "date and hour": by_hour("date,weekday,hour,MW", lambda hour: f"2024-05-20,1,{hour + 1}"),
    "date and time": by_hour("Date,Time,MW", lambda hour: f"20/05/2024,{hour}:00"),
    "date and range": by_hour("date,time,MW", lambda hour: f"2024-05-20,{hour:02}:00-{hour + 1:02}:00"),
    "year, month, day": by_hour("year,month,day,hour,MW", lambda hour: f"2024,5,20,{hour}"),
    "24:00": by_hour("time,MW", lambda hour: f"2024-05-20 {hour + 1:02}:00"),
    "00:00 for 24:00": by_hour("date,time,MW", lambda hour: f"2024-05-20,{(hour + 1) % 24:02}:00"),
    "range": by_hour("time,MW", lambda hour: f"20.05.2024 {hour}:00 - 20.05.2024 {hour + 1}:00"),
    "range like an offset": by_hour("time,MW", lambda hour: f"2024-05-20 {hour:02}:00-{hour + 1:02}:00"),
    "from and to": by_hour("to,from,MW", lambda hour: f"2024-05-20 {hour + 1}:00,2024-05-20 {hour}:00"),
    "serial days": by_hour("time,MW", lambda hour: f"{45432 + hour / 24:.5f}"),
    "milliseconds": by_hour("time,MW", lambda hour: (1716163200 + 3600 * hour) * 1000),
    "numbered rows": by_hour(",time,MW", lambda hour: f"{hour},2024-05-20 {hour}:00"),
    "no header": by_hour("", lambda hour: f"2024-05-20 {hour}:00"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_day(tmp_path, form):
    assert hours(read(tmp_path, FORMS[form])) == DAY


def test_a_damaged_hour_label_is_not_passed_over(tmp_path):
    with pytest.raises(InvalidInputError, match="no column for part 7"):
        read(tmp_path, FORMS["hour columns"].replace(",7시", ",?"))


def local(moment):
    return moment.astimezone(BERLIN)


def on_the_old_clock(start):
    return f"{local(start):%Y-%m-%d} {local(start).hour + 1:02}:00"


CLOCKS = {
    "starts": ("time", lambda start, _: f"{local(start):%Y-%m-%d %H:%M}"),
    "ends on the old clock": ("Hour Ending", lambda start, _: on_the_old_clock(start)),
    "ends on the new clock": ("interval_end", lambda start, _: f"{local(start + HOUR):%Y-%m-%d %H:%M}"),
    "counted hours": ("date,hour", lambda start, count: f"{local(start):%Y-%m-%d},{count + 1}"),
    "clock hours": ("date,hour ending", lambda start, _: f"{local(start):%Y-%m-%d},{local(start).hour + 1}"),
    "abbreviations": ("time,time zone", lambda start, _: f"{local(start):%Y-%m-%d %H:%M,%Z}"),
    "utc by name": ("local time,time (UTC)", lambda start, _: f"{local(start):%F %R},{start:%F %R}"),
}


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(("midnight", "length"), CHANGES)
@pytest.mark.parametrize("clock", CLOCKS)
def test_a_clock_change_loses_and_doubles_nothing(tmp_path, clock, midnight, length, direction):
    header, stamp = CLOCKS[clock]
    rows = [f"{stamp(midnight + count * HOUR, count)},{count}" for count in range(length)][::direction]
    flags = {"stamps": "end"} if clock == "counted hours" else {}
    table = read(tmp_path, lines(f"{header},load", *rows), timezone="Europe/Berlin", **flags)
    assert [(r.timestamp, r.load) for r in table] == [(midnight + count * HOUR, count) for count in range(length)]


@pytest.mark.parametrize(("midnight", "length"), CHANGES)
def test_settlement_periods_count_from_midnight(tmp_path, midnight, length):
    rows = [f"{local(midnight):%d-%b-%Y},{period + 1},{period}" for period in range(2 * length)]
    table = read(tmp_path, lines("date,period,load", *rows), timezone="Europe/Berlin", quantity="power")
    assert [(r.timestamp, r.load) for r in table] == [(midnight + at * HOUR, 2 * at + 0.5) for at in range(length)]


@pytest.mark.parametrize("order", ["as read", "by the clock", "shuffled"])
def test_quarter_hours_through_the_repeated_hour(tmp_path, capsys, order):
    rows = [f"{local(CHANGES[1][0] + part * HOUR / 4):%F %R},{part // 4}" for part in range(24)]
    if order == "shuffled":
        random.Random(1).shuffle(rows)
    content = lines("time,load", *(sorted(rows) if order == "by the clock" else rows))
    loads = read(tmp_path, content, timezone="Europe/Berlin").load.tolist()
    assert ("repeated hour" in capsys.readouterr().err) == (order == "shuffled")
    assert (len(loads), sum(loads)) == (6, 15)
    assert order == "shuffled" or loads == list(range(6))


def test_a_mark_names_the_extra_hour_in_any_order(tmp_path):
    content = lines("time,load", "2024-10-27 02:00 DST,2", "2024-10-27 03:00,3", "2024-10-27 02:00,1")
    assert read(tmp_path, content, timezone="Europe/Berlin").load.tolist() == [1, 2, 3]


def test_a_reading_in_the_skipped_hour_is_reported(tmp_path, capsys):
    content = lines("time,load", *(f"2024-03-31 0{hour}:00,{hour}" for hour in range(1, 4)))
    assert read(tmp_path, content, timezone="Europe/Berlin").load.tolist() == [1, 3]
    assert "skips; check --timezone: 1 (first: 'load' at 2024-03-31 02:00)" in capsys.readouterr().err


def test_a_backward_range_keeps_its_start(tmp_path, capsys):
    content = lines("from,to,load", "2024-05-20 00:00,2024-05-20 01:00,1", "2024-05-20 01:00,2024-05-19 02:00,2")
    assert hours(read(tmp_path, content)) == [("05-20 00:00", 1), ("05-20 01:00", 2)]
    assert "end before they start" in capsys.readouterr().err


def test_a_column_per_meter_shares_the_temperature(tmp_path):
    table = read(tmp_path, lines("time,007,NA,Temp (°F)", "2024-05-20 00:00,1,2,50", "2024-05-20 01:00,,4,68"))
    assert [(r.meter, r.load, r.temperature) for r in table] == [("007", 1, 10), ("NA", 2, 10), ("NA", 4, 20)]


def two_hours(header, first, second):
    return lines(header, f"2024-05-20 00:00,{first}", f"2024-05-20 01:00,{second}")


@pytest.mark.parametrize(
    ("content", "flag", "value", "expected"),
    [
        (lines("time,load", "01/02/2024 00:00,1"), "date_order", "dmy", [("02-01 00:00", 1)]),
        (lines("time,load", "01/02/2024 00:00,1"), "date_order", "mdy", [("01-02 00:00", 1)]),
        (lines("time;load", "2024-05-20 00:00;1,234"), "decimal", "comma", [("05-20 00:00", 1.234)]),
        (lines("time;load", "2024-05-20 00:00;1,234"), "decimal", "point", [("05-20 00:00", 1234)]),
        (two_hours("time,Forecast MW,Actual MW", "1,100", "1,101"), "column", "actual mw", DAY[:2]),
        (two_hours("time,load,temperature", "100,70", "101,75"), "temperature_unit", "F", DAY[:2]),
        (two_hours("time,load,temp in,temp out", "100,7,8", "101,7,8"), "temperature_column", "none", DAY[:2]),
        (two_hours("time,load,quality", "100,1", "101,0"), "good_quality", "1", DAY[:1]),
        (two_hours("read,sent,load", "2024-05-21 09:00,100", "2024-05-21 10:00,101"), "time_column", "read", DAY[:2]),
        (lines("date,hour,load", "2024-05-20,1,100", "2024-05-20,2,101"), "stamps", "end", DAY[:2]),
        (lines("date,period,load", "2024-05-20,1,99", "2024-05-20,2,101"), "interval", "30m", DAY[:1]),
        (
            lines("time,site,region,load", "2024-05-20 00:00,a,x,100", "2024-05-20 00:00,b,y,100"),
            "meter_column",
            "site",
            DAY[:1] * 2,
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_an_ambiguity_names_the_flag_that_settles_it(tmp_path, content, flag, value, expected):
    with pytest.raises(InvalidInputError, match=f"--{flag.replace('_', '-')}"):
        read(tmp_path, content)
    assert hours(read(tmp_path, content, **{flag: value})) == expected


def test_a_glob_takes_a_column_per_meter(tmp_path):
    content = two_hours("time,import,export,temperature", "1,2,9", "3,4,9")
    table = read(tmp_path, content, column="*")
    assert (table.meters, np.unique(table.temperature).tolist()) == (["import", "export"], [9])


def test_a_weather_forecast_is_read_with_the_same_tolerance(tmp_path):
    path = tmp_path / "coming.csv"
    rows = (
        "Outlook",
        "Station;Time;Temperature",
        "01;20.05.2024 02:00;3,5",
        "01;20.05.2024 03:00;",
        ";20.05.2024 02:00;4",
    )
    path.write_text(lines(*rows), encoding="utf-16")
    stations = read_coming_weather(path, load_settings({"timezone": "Europe/Berlin"}, environment={}))
    got = {name: [(f"{hour.timestamp:%d %H}", hour.temperature) for hour in own] for name, own in stations.items()}
    assert got == {"01": [("20 00", 3.5)], "": [("20 00", 4)]}
