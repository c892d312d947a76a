import asyncio

import pytest

from stream_app.config.service import ServiceSettings
from stream_app.messages.events import GapError
from stream_app.messages.fleet import FLEET_ALERTS, METER_ALERTS, FleetQuery
from stream_app.meter.alerts import alert
from stream_app.worker.admin.meters import open_admin
from stream_app.worker.embedded import recent_events
from stream_app.worker.store import commands
from stream_app.worker.store import fleet as stored_fleet
from stream_app.worker.store.alerts import keep_alerts, recent_alerts
from stream_app.worker.store.states import open_store
from tests.worker.series import overdue, reading


def test_alerts_are_bounded_newest_first_and_replaced_by_id(redis_url, prefix):
    async def scenario():
        alerts = [alert("m", "spike", at, "first") for at in range(FLEET_ALERTS + 5)]
        again = alert("m", "spike", FLEET_ALERTS, "second")
        async with open_store(redis_url, prefix, 0) as store:
            for some in (alerts[500:], alerts[:500], [again, again]):
                await keep_alerts(store, some)
            alerts[FLEET_ALERTS] = again
            expected = [alerts[::-1][:FLEET_ALERTS], alerts[::-1][:METER_ALERTS], []]
            assert await recent_alerts(store, [None, "m", "other"], 9999) == expected

    asyncio.run(scenario())


def test_a_fleet_of_several_pages_is_listed_despite_damage_and_then_left_alone(play, monkeypatch, tmp_path):
    monkeypatch.setattr(stored_fleet, "PAGE_METERS", 2)
    monkeypatch.setattr(stored_fleet, "REST_SECONDS_PER_METER", 1000)

    async def scenario(harness):
        fleet = harness.worker.fleet
        await harness.submit([reading(meter, 0) for meter in "abcdef"] + [reading("e", 1, -9999)])
        harness.store.hset("loadstream:meter:b", "latest", b"x")
        harness.store.set("loadstream:meter:c", b"x")
        harness.store.delete("loadstream:meter:d")
        async with open_admin(ServiceSettings(data_dir=str(tmp_path))) as admin:
            await admin.carry_out([commands.new_command("remove", "e")], 0)
        assert (await fleet.open("e"), await fleet.alerts("e", 5)) == (None, [])
        page = await fleet.page(FleetQuery())
        assert {row.meter: row.status for row in page.meters} == {
            "a": "warming",
            "b": "stale",
            "c": "stale",
            "f": "warming",
        }
        await harness.submit([reading("g", 0)])
        assert await fleet.page(FleetQuery()) == page

    play(scenario)


def test_a_silent_meter_shows_with_its_alert(play):
    async def scenario(harness):
        await harness.submit([overdue("quiet", 1)])
        await harness.worker.session.silence.check()
        [row] = (await harness.worker.fleet.page(FleetQuery(status="stale"))).meters
        assert (row.meter, row.alert.kind) == ("quiet", "silent-meter")

    play(scenario)


def test_embedded_events_can_be_had_again_until_newer_ones_push_them_out(monkeypatch):
    monkeypatch.setattr(recent_events, "KEPT_BYTES", 3)
    monkeypatch.setattr(recent_events, "EVENTS_AT_ONCE", 2)
    feed, cursors = recent_events.RecentEvents(), []
    for number in range(5):
        cursors.append(feed.cursor())
        feed.publish("alert", "m", b"%d" % number)

    async def since(cursor):
        return [event.message async for events in feed.between(cursor, feed.cursor()) for event in events]

    assert asyncio.run(since(cursors[2])) == [b"2", b"3", b"4"]
    with pytest.raises(GapError, match="no longer kept"):
        asyncio.run(since(cursors[1]))
