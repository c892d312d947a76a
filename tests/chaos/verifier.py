"""Judge a finished run from outside: `python -m tests.chaos.verifier RECORD.json`.

It shares nothing with the harness but the feed and the record. The undisturbed run is the step function's.
"""

import json
import sys
import time
from collections import defaultdict
from pathlib import Path

import msgspec
import redis
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from stream_app.errors import StateError
from stream_app.messages.readings import Reading
from stream_app.messages.weather import WeatherIssue
from stream_app.meter.meter import Meter
from stream_app.meter.station import Memo, Station, by_day
from stream_app.meter.step import step
from tests.chaos import feed, tally
from tests.worker.series import stamp
from tests.worker.stored import stored_parts

OUTPUTS = ("forecasts.next-hour", "forecasts.next-day", "alerts", "rejected")
SHOWN = 5
PASSED = "None lost, none applied twice, and every copy equals the undisturbed run's"


def undisturbed(hours):
    """The messages by id, and each meter with its tally."""
    days, messages, meters = defaultdict(list), {}, {}
    for issue in filter(None, map(feed.weather_of, range(hours))):
        for day, series in by_day(msgspec.convert(issue, WeatherIssue)):
            days[day].append(series)
    weather = Station(days.__getitem__, Memo(2**26), (feed.STATION, b""), {"temperature": 0})
    for name in feed.METERS:
        for hour in range(hours):
            if not hour or (name, hour) == feed.RESET:
                meter, count = Meter(name, feed.settings_of(name)), tally.EMPTY
            for reading in msgspec.convert(feed.readings_of(name, hour), list[Reading]):
                count = tally.added(count, reading)
                outputs = step(meter, [(reading, time.time())], weather)
                messages |= {message.id: json.loads(msgspec.json.encode(message)) for message in outputs}
        meters[name] = meter, count
    return messages, meters


def read_outputs(kafka, prefix):
    """Each message with the time that it was published."""
    config = {"bootstrap.servers": kafka, "group.id": "verifier", "enable.partition.eof": True, "log_level": 0}
    consumer = Consumer(config | {"enable.auto.commit": False, "fetch.queue.backoff.ms": 10, "fetch.wait.max.ms": 20})
    topics = consumer.list_topics(timeout=60).topics
    unread = {(f"{prefix}.{name}", number) for name in OUTPUTS for number in topics[f"{prefix}.{name}"].partitions}
    consumer.assign([TopicPartition(*at, OFFSET_BEGINNING) for at in unread])
    while unread:
        record = consumer.poll(60)
        if record.error():
            unread.discard((record.topic(), record.partition()))
        else:
            yield json.loads(record.value()), record.timestamp()[1] / 1000
    consumer.close()


def judge_output(record, expected):
    """Every copy of a message has to be right, and not only the last."""
    seen, copies = set(), 0
    for message, at in read_outputs(record["kafka"], record["prefix"]):
        if message.get("kind") == "history-lost" and at >= record["recreated_at"]:
            continue
        name, copies = message.get("id"), copies + 1
        if name not in expected:
            yield "unexpected", name or message
        elif message != expected[name]:
            yield "different", name
        # When a rebuild began, all up to that hour had been published and committed.
        issued = message.get("issued_at", "~")
        if any(began <= at <= ended and issued <= stamp(hour) for began, ended, hour in record["rebuilds"]):
            yield "published again by a rebuild", name
        seen.add(name)
    yield from (("lost", name) for name in expected if name not in seen)
    print(f"{len(expected):,} messages expected, {len(seen):,} found, in {copies:,} copies")


def judge_states(record, meters):
    with redis.Redis.from_url(record["redis"]) as store:
        for name, (meter, (count, checksum)) in meters.items():
            try:
                parts = stored_parts(store, record["prefix"], name)
            except StateError:
                yield "state missing or damaged", name
                continue
            applied, in_order = tally.of(parts)
            if applied != count:
                yield "applied twice" if applied > count else "not applied", f"{name}: {applied} of {count} readings"
            elif in_order != checksum:
                yield "applied out of order", name
            yield from (("state differs", f"{name}: {part}") for part, it in meter.parts().items() if parts[part] != it)


def main(path):
    record = json.loads(Path(path).read_text())
    expected, meters = undisturbed(record["hours"])
    findings = defaultdict(list)
    for kind, what in (*judge_output(record, expected), *judge_states(record, meters)):
        findings[kind].append(what)
    for kind, found in findings.items():
        print(f"{kind}: {len(found):,}, such as {found[:SHOWN]}")
    print("FAILED" if findings else PASSED)
    return bool(findings)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
