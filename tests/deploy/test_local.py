"""The local servers, each on a port and directory of its own."""

import os
import socket
import subprocess
import sys

import pytest
import redis
from confluent_kafka.admin import AdminClient, NewTopic

from deploy.local.kafka import Kafka
from deploy.local.server import ServiceError
from deploy.local.valkey import Valkey
from tests.running import ROOT, eventually


def test_a_private_kafka_comes_back_from_a_crash_with_its_topics(tmp_path):
    with Kafka(tmp_path, properties={"num.partitions": "3"}) as kafka:
        admin = AdminClient({"bootstrap.servers": kafka.bootstrap, "log_level": 0})
        admin.create_topics([NewTopic("kept")])["kept"].result()
        kafka.kill()
        assert not kafka.answers()
        kafka.start()
        assert len(admin.list_topics(timeout=60).topics["kept"].partitions) == 3


def test_a_private_valkey_comes_back_from_a_crash_with_its_data_and_password(tmp_path):
    with Valkey(tmp_path, arguments=["--requirepass", "secret", "--appendfsync", "always"]) as valkey:
        with redis.Redis.from_url(valkey.url, password="secret") as client:
            client.set("kept", "yes")
        valkey.kill()
        assert not valkey.answers()
        valkey.start()
        with redis.Redis.from_url(valkey.url, password="secret") as client:
            assert client.get("kept") == b"yes"
        with redis.Redis.from_url(valkey.url) as client, pytest.raises(redis.AuthenticationError):
            client.get("kept")


def test_a_later_command_finds_the_server_by_its_recorded_id(tmp_path):
    with Valkey(tmp_path) as first:
        later = Valkey(tmp_path, first.port)
        later.start()
        assert later.pid == first.pid
        later.stop()
        assert not first.answers()
        # Its parent sees the end of a process a moment after others do.
        eventually(lambda: first.pid is None, "the server to have ended")


def test_a_recorded_id_that_another_program_now_has_is_left_alone(tmp_path):
    with subprocess.Popen([sys.executable, "-c", "import sys; sys.stdin.read()"], stdin=subprocess.PIPE) as other:
        (tmp_path / "server.pid").write_text(str(other.pid))
        Valkey(tmp_path).stop()
    assert other.returncode == 0


def test_a_taken_port_is_not_mistaken_for_the_server(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as held, pytest.raises(ServiceError, match="is taken"):
        Valkey(tmp_path, held.getsockname()[1]).start()


def test_a_failed_start_shows_the_log(tmp_path):
    with pytest.raises(ServiceError, match="no-such-option"):
        Valkey(tmp_path, arguments=["--no-such-option", "1"]).start()


def test_missing_java_is_explained(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ServiceError, match=r"install Java.*LOADSTREAM_TEST_KAFKA"):
        Kafka(tmp_path).start()


def test_a_missing_redis_is_explained(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    with pytest.raises(ServiceError, match=r"install one.*install_tools\.sh"):
        Valkey(tmp_path).start()


def test_run_starts_only_what_is_not_named_and_passes_on_the_exit_status(kafka):
    environment = os.environ | {"LOADSTREAM_TEST_KAFKA": kafka, "LOADSTREAM_TEST_REDIS": ""}
    script = (
        "import os, redis; from sys import exit;"
        "print(os.environ['LOADSTREAM_TEST_KAFKA'], redis.from_url(os.environ['LOADSTREAM_TEST_REDIS']).ping());"
        "exit(7)"
    )
    command = [sys.executable, "-m", "deploy.local", "run", sys.executable, "-c", script]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (7, f"{kafka} True\n")
