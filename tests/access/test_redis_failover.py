"""Every kind of client finds the new primary: behind one address, and through Sentinel."""

import asyncio
import contextlib
import math
import os
import select
import signal
import socket
import socketserver
import threading
from functools import partial

import pytest
import redis

from deploy.local.sentinel import Sentinel
from deploy.local.server import free_port
from deploy.local.valkey import Valkey
from stream_app.worker.store import primary
from stream_app.worker.store.connection import connect, connect_blocking, open_bulk, raise_errors
from tests.running import eventually

SCRIPT = "return redis.call('SET', KEYS[1], 'written')"
WRITES = {
    "a command": lambda key: [("SET", key, "written")],
    "a script": lambda key: [("EVAL", SCRIPT, 1, key)],
    "a transaction": lambda key: [("MULTI",), ("SET", key, "written"), ("EXEC",)],
    "a script in a transaction": lambda key: [("MULTI",), ("EVAL", SCRIPT, 1, key), ("EXEC",)],
}


class MovingAddress(socketserver.ThreadingTCPServer):
    """As with a DNS name, new connections go to `target`, and the others stay where they are."""

    daemon_threads = True

    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), None)
        self.target, self.url = target, f"redis://127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()

    def finish_request(self, client, _):
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.target.port)) as server:
            for each in (client, server):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := (source := select.select([client, server], [], [])[0][0]).recv(65536):
                (server if source is client else client).sendall(data)


def pipelined(client, commands):
    pipeline = client.pipeline(transaction=commands[0] == ("MULTI",))
    for command in commands:
        if command[0] not in ("MULTI", "EXEC"):
            pipeline.execute_command(*command)
    return pipeline.execute()


@contextlib.contextmanager
def clients_of(url):
    """For each kind of client, a function that sends commands and returns their answers."""
    with asyncio.Runner() as runner, connect_blocking(url, {}) as blocking, open_bulk(url, {}) as bulk:
        own = connect(url, {})
        try:
            yield {
                "asyncio": lambda commands: runner.run(pipelined(own, commands)),
                "blocking": partial(pipelined, blocking),
                "bulk": lambda commands: runner.run(bulk.run(lambda round_trip: raise_errors(round_trip(commands)))),
            }
        finally:
            runner.run(own.aclose())


def at(server, *command):
    with redis.Redis("127.0.0.1", server.port) as client:
        return client.execute_command(*command)


def reached(clients):
    """The name that each client reads."""
    return {send([("GET", "name")])[0] for send in clients.values()}


@pytest.fixture
def pair(tmp_path):
    with Valkey(tmp_path / "old") as old, Valkey(tmp_path / "new") as new, MovingAddress(old) as address:
        at(old, "SET", "name", "old")
        at(new, "SET", "name", "new")
        yield old, new, address


def fail_over(old, new, address):
    """The old primary follows nobody, so it keeps its own data to tell it by."""
    at(old, "REPLICAOF", "127.0.0.1", free_port())
    address.target = new


@pytest.mark.parametrize("serves_stale_data", ["yes", "no"])
@pytest.mark.parametrize("write", WRITES)
def test_a_write_that_the_old_primary_refuses_goes_to_the_new_one(pair, monkeypatch, write, serves_stale_data):
    old, new, address = pair
    monkeypatch.setattr(primary, "CHECK_ROLE_SECONDS", math.inf)
    at(old, "CONFIG", "SET", "replica-serve-stale-data", serves_stale_data)
    with clients_of(address.url) as clients:
        assert reached(clients) == {b"old"}
        fail_over(*pair)
        for kind, send in clients.items():
            send(WRITES[write](kind))
            assert at(new, "GET", kind) == b"written", kind


def test_clients_that_only_read_leave_the_old_primary_and_wait_for_the_address_to_move(pair):
    old, new, address = pair
    with clients_of(address.url) as clients:
        assert reached(clients) == {b"old"}
        fail_over(old, old, address)
        threading.Timer(primary.CHECK_ROLE_SECONDS + 0.3, setattr, [address, "target", new]).start()
        eventually(lambda: reached(clients) == {b"new"}, "reads from the new primary")


def test_clients_wait_while_the_new_primary_loads_its_data(pair):
    old, new, address = pair
    new.arguments += ["--appendonly", "no", "--key-load-delay", "3000"]
    # While it loads, the server answers after each 2 MB.
    at(new, "EVAL", "for i = 1, 200 do redis.call('SET', i, string.rep('x', 200000)) end", 0)
    at(new, "CONFIG", "SET", "rdbcompression", "no")
    at(new, "SAVE")
    new.kill()
    with clients_of(address.url) as clients:
        assert reached(clients) == {b"old"}
        old.kill()
        address.target = new
        starting = threading.Thread(target=new.start)
        starting.start()
        assert reached(clients) == {b"new"}
        starting.join()
    assert at(new, "INFO", "errorstats")["errorstat_LOADING"]["count"]


def test_clients_follow_the_sentinels_from_a_primary_that_has_not_heard_and_outlast_them(tmp_path, caplog):
    with Valkey(tmp_path / "old") as old, Valkey(tmp_path / "new") as new, Sentinel(tmp_path / "s", old) as sentinel:
        at(old, "SET", "name", "old")
        at(new, "SET", "name", "new")
        with clients_of(sentinel.url) as clients:
            assert reached(clients) == {b"old"}
            at(sentinel, "SENTINEL", "REMOVE", sentinel.service)
            at(sentinel, "SENTINEL", "MONITOR", sentinel.service, "127.0.0.1", new.port, 1)
            eventually(lambda: reached(clients) == {b"new"}, "reads from the new primary")
            assert at(old, "ROLE")[0] == b"master"
            sentinel.kill()
            at(new, "CLIENT", "KILL", "TYPE", "normal")
            assert reached(clients) == {b"new"}
    assert "a failover would be missed" in caplog.text


def test_a_sentinel_that_still_names_the_old_primary_is_passed_over(pair, tmp_path):
    old, new, _ = pair
    with Sentinel(tmp_path / "behind", old) as behind, Sentinel(tmp_path / "current", new) as current:
        fail_over(*pair)
        with clients_of(current.url.replace("//", f"//127.0.0.1:{behind.port},")) as clients:
            assert reached(clients) == {b"new"}


def test_commands_that_wait_for_a_frozen_primary_go_to_the_replica_that_is_promoted(tmp_path):
    with Valkey(tmp_path / "old") as old, old.replica(tmp_path / "new") as new:
        eventually(lambda: at(new, "INFO")["master_link_status"] == "up", "the replica's copy")
        with Sentinel(tmp_path / "s", old) as sentinel, clients_of(f"{sentinel.url}?socket_timeout=0.3") as clients:
            assert reached(clients) == {None}
            sentinel.await_replica()
            os.kill(old.pid, signal.SIGSTOP)
            for kind, send in clients.items():
                send(WRITES["a transaction"](kind))
                assert at(new, "GET", kind) == b"written", kind
