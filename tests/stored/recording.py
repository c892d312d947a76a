"""Record what a release's service stores, and how it goes on from there. `recorded.py` describes the files.

    git clone . ../release && git -C ../release checkout COMMIT
    python -m tests.stored.recording ../release

The checkout's code runs on this interpreter, against a Kafka and a Valkey that are started for it. The samples go to
`vN/service/`, where N is the format that it writes. They are never written again, so that folder must not exist.

The meters are simulated. A first service learns their past and exports it. An embedded service and a Kafka worker then
import that and take the last few readings, which keeps years of readings out of the topic and the append-only file.
"""

import argparse
import contextlib
import datetime as dt
import io
import json
import lzma
import math
import os
import random
import shutil
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

import holidays
import msgspec
import redis

from deploy.local.kafka import Kafka
from deploy.local.valkey import Valkey
from tests.kafka.cluster import Cluster
from tests.running import embedded
from tests.stored.recorded import Key, Record, Recording, ask, feed_embedded, feed_kafka, meters_command, send

# Release 0.1 staggers refits by id. With these, all fall due in the second stage, and none from the import until then.
MATURE, AUTUMN, SAMPLED, SINGLE, REMOVED = METERS = ("mature-816", "autumn-3", "sampled-42", "single-40", "removed")
STATION = "munich"
SETTINGS = f"""\
timezone = "Europe/Berlin"
holidays = "DE-BY"
unit = "MW"
# A data directory holds the dates on which its weather expires.
weather_days = 36500

[meters.{MATURE}]
station = "{STATION}"

[meters.{AUTUMN}]
profile = "light"

[meters.{SAMPLED}]
profile = "light"
interval = "15m"
timezone = "Asia/Kolkata"
unit = "kW"

[meters.{SINGLE}]
model = "dshw"

[meters.{REMOVED}]
profile = "light"
"""

DAY, WEEK = 24, 168
# Hours are counted from where the samples stand: three days after the clocks went back, and two before a holiday.
STOP = dt.datetime(2024, 10, 30, 8, tzinfo=dt.UTC)
SECOND_REPEATED_HOUR = -79
IMPORTED_AT = -6
STAGES = ((0, 24), (24, 72))
ZONE, HOLIDAYS = ZoneInfo("Europe/Berlin"), holidays.country_holidays("DE", "BY")

MATURE_FROM, YOUNG_FROM, SHIFT_AT = -110 * WEEK, -7 * WEEK, -20 * DAY
# By hour, what the mature meter reads in place of its load.
FAULTS = {
    -250: {"load": 900.0},
    -200: {"load": 0.0},
    -199: {"load": 0.0},
    -150: {"quality": "bad"},
    -120: {"load": -9999},
    -30: {"load": 700.0},
    -20: {"quality": "bad"},
    -3: {"load": 800.0},
    10: {"load": 0.0},
}
UNREAD = (-100, -99)
ALERTS = {"level-shift", "spike", "dropout", "bad-quality", "sentinel"}


def stamp(hour):
    return (STOP + dt.timedelta(hours=hour)).isoformat()


def noise(*seed):
    return random.Random(repr(seed)).gauss()


def drift(name, hour, hours):
    """Noise that changes over so many hours."""
    knot, share = divmod(hour / hours, 1)
    return (1 - share) * noise(name, knot) + share * noise(name, knot + 1)


def air(hour):
    seasons = 9 - 10 * math.cos((hour / DAY - 80) * math.tau / 365.25) - 4 * math.cos((hour + 4) * math.tau / DAY)
    return {
        "temperature": round(seasons + 3 * drift("temperature", hour, 60), 1),
        "wind": round(abs(4 + 2 * drift("wind", hour, 30)), 1),
        "humidity": round(min(100, 65 + 10 * drift("humidity", hour, 40))),
    }


def issues(start, end):
    """The station's forecasts of three days, issued daily from `start` to `end`."""

    def told(issued, hour):
        weather = air(hour)
        weather["temperature"] = round(weather["temperature"] + drift(issued, hour, 12) * (hour - issued) / 48, 1)
        return {"timestamp": stamp(hour), **weather}

    return [
        {"station": STATION, "issued_at": stamp(at), "hours": [told(at, hour) for hour in range(at, at + 3 * DAY)]}
        for at in range(start, end)
        if at % DAY == 16
    ]


def reading(meter, hour):
    """A load near 100, with a daily swing, quiet days, heating, cooling and noise."""
    local, weather = (STOP + dt.timedelta(hours=hour)).astimezone(ZONE), air(hour)
    phase, is_quiet = local.hour * math.tau / DAY, local.weekday() > 4 or local.date() in HOLIDAYS
    load = 90 - (12 if is_quiet else 22) * math.cos(phase - 0.5) - 6 * math.cos(2 * phase - 1.5) - 12 * is_quiet
    load += max(0, 14 - weather["temperature"]) * (0.8 + weather["wind"] / 20)
    load += max(0, weather["temperature"] - 19) * weather["humidity"] / 50
    load *= 1 + 0.015 * drift(meter, hour, 9) + 0.008 * noise(meter, hour)
    load *= 1.35 if meter == MATURE and hour >= SHIFT_AT else 1
    made = {"meter": meter, "timestamp": stamp(hour), "load": round(load, 2)}
    if meter in (MATURE, SAMPLED):
        made["temperature"] = weather["temperature"]
    if meter == MATURE:
        made |= FAULTS.get(hour, {})
    return made | {"history": True} if hour < SHIFT_AT - DAY else made


def readings(start, end):
    """From `start` to `end`. The autumn meter lags, to stand between the repeated hours from the import to the stop."""

    def young(meter, start, end, per_hour=1):
        return [reading(meter, n / per_hour) for n in range(max(start, YOUNG_FROM) * per_hour, end * per_hour)]

    def autumn(hour):
        return SECOND_REPEATED_HOUR + (0 if IMPORTED_AT <= hour <= 0 else hour)

    return [
        *(reading(MATURE, hour) for hour in range(start, end) if hour not in UNREAD),
        *young(AUTUMN, autumn(start), autumn(end)),
        # Its hours start at half past, so one is always open.
        *young(SAMPLED, start, end, per_hour=4),
        *young(SINGLE, start, end),
        *young(REMOVED, max(start, -DAY), end),
    ]


def further_input():
    """Each stage's weather and readings, after corrections of earlier hours."""

    def raised(meter, hour):
        made = reading(meter, hour)
        return made | {"load": round(made["load"] * 1.1, 2), "history": False}

    first, second = ({"weather": issues(*span), "readings": readings(*span)} for span in STAGES)
    # A quarter of a closed hour, which needs the samples of the other three.
    first["readings"].insert(0, raised(SAMPLED, -2.25))
    # An hour of last week, one of two years ago, and one that was screened out.
    screened = reading(MATURE, -30) | {"load": reading(MATURE, -29)["load"]}
    second["readings"][:0] = raised(MATURE, -130), raised(MATURE, -104 * WEEK), screened
    return first, second


def read_keys(url, prefix):
    with redis.Redis.from_url(url) as client:
        readers = {
            "hash": client.hgetall,
            "zset": lambda name: dict(client.zrange(name, 0, -1, withscores=True)),
            "string": client.get,
        }
        keys = {}
        for name in sorted(client.scan_iter(f"{prefix}:*")):
            kind, seconds = client.type(name).decode(), client.ttl(name)
            key = Key(seconds if seconds > 0 else None, **{kind: readers[kind](name)})
            keys[name.decode().removeprefix(f"{prefix}:")] = key
        return keys


def read_records(cluster):
    return [
        Record(topic, each.partition(), each.key(), each.headers() or [], each.timestamp()[1], each.value())
        for topic in ("weather", "readings")
        for each in cluster.records(topic)
    ]


def archive(data_dir, keys):
    buffer, packed = io.BytesIO(), msgspec.msgpack.encode(keys)
    with tarfile.open(fileobj=buffer, mode="w") as tar:
        entry = tarfile.TarInfo("redis.msgpack")
        entry.size = len(packed)
        tar.addfile(entry, io.BytesIO(packed))
        tar.add(data_dir, "data", filter=lambda each: each.replace(uid=0, gid=0, uname="", gname="", mtime=0))
    return buffer.getvalue()


def compress(data):
    return lzma.compress(data, preset=6 | lzma.PRESET_EXTREME)


class Release:
    """Runs the code of a checkout, with its files in `scratch`."""

    def __init__(self, checkout, scratch):
        env = {name: value for name, value in os.environ.items() if not name.startswith("LOADSTREAM_")}
        self.options = {"cwd": checkout, "env": env | {"PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1"}}
        self.config = "--config", scratch / "settings.toml"
        self.config[1].write_text(SETTINGS)
        self.meters = partial(meters_command, **self.options)
        run = partial(subprocess.check_output, text=True, **self.options)
        for package in ("stream_app", "models"):
            source = run([sys.executable, "-c", f"import {package}; print({package}.__file__)"])
            assert Path(source).is_relative_to(checkout), f"{package} is imported from {source}"
        assert not run(["git", "status", "--porcelain", "--untracked-files=no"]), "the checkout has changes"
        self.commit = run(["git", "rev-parse", "HEAD"]).strip()

    def embedded(self, data_dir):
        return embedded(data_dir, *self.config, **self.options)

    def learn_past(self, data_dir, export):
        with self.embedded(data_dir) as service:
            for start in range(MATURE_FROM, IMPORTED_AT, 10 * WEEK):
                span = start, min(start + 10 * WEEK, IMPORTED_AT)
                send(service, weather=issues(*span), readings=readings(*span))
            missing = ALERTS - {alert["kind"] for alert in service.request(f"/meters/{MATURE}")[1]["alerts"]}
            assert not missing, f"the mature meter has had no {missing}"
        self.meters("export", export, "--data-dir", data_dir)

    def bring_to_stop(self, feed, export, *target):
        self.meters("import", export, *target)
        feed(weather=issues(-3 * DAY, 0), readings=readings(IMPORTED_AT, 0))
        self.meters("remove", REMOVED, *target)


def record(checkout, scratch, kafka, redis_url):
    release, past, data_dir = Release(checkout, scratch), scratch / "past.export", scratch / "data"
    release.learn_past(scratch / "past", past)

    with release.embedded(data_dir) as service:
        release.bring_to_stop(partial(send, service), past, "--data-dir", data_dir)
        embedded_answers = ask(service, METERS)

    prefix, export = "recorded", scratch / "meters.export"
    target = "--kafka", kafka, "--redis", redis_url, "--prefix", prefix
    with contextlib.closing(Cluster(kafka, redis_url, prefix)) as cluster:
        with cluster.worker(*release.config, **release.options) as worker:
            release.bring_to_stop(partial(feed_kafka, cluster, worker), past, *target)
            cluster.settle()
            answers = ask(worker, METERS)
        keys, records = read_keys(redis_url, prefix), read_records(cluster)
    assert answers == embedded_answers, "the two services differ, so one set of answers will not do"
    release.meters("export", export, *target)
    listed = [json.loads(line) for line in release.meters("list", "--json", *target).splitlines()]
    stores = archive(data_dir, keys)

    with release.embedded(data_dir) as service:
        stages = [
            {"input": sent, "published": feed_embedded(service, **sent), "answers": ask(service, METERS)}
            for sent in further_input()
        ]

    recording = Recording(listed[0]["format"])
    recording.folder.mkdir(parents=True)
    recording.settings.write_text(SETTINGS)
    recording.stores.write_bytes(compress(stores))
    shutil.copyfile(export, recording.export)
    recording.topics.write_bytes(compress(msgspec.msgpack.encode(records)))
    released = {"commit": release.commit, "listed": listed, "answers": answers, "stages": stages}
    recording.answers.write_bytes(compress(msgspec.json.encode(released)))
    return recording.folder


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkout", type=Path, help="a clean checkout of the release")
    checkout = parser.parse_args().checkout.resolve()
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        kafka, valkey = Kafka(scratch / "kafka"), Valkey(scratch / "valkey")
        for server in (kafka, valkey):
            stack.callback(server.kill)
            server.start()
        print(record(checkout, scratch, kafka.bootstrap, valkey.url))


if __name__ == "__main__":
    main()
