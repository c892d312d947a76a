"""`loadstream watch --url`, and the lines that it prints."""

import contextlib
import datetime as dt
import json
import signal
import subprocess

import pytest
from click.testing import CliRunner

from stream_app.cli.lines import figure, json_line, text_line
from stream_app.cli.watch import command
from stream_app.errors import LoadstreamError
from stream_app.messages.outgoing import Alert, Extended, HourRow, NextDay, NextHour, NextInterval, Tomorrow
from tests.running import COMMAND, embedded

NOON = dt.datetime(2026, 1, 5, 12, tzinfo=dt.UTC)
HOSTILE = "서울 [red]\x1b]0;title\x07\x9b2J\r\n\u202e\U000e0041"


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with embedded(tmp_path_factory.mktemp("data"), "--model", "naive") as running:
        yield running


@contextlib.contextmanager
def watching(service, *flags):
    arguments = [*COMMAND, "watch", "--url", service.url, *flags]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stderr.readline().startswith("Watching")
            yield process
        finally:
            process.kill()


def reading(meter):
    return {"meter": meter, "timestamp": NOON.isoformat(), "load": 41.2}


def test_json_gives_the_chosen_meters_messages_as_published(service):
    chosen = "north/7 & 남"
    with watching(service, "--json", "--meter", chosen, "--count", "2") as process:
        service.post(reading("other"))
        service.post(reading(chosen))
        output, _ = process.communicate()
    assert process.returncode == 0
    assert list(map(json.loads, output.splitlines())) == [service.latest(chosen), service.latest(chosen, "next-day")]


def test_lines_come_at_once_and_ctrl_c_ends_quietly(service):
    with watching(service) as process:
        service.post(reading("feeder"))
        assert process.stdout.readline().startswith("2026-01-05 13:00Z  feeder  next-hour  41.20")
        process.send_signal(signal.SIGINT)
        _, errors = process.communicate()
    assert (process.returncode, errors) == (0, "")


def test_it_outlives_a_restart_of_the_service_and_says_what_it_may_have_missed(tmp_path):
    with embedded(tmp_path, "--model", "naive") as service, watching(service, "--json", "--count", "1") as process:
        service.stop()
        assert process.stderr.readline().startswith(f"{service.url} ended the stream")
        with embedded(tmp_path, "--model", "naive", "--port", service.url.rpartition(":")[2]) as again:
            assert process.stderr.readline() == "Watching again.\n"
            assert "cannot be shown" in process.stderr.readline()
            again.post(reading("feeder"))
            assert (json.loads(process.stdout.readline()), process.wait()) == (again.latest("feeder"), 0)


def test_the_past_needs_kafka(service):
    with pytest.raises(LoadstreamError, match="needs --kafka"):
        CliRunner().invoke(command, ["--url", service.url, "--from-beginning"], catch_exceptions=False)


def messages(meter, unit, holiday, alert):
    issue = {"id": "id", "meter": meter, "issued_at": NOON, "unit": unit}
    tomorrow = Tomorrow(date=dt.date(2026, 1, 6), holiday=holiday, peak=47.3, peak_at=NOON, energy=1921.5)
    later = Tomorrow(date=dt.date(2026, 1, 7), holiday=None, peak=51, peak_at=NOON + dt.timedelta(2), energy=2000)
    row = HourRow(NOON, 42, 40.9, 41.2, 42.8, 43.1, over_capacity=0.12)
    return [
        NextHour(**issue, status="ok", timestamp=NOON, forecast=42, p05=40.9, p10=41.2, p90=42.8, p95=43.1),
        NextDay(**issue, status="warming", hours=[], tomorrow=tomorrow),
        NextInterval(**issue, status="stale", resolution="15m", intervals=[row]),
        Extended(**issue, status="ok", hours=[], days=[tomorrow, later]),
        Alert(id="id", meter=meter, timestamp=NOON, kind="spike", message=alert),
    ]


def test_each_kind_reads_as_one_line():
    assert list(map(text_line, messages("f7", "MW", "Epiphany", "Far above the forecast"))) == [
        "2026-01-05 12:00Z  f7  next-hour  42.00 MW (90%: 40.90 to 43.10)",
        "2026-01-05 12:00Z  f7  next-day   2026-01-06 (Epiphany): peak 47.30 MW at 12:00Z, energy 1,922 MWh  [warming]",
        "2026-01-05 12:00Z  f7  next-interval  15m: 42.00 MW (90%: 40.90 to 43.10), 12% chance of overload  [stale]",
        "2026-01-05 12:00Z  f7  extended   2026-01-06 to 2026-01-07: peak 51.00 MW at 2026-01-07 12:00Z, "
        "energy 3,922 MWh",
        "2026-01-05 12:00Z  f7  alert      spike: Far above the forecast",
    ]


def test_users_text_cannot_drive_the_terminal():
    for line in map(text_line, messages(*[HOSTILE] * 4)):
        assert line.isprintable()
        assert "서울 [red]\\x1b]0;title" in line


def test_json_stays_the_same_value_on_one_printable_line():
    line = json_line(json.dumps({"meter": HOSTILE}, ensure_ascii=False, indent=2).encode())
    assert line.isprintable()
    assert json.loads(line) == {"meter": HOSTILE}


@pytest.mark.parametrize(("value", "shown"), [(0, "0"), (0.01234, "0.01234"), (-2.5, "-2.500"), (7e7, "70,000,000")])
def test_figures_suit_homes_and_nations(value, shown):
    assert figure(value) == shown
