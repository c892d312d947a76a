"""The embedded service as a process: how it starts, stops and is killed."""

import asyncio
import os
import signal
import socket
import subprocess

import pytest
import redis

from stream_app.cli.run import serve
from stream_app.config.service import ServiceSettings
from stream_app.config.settings import Settings
from tests.running import COMMAND, embedded
from tests.worker.series import NAIVE, latest_of, series


def error_of(*flags):
    result = subprocess.run([*COMMAND, "run", "--port", "0", *map(str, flags)], capture_output=True, text=True)
    assert result.returncode == 1
    [line] = result.stderr.splitlines()
    return line


def test_confirmed_readings_survive_a_kill_and_a_directory_serves_one_service(tmp_path):
    data_dir = tmp_path / ("a long name, with 'quotes' and é " * 4)
    readings = series("m", range(50))
    with embedded(data_dir, *NAIVE) as service:
        assert service.post(readings[:49])[0] == 202
        # A store that is frozen outlives its service.
        with redis.Redis.from_url((data_dir / "address").read_text().strip()) as store:
            orphan = store.info("server")["process_id"]
        os.killpg(orphan, signal.SIGSTOP)
        service.stop(signal.SIGKILL)
    with embedded(data_dir, *NAIVE) as service, service.events() as events:
        assert service.latest("m", "next-day") == latest_of(readings[:49])
        assert "another service is using" in error_of("--data-dir", data_dir)
        service.post(readings[49])
        assert service.latest("m", "next-day") == latest_of(readings)
        assert service.stop(signal.SIGINT) == 0
        assert [kind for kind, _ in events] == ["next-hour", "next-day"]
        assert service.stderr == f"Listening on {service.url}\n"


def test_a_port_in_use_gets_one_line():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "choose another --host or --port" in error_of("--port", taken.getsockname()[1])


def test_kafka_without_redis_gets_one_line(kafka):
    assert "--kafka and --redis go together" in error_of("--kafka", kafka)


def test_an_absent_redis_gets_one_line_without_its_password(kafka):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        url = f"redis://:hunter2@127.0.0.1:{unheard.getsockname()[1]}"
        line = error_of("--kafka", kafka, "--redis", url, "--start-seconds", 0)
    assert "cannot reach Redis" in line
    assert "hunter2" not in line


def test_an_error_alongside_stops_the_service_and_is_raised(tmp_path):
    async def alongside(url):
        reader, writer = await asyncio.open_connection("127.0.0.1", url.rpartition(":")[2])
        writer.write(b"GET /readyz HTTP/1.0\r\n\r\n")
        raise KeyError(await reader.read())

    with pytest.raises(KeyError, match="200 OK"):
        asyncio.run(serve(Settings(ServiceSettings(data_dir=str(tmp_path), port=0)), alongside))
