"""`loadstream demo`, its board and its simulated meters."""

import asyncio
import contextlib
import datetime as dt
import json
import os
import re
import signal
import statistics
import subprocess
import urllib.request
from zoneinfo import ZoneInfo

import numba
import pytest
from rich.console import Console

from stream_app.cli.board import Panel
from stream_app.cli.compilation import watch_compilation
from stream_app.files.simulated import METERS, simulate
from stream_app.messages.outgoing import HourRow, NextDay, NextHour, Tomorrow
from stream_app.messages.readings import Reading
from tests.running import COMMAND

START = dt.datetime(2025, 3, 3, tzinfo=dt.UTC)
HOUR = dt.timedelta(hours=1)
JUNE = dt.datetime(2024, 6, 1, tzinfo=dt.UTC)
LINE = re.compile(r"(\S+ \S+)  (\S+)  forecast (\S+).* actual (\S+)")


@contextlib.contextmanager
def demo(tmp_path_factory, *arguments):
    """Run the demo in a process group of its own, and check that it leaves no file behind."""
    scratch = tmp_path_factory.mktemp("demo")
    # The demo is embedded whatever the environment says. Given alone, this variable would stop `run`.
    environment = os.environ | {"TMPDIR": str(scratch), "LOADSTREAM_REDIS": f"unix://{scratch}/absent"}
    command = [*COMMAND, "demo", "--port", "0", "--speed", "1000", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=scratch, env=environment, process_group=0, **pipes) as process:
        try:
            yield process
        finally:
            process.terminate()
    assert not list(scratch.iterdir())


def address(process, words):
    """The address in the demo's first message that has these words."""
    return re.search(r"http://\S+", next(line for line in process.stderr if words in line))[0]


def fetch(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
        return json.load(response)


def test_simulated_meters_are_labelled_and_forecast_well(tmp_path_factory):
    with demo(tmp_path_factory, "--hours", 35) as process:
        output, errors = process.communicate()
    assert process.returncode == 0, errors
    assert "are simulated" in errors
    assert re.search(r"Open the dashboard at http://127.0.0.1:\d+\n", errors)
    rows = [LINE.match(line).groups() for line in output.splitlines()]
    assert [meter for _, meter, *_ in rows] == list(METERS) * 35
    city = [[float(number.replace(",", "")) for number in row[2:]] for row in rows if row[1] == "simulated-city"]
    assert statistics.fmean(abs(forecast / actual - 1) for forecast, actual in city[:24]) < 0.04
    # The city's dropout is screened out, so the forecast after it is stale.
    assert re.search(r"2024-05-14 10:00  simulated-city .*\[stale]\n", output)


def test_a_holiday_and_two_faults_come_within_two_minutes_of_the_history():
    loads = {(each.meter, f"{each.timestamp:%m-%d %H}"): each.load for each in simulate("UTC", JUNE)}
    assert loads["simulated-city", "05-14 09"] == 0
    assert loads["simulated-factory", "05-16 10"] < 0.5 * loads["simulated-factory", "05-15 10"]
    assert loads["simulated-factory", "05-17 10"] > 5 * loads["simulated-factory", "05-15 10"]


def test_a_file_may_run_past_the_present(tmp_path_factory, tmp_path):
    now, path = dt.datetime.now(dt.UTC).replace(minute=0, second=0, microsecond=0), tmp_path / "recent.csv"
    rows = (f"{(now + hour * HOUR).isoformat()},site,{100 + hour}\n" for hour in range(-8, 8))
    path.write_text("timestamp,meter,load\n" + "".join(rows))
    with demo(tmp_path_factory, path, "--model", "naive") as process:
        url = address(process, "last reading")
        assert dt.datetime.fromisoformat(fetch(f"{url}/meters/site/next-hour")["issued_at"]) == now + 8 * HOUR


def test_a_file_is_played_and_served_until_ctrl_c(tmp_path_factory, tmp_path):
    path = tmp_path / "site.csv"
    rows = (f"{(START + hour * HOUR).isoformat()},site/1,{100 + hour}\n" for hour in range(6))
    path.write_text("timestamp,meter,load\n" + "".join(rows))
    with demo(tmp_path_factory, path, "--model", "naive", "--timezone", "Asia/Seoul") as process:
        url = address(process, "last reading")
        assert fetch(f"{url}/meters/site%2F1/next-hour")["issued_at"] == "2025-03-03T06:00:00Z"
        # By the demo's own time, that forecast is not outdated.
        assert [row["warnings"] for row in fetch(f"{url}/meters")["meters"]] == [[]]
        os.killpg(process.pid, signal.SIGINT)
        output, errors = process.communicate()
    assert (process.returncode, errors) == (0, "")
    shown = [LINE.match(line).group(1, 4) for line in output.splitlines()]
    assert shown == [("2025-03-03 12:00", "103.0"), ("2025-03-03 13:00", "104.0"), ("2025-03-03 14:00", "105.0")]


def test_compilation_is_announced_once_and_only_when_it_happens():
    told = []
    compiled = numba.njit(lambda load: load + 1)
    compiled(1)
    with watch_compilation(told.append):
        compiled(2)
        assert not told
        compiled(1.5)
        compiled(1j)
    assert len(told) == 1


def test_abandoned_compilation_cancels_the_caller():
    with watch_compilation(print) as compilation:
        compilation.abandon()
        with pytest.raises(asyncio.CancelledError):
            numba.njit(lambda load: load + 1)(1)


def forecasts(start, load):
    issue = {"id": "id", "meter": "m", "issued_at": start, "status": "ok", "unit": "[blink]kW"}
    band = {"forecast": load, "p05": load - 2, "p10": load - 1, "p90": load + 1, "p95": load + 2}
    tomorrow = Tomorrow(date=start.date(), holiday=None, peak=load, peak_at=start, energy=load)
    return NextHour(**issue, timestamp=start, **band), NextDay(
        **issue, hours=[HourRow(start, **band)], tomorrow=tomorrow
    )


def test_the_board_sets_each_load_beside_the_forecast_made_before_it():
    panel = Panel("[bold]site\x1b[2J", "UTC")
    panel.advance([], forecasts(START, 110))
    panel.advance([Reading("m", START, 100)], forecasts(START + HOUR, 120))
    assert panel.advance([Reading("m", START + 5 * HOUR, 0)], forecasts(START + 6 * HOUR, 130)) is None
    console = Console(width=80, color_system=None, force_terminal=False)
    with console.capture() as screen:
        console.print(panel.draw(rows=4))
    title, _, _, past, coming = (" ".join(line.split()) for line in screen.get().splitlines())
    assert title == r"[bold]site\x1b[2J tomorrow's peak 130.0 [blink]kW at 06:00"
    assert past == "Mon 2025-03-03 00:00 110.0 100.0 +10.0% 108.0 to 112.0"
    assert coming == "Mon 2025-03-03 06:00 130.0 128.0 to 132.0"


def test_the_simulation_follows_its_seed():
    assert list(simulate("UTC", JUNE)) == list(simulate("UTC", JUNE)) != list(simulate("UTC", JUNE, seed=1))


@pytest.mark.parametrize("timezone", ["Asia/Kolkata", "Australia/Melbourne"])
def test_simulated_meters_keep_local_hours(timezone):
    readings = list(simulate(timezone, JUNE))

    def mean(meter, hour, weekday):
        local = ((each.timestamp.astimezone(ZoneInfo(timezone)), each) for each in readings if each.meter == meter)
        return statistics.fmean(
            each.load for at, each in local if (at.time(), at.weekday()) == (dt.time(hour), weekday)
        )

    assert JUNE - 2 * HOUR < readings[-1].timestamp <= JUNE - HOUR
    assert mean("simulated-factory", 10, 1) > 2 * mean("simulated-factory", 10, 6)
    assert mean("simulated-solar-feeder", 12, 1) < 0.5 * mean("simulated-solar-feeder", 3, 1)
