"""Tables as people keep them by hand, each as a workbook and saved as CSV."""

import csv
import datetime as dt
import io

import pytest

from stream_app.errors import InvalidInputError
from stream_app.files import trimming
from tests.files.reading import read
from tests.spreadsheet import workbook

START = dt.datetime(2026, 1, 5, tzinfo=dt.UTC)
HOURS = [(START + dt.timedelta(hours=n)).replace(tzinfo=None) for n in range(6 * 24)]
LOADS = [100.5 + n * 7 % 31 for n in range(len(HOURS))]
PAIRS = list(zip(HOURS, LOADS, strict=True))
DAYS = [hour.date() for hour in HOURS[::24]]
HEADER = ["Date", "Time", "Load"]
PLAIN = [[hour.date(), hour.time(), load] for hour, load in PAIRS]
DATED_ONCE = [[None if time.hour else date, time, load] for date, time, load in PLAIN]
HALVES = [(hour + dt.timedelta(minutes=minutes), load) for hour, load in PAIRS for minutes in (0, 30)]

TABLES = {
    "titles and a summary": [["Acme"], ["From", HOURS[0], "To", HOURS[-1]], [], HEADER, *PLAIN, ["Max", None, 131]],
    "the date once a day": [HEADER, *DATED_ONCE],
    "the date once, and hours": [["Date", "Hour", "Load"], *([d, t.hour + 1, load] for d, t, load in DATED_ONCE)],
    "daily totals": [HEADER, *(row for n in range(6) for row in [*PLAIN[24 * n :][:24], ["Daily total", None, 9]])],
    "totals beside an empty date": [HEADER, *DATED_ONCE[:120], [None, "Total", 9], *DATED_ONCE[120:], [None, "Sum", 9]],
    "a column per day": [["Acme"], ["Hour", *DAYS, "Mean"], *([n + 1, *LOADS[n::24], 9] for n in range(24))],
    "a column per day, by the clock": [[None, *DAYS], *([dt.time(n), *LOADS[n::24]] for n in range(24))],
    "energy by a row of units": [["Timestamp", "Usage"], [None, "kWh"], *([at, load / 2] for at, load in HALVES)],
    "times without a colon": [HEADER, *([at.date(), at.hour * 100 + at.minute, load] for at, load in HALVES)],
    "such times up to 2400": [HEADER, *([date, f"{time.hour + 1:02}00", load] for date, time, load in PLAIN)],
    "the stamp as both date and time": [HEADER, *([hour, hour, load] for hour, load in PAIRS)],
}


def xlsx(rows):
    return workbook(Sheet=rows)


def text(rows):
    csv.writer(content := io.StringIO()).writerows(rows)
    return content.getvalue()


@pytest.mark.parametrize("save", [xlsx, text])
@pytest.mark.parametrize("kind", TABLES)
def test_each_gives_the_same_hours(tmp_path, save, kind):
    table = read(tmp_path, save(TABLES[kind]))
    assert table.seconds.tolist() == [START.timestamp() + 3600 * n for n in range(len(HOURS))]
    assert table.load.tolist() == LOADS


def test_a_total_is_skipped_in_a_long_text_too(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(trimming, "HEAD_ROWS", 10)
    monkeypatch.setattr(trimming, "BLOCK_ROWS", 25)
    assert read(tmp_path, text(TABLES["daily totals"])).load.tolist() == LOADS
    assert "rows skipped as titles, headers or footers: 6" in capsys.readouterr().err


def test_an_unclear_decimal_mark_is_refused_in_a_column_per_day_too(tmp_path):
    rows = [["Hour", *DAYS], *([n + 1, *["1.234"] * len(DAYS)] for n in range(24))]
    with pytest.raises(InvalidInputError, match=r"column 2: '1\.234' in '1' may have decimals or thousands"):
        read(tmp_path, text(rows).replace(",", ";"))


def test_a_meter_called_total_is_kept(tmp_path):
    rows = [["meter", "timestamp", "load"], *(["Total", hour, load] for hour, load in PAIRS)]
    assert read(tmp_path, text(rows)).only("Total").load.tolist() == LOADS


def test_a_day_without_its_date_is_not_taken_for_the_day_before(tmp_path):
    rows = [HEADER, *DATED_ONCE[:48], [None, *DATED_ONCE[48][1:]], *DATED_ONCE[49:]]
    with pytest.raises(InvalidInputError, match="row 50 has no date"):
        read(tmp_path, xlsx(rows))


def test_names_above_the_header_tell_meters_apart(tmp_path):
    rows = [[None, "North", "South"], ["Timestamp", "kW", "kW"], *([hour, load, 2 * load] for hour, load in PAIRS)]
    table = read(tmp_path, xlsx(rows))
    assert (table.meters, table.only("South kW").load[0]) == (["North kW", "South kW"], 2 * LOADS[0])


def test_a_row_of_units_gives_the_temperatures_unit(tmp_path):
    rows = [["timestamp", "load", "temperature"], [None, "MW", "°F"], *([hour, load, 41] for hour, load in PAIRS)]
    assert set(read(tmp_path, xlsx(rows)).temperature) == {5}
