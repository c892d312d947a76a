"""The archive's rules, in both databases. A real meter's output goes in as a worker would send it."""

import contextlib
import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest

import loadstream
from stream_app.archive import expiry, reading
from stream_app.archive.database import ArchiveError, open_database
from stream_app.archive.entries import decode_entry
from stream_app.archive.tables import TABLES
from stream_app.archive.writing import take_in
from stream_app.config.meter import MeterSettings
from stream_app.config.service import ServiceSettings
from stream_app.groups.contributions import Gone
from stream_app.messages.adjustments import new_adjustment
from stream_app.messages.readings import Reading
from stream_app.meter import commands
from stream_app.meter.meter import Meter
from stream_app.meter.products import Product
from stream_app.meter.silence import roll_on
from stream_app.meter.step import take
from stream_app.meter.weather import NO_WEATHER
from stream_app.worker.agent.journals import Audience
from stream_app.worker.agent.meter_run import records_with_journals
from tests.worker.series import START, stamp

pytestmark = pytest.mark.filterwarnings("ignore::loadstream.LoadstreamWarning")
LOADS = (
    100 + 20 * np.sin(np.arange(24 * 20 * 4) * np.pi / 48) + np.random.default_rng(4).normal(0, 3, 24 * 20 * 4)
).round(2)
LONG_AFTER = START.timestamp() + 10**8


def day(number):
    return START.date() + dt.timedelta(number)


@pytest.fixture(params=["sqlite", "postgresql"])
def service(request, tmp_path, prefix):
    url = request.getfixturevalue("postgres_url") if request.param == "postgresql" else f"sqlite:///{tmp_path}/archive"
    return ServiceSettings(archive=url, prefix=prefix)


@pytest.fixture
def database(service):
    with contextlib.closing(open_database(service)) as opened:
        yield opened


class Feed:
    """One meter. `days` has its next-day messages as a subscriber saw them."""

    def __init__(self, database, id="m", kept_days=400, **settings):
        self.database, self.kept_days, self.entries, self.days = database, kept_days, [], []
        self.meter, self._written = Meter(id, MeterSettings(model="naive", **settings)), 0

    def read(self, hours, late_by=None, load=None):
        """Live if `late_by` gives the hours from the end of each hour to its reading."""
        for hour in hours:
            begin, loads = START + dt.timedelta(hours=hour), LOADS[4 * hour : 4 * hour + 4]
            now = LONG_AFTER if late_by is None else begin.timestamp() + 3600 * (1 + late_by)
            reading = Reading(self.meter.id, begin, float(load or loads.mean()), hourly=True, intervals=loads.tolist())
            self.publish(take(self.meter, reading, now, NO_WEATHER), now)
        return self.write()

    def publish(self, outputs, now=LONG_AFTER):
        meter, audience = self.meter, Audience(has_archive=True)
        meter.new_loads = {}
        products = [each for output in outputs for each in output if isinstance(each, Product)]
        records = list(audience.of_loads(meter.id, meter.settings.timezone, meter.new_loads))
        records += [it for each in products for it in records_with_journals(meter.id, meter.settings, audience, each)]
        self.days += [json.loads(record.value) for record in records if record.kind == "next-day"]
        self.entries += [(now, decode_entry(record.value)) for record in records if record.kind == "archive"]
        return self

    def write(self, *more):
        self.entries += [(LONG_AFTER, each) for each in more]
        with self.database.transaction():
            take_in(self.database, self.entries[self._written :], self.kept_days)
        self._written = len(self.entries)
        return self

    def ask(self, query, *arguments, **keywords):
        with self.database.transaction(only_reads=True):
            return query(self.database, reading.find_meters(self.database, self.meter.id), *arguments, **keywords)

    def gate(self, number):
        """Without its `published_at`."""
        with self.database.transaction(only_reads=True):
            message = json.loads(reading.at_the_gate(self.database, self.meter.id, day(number)) or "{}")
        self.published_at = message.pop("published_at", None)
        return message or None

    def first(self, hour):
        return next(message for message in self.days if message["issued_at"] == stamp(hour))


def test_what_stood_at_the_gate_is_never_rewritten(database):
    feed = Feed(database).read(range(33))
    assert feed.gate(2) is None
    feed.read([33])
    feed.publish(commands.adjust(feed.meter, new_adjustment({"from": stamp(34), "add": 50}))).write()
    assert (
        feed.ask(reading.hours_of_day, day(2), at_gate=False)[0]["baseline"] == feed.first(34)["hours"][14]["forecast"]
    )
    feed.read([20], load=130).publish(commands.relearn(feed.meter)).read(range(34, 60))
    feed.write(*(entry for _, entry in feed.entries))
    assert (feed.gate(1), feed.gate(2), feed.gate(0)) == (feed.first(10), feed.first(34), None)
    rows = feed.ask(reading.hours_of_day, day(2), at_gate=True)
    about = {"meter": "m", "unit": None, "issued_at": stamp(34), "status": "warming"}
    assert rows == [about | row for row in feed.first(34)["hours"][14:]]


def test_without_an_issue_at_the_gate_the_last_one_before_it_stands(database):
    feed = Feed(database, gate="12:00").read(range(8)).read(range(14, 35))
    assert (feed.gate(1), feed.gate(2)) == (feed.first(8), None)
    latest = feed.ask(reading.hours_of_day, day(0), at_gate=False)
    assert [row["issued_at"] for row in latest] == [
        *map(stamp, range(1, 9)),
        *[stamp(8)] * 6,
        *map(stamp, range(15, 24)),
    ]


def test_live_it_is_what_a_subscriber_had_by_then(database):
    silent = Feed(database, "silent").read(range(9), late_by=0)
    now = START.timestamp() + 10.1 * 3600
    silent.publish([roll_on(silent.meter, now, NO_WEATHER)], now).read([9], late_by=0.5).read([10], late_by=0)
    assert (silent.gate(1)["status"], silent.published_at) == ("stale", "2024-01-01T10:06:00Z")
    assert {row["status"] for row in silent.ask(reading.hours_of_day, day(0), at_gate=False)} == {"warming"}
    down = Feed(database, "down").read(range(9), late_by=0).read([9], late_by=3)
    assert (down.gate(1), down.published_at) == (down.first(9), stamp(9))


@pytest.mark.parametrize("settings", [{}, {"resolution": "15m", "days": 3, "timezone": "Asia/Seoul", "gate": "09:00"}])
def test_the_scores_are_those_of_a_backtest(database, settings):
    hours, feed = 24 * 12 - 5, Feed(database, **settings)
    for first in range(0, hours, 50):
        feed.read(range(first, min(first + 50, hours)))
    frame = pd.DataFrame(
        {"timestamp": pd.date_range(START, periods=4 * hours, freq="15min"), "load": LOADS[: 4 * hours]}
    )
    expected = loadstream.backtest(frame, start=day(8), model="naive", **({"timezone": "UTC"} | settings)).scores
    found = pd.DataFrame(feed.ask(reading.scores_between, day(8), day(30))).drop(columns=["meter", "unit"])
    pd.testing.assert_frame_equal(found.fillna(np.nan), expected.drop(columns="meter"), rtol=1e-4, check_dtype=False)


def test_scores_follow_corrections_and_exclusions_of_closed_and_open_days(database):
    feed = Feed(database).read(range(80))

    def next_hour():
        score = feed.ask(reading.scores_between, day(2), day(3))[0]
        return score["hours"], score["hours"] * score["bias"]

    hours, total = next_hour()
    for hour in (50, 75):
        feed.read([hour], load=LOADS[4 * hour : 4 * hour + 4].mean() + 7)
    assert next_hour() == (hours, pytest.approx(total - 14, abs=1e-3))
    feed.publish(commands.exclude(feed.meter, START + dt.timedelta(hours=48), START + dt.timedelta(hours=53))).write()
    assert next_hour()[0] == hours - 5 == 27


def test_old_days_expire_by_the_meter_and_once_it_stops_by_the_clock(database):
    feed = Feed(database, kept_days=2).read(range(60)).read(range(60, 110))
    assert [bool(feed.gate(number)) for number in range(1, 6)] == [False, True, True, True, True]
    for days_on, kept in ((2, [False, False, False, True, True]), (30, [False] * 5)):
        with database.transaction():
            expiry.drop_days_of_stopped_meters(database, 2, LONG_AFTER + days_on * 86_400)
        assert [bool(feed.gate(number)) for number in range(1, 6)] == kept


def test_a_removed_meter_keeps_its_past_and_an_erased_one_nothing(database):
    other, feed = Feed(database, "other").read(range(12)), Feed(database, "a\0'\uffff0%s?").read(range(40))
    assert feed.ask(reading.hours_of_day, day(2), at_gate=False)[0]["meter"] == feed.meter.id
    feed.write(Gone(feed.meter.id))
    assert (feed.gate(2), feed.ask(reading.hours_of_day, day(2), at_gate=False)) == (feed.first(34), [])
    feed.write(Gone(feed.meter.id, is_erased=True))
    with database.transaction(only_reads=True):
        named = [table.name for table in TABLES if "meter" in table.key]
        assert {meter for name in named for [meter] in database.select(["meter"], f"FROM {name}")} == {"other"}
    assert other.gate(1) == other.first(10)


def test_an_archive_of_a_later_release_is_refused(service, database):
    with database.transaction():
        database.execute("UPDATE archive_format SET format = 2")
    with pytest.raises(ArchiveError, match="later release"):
        open_database(service)


@pytest.mark.parametrize("url", ["postgresql://me:hunter2@127.0.0.1:1/x", "postgresql://me:hunter2%zz@127.0.0.1:1/x"])
def test_an_error_keeps_the_password_to_itself(url):
    with pytest.raises(ArchiveError, match="--archive") as failure:
        open_database(settings := ServiceSettings(archive=url))
    assert "hunter2" not in f"{failure.value} {settings!r}"
