"""Fetching in a running service, embedded and on Kafka, from the local server."""

import datetime as dt
import json
import os
import time
import urllib.request

import numpy as np
import redis

from stream_app.fetching import CREDIT
from stream_app.fetching.open_meteo import date_of_day
from tests.browsing import chromium
from tests.cli.invoking import invoke
from tests.fetching import server
from tests.fetching.server import DAY, HOUR
from tests.running import embedded, eventually

PLACE = (52.5, 13.4)
SNAP_DEGREES, LOAD_PER_DEGREE = 12, 4
KEY = "s3cret-of-a-plan"


def flags(provider):
    source = "--location", "52.52,13.41", "--weather-source", "open-meteo", "--weather-url", provider.url
    return *source, "--model", "regression"


def cold_snap(name, stamps, values):
    """Only a weather forecast can tell of it."""
    if name == "temperature_2m":
        values -= np.clip((stamps - time.time()) / HOUR - 2, 0, SNAP_DEGREES)


def heating(starts):
    middles = np.asarray(starts) + HOUR / 2
    temperatures = server.temperature(*PLACE, middles)
    cold_snap("temperature_2m", middles, temperatures)
    return 100 + LOAD_PER_DEGREE * (20 - temperatures)


def readings(meter, end, days):
    starts = np.arange(end - days * DAY, end, HOUR)
    stamps = (dt.datetime.fromtimestamp(start, dt.UTC).isoformat() for start in starts.tolist())
    return [
        {"meter": meter, "timestamp": stamp, "load": load, "history": True}
        for stamp, load in zip(stamps, heating(starts).tolist(), strict=True)
    ]


def replay(capsys, tmp_path, service, rows):
    path = tmp_path / "loads.csv"
    path.write_text("meter,timestamp,load\n" + "".join("{meter},{timestamp},{load}\n".format(**row) for row in rows))
    assert invoke(capsys, "replay", path, "--history", "--url", service.url).code == 0


def share_missed(forecast):
    """Of the load that the cold snap adds."""
    starts = [dt.datetime.fromisoformat(hour["timestamp"]).timestamp() for hour in forecast["hours"]]
    return np.abs([hour["forecast"] for hour in forecast["hours"]] - heating(starts)).mean() / (
        SNAP_DEGREES * LOAD_PER_DEGREE
    )


def once_relearned(service, meter):
    def hours():
        return service.request(f"/meters/{meter}/history")[1].get("hours", ())

    eventually(lambda: any(hour["temperature"] is not None for hour in hours()[:24]), "the weather")
    return service.latest(meter, "next-day")


def metric(service, name):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{service.url}/metrics") as response:
        lines = response.read().decode().splitlines()
    return next(float(line.split()[-1]) for line in lines if line.startswith(f"loadstream_{name} "))


def test_a_replay_of_loads_alone_gets_a_weather_aware_forecast_once_an_outage_is_over(provider, capsys, tmp_path):
    provider.key, provider.fault, provider.tamper = KEY, (503, f"Overloaded, {KEY}"), cold_snap
    now = int(time.time()) // HOUR * HOUR
    rows = readings("feeder", now, 40)
    environment = os.environ | {"LOADSTREAM_WEATHER_KEY": KEY}
    with embedded(tmp_path / "data", *flags(provider), env=environment) as service:
        replay(capsys, tmp_path, service, rows[:-1])
        blind = service.latest("feeder", "next-day")
        eventually(lambda: metric(service, 'weather_requests_total{outcome="failed"}') >= 2, "a second try")
        assert metric(service, "weather_overdue_seconds") > 0

        provider.fault = None
        once_relearned(service, "feeder")
        # This hour too had ended before the weather was fetched.
        service.post(rows[-1] | {"history": False})
        aware = service.latest("feeder", "next-day")
        assert share_missed(aware) < share_missed(blind) - 0.1
        assert aware["warnings"] == []
        assert service.stderr.count("cannot fetch") == 1
        assert KEY not in service.stderr

        # A neighbour's history needs no further request.
        asked = len(provider.asked("/v1/archive"))
        replay(capsys, tmp_path, service, readings("neighbour", now, 39))
        assert share_missed(once_relearned(service, "neighbour")) < share_missed(blind) - 0.1
        assert len(provider.asked("/v1/archive")) == asked == 1

        # Without the archive, a longer history gets what the forecast endpoint has.
        provider.has_archive = False
        replay(capsys, tmp_path, service, readings("older", now, 100))
        once_relearned(service, "older")
        assert min(each["start_date"] for each in provider.asked("/v1/forecast")) <= date_of_day(now // DAY - 91)
        assert service.stderr.count("reaches back only 92 days") == 1

        assert service.request("/meters/feeder")[1]["weather_credit"] == CREDIT
        with chromium() as browser:
            page = browser.new_page()
            page.goto(f"{service.url}/#meter=feeder")
            credit = page.get_by_role("link", name="Weather data by Open-Meteo.com")
            assert credit.get_attribute("href") == "https://open-meteo.com/"


def test_one_worker_fetches_and_a_rebuild_ends_where_the_live_run_did(provider, cluster):
    began = time.time()
    store, lease = redis.Redis.from_url(cluster.redis_url), f"{cluster.prefix}:fetch:lease"
    with store, cluster.worker(*flags(provider)) as first, cluster.worker(*flags(provider)) as second:
        rows = readings("feeder", int(began) // HOUR * HOUR, 20)
        second.post([*rows[:-1], rows[-1] | {"history": False}])
        live = once_relearned(second, "feeder")
        assert metric(second, 'weather_requests_total{outcome="ok"}') == 0
        issued = [dt.datetime.fromisoformat(each["issued_at"]).timestamp() for each in cluster.messages("weather")]
        assert began <= min(issued)

        holder, asked = store.get(lease), len(provider.requests)
        first.stop()
        eventually(lambda: store.get(lease) not in (None, holder), "the hand-over")
        usage = json.loads(store.hget(f"{cluster.prefix}:fetch:usage", provider.url))
        assert usage["calls"]["month"][1] == asked

        cluster.settle()
        key = f"{cluster.prefix}:meter:feeder"
        version = store.hget(key, "version")
        store.delete(key, f"{cluster.prefix}:arrays:feeder", f"{cluster.prefix}:ledger")
        eventually(lambda: store.hget(key, "version") == version, "the same state")
        assert second.latest("feeder", "next-day") == live
        assert len(provider.requests) == asked
