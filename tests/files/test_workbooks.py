"""Workbooks whose readings lie on several sheets."""

import datetime as dt

import pytest

from stream_app.config.files import FileSettings
from stream_app.errors import InvalidInputError
from stream_app.files.notes import Notes
from stream_app.files.spellings import is_stamp
from stream_app.files.trimming import read_sheet
from tests.files.reading import read
from tests.spreadsheet import workbook

DAYS = 3


def days_of(month, base):
    start = dt.datetime.fromisoformat(f"2024-{month:02}-01")
    return [["Time", "Load"], *([start + dt.timedelta(hours=hour), base + hour % 24] for hour in range(DAYS * 24))]


MONTHS = workbook(Notes=[["Metered at the gate"]], Feb=days_of(2, 200), Jan=days_of(1, 100))
SITES = workbook(North=days_of(1, 100), South=days_of(1, 200), Total=days_of(1, 300))


def test_a_sheet_per_month_is_one_meter_in_time_order(tmp_path, capsys):
    with pytest.raises(InvalidInputError, match=r"or all with --sheet '\*'"):
        read(tmp_path, MONTHS)
    table = read(tmp_path, MONTHS, sheet="*")
    assert table.meters == ["load"]
    assert table.load.tolist() == [base + hour % 24 for base in (100, 200) for hour in range(DAYS * 24)]
    assert "left out: 1 (first: 'Notes')" in capsys.readouterr().err


def test_a_sheet_per_site_is_not_taken_for_corrections(tmp_path):
    with pytest.raises(InvalidInputError, match=r"\[South\] has other values.*--meter '\{sheet\}'"):
        read(tmp_path, SITES, sheet="*")
    table = read(tmp_path, SITES, sheet="*TH", meter="{file}/{sheet}")
    assert {meter: table.only(meter).load[0] for meter in table.meters} == {"part0/North": 100, "part0/South": 200}


def test_a_mistake_names_its_sheet(tmp_path):
    february = days_of(2, 200)
    february[30][0] = "2024-02-31 05:00"
    with pytest.raises(InvalidInputError, match=r"\[Feb\], row 31"):
        read(tmp_path, workbook(Jan=days_of(1, 100), Feb=february), sheet="*")


def test_a_glob_that_matches_nothing_lists_the_sheets(tmp_path):
    with pytest.raises(InvalidInputError, match="has the sheets 'North', 'South', 'Total'"):
        read(tmp_path, SITES, sheet="East*")


def test_a_reader_of_one_table_refuses_several(tmp_path):
    (path := tmp_path / "sites.xlsx").write_bytes(SITES)
    with pytest.raises(InvalidInputError, match="only one sheet"):
        read_sheet(path, FileSettings(sheet="*"), is_stamp, Notes())
