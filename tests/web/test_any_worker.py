import json

from confluent_kafka import TopicPartition
from jsonschema import Draft202012Validator

from tests.kafka.cluster import PARTITIONS
from tests.running import eventually
from tests.web.described import Described, take, validate
from tests.worker.series import reading, series, stamp

METERS = [f"m{number}" for number in range(6)]


def test_two_workers_give_the_same_answers_and_resume_each_others_streams(cluster):
    with cluster.worker("--profile", "light") as first, cluster.worker("--profile", "light") as second:
        one, other = Described(first), Described(second)
        with one.events(kind="next-hour") as frames:
            start, _, _ = next(frames)
            first.post([each for meter in METERS for each in series(meter, range(2))])
            events = take(frames, 12)
        with other.events(events[4][0], kind="next-hour") as frames:
            second.post(reading("m0", 2, -9999))
            resumed = [message["id"] for _, _, message in take(frames, 8)]
        assert sorted(resumed[:7]) == sorted(message["id"] for _, _, message in events[5:])
        assert resumed[7] == f"m0/next-hour/{stamp(3)}"

        cluster.send(0, b"nonsense")
        cluster.settle()
        assert one.fleet() == other.fleet()
        assert one.fleet()["counts"] == {"ok": 0, "warming": 5, "stale": 1, "fallback": 0}
        assert one.call("GET /alerts") == other.call("GET /alerts") == {"alerts": cluster.messages("alerts")}
        scrapes = [
            eventually(lambda it=api: ("lag_messages",) in (m := it.metrics()) and m, "lag") for api in (one, other)
        ]
        assert [sum(each[name,] for each in scrapes) for name in ("readings_total", "lag_messages")] == [13, 0]
        check_topics_against_their_schemas(cluster, one)

        ends = [TopicPartition(f"{cluster.prefix}.forecasts.next-hour", number, -1) for number in range(PARTITIONS)]
        for deletion in cluster.admin.delete_records(ends).values():
            deletion.result()
        for lost in (start, "nonsense"):
            with other.events(lost, kind="alert", meter="nobody") as frames:
                assert take(frames, 1)[0][1] == "gap"


def check_topics_against_their_schemas(cluster, api):
    document = api.call("GET /asyncapi.json")
    api.service.request(
        "/weather", {"station": "s", "issued_at": stamp(0), "hours": [{"timestamp": stamp(1), "temperature": 3}]}
    )
    assert len(document["channels"]) == 6
    for name, channel in document["channels"].items():
        records = cluster.records(channel["address"].removeprefix(f"{cluster.prefix}."))
        messages = [json.loads(record.value()) for record in records if record.value() != b"nonsense"]
        alone = Draft202012Validator(api.call("GET /schemas/{message}.json", message=name))
        assert messages
        assert not alone.is_valid({})
        for message in messages:
            alone.validate(message)
            validate(message, channel["messages"][name]["payload"], document)
