import datetime as dt
import itertools
import time

import msgspec
import pytest
import redis

from stream_app.config.service import ServiceSettings
from stream_app.messages.weather import WeatherIssue
from stream_app.worker.store.weather import WeatherMessage, open_weather_store
from tests.worker.series import START
from tests.worker.weather import issue

ORIGIN = int(START.timestamp())
DAY = 86_400


@pytest.fixture
def stores(redis_url, prefix):
    service = ServiceSettings(prefix=prefix, weather_days=2)
    with open_weather_store(redis_url, service) as one, open_weather_store(redis_url, service) as other:
        yield one, other


def message(received, *issues):
    return WeatherMessage(received, 0, 0, msgspec.convert(issues, list[WeatherIssue]))


def test_the_last_correction_stands_in_any_order_of_writing_and_another_worker_sees_it(stores):
    writer, reader = stores
    for number, order in enumerate(itertools.permutations([(1, 1, [0, 1]), (2, 2, [0, 1]), (300, 3, [1])])):
        name = f"서울:{number}"
        assert not reader.stations([name])
        for received, temperature, hours in order:
            writer.write([message(received, issue(name, 0, temperature, hours))])
            seen = reader.stations([name])[name].values("temperature", ORIGIN, ORIGIN)
        assert seen[:2].tolist() == [2, 3]


def test_offsets_do_not_move_past_weather_that_was_lost_while_it_was_stored(stores, redis_url, prefix):
    offsets = stores[0].offsets("topic", 2)
    starts = offsets.begin_filing([0, 0])
    with redis.Redis.from_url(redis_url) as server:
        server.delete(f"{prefix}:weather:offsets")
    offsets.move(starts, [4, 1], {})
    assert offsets.filed() == [0, 0]
    # Only the offsets were deleted, which asks for the whole topic.
    offsets.move(offsets.begin_filing([3, 1]), [4, 1], {})
    assert (offsets.filed(), stores[0].offsets("recreated", 2).filed()) == ([4, 1], [0, 0])


@pytest.mark.parametrize(("is_lost", "filed"), [(False, [2]), (True, [0])])
def test_offsets_do_not_move_past_a_write_that_a_failover_lost_before_the_next(
    stores, redis_url, prefix, is_lost, filed
):
    offsets = stores[0].offsets("topic", 1)
    starts, receipt = offsets.begin_filing([0]), offsets.new_receipt()
    stores[0].write([message(1, issue("first", 0, 5, [0]))], receipt)
    with redis.Redis.from_url(redis_url) as server:
        for key in server.scan_iter(f"{prefix}:weather:*", count=10_000) if is_lost else ():
            if not key.endswith(b":offsets"):
                server.delete(key)
    stores[0].write([message(2, issue("second", 0, 5, [0]))], receipt)
    offsets.move(starts, [2], {}, receipt)
    assert offsets.filed() == filed


def test_a_refill_starts_at_the_first_record_whose_weather_has_not_expired(stores, monkeypatch):
    offsets, began = stores[0].offsets("topic", 2), time.time()

    def on_day(day):
        monkeypatch.setattr(time, "time", lambda: began + day * DAY)

    offsets.begin_filing([0, 0])
    for day in range(100):
        on_day(day)
        # Each record tells of two days, but for a plan that reaches 200 days ahead.
        offsets.note_in_use([(0, day, time.time() + 2 * DAY), (1, day, time.time() + (200 if day == 7 else 2) * DAY)])
        offsets.move([day, day], [day + 1, day + 1], {})
    assert offsets.in_use() == [99 - 2 - 2 - 1, 7]
    on_day(230)
    assert offsets.in_use() == [100, 100]


def test_what_release_0_1_filed_is_in_use_until_any_forecast_has_expired(stores, redis_url, prefix, monkeypatch):
    offsets, began = stores[0].offsets("topic", 1), time.time()
    with redis.Redis.from_url(redis_url) as server:
        server.hset(f"{prefix}:weather:offsets", "topic:1", "[500]")
    for day, first in ((0, 0), (48, 0), (50, 500)):
        monkeypatch.setattr(time, "time", lambda day=day: began + day * DAY)
        assert offsets.in_use() == [first]


def test_a_day_that_was_read_while_it_was_lost_is_read_again_once_the_cache_is_forgotten(stores, redis_url, prefix):
    store, key = stores[0], f"{prefix}:weather:{ORIGIN // DAY}:s"
    store.write([message(1, issue("s", 0, 5, [0]))])
    with redis.Redis.from_url(redis_url) as server:
        server.rename(key, f"{prefix}:aside")
        assert store.stations(["s"])["s"].values("temperature", ORIGIN, ORIGIN) is None
        server.rename(f"{prefix}:aside", key)
    store.forget_cached()
    assert store.stations(["s"])["s"].values("temperature", ORIGIN, ORIGIN)[0] == 5


def test_years_of_issues_are_each_found_by_event_time(stores):
    days = range(800)
    stores[0].write([message(1, *(issue("s", 24 * n, n / 10, [24 * n + 12, 24 * n + 36]) for n in days))])
    station = stores[1].stations(["s"])["s"]
    for n in (799, 0, 400):
        noon = ORIGIN + n * DAY + DAY // 2
        assert station.values("temperature", noon, noon)[[0, 24]].tolist() == [n / 10, n / 10]


def test_repeats_take_no_room_and_a_day_expires_once_it_is_both_past_and_sent(stores, redis_url, prefix):
    today = (dt.datetime.now(dt.UTC) - START).days
    for received in (1, 2, 3):
        stores[0].write([message(received, issue("s", 0, 5, [0, 24 * (today + 9)]))])
    with redis.Redis.from_url(redis_url) as server:
        past, coming = (f"{prefix}:weather:{ORIGIN // DAY + day}:s" for day in (0, today + 9))
        assert server.hlen(past) == 1
        assert DAY < server.ttl(past) <= 2 * DAY
        assert time.time() + server.ttl(coming) == pytest.approx(ORIGIN + (today + 12) * DAY, abs=3600)


def test_a_station_lists_each_inputs_first_issue_whoever_stored_it(stores):
    def with_inputs(issued, **values):
        return issue("s", issued, None, [0]) | {"hours": [{"timestamp": START.isoformat(), **values}]}

    stores[0].write([message(1, with_inputs(5, wind=3), with_inputs(7, inputs={"전력_가격": 2}))])
    stores[1].write([message(2, with_inputs(6, wind=4, inputs={"전력_가격": 1}))])
    assert stores[0].stations(["s"])["s"].first_issues == {"wind": ORIGIN + 5 * 3600, "전력_가격": ORIGIN + 6 * 3600}


def test_a_station_of_release_0_1_keeps_its_weather(stores, redis_url, prefix):
    def windy(issued):
        sent = issue("s", issued, 5, [issued])
        return sent | {"hours": [sent["hours"][0] | {"wind": 3}]}

    store = stores[0]
    store.write([message(1, windy(0))])
    with redis.Redis.from_url(redis_url) as server:
        server.hset(f"{prefix}:weather:stations", "s", "0123abcd")
    for later in (9, 10, 11):
        station = store.stations(["s"])["s"]
        assert [station.values(name, ORIGIN, ORIGIN)[0] for name in ("temperature", "wind")] == [5, 3]
        store.write([message(later, windy(later))])
