"""The topics of the further products exist only once a meter's settings need them, and readers cope with both."""

import contextlib

import pytest
from confluent_kafka.admin import ConfigResource

from stream_app.config.service import ServiceSettings
from stream_app.config.settings import Settings
from stream_app.messages.events import GapError
from stream_app.web.events import BACKLOG_BYTES
from stream_app.worker.kafka import subscriber
from stream_app.worker.kafka.subscriber import CursorFormat, EventConsumer, follow_topics
from stream_app.worker.kafka.topics import TopicLayout, describe_topic, ensure_topics
from stream_app.worker.store.products import further_products
from tests.kafka.cluster import PARTITIONS
from tests.web.serving import in_loop, until

RELEASED = {"readings", "weather", "forecasts.next-hour", "forecasts.next-day", "alerts", "rejected", "layout"}


@pytest.fixture
def service(cluster):
    return ServiceSettings(kafka=cluster.kafka, prefix=cluster.prefix, partitions=PARTITIONS, output_retention_days=2)


def topics_of(cluster):
    names = cluster.admin.list_topics(timeout=30).topics
    return {name.removeprefix(f"{cluster.prefix}.") for name in names if name.startswith(cluster.prefix)}


def turn_on(cluster, service, kind):
    ensure_topics(service, [kind])
    describe_topic(cluster.admin, f"{cluster.prefix}.forecasts.{kind}")


def test_a_topic_comes_with_the_first_table_that_needs_it(cluster, service):
    ensure_topics(service, further_products(Settings(overrides={"a": {"quantiles": 0.01, "capacity": 5}})))
    assert topics_of(cluster) <= RELEASED
    [kind] = further_products(Settings(overrides={"a": {"unit": "kW"}, "b-*": {"days": 7}}))
    turn_on(cluster, service, kind)
    assert topics_of(cluster) == {*RELEASED, "forecasts.extended"}
    [config] = cluster.admin.describe_configs(
        [ConfigResource("topic", f"{cluster.prefix}.forecasts.extended")]
    ).values()
    assert int(config.result()["retention.ms"].value) == 2 * 86_400_000


def test_the_cursors_of_release_0_1_are_read_and_written_as_they_were():
    released = {name: TopicLayout(f"id-{name}", 2) for name in ("hour", "day", "alerts")}
    cursor = "d003df34-1.2.3.4.5.ff"
    assert CursorFormat(released).write([1, 2, 3, 4, 5, 255]) == cursor
    grown = CursorFormat(released | {"extended": TopicLayout("new", 1)}, ["extended"])
    assert grown.read(cursor) == [1, 2, 3, 4, 5, 255, 0]
    recreated = CursorFormat(released | {"extended": TopicLayout("newer", 1)}, ["extended"])
    with pytest.raises(GapError):
        recreated.read(grown.write(range(7)))


@in_loop
async def test_a_stream_from_before_a_setting_was_turned_on_resumes_with_the_new_product(cluster, service):
    ensure_topics(service)
    async with contextlib.AsyncExitStack() as stack:

        async def cursor_of(events):
            stack.push_async_callback(events.close)
            async with events.follow(print):
                return events.cursor()

        before = await cursor_of(EventConsumer(service))
        turn_on(cluster, service, "extended")
        cluster.send(0, b"1", topic="alerts", key=b"m")
        cluster.send(1, b"2", topic="forecasts.extended", key=b"m")
        now = await cursor_of(events := EventConsumer(service, ["extended"]))
        missed = [(event.kind, event.message) async for some in events.between(before, now) for event in some]
    assert sorted(missed) == [("alert", b"1"), ("extended", b"2")]


@in_loop
async def test_a_burst_of_large_forecasts_does_not_come_to_a_listener_all_at_once(cluster, service, monkeypatch):
    ensure_topics(service)
    events, backlog, total = EventConsumer(service), [], 0
    count, large = 120, b"0" * 90_000
    monkeypatch.setattr(subscriber, "_fetch", lambda consumer: consumer.consume(count, 2))
    async with events.follow(lambda kind, meter, message: backlog.append(len(message))):
        cluster.send(0, *[large] * count, topic="forecasts.next-day", key=b"m")
        while total < count:
            await until(lambda: backlog)
            assert sum(backlog) < BACKLOG_BYTES < count * len(large)
            total += len(backlog)
            backlog.clear()
    await events.close()


@in_loop
async def test_watch_goes_on_without_a_topic_and_follows_it_once_it_is_there(cluster, service, monkeypatch):
    monkeypatch.setattr(subscriber, "LOOK_SECONDS", 0.1)
    ensure_topics(service)
    notices = []
    async with follow_topics(service, (), ["alert", "extended"], from_beginning=False, notify=notices.append) as events:
        cluster.send(0, b"unasked", topic="forecasts.next-hour")
        cluster.send(0, b"1", topic="alerts")
        assert await anext(events) == ("alert", b"1")
        turn_on(cluster, service, "extended")
        cluster.send(2, b"2", topic="forecasts.extended")
        assert await anext(events) == ("extended", b"2")
    assert [f"no topic {cluster.prefix}.forecasts.extended yet" in notice for notice in notices] == [True]
