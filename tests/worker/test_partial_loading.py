"""A mature `full` meter in the embedded service, of which each reading fetches and writes only a little."""

import os
import random
import signal

import msgspec
import pytest

from stream_app.config.meter import MeterSettings
from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.meter.meter import Meter
from stream_app.meter.step import take
from stream_app.meter.storage import HOURLY_PARTS
from stream_app.worker.admin.meters import open_admin
from stream_app.worker.agent import meter_run
from stream_app.worker.store import codec, commands, connection
from stream_app.worker.store.states import StateStore
from tests.stored.making import SAMPLES, reading, stored_fields
from tests.worker import mature
from tests.worker.mature import CORRECTION, hours, published_by
from tests.worker.stored import keys_of, stored_parts

HASH, ARRAYS = KEYS = keys_of("loadstream", "m")
WEEK = 168


@pytest.fixture
def carry_out(tmp_path):
    async def run(command):
        async with open_admin(ServiceSettings(data_dir=str(tmp_path))) as admin:
            await admin.carry_out([command], 0)

    return run


@pytest.fixture
def play_mature(play, carry_out):
    """The scenario also gets the same meter in memory. Both have had `hours(0, 2)`."""

    def run(scenario, **options):
        async def prepared(harness):
            meter = mature.in_memory()
            await carry_out(mature.import_command())
            assert not await harness.worker.submit(hours(0, 2))
            assert harness.heard == published_by(meter, hours(0, 2))
            harness.heard.clear()
            await scenario(harness, meter)

        play(prepared, mature.SETTINGS, **options)

    return run


@pytest.fixture
def before_next_fetch(monkeypatch):
    """A list of actions. The next fetch takes one out and runs it first, on the stepping thread."""
    fetch_parts, actions = StateStore.fetch_parts, []

    def fetching(*arguments):
        if actions:
            actions.pop()()
        return fetch_parts(*arguments)

    monkeypatch.setattr(StateStore, "fetch_parts", fetching)
    return actions


def parts_in(harness, meter="m"):
    return stored_parts(harness.store, "loadstream", meter)


def snapshot(harness):
    return {key: harness.store.dump(key) for key in KEYS}


def put_back(harness, dumps):
    for key, dump in dumps.items():
        harness.store.restore(key, 0, dump, replace=True)


@pytest.mark.parametrize("cache_mb", [0, 10])
def test_forecasts_and_stored_parts_equal_those_in_memory_across_refits_and_an_old_correction(
    play_mature, monkeypatch, cache_mb
):
    readings = [*hours(2, 30), CORRECTION, *hours(30, 2 * WEEK)]
    fetch_parts, fetched_at = StateStore.fetch_parts, set()

    def fetching(store, state, names):
        fetched_at.add(state.version)
        return fetch_parts(store, state, names)

    monkeypatch.setattr(StateStore, "fetch_parts", fetching)

    async def scenario(harness, meter):
        for each in readings:
            assert not await harness.worker.submit([each])
        assert harness.heard == published_by(meter, readings)
        assert parts_in(harness) == meter.parts()
        # The correction and the refits fetch more than was loaded, and few other hours do.
        assert 1 < len(fetched_at) < len(readings) / 5

    play_mature(scenario, cache_mb=cache_mb)


@pytest.mark.parametrize("cache_mb", [0, 10])
def test_meters_that_are_opened_into_each_other_s_memory_keep_nothing_of_each_other(play_mature, cache_mb):
    """Each is opened into a spare that holds another's pages. One gains an input, and all get gaps and corrections."""
    generator = random.Random(cache_mb)
    next_hours = {"m": mature.NEXT + 2, "young": mature.NEXT - 9 * WEEK, "late-temperatures": mature.NEXT - 9 * WEEK}

    def next_readings(name, with_temperatures):
        first = next_hours[name] + generator.choice([0, 0, 0, 30])
        next_hours[name] = first + generator.choice([1, 1, 2, 170])
        readings = [reading(name, hour) for hour in range(first, next_hours[name])]
        if generator.random() < 0.3:
            readings.append(msgspec.structs.replace(reading(name, first - generator.randrange(9000)), load=88.0))
        return readings if with_temperatures else [msgspec.structs.replace(it, temperature=None) for it in readings]

    async def scenario(harness, meter):
        meters = {name: Meter(name, mature.SETTINGS) for name in next_hours} | {"m": meter}
        for turn in range(36):
            names = generator.sample(sorted(meters), generator.randint(1, 3))
            batch = {name: next_readings(name, name != "late-temperatures" or turn > 24) for name in names}
            harness.heard.clear()
            await harness.worker.submit([each for readings in batch.values() for each in readings])
            expected = {}
            for name, readings in batch.items():
                expected |= published_by(meters[name], readings)
                assert parts_in(harness, name) == meters[name].parts()
            assert harness.heard == expected

    play_mature(scenario, cache_mb=cache_mb)


def test_a_light_meter_with_temperatures_keeps_all_of_its_state_in_the_parts_that_one_round_trip_loads(play):
    async def scenario(harness):
        assert not await harness.worker.submit(hours(0, 10 * WEEK))
        assert not harness.store.exists(ARRAYS)
        assert parts_in(harness).keys() == {*HOURLY_PARTS, "shapes"}

    play(scenario, MeterSettings(profile="light"))


def test_a_reading_fetches_at_most_150_kb_and_writes_at_most_50_kb_on_average(play_mature):
    async def scenario(harness, _):
        before = harness.store.info("stats")
        for each in hours(2, 2 + WEEK):
            await harness.worker.submit([each])
        after = harness.store.info("stats")
        assert (after["total_net_output_bytes"] - before["total_net_output_bytes"]) / WEEK <= 150_000
        assert (after["total_net_input_bytes"] - before["total_net_input_bytes"]) / WEEK <= 50_000

    # With an archive, the embedded store would also carry its journal, which with Kafka is a topic.
    play_mature(scenario, cache_mb=0, archive="none")


def test_a_write_by_somebody_else_before_a_fetch_has_the_meter_stepped_again_from_their_state(
    play_mature, before_next_fetch
):
    async def scenario(harness, meter):
        ours = snapshot(harness)
        await harness.worker.submit([msgspec.structs.replace(CORRECTION, load=55.0), *hours(2, 3)])
        theirs = snapshot(harness)
        put_back(harness, ours)
        before_next_fetch.append(lambda: put_back(harness, theirs))
        assert not await harness.worker.submit([CORRECTION, *hours(3, 4)])
        assert not before_next_fetch
        readings = [msgspec.structs.replace(CORRECTION, load=55.0), *hours(2, 3), CORRECTION, *hours(3, 4)]
        assert harness.heard == published_by(meter, readings)
        assert parts_in(harness) == meter.parts()

    play_mature(scenario)


def kill_store(harness):
    pid = harness.store.info("server")["process_id"]
    return lambda: os.kill(pid, signal.SIGKILL)


def test_a_short_outage_during_a_fetch_is_ridden_out(play_mature, before_next_fetch):
    async def scenario(harness, meter):
        before_next_fetch.append(kill_store(harness))
        assert not await harness.worker.submit([CORRECTION, *hours(2, 3)])
        assert not before_next_fetch
        assert harness.heard == published_by(meter, [CORRECTION, *hours(2, 3)])
        assert parts_in(harness) == meter.parts()

    play_mature(scenario)


def test_a_long_outage_during_a_fetch_fails_the_batch_and_blames_no_meter(play_mature, before_next_fetch, monkeypatch):
    async def scenario(harness, meter):
        readings = [CORRECTION, *hours(2, 3)]
        before_next_fetch.append(kill_store(harness))
        with monkeypatch.context() as impatient:
            impatient.setattr(connection, "RETRIES", 0)
            with pytest.raises(LoadstreamError, match="send them again"):
                await harness.worker.submit(readings)
        assert not before_next_fetch
        await harness.until(lambda: harness.takes(msgspec.to_builtins(readings)))
        assert harness.heard == published_by(meter, readings)
        assert parts_in(harness) == meter.parts()

    play_mature(scenario)


@pytest.mark.parametrize("harm", ["hset", "hdel"])
def test_damage_in_a_part_that_is_rarely_fetched_is_reported_and_the_state_is_kept(play_mature, harm):
    part = mature.part_that_only_the_correction_needs()

    async def scenario(harness, _):
        getattr(harness.store, harm)(HASH, part, b"rotten")
        damaged = harness.store.hgetall(HASH), harness.store.get(ARRAYS)
        rejections = await harness.worker.submit([*hours(2, 3), CORRECTION])
        assert [f"part {part!r} of the stored state is damaged" in each.reason for each in rejections] == [True] * 2
        assert [message["kind"] for message in harness.in_order[-1:]] == ["meter-failure"]
        assert len(harness.heard) == 1
        assert (harness.store.hgetall(HASH), harness.store.get(ARRAYS)) == damaged

    play_mature(scenario)


def test_a_reading_that_raises_is_undone_and_the_correction_before_it_is_kept(play_mature, monkeypatch):
    [poison] = hours(2, 3)

    def poisoned(meter, reading, *rest):
        outputs = list(take(meter, reading, *rest))
        if reading == poison:
            raise ZeroDivisionError
        return outputs

    async def scenario(harness, meter):
        monkeypatch.setattr(meter_run, "take", poisoned)
        assert len(await harness.worker.submit([CORRECTION, poison])) == 1
        published_by(meter, [CORRECTION])
        assert parts_in(harness) == meter.parts()

    play_mature(scenario)


def test_http_and_export_read_the_whole_state_from_both_keys(play_mature, tmp_path):
    async def scenario(harness, meter):
        assert harness.store.exists(ARRAYS)
        _, opened = await harness.worker.fleet.open("m")
        assert opened.parts() == meter.parts()
        async with open_admin(ServiceSettings(data_dir=str(tmp_path))) as admin:
            [(_, fields)] = [each async for each in admin.states()]
        assert codec.read_parts(codec.read_head(fields), fields) == meter.parts()

    play_mature(scenario)


@pytest.mark.parametrize("action", ["reset", "remove", "import"])
def test_a_command_leaves_no_key_or_part_of_the_old_state(play_mature, carry_out, action):
    light = Meter("m", MeterSettings(profile="light"))
    published_by(light, hours(0, 30))
    parts = light.parts() if action == "import" else {}

    async def scenario(harness, _):
        await carry_out(commands.new_command(action, "m", commands.pack(parts) if parts else b""))
        assert not harness.store.exists(ARRAYS)
        assert parts_in(harness) == parts

    play_mature(scenario)


def test_a_change_of_profile_moves_the_arrays_and_leaves_nothing_behind(play, carry_out):
    meter = mature.in_memory()
    play(lambda _: carry_out(mature.import_command()))
    for hour, profile in enumerate(["light", "full"]):
        settings = MeterSettings(profile=profile)
        meter = Meter.restore("m", settings, meter.parts())

        async def scenario(harness, meter=meter, hour=hour, profile=profile):
            assert not await harness.worker.submit(hours(hour, hour + 1))
            assert harness.heard == published_by(meter, hours(hour, hour + 1))
            assert parts_in(harness) == meter.parts()
            assert harness.store.exists(ARRAYS) == (profile == "full")

        play(scenario, settings)


@pytest.mark.parametrize("name", SAMPLES)
def test_a_format_1_state_is_migrated_whole_at_its_first_write(play, name):
    fields, (learned, settings) = stored_fields(1)[name], SAMPLES[name]
    meter = Meter.restore(name, settings, codec.read_parts(codec.read_head(fields), fields))
    hash_key, _ = keys_of("loadstream", name)

    async def scenario(harness):
        harness.store.hset(hash_key, mapping=fields)
        assert (await harness.latest(name))["status"] == "ok"
        for hour in (learned, learned + 1):
            assert not await harness.worker.submit([reading(name, hour)])
            assert published_by(meter, [reading(name, hour)]).items() <= harness.heard.items()
            assert parts_in(harness, name) == meter.parts()
        assert harness.store.hget(hash_key, "format") == b"%d" % codec.FORMAT

    play(scenario, settings)
