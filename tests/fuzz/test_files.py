import gzip
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_app.config.settings import Settings
from stream_app.errors import LoadstreamError
from stream_app.files.reader import read_readings
from tests.fuzz.inputs import WORDS, damaged, fuzz
from tests.spreadsheet import workbook
from tests.worker.series import series

READINGS = series("a", range(4), temperature=3.5) + series("b", range(4), temperature=4)
ROWS = [list(READINGS[0]), *([str(value) for value in each.values()] for each in READINGS)]


def csv(rows):
    return "\n".join(map(",".join, rows)).encode()


def with_cells(cells):
    return csv([[cells.get((at, column), cell) for column, cell in enumerate(row)] for at, row in enumerate(ROWS)])


SAMPLES = [
    ("long.csv", csv(ROWS)),
    ("packed.csv.gz", gzip.compress(csv(ROWS), mtime=0)),
    ("wide.csv", csv(ROWS).decode().encode("utf-16")),
    ("german.csv", "Datum;Zeit;Last\n" + "".join(f"31.01.2024;0{hour}:00;1.234,{hour}\n" for hour in range(6))),
    ("days.csv", csv([["date", *map(str, range(1, 25))], *([f"2024-01-1{day}", *["7"] * 24] for day in range(3))])),
    ("lines.jsonl", "\n".join(map(json.dumps, READINGS))),
    ("array.json", json.dumps(READINGS)),
    ("book.xlsx", workbook(Sheet=ROWS)),
]
SAMPLES = [(name, data.encode() if isinstance(data, str) else data) for name, data in SAMPLES]
cells = st.dictionaries(st.tuples(st.integers(0, 8), st.integers(0, 3)), st.sampled_from(WORDS), max_size=3)
files = st.sampled_from(SAMPLES).flatmap(lambda sample: st.tuples(st.just(sample[0]), damaged(sample[1])))


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    return tmp_path_factory.mktemp("files")


@pytest.mark.parametrize(("name", "data"), SAMPLES, ids=[name for name, _ in SAMPLES])
def test_the_samples_are_readable_before_they_are_damaged(directory, name, data):
    (directory / name).write_bytes(data)
    assert len(read_readings([directory / name], Settings())) >= 6


@fuzz(80)
@given(files | cells.map(lambda changes: ("cells.csv", with_cells(changes))))
def test_any_file_ends_in_readings_or_one_line(directory, file):
    name, data = file
    (directory / name).write_bytes(data)
    try:
        table = read_readings([directory / name], Settings())
    except LoadstreamError:
        return
    assert np.isfinite(table.load).all()
    assert (np.diff(table.seconds) >= 0).all()
    assert len(list(table)) == len(table) > 0
