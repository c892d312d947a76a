"""`fetch_weather` against the local server, whose weather is a known function of place and time."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import aiohttp
import numpy as np
import pytest

from stream_app.config.meter import MeterSettings
from stream_app.errors import SettingsError
from stream_app.fetching import WeatherFetchError, cache, client, offline
from stream_app.fetching.offline import fetch_weather
from stream_app.fetching.open_meteo import date_of_day
from stream_app.meter.station import Station
from tests.fetching import server
from tests.fetching.server import DAY, HOUR, Provider

pytestmark = pytest.mark.usefixtures("at_noon")

PLACE = (52.5, 13.4)
NOW = server.NOON
# 2025-03-20 and twenty days later, with Europe's clock change between them.
FIRST, LAST = 1_742_428_800, 1_742_428_800 + 20 * DAY
KEY = "s3cret-of-a-plan"


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(offline, "PAUSES_SECONDS", (0, 0, 0))


def fetch(provider, first=FIRST, last=LAST, mode="past", told=None, location="52.52,13.41", days=1):
    settings = MeterSettings(location=location, days=days, weather_source="open-meteo", weather_url=provider.url)
    return fetch_weather(settings, first, last, mode=mode, tell=(told if told is not None else []).append)


def mean_of(function, starts):
    return (function(*PLACE, starts) + function(*PLACE, starts + HOUR)) / 2


def assert_true_weather(past, first, last):
    starts = np.arange(first, last + 1, HOUR)
    expected = {name: mean_of(getattr(server, name), starts) for name in ("temperature", "humidity", "wind")}
    for name, values in (expected | {"irradiance": server.irradiance(*PLACE, starts)}).items():
        assert past[name][0].tolist() == starts.tolist()
        assert past[name][1] == pytest.approx(values, abs=0.011)


@pytest.mark.parametrize("ignored", [(), ("wind_speed_unit", "timeformat")])
def test_values_are_means_of_the_hour_that_starts_at_their_stamp(provider, ignored):
    provider.ignored_parameters = set(ignored)
    assert_true_weather(fetch(provider).past, FIRST, LAST)
    assert "timezone" not in provider.requests[0].query


def test_the_archive_and_the_forecast_join_without_a_hole(provider):
    first, last = NOW - 400 * DAY, NOW - HOUR
    fetched = fetch(provider, first, last, "coming")
    assert_true_weather(fetched.past, first, last)
    assert len(provider.requests) == 3
    station = Station.of(fetched.issues)
    coming = mean_of(server.temperature, last + HOUR * np.arange(52))
    assert station.values("temperature", last, NOW) == pytest.approx(coming, abs=0.011)
    assert station.values("temperature", last - HOUR, last) is None


@pytest.mark.parametrize(("days", "days_asked"), [(1, 4), (7, 10), (14, 15)])
def test_the_coming_weather_reaches_as_far_as_the_days_need_and_the_provider_has(provider, days, days_asked):
    last = NOW - NOW % DAY
    [issue] = fetch(provider, last - DAY, last, "coming", days=days).issues
    assert [each["end_date"] for each in provider.asked("/v1/forecast")] == [date_of_day(last // DAY + days_asked)]
    assert issue.hours[-1].timestamp.timestamp() >= last + (days + 1) * DAY


def test_longer_leads_are_fetched_for_later_days_only_and_apart(provider):
    fetch(provider, mode="forecast")
    asked = len(provider.requests)
    station = Station.of(fetch(provider, mode="forecast", days=7).issues)
    leads = [{name[-1] for name in each.query["hourly"].split(",")} for each in provider.requests[asked:]]
    assert leads == [set("123"), set("4567")]
    issued_at = FIRST + 8 * DAY + 10 * HOUR
    known = np.concatenate([station.values("temperature", issued_at + k * 52 * HOUR, issued_at) for k in range(4)])
    errors = known - mean_of(server.temperature, issued_at + HOUR * np.arange(len(known)))
    expected = [1] * 18 + np.repeat(range(2, 8), 24).tolist() + [np.nan] * 46
    assert errors / server.ERROR_PER_DAY == pytest.approx(expected, abs=0.03, nan_ok=True)


def test_hours_that_start_at_half_past_are_covered_at_both_ends(provider):
    assert_true_weather(fetch(provider, FIRST + 1800, LAST + 1800).past, FIRST, LAST + HOUR)


def test_an_archived_forecast_is_known_only_once_its_run_was_public(provider):
    issued_at = FIRST + 5 * DAY + 10 * HOUR
    known = Station.of(fetch(provider, mode="forecast").issues).values("temperature", issued_at, issued_at)
    errors = known - mean_of(server.temperature, issued_at + HOUR * np.arange(52))
    assert errors / server.ERROR_PER_DAY == pytest.approx([1] * 18 + [2] * 24 + [3] * 10, abs=0.03)


def test_years_without_archived_forecasts_are_an_error(provider):
    with pytest.raises(WeatherFetchError, match=r"no archived forecasts for 52\.5,13\.4 from 2022"):
        fetch(provider, FIRST - 1000 * DAY, LAST - 1000 * DAY, "forecast")


def test_nulls_and_wild_values_cost_only_their_own_hours(provider):
    def tamper(name, stamps, values):
        if name == "temperature_2m":
            values[5], values[30] = np.nan, 9999
        if name in ("wind_speed_100m", "relative_humidity_2m"):
            values[:] = np.nan

    provider.tamper = tamper
    past = fetch(provider).past
    missing = set(range(FIRST, LAST + 1, HOUR)) - set(past["temperature"][0])
    assert sorted(missing) == [FIRST + HOUR * hour for hour in (4, 5, 29, 30)]
    assert "humidity" not in past
    assert past["wind"][1] == pytest.approx(mean_of(server.wind, past["irradiance"][0]), rel=0.04)


def test_a_plan_without_the_archive_gets_the_last_92_days(provider):
    provider.has_archive, told = False, []
    past = fetch(provider, NOW - 200 * DAY, NOW, told=told).past
    assert past["temperature"][0].tolist() == list(range(NOW // DAY * DAY - 92 * DAY, NOW + 1, HOUR))
    assert "only 46% of the hours" in told[0]
    with pytest.raises(WeatherFetchError, match="a plan that covers the archive API"):
        fetch(provider)


def test_near_locations_and_later_runs_share_a_request(provider):
    with ThreadPoolExecutor(3) as threads:
        list(threads.map(lambda place: fetch(provider, location=place), ["52.52,13.41", "52.49,13.38", "52.5,13.4"]))
    assert_true_weather(fetch(provider, FIRST + DAY, LAST - DAY).past, FIRST + DAY, LAST - DAY)
    assert len(provider.requests) == 1
    with Provider() as other:
        fetch(other)
        assert len(other.requests) == 1


def test_forecasts_expire_and_the_final_past_does_not(provider, monkeypatch):
    monkeypatch.setattr(cache, "FORECAST_SECONDS", 0)
    monkeypatch.setattr(cache, "RECENT_SECONDS", 0)
    for _ in range(2):
        fetch(provider, NOW - 30 * DAY, NOW, "coming")
    assert (len(provider.asked("/v1/archive")), len(provider.asked("/v1/forecast"))) == (1, 2)


def test_a_damaged_cache_is_fetched_again(provider, tmp_path):
    fetch(provider)
    for path in tmp_path.glob("cache/*/*"):
        path.write_bytes(path.read_bytes()[:-20] + bytes(20))
    assert_true_weather(fetch(provider).past, FIRST, LAST)
    assert len(provider.requests) == 2


def test_an_unwritable_cache_is_harmless(provider, tmp_path):
    (tmp_path / "cache").write_text("a file is in the way")
    for _ in range(2):
        assert_true_weather(fetch(provider).past, FIRST, LAST)
    assert len(provider.requests) == 1


def test_it_works_inside_a_running_event_loop(provider):
    async def cell_of_a_notebook():
        return fetch(provider)

    assert_true_weather(asyncio.run(cell_of_a_notebook()).past, FIRST, LAST)


def test_passing_faults_are_sat_out(provider):
    provider.faults = [(503, "Overloaded"), "cut", (429, "Too many concurrent requests")]
    assert_true_weather(fetch(provider).past, FIRST, LAST)


@pytest.mark.parametrize(
    ("fault", "message", "requests"),
    [
        ((500, "Broken\n\x1b[2Jbadly"), r"answers 500 \(Broken \[2Jbadly\); try again later", 4),
        ("cut", "is unreadable", 4),
        ("hang", r"does not answer \(it took too long\)", 4),
        ((400, "No data is available for this location"), "check the location", 1),
        ((401, "API key required"), "set LOADSTREAM_WEATHER_KEY", 1),
        ((404, "Not Found"), "check that --weather-url serves the archive API", 1),
    ],
)
def test_lasting_faults_name_the_cause_and_the_cure(provider, monkeypatch, fault, message, requests):
    if fault == "hang":
        monkeypatch.setattr(client, "TIMEOUT", aiohttp.ClientTimeout(sock_read=0.1))
    provider.fault = fault
    with pytest.raises(WeatherFetchError, match=message):
        fetch(provider)
    assert len(provider.requests) <= requests


def test_a_limit_that_was_reached_holds_for_later_runs(provider, monkeypatch):
    monkeypatch.setattr(offline, "PATIENCE_SECONDS", 0)
    provider.faults = [(429, "Daily API request limit exceeded")]
    for _ in range(2):
        with pytest.raises(WeatherFetchError, match=r"for this day is reached; wait until .* 00:00 UTC"):
            fetch(provider)
    assert len(provider.requests) == 1


def test_the_key_goes_in_a_header_and_nowhere_else(provider, monkeypatch, tmp_path):
    monkeypatch.setenv("LOADSTREAM_WEATHER_KEY", KEY)
    provider.key = "another"
    with pytest.raises(WeatherFetchError, match=r"The API key \*\*\* is invalid"):
        fetch(provider)
    provider.key = KEY
    fetch(provider)
    assert [each.headers["X-Api-Key"] for each in provider.requests] == [KEY, KEY]
    assert not any(KEY in str(each.query) for each in provider.requests)
    assert not any(KEY.encode() in bytes(path) + path.read_bytes() for path in tmp_path.glob("cache/*/*"))


def test_a_redirect_is_followed_only_within_the_server(provider):
    with Provider() as elsewhere:
        provider.faults = [elsewhere.url, provider.url]
        with pytest.raises(WeatherFetchError, match=f"redirects to {elsewhere.url}, which is not followed"):
            fetch(provider)
        assert not elsewhere.requests
    assert_true_weather(fetch(provider).past, FIRST, LAST)


def test_nothing_is_fetched_without_a_source_and_a_location(provider):
    for settings in ({"location": "1,2"}, {"weather_source": "open-meteo"}):
        with pytest.raises(SettingsError, match=r"give --(weather-source|location)"):
            fetch_weather(MeterSettings(weather_url=provider.url, **settings), FIRST, LAST, mode="past", tell=print)
    assert not provider.requests
