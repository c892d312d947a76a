"""The rights that docs/security.md grants are enough, and one that is missing is named."""

import asyncio
import json
import re

import pytest
import redis

from deploy.local.valkey import Valkey
from stream_app.config.service import ServiceSettings
from stream_app.errors import SettingsError
from stream_app.worker.store import codec
from stream_app.worker.store.address import redis_options
from stream_app.worker.store.failures import StoreError
from stream_app.worker.store.server_check import check_server
from stream_app.worker.store.states import open_store
from stream_app.worker.store.writing import DueTime, StateUpdate
from tests.access.accounts import REDIS_PASSWORD
from tests.access.test_commands import output_of
from tests.running import ROOT, eventually, on_kafka
from tests.web.serving import in_loop
from tests.worker.series import NAIVE, stamp
from tests.worker.weather import heated, issue

[DOCUMENTED] = re.findall(r"^ACL SETUSER .*", (ROOT / "docs/security.md").read_text(), re.MULTILINE)


@pytest.fixture(scope="module")
def valkey(tmp_path_factory):
    with Valkey(tmp_path_factory.mktemp("valkey"), arguments=["--appendonly", "no"]) as server:
        yield server


@pytest.fixture
def admin(valkey):
    with redis.Redis.from_url(valkey.url) as client:
        client.acl_log_reset()
        yield client


@pytest.fixture
def grant(valkey, admin, prefix, monkeypatch):
    """Run the documented line and then further rules, and give the user's URL."""
    monkeypatch.setenv("LOADSTREAM_REDIS_PASSWORD", REDIS_PASSWORD)
    own = {">PASSWORD": f">{REDIS_PASSWORD}", "~loadstream:*": f"~{prefix}:*"}

    def run(rules=""):
        admin.execute_command(*(own.get(word, word) for word in DOCUMENTED.split()), *rules.format(prefix).split())
        return valkey.url.replace("//", "//loadstream@") + "/2"

    return run


def start_worker(url, prefix):
    asyncio.run(check_server(url, redis_options(ServiceSettings(redis=url, prefix=prefix)), for_worker=True))


def test_a_worker_and_the_meters_commands_need_no_more_than_the_documented_line(grant, admin, kafka, prefix, tmp_path):
    url, readings = grant(), heated("m", 50)
    target = "--kafka", kafka, "--redis", url, "--prefix", prefix
    with on_kafka(kafka, url, prefix, "--partitions", 1, "--capacity", 50, *NAIVE) as worker:
        assert worker.request("/weather", issue("m", 40, 5, range(40, 90)))[0] == 202
        assert worker.post(readings)[0] == 202
        eventually(lambda: (worker.latest("m") or {}).get("issued_at") == stamp(len(readings)), "the forecast")
        assert worker.request("/alerts")[1]["alerts"]
        for route in ("/meters", "/meters/m", "/meters/m/history", "/meters/m/explanation", "/readyz"):
            assert worker.request(route)[0] == 200, route
        assert json.loads(output_of("meters", "show", "m", "--json", *target))["meter"] == "m"
        for command in (
            ("export", tmp_path / "backup"),
            ("exclude", "m", "--from", stamp(500), "--to", stamp(501)),
            ("relearn", "m"),
            ("reset", "m"),
            ("remove", "m"),
            ("import", tmp_path / "backup"),
        ):
            output_of("meters", *command, *target)
        forecast = worker.latest("m")
        admin.flushall()
        eventually(lambda: "rebuilt the states" in worker.stderr and worker.latest("m") == forecast, "the rebuild")
        assert json.loads(output_of("meters", "list", "--json", *target))["meter"] == "m"
        assert "Erased 'm'" in output_of("meters", "erase", "m", *target)
    # Redis 6.2 logs these without their subcommands. redis-py tries the latter two, and does without them.
    optional = {"config|get", "client|setinfo", "client|maint_notifications", "config", "client"}
    denied = {entry["object"] for entry in admin.acl_log()}
    assert denied
    assert denied <= optional
    assert "Trying again" not in worker.stderr
    assert "will fail" not in worker.stderr


@pytest.mark.parametrize("rules", ["", "+@all -@dangerous"], ids=["as documented", "as for release 0.1"])
@in_loop
async def test_the_user_can_keep_a_large_state(grant, prefix, rules):
    url = grant(rules)
    async with open_store(url, prefix, 0, redis_options(ServiceSettings(redis=url))) as store:
        for parts in ({"arrays": b"a" + bytes(50_000)}, {"arrays": b"b" + bytes(50_000)}, {}):
            state = (await store.load(["m"]))["m"]
            change = codec.changes(state.checked_head(), parts, {}, state.fields)
            assert not await store.save({"m": StateUpdate(state, change, DueTime(0, None))})
            state = (await store.load_whole(["m"]))["m"]
            assert codec.read_parts(state.checked_head(), state.fields) == parts
            assert state.has_arrays_key == bool(parts)


@pytest.mark.parametrize("command", ["GET other:key", "FLUSHALL", "KEYS *", "CONFIG GET *", "SCRIPT FLUSH", "ACL LIST"])
def test_the_documented_line_allows_nothing_beyond_the_prefix(grant, command):
    with redis.Redis.from_url(grant(), password=REDIS_PASSWORD) as client, pytest.raises(redis.ResponseError) as caught:
        client.execute_command(*command.split())
    assert "permissions" in str(caught.value)


@pytest.mark.parametrize(
    ("rules", "named"),
    [
        ("-ping", r"\+ping"),
        ("-eval -setrange", r"\+eval \+setrange"),
        ("-multi", r"\+multi"),
        ("-exec", r"\+exec"),
        ("-watch", r"\+watch"),
        ("-select", "'select'"),
        ("resetkeys ~other:*", r"~test-\w+:meter:\*"),
        ("resetkeys ~{0}:meter* ~{0}:due:*", r"user ~test-\w+:ledger"),
    ],
)
def test_a_worker_that_could_store_nothing_is_refused_with_the_missing_rights(grant, prefix, rules, named):
    with pytest.raises(SettingsError, match=named) as caught:
        start_worker(grant(rules), prefix)
    assert not re.search("password|memory", str(caught.value))


@pytest.mark.parametrize(
    ("rules", "named"),
    [
        ("-setrange -hlen", r"\+setrange \+hlen"),
        ("resetkeys ~{0}:[^a]* ~{0}:alerts*", r"user ~test-\w+:arrays:\*;"),
        ("+@all -@dangerous", r"\+info"),
    ],
)
def test_rights_that_were_enough_for_an_earlier_release_get_a_warning(grant, prefix, caplog, rules, named):
    start_worker(grant(rules), prefix)
    [message] = caplog.messages
    assert re.search(named, message)


@pytest.mark.parametrize(("rules", "named"), [("-zrangebylex", "'zrangebylex'"), ("resetkeys", r"test-\w+:")])
def test_a_command_names_the_right_that_it_lacks(grant, prefix, rules, named):
    with pytest.raises(StoreError, match=f"{named}.*grant the rights"):
        output_of("meters", "list", "--redis", grant(rules), "--prefix", prefix)
