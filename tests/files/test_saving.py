"""The same readings, saved in each ordinary way."""

import datetime as dt
import gzip
import io
import json
import sys
import zipfile

import pyarrow
import pyarrow.parquet
import pytest

from stream_app.errors import InvalidInputError
from stream_app.files import trimming
from tests.files.reading import lines, read
from tests.spreadsheet import workbook

STAMPS = [dt.datetime(2024, 3, 25, 11 + hour, tzinfo=dt.UTC) for hour in range(3)]
LOADS = [1234.5, 987.25, -12.0]


def text(stamp="%Y-%m-%d %H:%M", numbers=LOADS, separator=",", meter="007", header="timestamp,meter,load"):
    rows = (f"{when:{stamp}}{separator}{meter}{separator}{load}" for when, load in zip(STAMPS, numbers, strict=True))
    return lines(header.replace(",", separator), *rows)


def site_reports(*sites):
    def report(site):
        rows = ([when.date(), when.time(), site, load] for when, load in zip(STAMPS, LOADS, strict=True))
        return [["Site report"], [], ["date", "time", "meter", "load"], *rows]

    return workbook(Sheet=[["Notes on the data"]], **{site: report(site) for site in sites})


def parquet():
    file = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table({"timestamp": STAMPS, "meter": ["007"] * 3, "load": LOADS}), file)
    return file.getvalue()


def zipped(content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("loads.csv", content)
    return file.getvalue()


RECORDS = [{"meter": "007", "timestamp": at.timestamp(), "load": load} for at, load in zip(STAMPS, LOADS, strict=True)]
WAYS = {
    "bom": text().encode("utf-8-sig"),
    "utf-16": text(separator="\t").encode("utf-16"),
    "utf-16 unmarked": text().encode("utf-16-le"),
    "crlf": text().replace("\n", "\r\n"),
    "cr": text().replace("\n", "\r"),
    "gzip": gzip.compress(text().encode()),
    "zip": zipped(text()),
    "xlsx": site_reports("007"),
    "parquet": parquet(),
    "json lines": lines(*map(json.dumps, RECORDS)),
    "json array": json.dumps(RECORDS, indent=1),
    "decimal comma": text(numbers=["1.234,5", "987,25", "12-"], separator=";"),
    "quoted decimal comma": text(numbers=['"1234,5"', '"987,25"', "-12"]),
    "thousands": text(numbers=['"1,234.50"', "987.25", "(12)"]),
    "spaced thousands": text(numbers=["1\u202f234,5", "987,25", "−12"], separator="|"),
    "capitals and padding": text(header="TIMESTAMP,Meter,LOAD", separator=" , "),
    "titles": "Load report\nExported,2024-04-01\n\n" + text(),
    "separator hint": "sep=;\n" + text(separator=";"),
    "units row": text(header="timestamp,meter,load\n,,MW"),
    "empty rows": text().replace("\n", "\n,,\n\n"),
    "footer": text() + "Total,,2209.75\nSource: the operator\n",
    "joined files": text() + text(),
    "unsorted": lines(*(text().splitlines()[at] for at in (0, 2, 3, 1))),
    **{
        spelling: text(spelling)
        for spelling in (
            "%d.%m.%Y %H:%M",
            "%m/%d/%Y %I:%M:%S %p",
            "%d-%b-%y %H:%M",
            '"%a, %d %B %Y %H:%M:%S GMT"',
            '"%b %d, %Y %I %p"',
            "%Y년 %m월 %d일 %H시",
            "%Y%m%dT%H%M%SZ",
            "%Y%m%d%H%M",
            "%Y/%m/%d %H:%M:%S.000 +0000",
        )
    },
}


@pytest.mark.parametrize("way", WAYS)
def test_each_way_of_saving_gives_the_same_readings(tmp_path, way):
    got = [(reading.meter, reading.timestamp, reading.load) for reading in read(tmp_path, WAYS[way])]
    assert got == [("007", stamp, load) for stamp, load in zip(STAMPS, LOADS, strict=True)]


@pytest.mark.parametrize(
    ("meter", "encoding"),
    [("서울 변전소", "cp949"), ("Mühlhausen Süd", "cp1252"), ("Подстанция северная городская", "cp1251")],
)
def test_a_code_page_is_found_and_named(tmp_path, capsys, meter, encoding):
    assert read(tmp_path, text(meter=meter).encode(encoding)).meters == [meter]
    assert f"read as {encoding}" in capsys.readouterr().err


def test_a_given_encoding_wins(tmp_path):
    assert read(tmp_path, text(meter="Łódź").encode("cp1250"), encoding="cp1250").meters == ["Łódź"]


def test_one_of_several_sheets_must_be_chosen(tmp_path):
    with pytest.raises(InvalidInputError, match="--sheet"):
        read(tmp_path, site_reports("north", "south"))
    assert read(tmp_path, site_reports("north", "south"), sheet="South").meters == ["south"]


def test_parquet_without_its_extra_names_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InvalidInputError, match=r"loadstream\[parquet\]"):
        read(tmp_path, WAYS["parquet"])


def test_evidence_in_the_last_block_settles_the_whole_column(tmp_path, monkeypatch):
    monkeypatch.setattr(trimming, "BLOCK_ROWS", 25)
    rows = [f"{day:02}/01/2024 {hour}:00;1.{day:03}" for day in range(1, 13) for hour in range(24)]
    table = read(tmp_path, lines("time;load", *rows, "13/01/2024 0:00;1.013,5"))
    assert (len(table), table.load[0], table.seconds[-1] - table.seconds[0]) == (289, 1001, 12 * 86_400)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no data"),
        ("timestamp,meter,load\n", "no data"),
        (WAYS["gzip"][:-12], "cut short"),
        (WAYS["parquet"][:-12], "Parquet"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
        (text(meter="Süd").encode() + b"\xff", "--encoding"),
        (text(numbers=[1, "many", 3]), "line 3: 'many'"),
        (text(numbers=[1, "inf", 3]), "line 3: 'inf'"),
        (text(numbers=[1, "1e300", 3]), "too large"),
        (text(numbers=[1, "1,234.5", 3]), "line 3 has more cells"),
        (text(numbers=["1,5", "2.5", "3,5"], separator=";"), "line 3: '2.5'"),
        (text(numbers=["1.234", "2.345", "999"], separator=";"), "--decimal"),
        (text().replace("2024-03-25 11:00", "soon"), "line 2: 'soon'"),
        (text().replace("2024-03-25 13:00", ""), "line 4: ''"),
        (text().replace("03-25 13", "02-30 13"), "line 4"),
        (text().replace("11:00,007", '11:00,"007'), "line 2: a quote"),
        (text().replace("12:00,007", "12:00,"), "line 3.*no meter id"),
        (WAYS["json lines"] + '{"meter": ', "line 4"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(InvalidInputError, match=message):
        read(tmp_path, content)
