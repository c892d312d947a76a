"""One series through the step function, a backtest, the embedded service and Kafka, with the default models."""

import csv
import math
import random
import subprocess
from itertools import pairwise

import msgspec
import pytest

from stream_app.config.meter import MeterSettings
from stream_app.evaluate.backtest import backtest
from stream_app.messages.readings import Reading
from stream_app.meter.clock import rfc3339
from stream_app.meter.weather import NO_WEATHER
from stream_app.worker.records import key_partition
from tests.kafka.cluster import PARTITIONS
from tests.running import COMMAND, embedded
from tests.worker.series import START, reading, series, stepped

METER = "feeder/7"
COLUMNS = ("forecast", "p05", "p10", "p90", "p95", "mean")


def with_temperatures(hours):
    return [
        reading(METER, hour, temperature=round(8 + 5 * math.sin(hour / 4) + 4 * math.sin(hour / 50), 1))
        for hour in hours
    ]


# Long enough for every model to be fitted before the restart, and with a gap after it.
IN_ORDER = with_temperatures([*range(850), *range(855, 1050)])
READINGS = [
    *series(METER, range(400)),
    # The meter's first temperatures come late, some of them newest first, and days before any comes on time.
    *with_temperatures([*range(360, 390), *range(359, 340, -1)]),
    *series(METER, range(400, 500)),
    *with_temperatures([*range(500, 850), *range(855, 900)]),
    # A part of the gap is filled, and an hour is corrected.
    *with_temperatures(range(851, 854)),
    reading(METER, 880, load=90),
    *with_temperatures(range(900, 1050)),
]
RESTART = 777


@pytest.fixture(scope="module")
def expected():
    messages = stepped(READINGS, MeterSettings())
    assert messages["feeder/7/next-hour/2024-02-01T00:00:00Z"]["status"] == "ok"
    return messages


def uneven_batches(readings, seed):
    """The cuts at 100 to 460 make a service save the meter between its late temperatures and its next hour."""
    cuts = sorted(
        {
            0,
            1,
            2,
            *range(100, min(len(readings), 461), 20),
            len(readings),
            *random.Random(seed).sample(range(len(readings)), 12),
        }
    )
    return [readings[start:stop] for start, stop in pairwise(cuts)]


def test_a_backtest_scores_what_the_step_function_publishes(expected):
    readings, score_from = msgspec.convert(READINGS, list[Reading]), int(START.timestamp()) + 380 * 3600
    result = backtest(METER, MeterSettings(), readings, NO_WEATHER, score_from)
    is_next_hour = (result.forecasts["product"] == "next-hour").to_numpy()
    scored = zip(result.forecasts.issued_at[is_next_hour], result.values[is_next_hour, 0].tolist(), strict=True)
    # A backtest also scores the stale forecasts of a gap, which the step function alone does not publish.
    scored = {name: row for at, row in scored if (name := f"{METER}/next-hour/{rfc3339(at)}") in expected}
    assert len(scored) == 665
    assert scored == {name: [expected[name][column] for column in COLUMNS] for name in scored}


def test_so_does_the_backtest_of_a_file(tmp_path):
    expected = stepped(IN_ORDER, MeterSettings())
    source, out = tmp_path / "readings.csv", tmp_path / "scored.csv"
    lines = ["{timestamp},{meter},{load},{temperature}\n".format(**each) for each in IN_ORDER]
    source.write_text("timestamp,meter,load,temperature\n" + "".join(lines))
    subprocess.run([*COMMAND, "backtest", source, "--from", "2024-02-07", "--out", out], check=True)
    rows = list(csv.DictReader(out.read_text().splitlines()))
    assert {row["product"] for row in rows} == {"next-hour", "day-ahead"}
    for row in rows:
        if row["product"] == "next-hour":
            published = expected[f"feeder/7/next-hour/{row['issued_at']}"]
        else:
            hours = expected[f"feeder/7/next-day/{row['issued_at']}"]["hours"]
            [published] = [hour for hour in hours if hour["timestamp"] == row["timestamp"]]
        for column in COLUMNS:
            assert float(row[column]) == published[column]


def test_the_embedded_service_publishes_the_same_across_a_restart(expected, tmp_path):
    published = []
    for readings in (READINGS[:RESTART], READINGS[RESTART:]):
        with embedded(tmp_path) as service, service.events() as events:
            for batch in uneven_batches(readings, seed=1):
                assert service.post(batch) == (202, {"accepted": len(batch), "rejected": []})
                last = service.latest("feeder/7", "next-day")
                while last not in published[-1:]:
                    published.append(next(events)[1])
    assert published == list(expected.values())


def test_kafka_workers_publish_the_same_across_a_restart(expected, cluster):
    own = key_partition("feeder/7", PARTITIONS)
    with cluster.worker() as worker:
        cluster.send(own, *READINGS[:300])
        for batch in uneven_batches(READINGS[300:RESTART], seed=2):
            assert worker.post(batch)[0] == 202
        cluster.settle()
        assert worker.stop() == 0
    cluster.send((own + 1) % PARTITIONS, *uneven_batches(READINGS[RESTART:], seed=3))
    with cluster.worker():
        cluster.settle()
    assert cluster.published() == expected
    assert len(cluster.records("forecasts.next-day")) == len(IN_ORDER)
