"""`loadstream replay --url`, and what both of its destinations share."""

import asyncio
import datetime as dt
import socket

import msgspec
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as LocalServer
from click.testing import CliRunner

from stream_app.cli import feeding, forecast, progress
from stream_app.cli.replay import _by_meter, command
from stream_app.errors import LoadstreamError
from stream_app.messages.readings import Reading
from stream_app.web.client import ServiceClient
from tests.evaluate.quarters import quarters
from tests.files.reading import read, stamped
from tests.running import embedded

START = dt.datetime(2025, 3, 3, tzinfo=dt.UTC)
HOUR = dt.timedelta(hours=1)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with embedded(tmp_path_factory.mktemp("data"), "--model", "naive") as running:
        yield running


@pytest.fixture
def closed_url():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


def write(directory, hours_by_meter, start=START):
    rows = [
        f"{(start + hour * HOUR).isoformat()},{meter},{100 + hour % 24}\n"
        for meter, hours in hours_by_meter.items()
        for hour in range(hours)
    ]
    path = directory / "readings.csv"
    path.write_text("timestamp,meter,load\n" + "".join(rows))
    return path


def replay(*arguments, **environment):
    return CliRunner().invoke(command, list(map(str, arguments)), env=environment, catch_exceptions=False)


def issues_until_marker(service, events, marker):
    """The meter and hour of each next-hour forecast that has been published so far."""
    service.post({"meter": marker, "timestamp": START.isoformat(), "load": 1})
    issues = []
    for kind, message in events:
        if message["meter"] == marker:
            return issues
        if kind == "next-hour":
            issues.append((message["meter"], (dt.datetime.fromisoformat(message["issued_at"]) - START) // HOUR))
    raise AssertionError("the stream ended")


def test_every_hour_gets_a_forecast(service, tmp_path):
    with service.events() as events:
        result = replay(write(tmp_path, {"a": 3, "b": 2}), "--url", service.url)
        issues = issues_until_marker(service, events, "marker")
    assert sorted(issues) == [("a", 1), ("a", 2), ("a", 3), ("b", 1), ("b", 2)]
    assert result.stdout.startswith("Sent 5 readings of 2 meters")


@pytest.mark.parametrize("pacing", [(), ("--speed", "1e6")])
def test_history_publishes_only_each_meters_last_forecast(service, tmp_path, prefix, pacing, monkeypatch):
    monkeypatch.setattr(feeding, "PARCEL_READINGS", 7)
    monkeypatch.setattr(feeding, "HISTORY_READINGS", 7)
    hours = {f"{prefix}-long": 30, f"{prefix}-short": 1}
    with service.events() as events:
        replay(write(tmp_path, hours), "--url", service.url, "--history", *pacing)
        assert sorted(issues_until_marker(service, events, prefix)) == list(hours.items())


def test_speed_is_hours_of_readings_a_second(monkeypatch):
    clock = [50.0]

    async def sleep(seconds):
        clock[0] += seconds

    async def times_of(hours):
        pace, times = feeding.Pace(4), []
        for hour in hours:
            await pace.wait_for(START + hour * HOUR)
            times.append(clock[0] - 50)
            # The time that sending takes must not add up.
            clock[0] += 0.125
        return times

    monkeypatch.setattr(feeding, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))
    monkeypatch.setattr(feeding.asyncio, "sleep", sleep)
    assert asyncio.run(times_of([0, 1, 2, 10])) == [0, 0.25, 0.5, 2.5]


@pytest.mark.parametrize("speed", ["0", "-1", "nan"])
def test_a_speed_must_be_positive(tmp_path, closed_url, speed):
    result = replay(write(tmp_path, {"a": 1}), "--url", closed_url, "--speed", speed)
    assert result.exit_code == 2
    assert "above 0" in result.stderr


def test_progress_in_a_log_is_plain_lines(service, tmp_path, prefix, monkeypatch):
    monkeypatch.setattr(progress, "LINE_SECONDS", 0)
    monkeypatch.setattr(feeding, "PARCEL_READINGS", 2)
    result = replay(write(tmp_path, {prefix: 4}), "--url", service.url, FORCE_COLOR="1")
    assert result.stderr == "2 of 4 readings (50%)\n4 of 4 readings (100%)\n"


def test_refused_readings_fail_the_command_while_the_rest_are_taken(service, tmp_path, prefix):
    with pytest.raises(LoadstreamError, match="refused 8 of 10 readings"):
        replay(write(tmp_path, {"x" * 300: 8, prefix: 2}), "--url", service.url)
    assert service.latest(prefix)["issued_at"] == "2025-03-03T02:00:00Z"


def test_a_flag_wins_over_the_other_destinations_variable(service, tmp_path, prefix, closed_url):
    replay(write(tmp_path, {prefix: 1}), "--url", service.url, LOADSTREAM_KAFKA=closed_url.removeprefix("http://"))
    assert service.latest(prefix)


def test_a_mistaken_destination_is_explained(service, tmp_path, closed_url):
    path = write(tmp_path, {"a": 1})
    for flags, cure in [
        ((), "--kafka HOST:PORT or --url"),
        (("--url", closed_url, "--kafka", closed_url.removeprefix("http://")), "choose one"),
        (("--url", closed_url.removeprefix("http://")), "write it like http://"),
        (("--url", f"{service.url}/elsewhere"), "404.*check --url"),
        (("--url", closed_url.replace("//", "//ada:secret@")), f"no answer from {closed_url}; start"),
    ]:
        with pytest.raises(LoadstreamError, match=cure):
            replay(path, *flags)


def send_through(statuses, **options):
    """Send a reading to a server that answers with these statuses in turn."""

    async def answer(_):
        status = next(statuses)
        body = {"accepted": 1, "rejected": []} if status == 202 else {"error": "the store is down"}
        return web.json_response(body, status=status)

    async def send():
        app = web.Application()
        app.router.add_post("/readings", answer)
        async with LocalServer(app) as server, ServiceClient(str(server.make_url("/")), **options) as client:
            await client.send([Reading("a", START, 1)])
            return client.taken

    return asyncio.run(send())


def test_a_busy_service_is_waited_for_but_not_for_ever():
    assert send_through(iter([503, 202])) == 1
    with pytest.raises(LoadstreamError, match=r"503.*the store is down"):
        send_through(iter([503, 202]), retry_seconds=0)


@pytest.mark.parametrize(
    ("weather", "ahead", "on_readings"),
    [
        ("none", [], None),
        ("past", [], {"wind": 3, "price": 30}),
        ("forecast", [{"wind": 4}, {"wind": 6}], {"wind": 3, "price": 30}),
        ("actual", [{"wind": 3, "price": 30}, {"wind": 5, "price": 31}], {"wind": 3, "price": 30}),
    ],
)
def test_inputs_go_on_the_readings_and_the_chosen_columns_ahead(
    tmp_path, monkeypatch, closed_url, weather, ahead, on_readings
):
    sent = {}

    async def keep(table, issues, *_):
        sent.update(readings=list(table), issues=list(issues))

    monkeypatch.setattr("stream_app.cli.replay._replay", keep)
    rows = "2025-03-03T00:00Z,a,1,3,4,30", "2025-03-03T01:00Z,a,,5,6,31", "2025-03-03T00:00Z,b,2,3,4,99"
    (tmp_path / "in.csv").write_text("\n".join(["timestamp,meter,load,wind,wind_forecast,price", *rows]))
    flags = "--url", closed_url, "--inputs", "price", "--station", "town", "--weather", weather
    result = replay(tmp_path / "in.csv", *flags)
    assert sent["readings"][0].inputs == on_readings
    assert [hour.values() for issue in sent["issues"] for hour in issue.hours] == ahead
    assert ("'town' differ in their price" in result.stderr) == (weather == "actual")


def test_a_service_that_is_sent_the_intervals_forecasts_as_the_file_does(tmp_path):
    frame = quarters("2025-03-03", 3, "UTC")[["load"]]
    frame.drop(frame.index[[101, 102, 103, 200]]).to_csv(tmp_path / "in.csv")
    flags = "--resolution", "15m", "--profile", "light"
    frame.drop(frame.index[200]).to_csv(tmp_path / "whole.csv")
    printed = CliRunner().invoke(forecast.command, [str(tmp_path / "whole.csv"), *flags, "--json"]).stdout
    with embedded(tmp_path / "data", *flags) as running:
        replay(tmp_path / "whole.csv", "--url", running.url, *flags)
        assert running.latest("load", "next-day") == msgspec.json.decode(printed.splitlines()[1])
        thin = replay(tmp_path / "in.csv", "--url", running.url, "--meter", "thin", *flags)
    assert "The intervals of 1 hour with too few readings are not sent" in thin.stderr


def test_messages_with_intervals_stay_within_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("stream_app.cli.replay.LARGEST_MESSAGE_BYTES", 4000)
    table = read(tmp_path, stamped("timestamp,load", [-1.2345678901234567e-100] * 600, 5), resolution="5m")
    sizes = [len(msgspec.json.encode(parcel)) for parcel in _by_meter(table, history=True)]
    assert 2000 < max(sizes) <= 4000


def test_forecasts_that_are_not_in_the_file_cannot_be_sent(tmp_path, closed_url):
    with pytest.raises(LoadstreamError, match="add a column such as temperature_forecast"):
        replay(write(tmp_path, {"a": 3}), "--url", closed_url, "--weather", "forecast")
