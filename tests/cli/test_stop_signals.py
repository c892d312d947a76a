"""A signal ends the service, at whichever stage of its start or its stop it is stuck.

Each stage is made to last for an hour, so a process that waits for it fails its test however fast the machine is.
"""

import contextlib
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import redis

from tests.running import Process, Service, embedded, eventually
from tests.web.serving import LINE

IMPORTING = """
import importlib
importlib.import_module = hang
"""
COMPILING = """
from models.jit.cache import KernelCache
from stream_app.cli.compilation import Compilation
KernelCache.load_overload = lambda *_: None
on_start = Compilation.on_start
Compilation.on_start = lambda *arguments: (on_start(*arguments), hang())
"""
# The main thread is held in a library's own code, where Python runs no handler.
BLOCKING_THE_LOOP = """
from confluent_kafka.admin import AdminClient
from stream_app.worker.embedded import valkey
answers = valkey._answers
async def block(socket):
    if await answers(socket):
        print(socket, "stuck", file=sys.stderr)
        AdminClient({"log_level": 0}).list_topics(timeout=3600)
valkey._answers = block
"""
PATIENT_WITH_KAFKA = """
from stream_app.worker.kafka import access
access.CONNECT_SECONDS = 3600
"""
LEAVING_A_DEAF_TASK = """
import asyncio, contextlib
from stream_app.worker.service import Worker
async def ignore_cancellation():
    while True:
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.sleep(3600)
start = Worker.start
async def start_both(worker):
    worker.deaf = asyncio.create_task(ignore_cancellation())
    await start(worker)
Worker.start = start_both
"""
STOPPING = """
from stream_app.cli import stop_signals
from stream_app.worker.service import Worker
stop_signals.LONGEST_SECONDS, Worker.stop = 1, hang
"""
# As in a container, where the kernel sends the first process only those signals that it has a handler for.
AS_FIRST_PROCESS = ("unshare", "--map-root-user", "--pid", "--fork", "--kill-child")


def command_with(patch):
    hang = "def hang(*_):\n print('stuck', file=sys.stderr)\n time.sleep(3600)"
    return sys.executable, "-c", f"import sys, time\nfrom stream_app.cli.main import main\n{hang}\n{patch}\nmain()"


def await_stuck(process):
    eventually(lambda: "stuck" in process.stderr or process.process.poll() is not None, "the stage")
    assert process.process.poll() is None


def is_gone(store):
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        return "zombie" in Path(f"/proc/{store}/status").read_text()
    return True


def process_of(url):
    with redis.Redis.from_url(url) as store:
        return store.info("server")["process_id"]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize("name", ["run", "demo"])
def test_while_importing(name, number):
    with Process([*command_with(IMPORTING), name]) as process:
        await_stuck(process)
        assert (process.stop(number), process.stderr) == (0, "stuck\n")


def test_as_the_first_process_of_a_container():
    try:
        subprocess.run([*AS_FIRST_PROCESS, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this system lets us make no namespace of process ids")
    tell_outer_id = "import os\nassert os.getpid() == 1\nprint(os.readlink('/proc/self'), file=sys.stderr)"
    with Process([*AS_FIRST_PROCESS, *command_with(tell_outer_id + IMPORTING), "run"]) as outer:
        await_stuck(outer)
        os.kill(int(outer.stderr.split()[0]), signal.SIGTERM)
        assert outer.wait() == 0


def test_while_the_embedded_store_starts_and_the_store_ends_too(tmp_path):
    with contextlib.closing(embedded(tmp_path, command=command_with(BLOCKING_THE_LOOP))) as service:
        await_stuck(service)
        store = process_of(f"unix://{service.stderr.split()[0]}")
        assert service.stop(signal.SIGINT) == 0
        assert service.stderr.endswith(" stuck\n")
    eventually(lambda: is_gone(store), "the store's end")


def test_while_kafka_accepts_and_never_answers(redis_url, prefix):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        flags = "--kafka", f"127.0.0.1:{silent.getsockname()[1]}", "--redis", redis_url, "--prefix", prefix
        service = Service(*flags, command=command_with(PATIENT_WITH_KAFKA))
        with contextlib.closing(service), silent.accept()[0]:
            assert service.stop() == 0
            assert "Traceback" not in service.stderr


def test_while_compiling_for_a_reading_that_is_then_not_confirmed(tmp_path):
    with embedded(tmp_path, command=command_with(COMPILING)) as service:
        store = process_of((tmp_path / "address").read_text().strip())
        with socket.create_connection(("127.0.0.1", int(service.url.rpartition(":")[2]))) as client:
            client.sendall(
                b"POST /readings HTTP/1.0\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n" % len(LINE) + LINE
            )
            await_stuck(service)
            assert service.stop() == 0
            assert b" 202 " not in client.recv(4096)
        assert "Traceback" not in service.stderr
    eventually(lambda: is_gone(store), "the store's end")


def test_after_a_stop_that_leaves_a_task_which_cannot_be_cancelled(tmp_path):
    with embedded(tmp_path, command=command_with(LEAVING_A_DEAF_TASK)) as service:
        assert service.stop() == 0


def test_a_stop_that_is_stuck_is_given_up_with_an_error(tmp_path):
    with embedded(tmp_path, command=command_with(STOPPING)) as service:
        assert service.stop() == 1
        assert "has not stopped within 1 s" in service.stderr
