"""The service's schedule and limits, with a real store and the local server, but no agent."""

import asyncio
import contextlib
import datetime as dt
import time
from collections import Counter

import numpy as np
import pytest

from stream_app.config.locations import Cell
from stream_app.config.settings import load_settings
from stream_app.errors import SettingsError
from stream_app.fetching import limits
from stream_app.fetching.client import Client
from stream_app.fetching.errors import OutageError
from stream_app.fetching.limits import Usage
from stream_app.fetching.open_meteo import Endpoint, Request, Server
from stream_app.messages.weather import WeatherHour, WeatherIssue
from stream_app.meter.clock import instant
from stream_app.meter.station import Station
from stream_app.worker.agent.fetched_weather import caught_up
from stream_app.worker.fetcher.fetcher import Fetcher
from stream_app.worker.fetcher.forecasts import Forecasts, next_round
from stream_app.worker.fetcher.publisher import Publisher
from stream_app.worker.fetcher.source import Backoff, Place, Source
from stream_app.worker.store.fetching import FetchStore
from stream_app.worker.store.states import open_store
from tests.fetching.server import DAY, HOUR

pytestmark = pytest.mark.usefixtures("at_noon")


class Topics:
    """Takes what the fetcher publishes."""

    def __init__(self):
        self.issues = []

    async def submit_weather(self, issues):
        self.issues += issues

    async def submit_commands(self, commands):
        raise AssertionError("there are no meters")


def settings_of(tmp_path, text, **flags):
    (tmp_path / "settings.toml").write_text(text)
    return load_settings(flags, tmp_path / "settings.toml", {})


def sites(latitudes):
    tables = (f'[meters.site-{n}]\nlocation = "{latitude},10"\n' for n, latitude in enumerate(latitudes))
    return 'weather_source = "open-meteo"\n' + "".join(tables)


@pytest.fixture
def run_fetcher(provider, redis_url, prefix, tmp_path):
    """Runs a fetcher until a condition holds and a little longer, and returns its issues."""

    async def run(text, until, wanted, stored):
        settings, topics, ready = settings_of(tmp_path, text, weather_url=provider.url), Topics(), asyncio.Event()
        ready.set()
        async with open_store(redis_url, prefix, 0) as store:
            if wanted:
                await store.redis.zadd(store.keys.wanting_weather, dict.fromkeys(wanted, 1))
            if stored:
                await store.redis.zadd(store.keys.index, dict.fromkeys(stored, 0))
            running = asyncio.create_task(Fetcher(settings, topics, store).run(ready))
            async with asyncio.timeout(60):
                while not until(topics.issues):  # noqa: ASYNC110
                    await asyncio.sleep(0.02)
            await asyncio.sleep(0.2)
            running.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await running
        return topics.issues

    return lambda text, until=lambda issues: True, wanted=(), stored=(): asyncio.run(run(text, until, wanted, stored))


def test_near_places_share_a_call_and_a_restart_repeats_none(provider, run_fetcher):
    began = time.time()
    issues = run_fetcher(sites([50.01, 49.99, 51]), until=len)
    assert sorted(issue.station for issue in issues) == ["open-meteo:50.0,10.0", "open-meteo:51.0,10.0"]
    assert [each.query["latitude"] for each in provider.requests] == ["50,51"]
    assert began <= issues[0].issued_at.timestamp() <= time.time() + 1
    assert issues[0].hours[-1].timestamp.timestamp() > began + 70 * HOUR
    assert [issue.station for issue in run_fetcher(sites([50, 51, 52]), until=len)] == ["open-meteo:52.0,10.0"]


def days_ahead(issues):
    """For each latitude, how many days after today's its issue ends."""
    ends = {issue.station: issue.hours[-1].timestamp.date() - issue.issued_at.date() for issue in issues}
    return {float(station.split(":")[1].split(",")[0]): end.days for station, end in ends.items()}


def test_each_place_reaches_as_far_as_its_meters_days_need(provider, run_fetcher):
    text = sites([50, 51]) + 'days = 14\n[meters."52-*"]\nlocation = "52,10"\n'
    assert days_ahead(run_fetcher(text, lambda issues: len(issues) == 3)) == {50: 3, 51: 15, 52: 3}
    assert provider.calls["Daily", time.time() // DAY] == 3
    # A meter that is stored already gets its days from one table, and its place from another.
    text += '[meters."*-big"]\ndays = 7\nlocation = "0,0"\n[meters."52-b*"]\nlocation = "52,10"\n'
    issues = run_fetcher(text, lambda issues: len(issues) == 2, stored=["52-big"])
    assert days_ahead(issues) == {0: 9, 52: 9}


def test_a_long_forecast_is_fetched_every_six_hours_between_short_ones(provider, redis_url, prefix, monkeypatch):
    async def rounds():
        server, topics, began = Server(provider.url), Topics(), time.time() // DAY * DAY + 45 * 60
        source = Source(Client(server, Usage(), save=lambda: asyncio.sleep(0)))
        source.places.add(Place(server, Cell(1, 2), "s"))
        async with open_store(redis_url, prefix, 0) as store:
            forecasts = Forecasts(FetchStore(store), Publisher(topics), {})
            forecasts.cover("s", 7)
            for hour in range(13):
                monkeypatch.setattr(time, "time", lambda now=began + hour * HOUR: now)
                await forecasts.fetch_due(source)
        return [round(len(issue.hours) / 24) for issue in topics.issues]

    assert asyncio.run(rounds()) == [11, *[5] * 5, 11, *[5] * 5, 11]


def test_a_bad_location_fails_no_other(provider, run_fetcher, caplog):
    provider.bad_latitudes = {3.0}
    issues = run_fetcher(sites(range(16)), until=lambda issues: len(issues) == 15)
    assert "open-meteo:3.0,10.0" not in {issue.station for issue in issues}
    assert len(provider.requests) == 9
    assert [record.getMessage()[:40] for record in caplog.records] == ["cannot fetch the weather for 3.0,10.0: h"]


@pytest.mark.parametrize(
    ("fault", "most"),
    [((400, "The API key is invalid"), 1), ((403, "Blocked"), 1), ((429, "Hourly limit"), 1), ((400, "Odd"), 10)],
)
def test_a_server_that_refuses_is_left_alone(provider, run_fetcher, caplog, fault, most):
    provider.fault = fault
    assert not run_fetcher(sites(range(60)), until=lambda _: "cannot fetch weather forecasts" in caplog.text)
    assert len(provider.requests) == most


def test_a_place_that_two_globs_give_is_found_from_its_meter_and_remembered(run_fetcher):
    text = '[meters."north-*"]\nlocation = "60,10"\n[meters."*-solar"]\nweather_source = "open-meteo"\n'
    assert [issue.station for issue in run_fetcher(text, len, ["north-7-solar"])] == ["open-meteo:60.0,10.0"]
    moved = run_fetcher(text.replace("60,10", "61,10"), len)
    assert [issue.station for issue in moved] == ["open-meteo:61.0,10.0"]


@pytest.mark.parametrize("places", [1, 100, 416, 1300, 5000])
def test_the_schedule_fits_the_free_limits(places):
    source = Source(Client(Server(), Usage(), save=None))
    source.places = set(range(places))
    rounds, at = Counter(), 1000 * DAY + 1234
    while (at := next_round(at, source.interval) + 90) < 1030 * DAY:
        rounds[at // DAY] += 1
        assert at % HOUR == 45 * 60 + 90
    assert max(rounds.values()) * places <= 10_000
    assert rounds.total() * places <= 0.6 * 300_000
    assert (rounds[1001] == 24) == (places <= 100)


def test_calls_are_counted_by_cost_until_each_period_ends():
    year = Request(Endpoint.ARCHIVE, (Cell(1, 2),), range(364))
    assert (year.cost, Request(Endpoint.FORECAST, (Cell(1, 2),) * 3, range(5)).cost) == (13, 3)
    usage, now = Usage(), dt.datetime(2026, 12, 31, 23, 0, tzinfo=dt.UTC).timestamp()
    reached = []
    while now < dt.datetime(2027, 1, 1, 0, 1, tzinfo=dt.UTC).timestamp():
        if period := usage.exhausted(year.cost, limits.FREE, now):
            reached.append(period)
            now = limits.end_of(period, now)
        else:
            usage.add(year.cost, limits.FREE, now)
    assert reached == ["minute"] * 8 + ["hour", "minute"]


def test_pauses_grow_and_an_outage_is_logged_once(caplog):
    backoff, pauses = Backoff("weather", "So it goes"), []
    for _ in range(10):
        backoff.fail(OutageError("it is down"))
        pauses.append(backoff.until - time.time())
    backoff.succeed()
    assert 1 < pauses[0] <= 2 < pauses[1]
    assert 200 < pauses[-1] <= 300
    assert caplog.messages == ["cannot fetch weather: it is down. So it goes", "weather can be fetched again"]


def test_only_the_present_forecast_gets_weather_from_after_its_issue_time():
    fetched_at, start = 1000 * DAY + 1200, 998 * DAY
    hours = [WeatherHour(instant(start + HOUR * k), 5.0) for k in range(120)]
    station = Station.of([WeatherIssue("s", instant(fetched_at), hours)])

    def known(told_at, start, issued_at):
        values = caught_up(station, told_at).values("temperature", start, issued_at)
        return 0 if values is None else np.isfinite(values).sum()

    assert known(fetched_at, start, 1000 * DAY - 3 * HOUR) == 0
    assert known(fetched_at, 1000 * DAY - HOUR, 1000 * DAY) == 52
    assert known(fetched_at - 1, 1000 * DAY - HOUR, 1000 * DAY) == known(0, start, 1000 * DAY) == 0


@pytest.mark.parametrize(
    ("key", "hosts"),
    [
        (None, ["api", "archive-api", "previous-runs-api"]),
        ("k", ["customer-api", "customer-archive-api", "customer-previous-runs-api"]),
    ],
)
def test_the_providers_hosts_follow_from_the_key(key, hosts):
    for url in (None, "https://api.open-meteo.com/v1/forecast"):
        urls = [str(Server.of(url, key).url(endpoint)) for endpoint in Endpoint]
        paths = "forecast", "archive", "forecast"
        assert urls == [f"https://{host}.open-meteo.com/v1/{path}" for host, path in zip(hosts, paths, strict=True)]
    own = Server.of("http://127.0.0.1:1/meteo/v1/forecast/", key)
    assert str(own.url(Endpoint.ARCHIVE)) == "http://127.0.0.1:1/meteo/v1/archive"
    assert "'k'" not in repr(own)


def test_only_the_free_service_gets_the_note_on_its_terms(tmp_path, caplog, redis_url, prefix, monkeypatch):
    async def make(**flags):
        async with open_store(redis_url, prefix, 0) as store:
            # It is never run, so nothing is asked of anyone.
            Fetcher(settings_of(tmp_path, sites([1, 2]), **flags), Topics(), store)

    asyncio.run(make(weather_url="http://127.0.0.1:1"))
    asyncio.run(make())
    monkeypatch.setenv("LOADSTREAM_WEATHER_KEY", "k")
    asyncio.run(make())
    assert caplog.text.count("non-commercial") == 1


def test_a_meters_station_is_its_cells_unless_it_names_one(tmp_path):
    text = sites([]) + 'location = "-0.04,13.41"\n[meters.b]\nstation = "own"\n[meters.c]\nweather_source = "none"\n'
    settings = settings_of(tmp_path, text)
    assert [settings.station_of(meter) for meter in "abc"] == ["open-meteo:0.0,13.4", "own", "c"]
    assert not settings_of(tmp_path, 'location = "1,2"').fetched()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (sites([]), "give --location"),
        (sites([1]) + '[meters.other]\nunit = "kW"', "table 'other': weather can only be fetched for a location"),
        ('station = "s"\n' + sites([1, 2]), r"station 's' is at both 1\.0,10\.0 and 2\.0,10\.0"),
        ('weather_url = "localhost:80"', "is written like http://HOST:PORT"),
        ('weather_url = "http://localhost?apikey=hunter2"', "a key goes in LOADSTREAM_WEATHER_KEY"),
    ],
)
def test_settings_that_cannot_work_are_refused(tmp_path, text, message):
    with pytest.raises(SettingsError, match=message) as refusal:
        settings_of(tmp_path, text)
    assert "hunter2" not in str(refusal.value)
