"""From rows to hourly mean power."""

import datetime as dt
import itertools

import numpy as np
import pytest

from stream_app.errors import InvalidInputError
from stream_app.files import averaging
from tests.files.reading import hours, lines, read

START = dt.datetime(2024, 5, 20, tzinfo=dt.UTC)
LOADS = [100 + 12 * (hour % 7) for hour in range(60)]


def series(minutes, values, header="time,load", first=0):
    stamps = (START + dt.timedelta(minutes=minutes * at) for at in itertools.count(first))
    return lines(header, *(f"{stamp.isoformat()},{value}" for stamp, value in zip(stamps, values, strict=False)))


def test_our_own_form_is_read_quietly_in_time_order_with_ids_as_text(tmp_path, capsys):
    content = "timestamp,meter,load,temperature\n2024-01-01T01:00Z,007,2,\n2024-01-01T09:00+09:00,NA,1,3.5"
    got = [(r.meter, r.timestamp.hour, r.load, r.temperature, r.hourly) for r in read(tmp_path, content)]
    assert got == [("NA", 0, 1, 3.5, True), ("007", 1, 2, None, True)]
    assert capsys.readouterr().err == ""


QUARTERS = np.repeat(LOADS, 4) / 4
FEEDS = {
    "power": (series(5, np.repeat(LOADS, 12) + np.tile([-3, 3], 360)), {}),
    "watts": (series(60, np.array(LOADS) * 1000), {"scale": 0.001}),
    "energy": (series(15, QUARTERS), {"quantity": "energy"}),
    "energy by its unit": (series(15, QUARTERS, "time,kWh"), {}),
    "power despite its unit": (series(15, QUARTERS * 4, "time,kWh"), {"quantity": "power"}),
    "energy at the end": (series(15, QUARTERS, first=1), {"quantity": "energy", "stamps": "end"}),
    "register": (series(15, np.cumsum([5000, *QUARTERS])), {"quantity": "register"}),
    "a change of rate": (series(60, LOADS[:30]) + series(15, QUARTERS[120:], first=120), {"quantity": "energy"}),
}


@pytest.mark.parametrize("piece", [50, averaging.PIECE_ROWS])
@pytest.mark.parametrize("feed", FEEDS)
def test_feeds_of_one_series_give_the_same_hours(tmp_path, capsys, monkeypatch, feed, piece):
    monkeypatch.setattr(averaging, "PIECE_ROWS", piece)
    content, flags = FEEDS[feed]
    table = read(tmp_path, content, **flags)
    assert table.load == pytest.approx(LOADS)
    assert table.seconds.tolist() == [START.timestamp() + 3600 * hour for hour in range(60)]
    assert "left out" not in capsys.readouterr().err


def test_a_register_is_not_taken_for_power(tmp_path):
    with pytest.raises(InvalidInputError, match="--quantity register"):
        read(tmp_path, FEEDS["register"][0])


def test_daily_readings_are_not_taken_for_hours(tmp_path):
    with pytest.raises(InvalidInputError, match="over an hour apart"):
        read(tmp_path, series(1440, range(9)))


def test_a_later_row_wins_and_a_copy_or_an_empty_one_changes_nothing(tmp_path, capsys):
    table = read(tmp_path, series(60, [1, 2, 3]), series(60, [1, 20, ""]))
    assert table.load.tolist() == [1, 20, 3]
    said = capsys.readouterr().err
    assert "Exact duplicates, read once: 1 " in said
    assert "another value: 1 (first: 'load' at 2024-05-20 01:00)" in said


def test_two_series_are_not_taken_for_corrections(tmp_path):
    one, other = series(60, LOADS), series(60, np.array(LOADS) + 1)
    with pytest.raises(InvalidInputError, match="--meter-column"):
        read(tmp_path, one + other)
    with pytest.raises(InvalidInputError, match=r"--meter '\{file\}'"):
        read(tmp_path, one, other)
    assert read(tmp_path, one, other, meter="{file}").meters == ["part0", "part1"]


def test_sentinels_bad_flags_and_thin_hours_are_counted(tmp_path, capsys):
    values = ["4,good", "-9999,good", "8,GOOD", "99,bad", "5,", "99,bad", "99,uncertain", "NA,good"]
    assert hours(read(tmp_path, series(15, values, "time,load,quality"))) == [("05-20 00:00", 6)]
    said = capsys.readouterr().err
    for count in ("Sentinel values, left out: 1 ", "names it: 3 ", "too few readings: 1 ", "interval of 15m"):
        assert count in said


@pytest.mark.parametrize("flag", ["Good_LocalOverride", "TRUE", "216", "OK (0x0)"])
def test_a_flag_that_is_good_in_a_feed_is_good_in_a_file(tmp_path, flag):
    values = ["4,good", f"5,{flag}", "99,Bad_SensorFailure", "99,0", "6,A"]
    assert [load for _, load in hours(read(tmp_path, series(60, values, "time,load,quality")))] == [4, 5, 6]


def test_a_stray_year_stops_it_and_a_long_gap_does_not(tmp_path):
    with pytest.raises(InvalidInputError, match="2042-05-20 03:00"):
        read(tmp_path, series(60, LOADS).replace("2024-05-20T03", "2042-05-20T03"))
    assert len(read(tmp_path, series(60, LOADS), series(60, LOADS, first=50_000))) == 120


def test_hours_follow_a_half_hour_zone(tmp_path):
    table = read(tmp_path, series(30, [1, 3, 5, 7], first=1), timezone="Asia/Kolkata")
    assert hours(table) == [("05-20 00:30", 2), ("05-20 01:30", 6)]
