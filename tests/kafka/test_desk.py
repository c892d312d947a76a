"""Totals, adjustments, the archive and the webhook on two workers, through a kill, an outage and a rebuild."""

import signal

import pytest

from deploy.local.postgres import Postgres
from stream_app.worker.records import key_partition
from tests.cli.invoking import invoke
from tests.kafka.cluster import PARTITIONS
from tests.running import eventually
from tests.web.test_desk import gate_of, receiver, total_at
from tests.worker.series import NAIVE, reading, stamp

METERS = [f"m-{number}" for number in range(6)]
GROUPS = {"total": METERS, "odd": METERS[1::2]}


def hours(numbers):
    return [
        reading(meter, hour, 100 * size + hour % 24 + hour % 5 + 3000 * (meter == "m-1" and 50 <= hour < 52))
        for hour in numbers
        for size, meter in enumerate(METERS, 1)
    ]


def check_totals(cluster, until):
    published = cluster.published()
    for name, members in GROUPS.items():
        for issued_at in map(stamp, range(1, until + 1)):
            total, *own = (published[f"{meter}/next-day/{issued_at}"] for meter in (name, *members))
            sums = [sum(row["mean"] for row in rows) for rows in zip(*(day["hours"] for day in own), strict=True)]
            assert [row["mean"] for row in total["hours"]] == pytest.approx(sums, rel=1e-5), total["id"]
            assert (total["members"], total["late_members"]) == (len(members), 0)


def test_totals_and_the_gate_outlast_a_kill_an_outage_and_a_rebuild(cluster, tmp_path, capsys):
    assert len({key_partition(meter, PARTITIONS) for meter in METERS}) == PARTITIONS
    with Postgres(tmp_path / "postgres") as database, receiver(iter([500])) as (url, taken):
        flags = (
            *(*NAIVE, "--session-seconds", 3, "--archive", database.url, "--capacity", 5000),
            *(
                "--group",
                "total=m-*",
                "--group",
                "odd=m-[135]",
                "--alert-webhook",
                url,
                "--alert-kinds",
                "over-capacity",
            ),
        )
        with cluster.worker(*flags) as first, cluster.worker(*flags) as second:
            first.post(hours(range(30)))
            total_at(second, 30)
            adjustment = {"from": stamp(50), "to": stamp(52), "add": 3000}
            assert second.request("/meters/m-1/adjustments", adjustment)[0] == 201

            database.kill()
            second.post(hours(range(30, 45)))
            first.stop(signal.SIGKILL)
            second.post(hours(range(45, 60)))
            total_at(second, 60)
            assert second.request("/scores")[0] == 503
            second.post([reading("m-0", 20, 123), reading("m-0", 50, 105)])
            assert second.request("/meters/m-0/adjustments", {"from": stamp(0), "to": stamp(3), "scale": 1.1})[0] == 201
            cluster.settle()

            cluster.empty_redis()
            database.start()
            second.post(hours([60]))
            total_at(second, 61)
            assert len(second.request("/meters/m-1/adjustments")[1]["adjustments"]) == 1
            eventually(lambda: f"odd/next-day/{stamp(61)}" in cluster.published(), "the other total")
            check_totals(cluster, 61)

            seen = {message["id"]: message for message in reversed(cluster.messages("forecasts.next-day"))}
            for meter in (*METERS, *GROUPS):
                for date, gate in (("2024-01-02", 10), ("2024-01-03", 34), ("2024-01-04", 58)):
                    archived = gate_of(second, meter, date)
                    assert archived == seen[f"{meter}/next-day/{stamp(gate)}"] | {
                        "published_at": archived["published_at"]
                    }
            assert "baseline" in gate_of(second, "total", "2024-01-03")["hours"][16]

            def biases():
                scores = second.request("/scores?from=2024-01-03&to=2024-01-03")[1]["scores"]
                return {it["meter"]: it["bias"] for it in scores if (it["product"], it["hours"]) == ("next-hour", 13)}

            def add_up():
                found = biases()
                return len(found) == 8 and found["total"] == pytest.approx(sum(map(found.get, METERS)), abs=0.01)

            eventually(add_up, "the scores")

            servers = "--kafka", cluster.kafka, "--redis", cluster.redis_url, "--prefix", cluster.prefix
            assert invoke(capsys, "meters", "erase", "m-0", *servers).code == 0
            eventually(lambda: "m-0" not in biases(), "the erasure")
            second.post(hours([61])[1:])
            assert total_at(second, 62)["members"] == 5
    assert {(alert["meter"], alert["kind"]) for alert in taken} == {("total", "over-capacity")}
