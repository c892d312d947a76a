"""`loadstream simulate`: its schedule against the step function on a made-up clock, and the command over HTTP."""

import asyncio
import contextlib
import datetime as dt
from types import SimpleNamespace

import pytest

from stream_app.cli import feeding, simulate
from stream_app.config.meter import MeterSettings
from stream_app.config.settings import Settings
from stream_app.files.simulated import METERS, STATION
from stream_app.messages.outgoing import Alert, NextHour
from stream_app.messages.readings import Rejection
from stream_app.meter.meter import Meter
from stream_app.meter.silence import due_at
from stream_app.meter.step import step
from tests.cli.invoking import invoke
from tests.meter.feeding import only
from tests.running import embedded

HOUR, MINUTE = dt.timedelta(hours=1), dt.timedelta(minutes=1)
# The city's meter dropped out two days before.
START = dt.datetime(2024, 6, 5, 12, 20, tzinfo=dt.UTC)
SPEED = next(option.default for option in simulate.command.params if option.name == "speed")


class Stopped(Exception):
    pass


class Service:
    """Steps the meters as they are sent, on a clock that only sleeping moves, and notes any that fall silent."""

    def __init__(self, monkeypatch, **settings):
        self.settings = Settings(meter=MeterSettings(**settings))
        self.meters = {name: Meter(name, self.settings.meter) for name in METERS}
        self.now, self.silent = START, set()
        monkeypatch.setattr(simulate, "_now", lambda: self.now)
        monkeypatch.setattr(feeding, "time", SimpleNamespace(monotonic=lambda: self.now.timestamp()))
        for module in (simulate, feeding):
            monkeypatch.setattr(module, "asyncio", SimpleNamespace(sleep=self.sleep))

    def run(self, duration, once=False):
        self.until, self.readings, self.issues, self.published = self.now + duration, [], [], []
        with contextlib.suppress(Stopped):
            asyncio.run(simulate.feed(self, self.settings, feeding.Pace(SPEED), once))
        return [message for _, message in self.published]

    async def sleep(self, seconds):
        self.now += dt.timedelta(seconds=max(seconds, 0))
        self.silent |= {name for name, meter in self.meters.items() if (due_at(meter) or 1e12) < self.now.timestamp()}
        if self.now >= self.until:
            raise Stopped

    async def send(self, readings):
        for reading in readings:
            self.readings.append((self.now, reading))
            messages = step(self.meters[reading.meter], [(reading, self.now.timestamp())])
            self.published += [(self.now, message) for message in messages]

    async def send_weather(self, issues):
        self.issues += [(self.now, issue) for issue in issues]

    async def flush(self):
        """`send` has done it all."""


@pytest.mark.parametrize("timezone", ["UTC", "Asia/Kolkata"])
def test_every_hour_is_sent_once_it_has_ended_and_no_meter_falls_silent(monkeypatch, timezone):
    # The service's own meters send every five minutes.
    service = Service(monkeypatch, profile="light", timezone=timezone, interval="5m")
    messages = service.run(3 * HOUR)
    city = [(sent, reading.timestamp) for sent, reading in service.readings if reading.meter == METERS[0]]
    assert [stamp for _, stamp in city] == [city[0][1] + number * HOUR for number in range(len(city))]
    assert all(sent >= stamp + HOUR for sent, stamp in city)
    assert [sent - stamp for sent, stamp in city[-3:]] == [HOUR] * 3
    assert all(issue.issued_at <= sent for sent, issue in service.issues)
    assert service.issues[-1][1].hours[-1].timestamp > service.now + 48 * HOUR
    assert all(due_at(meter) for meter in service.meters.values())
    assert not service.silent
    assert not only(Rejection, messages)


def test_a_subscriber_sees_forecasts_every_five_seconds_while_it_catches_up(monkeypatch):
    service = Service(monkeypatch, profile="light")
    service.run(HOUR, once=True)
    seconds = {(at - START).total_seconds() for at, message in service.published if isinstance(message, NextHour)}
    assert sorted(seconds) == list(range(0, 240, 5))
    assert service.published[-1][1].issued_at == START.replace(minute=0)


@pytest.mark.parametrize("profile", ["full", "light"])
def test_a_restart_just_before_the_hour_adds_only_that_hour(monkeypatch, profile):
    service = Service(monkeypatch, profile=profile)
    assert "dropout" in [alert.kind for alert in only(Alert, service.run(40 * MINUTE - dt.timedelta(seconds=10)))]
    messages = service.run(10 * MINUTE)
    assert [(each.meter, each.issued_at.hour) for each in only(NextHour, messages)] == [(name, 13) for name in METERS]
    assert not only(Rejection | Alert, messages)
    assert not service.silent


@pytest.mark.parametrize(("station", "sent_to"), [(None, set(METERS)), (STATION, {STATION}), ("seoul", set())])
def test_weather_goes_to_the_meters_station_unless_that_is_a_real_one(monkeypatch, station, sent_to):
    service = Service(monkeypatch, profile="light", station=station)
    service.run(MINUTE)
    assert {issue.station for _, issue in service.issues} == sent_to


def test_over_http_it_reaches_the_present_and_names_a_wrong_profile(capsys, tmp_path):
    with embedded(tmp_path, "--profile", "light") as service:
        command = ("simulate", "--url", service.url, "--once", "--speed", "1000")
        began = dt.datetime.now(dt.UTC)
        assert invoke(capsys, *command, "--profile", "light").code == 0
        rows = service.request("/meters")[1]["meters"]
        assert [row["meter"] for row in rows] == list(METERS)
        for row in rows:
            assert began - HOUR < dt.datetime.fromisoformat(row["issued_at"]) <= dt.datetime.now(dt.UTC)
        refused = invoke(capsys, *command)
    assert refused.code == 1
    assert "give --profile" in refused.err.splitlines()[-1]


def test_it_asks_where_the_service_is(capsys):
    code, _, errors = invoke(capsys, "simulate")
    assert (code, errors.count("\n")) == (1, 1)
    assert "--kafka HOST:PORT or --url" in errors
