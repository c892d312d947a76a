"""A trading desk's figures: how soon a large group's total is out, and how fast the archive writes and answers."""

import contextlib
import datetime as dt
import json
import signal
import time
import urllib.request
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, cycle
from pathlib import Path

import msgspec
import psycopg
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from benchmarks.speed import fleet
from benchmarks.speed.rig import Deployment, Servers, wait_until
from benchmarks.speed.rows import Row
from deploy.local.postgres import Postgres
from stream_app.archive.database import open_database
from stream_app.archive.entries import Entry, decode_entry
from stream_app.archive.writing import take_in
from stream_app.config.service import SQLITE, ServiceSettings
from stream_app.meter.clock import rfc3339
from stream_app.meter.products import Product
from stream_app.meter.step import take
from stream_app.meter.weather import NO_WEATHER
from stream_app.worker.agent.journals import Audience
from stream_app.worker.agent.meter_run import records_with_journals
from tests.running import embedded

MEMBERS, TOTAL_SECONDS = 10_000, 10
ARCHIVED_METERS, ARCHIVED_DAYS, SCORES_SECONDS = 1000, 31, 2


def measure_groups(suite: Path, servers: Servers) -> Iterator[Row]:
    """Two workers, and a worker killed in the middle of the third hour's burst."""
    original = fleet.originals(suite, "light", later_hours=2)[:1]
    flags = "--group", "total=*", "--session-seconds", "5", "--stall-seconds", "600"
    # The readings are of hours that are over, which must not make their meters silent.
    with Deployment(servers, fleet.configuration(original).replace('"3h"', '"6h"')) as site:
        readings = fleet.store_copies(site.redis, site.prefix, original, MEMBERS)
        with site.worker(*flags) as first, site.worker(*flags), contextlib.closing(_subscriber(site)) as subscriber:
            site.await_sweeps()
            for hour, template in enumerate([None, *original[0].later]):
                readings = (
                    [msgspec.structs.replace(template, meter=it.meter) for it in readings] if template else readings
                )
                site.send(readings)
                if hour == 2:
                    wait_until(lambda: site.stored_messages() >= 2.3 * MEMBERS)
                    first.stop(signal.SIGKILL)
                seconds = _seconds_to_total(subscriber, rfc3339(readings[0].timestamp.timestamp() + 3600))
                if hour:
                    work = f"A total of {MEMBERS:,} members on two workers{', one of them killed' * (hour == 2)}"
                    measured = f"{seconds:.1f} s after the last member's forecast, and equal to their sum"
                    yield Row(work, measured, f"{TOTAL_SECONDS} s", seconds <= TOTAL_SECONDS)


def _subscriber(site: Deployment) -> Consumer:
    consumer = Consumer(site.client_config | {"group.id": "desk", "enable.auto.commit": False})
    consumer.assign([TopicPartition(site.topics.next_hour, it, OFFSET_BEGINNING) for it in range(site.partitions)])
    return consumer


def _seconds_to_total(subscriber: Consumer, issued_at: str) -> float:
    """By the messages' own timestamps, from the last member's first. The first total has to be the whole one."""
    found: dict[str, tuple[float, dict]] = {}

    def has_all() -> bool:
        for record in subscriber.consume(10_000, 0.1):
            if (message := json.loads(record.value()))["issued_at"] == issued_at:
                found.setdefault(message["meter"], (record.timestamp()[1] / 1000, message))
        return len(found) > MEMBERS

    wait_until(has_all)
    at, total = found.pop("total")
    expected = sum(message["mean"] for _, message in found.values())
    if (total["members"], total["late_members"]) != (MEMBERS, 0) or abs(total["mean"] / expected - 1) > 1e-5:
        raise RuntimeError(f"the total is not the sum of its members' {expected}: {total}")
    return at - max(at for at, _ in found.values())


def measure_archive(suite: Path, servers: Servers) -> Iterator[Row]:
    by_hour = _month_of_entries(suite)
    with Postgres(servers.directory / "postgres") as postgres:
        for name, url in {"SQLite": f"sqlite:///{servers.directory}/archive", "PostgreSQL": postgres.url}.items():
            rate = _fill(ServiceSettings(archive=url), by_hour)
            size = _stored_bytes(url) / ARCHIVED_METERS / ARCHIVED_DAYS
            yield Row(f"Archiving in {name}", f"{rate:,.0f} meter-hours a second; {size / 1000:.0f} kB a meter and day")
            today = dt.datetime.now(dt.UTC).date()
            with embedded(servers.directory / "data", "--archive", url) as service:
                seconds, scores = _timed(f"{service.url}/scores?from={today - dt.timedelta(ARCHIVED_DAYS)}&to={today}")
                if (
                    len(scores["scores"]) != 2 * ARCHIVED_METERS
                    or min(it["hours"] for it in scores["scores"]) < 28 * 24
                ):
                    raise RuntimeError(f"the scores are not a month's: {scores['scores'][:2]}")
                work = f"A month's scores for {ARCHIVED_METERS:,} meters from {name}, at the first request"
                yield Row(work, f"{seconds:.2f} s", f"{SCORES_SECONDS} s", seconds <= SCORES_SECONDS)
                seconds, day = _timed(f"{service.url}/forecasts?date={today}")
                yield Row(f"Today's {len(day['forecasts']):,} hours of that fleet from {name}", f"{seconds:.2f} s")


def _month_of_entries(suite: Path) -> dict[int, list[list[Entry]]]:
    """For each hour, what each of a few real meters tells the archive."""
    by_hour: dict[int, list[list[Entry]]] = defaultdict(list)
    audience = Audience(has_archive=True)
    for original in fleet.originals(suite, "light", later_hours=24 * ARCHIVED_DAYS):
        meter = original.meter
        for hour, reading in enumerate([original.reading, *original.later]):
            meter.new_loads = {}
            results = list(chain.from_iterable(take(meter, reading, time.time(), NO_WEATHER)))
            records = list(audience.of_loads(meter.id, meter.settings.timezone, meter.new_loads))
            for product in filter(lambda result: isinstance(result, Product), results):
                records += records_with_journals(meter.id, meter.settings, audience, product)
            by_hour[hour].append([decode_entry(record.value) for record in records if record.kind == "archive"])
    return by_hour


def _fill(service: ServiceSettings, by_hour: dict[int, list[list[Entry]]]) -> float:
    """A transaction for each hour of the whole fleet. Returns the meter-hours a second."""
    began = time.perf_counter()
    with contextlib.closing(open_database(service)) as database:
        for originals in by_hour.values():
            copies = zip(range(ARCHIVED_METERS), cycle(originals))
            entries = [(time.time(), msgspec.structs.replace(it, meter=f"m-{n}")) for n, own in copies for it in own]
            with database.transaction():
                take_in(database, entries, service.archive_days)
    return ARCHIVED_METERS * len(by_hour) / (time.perf_counter() - began)


def _stored_bytes(url: str) -> int:
    if url.startswith(SQLITE):
        return Path(url.removeprefix(SQLITE)).stat().st_size
    with psycopg.connect(url) as connection:
        # The latest messages are replaced every hour. At this speed, no vacuum gets to reuse their space.
        size = "SELECT pg_database_size(current_database()) - pg_total_relation_size('loadstream.latest')"
        return connection.execute(size).fetchone()[0]


def _timed(url: str) -> tuple[float, dict]:
    began = time.perf_counter()
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
        body = response.read()
    return time.perf_counter() - began, json.loads(body)
