"""With a resolution, a file's hours come with their intervals."""

import numpy as np
import pytest

from stream_app.errors import InvalidInputError
from stream_app.files import averaging
from stream_app.meter.clock import clock_of
from tests.files.reading import hours, lines, read, stamped

POWERS = [10, 20, 30, 40, 50, 60, 70, 80]
QUARTERS = [POWERS[:4], POWERS[4:]]
HEADER = "timestamp,load"


def intervals(table):
    return [reading.intervals and [load and round(load, 9) for load in reading.intervals] for reading in table]


def rows_of(*tables):
    return [row for table in tables for row in table.splitlines()[1:]]


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (stamped(HEADER, POWERS, 15), {}),
        (stamped(HEADER, [power + step for power in POWERS for step in (-3, 1, 2)], 5), {}),
        (stamped("time,kWh", [power / 4 for power in POWERS], 15, first=1), {"stamps": "end"}),
        (stamped(HEADER, np.cumsum([0, *POWERS]) / 4, 15), {"quantity": "register"}),
        (stamped(HEADER, [power * 2 for power in POWERS], 15), {"scale": 0.5}),
        (stamped("time,L1,L2", [f"{power - 4},4" for power in POWERS], 15), {"sum": True}),
    ],
    ids=["power", "faster", "energy", "register", "scaled", "phases"],
)
def test_any_quantity_gives_the_intervals_mean_powers_and_the_same_hours(tmp_path, content, flags):
    table = read(tmp_path, content, resolution="15m", **flags)
    assert intervals(table) == QUARTERS
    assert intervals(read(tmp_path, content, resolution="30m", **flags)) == [[15, 35], [55, 75]]
    plain = read(tmp_path, content, **flags)
    assert (intervals(plain), plain.load.tolist()) == ([None, None], table.load.tolist())


def test_a_value_written_on_change_stands_through_its_intervals(tmp_path):
    changes = {"00:00": 10, "00:20": 40, "00:41": 40.5, "01:03": 70, "01:56": 70.5}
    content = lines(HEADER, *(f"2024-05-20 {time},{value}" for time, value in changes.items()))
    first, second = intervals(read(tmp_path, content, resolution="15m", hold="1h"))[:2]
    assert first == pytest.approx([10, 30, 40 + 0.5 * 4 / 15, 40.5])
    assert second[1:3] == [70, 70]


def test_tariffs_that_take_turns_within_an_hour_add_up(tmp_path):
    cells = [f"{power}," if at < 3 else f",{power}" for at, power in enumerate(POWERS)]
    assert intervals(read(tmp_path, stamped("time,T1,T2", cells, 15), resolution="15m", sum=True)) == QUARTERS


def test_a_sum_lacks_the_interval_that_a_phase_lacks(tmp_path):
    cells = ["5,", *(f"{power - 4},4" for power in POWERS[1:])]
    table = read(tmp_path, stamped("time,L1,L2", cells, 15), resolution="15m", sum=True)
    assert intervals(table) == [[None, 20, 30, 40], POWERS[4:]]


@pytest.mark.parametrize(("zone", "first", "start"), [("Asia/Kolkata", 2, "00:30"), ("Asia/Kathmandu", 1, "00:15")])
def test_intervals_go_by_the_local_hour(tmp_path, zone, first, start):
    content = stamped(HEADER, POWERS, 15, first, "%Y-%m-%dT%H:%MZ")
    table = read(tmp_path, content, resolution="30m", timezone=zone)
    assert (hours(table)[0], intervals(table)) == ((f"05-20 {start}", 25), [[15, 35], [55, 75]])


@pytest.mark.parametrize("piece_rows", [500_000, 20])
def test_hours_of_a_slower_rate_have_no_intervals(tmp_path, monkeypatch, piece_rows):
    monkeypatch.setattr(averaging, "PIECE_ROWS", piece_rows)
    content = lines(HEADER, *rows_of(stamped(HEADER, range(1, 31)), stamped(HEADER, POWERS * 15, 15, first=120)))
    table = read(tmp_path, content, resolution="15m")
    assert intervals(table) == [None] * 30 + QUARTERS * 15
    assert hours(table) == hours(read(tmp_path, content))


def test_a_file_that_is_too_slow_is_refused_with_its_rate_and_the_cure(tmp_path):
    with pytest.raises(InvalidInputError, match=r"read every 30m.*give --resolution 30m, or readings at most 5m apart"):
        read(tmp_path, stamped(HEADER, POWERS, 30), resolution="5m")


def test_a_slow_meter_among_fast_ones_is_named_and_keeps_its_hours(tmp_path, capsys):
    fast, slow = stamped("", [f"a,{power}" for power in POWERS], 15), stamped("", ["b,1", "b,2"])
    table = read(tmp_path, lines("timestamp,meter,load", *rows_of(fast, slow)), resolution="15m")
    assert intervals(table) == [POWERS[:4], None, POWERS[4:], None]
    assert "'b' is read every 1h, which is too seldom for a resolution of 15m" in capsys.readouterr().err


def test_an_hour_with_too_few_readings_keeps_its_intervals(tmp_path):
    table = read(tmp_path, stamped(HEADER, [*POWERS, "", 5, "", "", *POWERS], 15), resolution="15m")
    stepped = table.with_thin_hours()
    assert (len(table), np.isnan(stepped.load).tolist()) == (4, [False, False, True, False, False])
    assert intervals(stepped)[2] == [None, 5, None, None]


@pytest.mark.parametrize(("samples", "closed"), [(0, None), (2, None), (3, [7]), (8, [7, 7]), (11, [7, 7, 7])])
def test_an_hour_under_way_is_kept_apart_with_the_intervals_that_are_over(tmp_path, samples, closed):
    table = read(tmp_path, stamped(HEADER, [1] * 24 + [7] * samples, 5), resolution="15m")
    so_far, open_hour = table.so_far(clock_of("UTC"))
    assert intervals(so_far.with_thin_hours()) == [[1] * 4] * 2
    assert (open_hour and open_hour.loads) == (closed and pytest.approx(closed))
