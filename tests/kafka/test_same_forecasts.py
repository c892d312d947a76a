"""One series through the step function, a backtest, the embedded service and Kafka, with the default models."""

import csv
import random
import subprocess
from itertools import pairwise

import pytest

from stream_app.config.meter import MeterSettings
from stream_app.worker.batch.homes import home_partition
from tests.kafka.cluster import PARTITIONS
from tests.running import COMMAND, embedded
from tests.worker.series import series, stepped

# Long enough for every model to be fitted before the restart, and with a gap after it.
READINGS = series("feeder/7", [*range(850), *range(855, 1050)])
RESTART = 777


@pytest.fixture(scope="module")
def expected():
    messages = stepped(READINGS, MeterSettings())
    assert messages["feeder/7/next-hour/2024-02-01T00:00:00Z"]["status"] == "ok"
    return messages


def uneven_batches(readings, seed):
    cuts = sorted({0, 1, 2, len(readings), *random.Random(seed).sample(range(len(readings)), 12)})
    return [readings[start:stop] for start, stop in pairwise(cuts)]


def test_a_backtest_scores_what_the_step_function_publishes(expected, tmp_path):
    source, out = tmp_path / "readings.csv", tmp_path / "scored.csv"
    source.write_text("timestamp,meter,load\n" + "".join("{timestamp},{meter},{load}\n".format(**r) for r in READINGS))
    subprocess.run([*COMMAND, "backtest", source, "--from", "2024-02-07", "--out", out], check=True)
    rows = list(csv.DictReader(out.read_text().splitlines()))
    assert {row["product"] for row in rows} == {"next-hour", "day-ahead"}
    for row in rows:
        if row["product"] == "next-hour":
            published = expected[f"feeder/7/next-hour/{row['issued_at']}"]
        else:
            hours = expected[f"feeder/7/next-day/{row['issued_at']}"]["hours"]
            [published] = [hour for hour in hours if hour["timestamp"] == row["timestamp"]]
        for column in ("forecast", "p05", "p10", "p90", "p95"):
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
    home = home_partition("feeder/7", PARTITIONS)
    with cluster.worker() as worker:
        cluster.send(home, *READINGS[:300])
        for batch in uneven_batches(READINGS[300:RESTART], seed=2):
            assert worker.post(batch)[0] == 202
        cluster.settle()
        assert worker.stop() == 0
    cluster.send((home + 1) % PARTITIONS, *uneven_batches(READINGS[RESTART:], seed=3))
    with cluster.worker():
        cluster.settle()
    assert cluster.published() == expected
    assert len(cluster.records("forecasts.next-day")) == len(READINGS)
