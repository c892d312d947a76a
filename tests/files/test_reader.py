import pytest

from stream_app.config.settings import Settings
from stream_app.errors import InvalidInputError
from stream_app.files.reader import read_readings


def read(tmp_path, text):
    path = tmp_path / "loads.csv"
    path.write_text(text)
    return read_readings([path], Settings())


def test_rows_come_in_time_order_and_ids_stay_text(tmp_path):
    table = read(
        tmp_path, "timestamp,meter,load,temperature\n2024-01-01T01:00Z,007,2,\n2024-01-01T09:00+09:00,NA,1,3.5"
    )
    assert [(r.meter, r.timestamp.hour, r.load, r.temperature) for r in table] == [
        ("NA", 0, 1, 3.5),
        ("007", 1, 2, None),
    ]


def test_a_bad_row_is_named(tmp_path):
    with pytest.raises(InvalidInputError, match=r"line 3.*many"):
        read(tmp_path, "timestamp,meter,load\n2024-01-01T00:00Z,a,1\n2024-01-01T01:00Z,a,many")
