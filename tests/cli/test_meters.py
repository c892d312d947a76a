"""`loadstream meters` on real stores: embedded and stopped, embedded and running, and through Kafka."""

import io
import json
import shutil
import sys

import msgspec
import pytest
import redis

from stream_app.config.meter import MeterSettings
from stream_app.messages.outgoing import NextDay
from stream_app.meter.inspection import model_reports
from stream_app.meter.meter import Meter
from stream_app.worker.admin.exports import ExportWriter, read_export
from stream_app.worker.store import codec
from tests.cli.invoking import invoke
from tests.meter.feeding import feed, hourly, only
from tests.running import embedded, eventually, on_kafka
from tests.stored.making import HERE, SAMPLES, reading, stored_fields
from tests.worker.weather import issue

SAMPLE = HERE / "v1" / "meters.export"
LIGHT, FULL = SAMPLES
LIGHT_FLAGS = ("--profile", "light", "--timezone", "Asia/Seoul", "--unit", "kW")
NEXT = SAMPLES[LIGHT].hours


@pytest.fixture
def meters(capsys):
    return lambda *arguments: invoke(capsys, "meters", *arguments)


@pytest.fixture
def no_stale_forecasts(monkeypatch):
    """The samples were live in 2024, so a service finds them silent unless readings come within a second of an import.

    Their latest forecast would then be a stale one, for an hour after any that these tests send.
    """
    monkeypatch.setenv("LOADSTREAM_STALE_FOR", "0s")


@pytest.fixture
def in_redis(redis_url, prefix):
    """The flags for a Redis that holds the samples."""
    with redis.Redis.from_url(redis_url) as client:
        for name, fields in stored_fields(1).items():
            client.hset(f"{prefix}:meter:{name}", mapping=fields)
            client.zadd(f"{prefix}:meters", {name: 0})
        yield "--redis", redis_url, "--prefix", prefix
        client.delete(*client.scan_iter(f"{prefix}:*", count=10_000))


def statuses(run):
    assert run.code == 0, run.err
    return {each["meter"]: each["status"] for each in map(json.loads, run.out.splitlines())}


def refusal(run):
    assert (run.code, run.out) == (1, "")
    [line] = run.err.splitlines()
    return line


def contents(path):
    with path.open("rb") as file:
        return {entry.meter: entry.parts() for entry in read_export(file)}


def write_export(path, meter):
    with path.open("wb") as file:
        writer = ExportWriter(file)
        writer.add(meter.id, meter.parts())
        writer.finish()
    return path


def assert_steps_like(service, meter, hours):
    """Give the service and a meter in this process the same readings, and compare their last forecasts."""
    readings = [reading(meter.id, hour) for hour in hours]
    expected = json.loads(msgspec.json.encode(only(NextDay, feed(meter, readings))[-1]))
    assert service.post(msgspec.json.encode(readings))[0] == 202
    eventually(lambda: (service.latest(meter.id) or {}).get("issued_at") == expected["issued_at"], "the forecast")
    assert service.latest(meter.id, "next-day") == expected


def assert_a_running_service_follows_commands(meters, service, where):
    settings = SAMPLES[LIGHT].settings
    for _ in range(2):
        assert meters("import", SAMPLE, "--meter", LIGHT, *where).out == f"Imported '{LIGHT}'.\n"
        assert_steps_like(service, Meter.restore(LIGHT, settings, contents(SAMPLE)[LIGHT]), range(NEXT, NEXT + 3))
    for action, done, listed in ("reset", "Reset", {LIGHT: "empty"}), ("remove", "Removed", {}):
        assert meters(action, LIGHT, *where).out == f"{done} '{LIGHT}'.\n"
        assert statuses(meters("list", "--json", *where)) == listed
        assert service.latest(LIGHT) is None
        assert_steps_like(service, Meter(LIGHT, settings), range(30))
        assert statuses(meters("list", "--json", *where)) == {LIGHT: "warming"}


@pytest.mark.usefixtures("no_stale_forecasts")
def test_a_running_embedded_service_follows_commands_and_a_copy_of_its_directory_is_apart(meters, tmp_path):
    with embedded(tmp_path / "data", *LIGHT_FLAGS) as service:
        assert_a_running_service_follows_commands(meters, service, ("--data-dir", tmp_path / "data"))
        shutil.copytree(tmp_path / "data", tmp_path / "copy")
        assert meters("remove", LIGHT, "--data-dir", tmp_path / "copy").code == 0
        assert service.latest(LIGHT)


@pytest.mark.usefixtures("no_stale_forecasts")
def test_commands_wait_on_the_topic_for_a_worker_and_a_rebuild_repeats_them(meters, kafka, redis_url, prefix):
    where = "--kafka", kafka, "--redis", redis_url, "--prefix", prefix
    assert meters("import", SAMPLE, "--meter", FULL, *where).out.startswith("Queued, not yet applied")
    assert statuses(meters("list", "--json", *where)) == {}
    with on_kafka(kafka, redis_url, prefix, *LIGHT_FLAGS) as service, redis.Redis.from_url(redis_url) as client:
        eventually(lambda: service.latest(FULL), "the queued import")
        assert meters("remove", FULL, *where).out == f"Removed '{FULL}'.\n"
        assert_a_running_service_follows_commands(meters, service, where)
        assert client.zrange(f"{prefix}:meters", 0, -1) == [LIGHT.encode()]
        before = service.latest(LIGHT, "next-day")
        last_commands = {name: codec.read_head(client.hgetall(f"{prefix}:meter:{name}")).command for name in SAMPLES}

        def is_rebuilt():
            heads = {name: codec.salvage_head(client.hgetall(f"{prefix}:meter:{name}")) for name in SAMPLES}
            return {name: head.command for name, head in heads.items()} == last_commands

        client.delete(*client.scan_iter(f"{prefix}:*", count=10_000))
        eventually(is_rebuilt, "the rebuild")
        eventually(lambda: service.latest(LIGHT, "next-day") == before, "the readings after the last command")
        assert statuses(meters("list", "--json", *where)) == {LIGHT: "warming"}


def test_an_old_backup_of_a_live_meter_is_stale_until_its_readings_catch_up(meters, tmp_path, monkeypatch):
    monkeypatch.setenv("LOADSTREAM_STALE_FOR", "2h")
    with embedded(tmp_path, *LIGHT_FLAGS) as service:
        meters("import", SAMPLE, "--meter", LIGHT, "--data-dir", tmp_path)
        eventually(lambda: service.latest(LIGHT)["status"] == "stale", "the stale forecasts")
        assert service.latest(LIGHT)["issued_at"] == "2024-03-18T02:00:00Z"
        unwaited = Meter.restore(LIGHT, SAMPLES[LIGHT].settings, contents(SAMPLE)[LIGHT])
        assert_steps_like(service, unwaited, range(NEXT, NEXT + 3))


def test_states_move_from_redis_to_a_stopped_service_through_a_pipe(meters, in_redis, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", io.TextIOWrapper(piped := io.BytesIO()))
        assert meters("export", "-", *in_redis).err == "Exported 2 meters to standard output.\n"
        content = piped.getvalue()
    unseekable = io.BytesIO(content)
    unseekable.seekable = lambda: False
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(unseekable))
    assert meters("import", "-", "--data-dir", tmp_path / "new").out == f"Imported '{LIGHT}', '{FULL}'.\n"
    monkeypatch.setenv("LOADSTREAM_REDIS", in_redis[1])
    assert meters("export", tmp_path / "again", "--data-dir", tmp_path / "new").code == 0
    assert contents(tmp_path / "again") == contents(SAMPLE)


def test_list_gives_status_last_hour_and_size(meters, in_redis):
    _, light, full = (line.split() for line in meters("list", *in_redis).out.splitlines())
    assert light[:4] == [LIGHT, "ok", "2024-03-17", "23:00Z"]
    assert full[:4] == [FULL, "ok", "2024-01-23", "23:00Z"]
    assert float(full[4]) == pytest.approx(sum(map(len, stored_fields(1)[FULL].values())) / 1000, abs=0.1)


@pytest.mark.parametrize("settings", [*(each.settings for each in SAMPLES.values()), MeterSettings(model="naive")])
def test_show_needs_none_of_the_meters_settings(meters, tmp_path, settings):
    meter = Meter("m", settings)
    feed(meter, [reading("m", hour) for hour in range(40)])
    meters("import", write_export(tmp_path / "export", meter), "--data-dir", tmp_path)
    shown = json.loads(meters("show", "m", "--json", "--data-dir", tmp_path).out)
    reports = json.loads(msgspec.json.encode(model_reports(meter)))
    assert shown["models"] == [{key: value for key, value in each.items() if key != "details"} for each in reports]
    assert (shown["status"], shown["history_hours"], shown["timezone"]) == ("warming", 40, settings.timezone)


def test_erasing_leaves_no_trace_of_a_meter_in_the_data_directory(meters, tmp_path):
    def files_with(word):
        return [file for file in tmp_path.rglob("*") if file.is_file() and word.encode() in file.read_bytes()]

    where = "--data-dir", tmp_path
    with embedded(tmp_path, "--model", "naive") as service:
        for name in ("secret", "kept", "shared"):
            flagged = msgspec.structs.replace(reading(name, 1), quality="bad")
            assert service.post(msgspec.json.encode([reading(name, 0), flagged]))[0] == 202
            assert service.request("/weather", issue(name, 0, 5, [0]))[0] == 202
        assert files_with("secret")
        assert meters("erase", "secret", *where).out == "Erased 'secret'.\n"
        assert meters("erase", "shared", "--keep-weather", *where).code == 0
        assert not files_with("secret")
        assert [row["meter"] for row in service.request("/meters")[1]["meters"]] == ["kept"]
        assert {alert["meter"] for alert in service.request("/alerts")[1]["alerts"]} == {"kept"}
        with redis.Redis.from_url((tmp_path / "address").read_text().strip()) as store:
            assert set(store.hkeys("loadstream:weather:stations")) == {b"kept", b"shared"}
        assert "nothing is stored of meter 'secret'" in refusal(meters("erase", "secret", *where))


def test_ids_stay_text(meters, tmp_path):
    name = "a\x1b[2J\n\x9b[bold]"
    meter = Meter(name, MeterSettings(model="naive"))
    feed(meter, hourly([5, 6], meter=name))
    export, where = write_export(tmp_path / "export", meter), ("--data-dir", tmp_path)
    for arguments in ("import", export), ("list",), ("show", name), ("remove", name), ("show", name):
        run = meters(*arguments, *where)
        assert r"a\x1b[2J\n\x9b[bold]" in run.out + run.err
        assert all(line.isprintable() for line in (run.out + run.err).split("\n"))
    assert "there is no meter" in refusal(run)


def test_a_bad_file_or_an_unknown_id_changes_nothing(meters, tmp_path):
    where, bad, whole = ("--data-dir", tmp_path / "data"), tmp_path / "bad", SAMPLE.read_bytes()
    for content, words in (whole[:-1], "damaged"), (whole.replace(b" 1\n", b" 2\n", 1), "upgrade"), (b"", "not an"):
        bad.write_bytes(content)
        assert words in refusal(meters("import", bad, *where))
    assert "cannot read" in refusal(meters("import", tmp_path / "absent", *where))
    assert "no meter 'other'" in refusal(meters("import", SAMPLE, "--meter", LIGHT, "--meter", "other", *where))
    assert "holds no state" in refusal(meters("list", *where))
    meters("import", SAMPLE, *where)
    assert "no meter 'other'" in refusal(meters("remove", LIGHT, "other", *where))
    bad.write_text("the last backup")
    assert "no meter" in refusal(meters("export", bad, "--meter", LIGHT, "--meter", "\udcff", *where))
    assert bad.read_text() == "the last backup"
    assert statuses(meters("list", "--json", *where)) == {LIGHT: "ok", FULL: "ok"}


def test_a_damaged_meter_is_named_and_the_rest_are_still_exported(meters, in_redis, redis_url, prefix, tmp_path):
    with redis.Redis.from_url(redis_url) as client:
        client.hset(f"{prefix}:meter:{LIGHT}", "arrays:0", "damaged")
    assert statuses(meters("list", "--json", *in_redis)) == {LIGHT: "damaged", FULL: "ok"}
    assert "part 'arrays:0'" in meters("show", LIGHT, *in_redis).out
    run = meters("export", tmp_path / "export", *in_redis)
    assert run.code == 1
    assert f"leaves out '{LIGHT}'" in run.err
    assert list(contents(tmp_path / "export")) == [FULL]


def test_flags_that_do_not_go_together_get_one_line(meters, in_redis, kafka, tmp_path):
    assert "give --kafka" in refusal(meters("remove", LIGHT, *in_redis))
    assert "give --redis" in refusal(meters("list", "--kafka", kafka))
    assert "give either" in refusal(meters("list", *in_redis, "--data-dir", tmp_path))


@pytest.mark.usefixtures("no_stale_forecasts")
def test_an_exclusion_given_to_a_stopped_service_is_applied_as_it_starts_and_can_be_undone(meters, tmp_path):
    where, period = ("--data-dir", tmp_path), ("--from", "2024-03-16", "--to", "2024-03-16T06:00")

    def excluded():
        hours = service.request(f"/meters/{LIGHT}/history")[1]["hours"]
        return [hour["timestamp"] for hour in hours if hour["fault"] == "excluded"]

    assert meters("import", SAMPLE, "--meter", LIGHT, *where).code == 0
    assert meters("exclude", LIGHT, *period, *where).out.startswith("Queued, not yet applied: exclude")
    with embedded(tmp_path, *LIGHT_FLAGS) as service:
        assert service.post(msgspec.json.encode([reading(LIGHT, NEXT)]))[0] == 202
        # The route does not show hours that old, but the alerts below count them.
        assert excluded() == []
        later = "--from", "2024-03-17", "--to", "2024-03-17T02:00"
        assert meters("exclude", LIGHT, *later, *where).out == f"Changed the excluded periods of '{LIGHT}'.\n"
        assert excluded() == ["2024-03-16T15:00:00Z", "2024-03-16T16:00:00Z"]
        assert meters("exclude", LIGHT, *later, "--undo", *where).code == 0
        assert excluded() == []
        alerts = service.request(f"/meters/{LIGHT}")[1]["alerts"]
    learned = [alert["message"] for alert in alerts if alert["kind"] == "relearned"]
    assert all("from 354 hours" in message for message in learned)
    assert len(learned) == 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("exclude", LIGHT, "--from", "yesterday", "--to", "2024-03-02"), "not a time"),
        (("exclude", LIGHT, "--from", "0001-01-01", "--to", "2024-03-02"), "not between"),
        (("exclude", LIGHT, "--from", "2024-03-02", "--to", "2024-03-02"), "must be after"),
        (("exclude", LIGHT, "--from", "2024-03-01T00:00Z", "--to", "2024-03-02"), "both"),
        (("relearn", LIGHT, "nobody"), "no meter 'nobody'"),
    ],
)
def test_a_command_that_makes_no_sense_is_refused_with_the_cause(meters, in_redis, arguments, cause):
    run = meters(*arguments, *in_redis)
    assert (run.code != 0, run.out) == (True, "")
    assert cause in run.err
