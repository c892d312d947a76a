"""Start and stop real `loadstream run` processes, and talk to them."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path

from tests.forking import ROOT, Forked, loadstream

COMMAND = (sys.executable, "-m", "stream_app")
# Long enough for the kernels to be compiled on a busy machine. Nothing waits this long unless it is failing.
PATIENCE_SECONDS = 180

_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def clear_settings():
    """Keep the shell's `LOADSTREAM_*` settings from swaying this process and those that it starts."""
    for name in list(os.environ):
        if name.startswith("LOADSTREAM_") and not name.startswith("LOADSTREAM_TEST_"):
            del os.environ[name]


def eventually(probe, what):
    """Return the probe's first true result."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (result := probe()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


class Process:
    """As a context manager, it is gone on exit. `with_stdout` adds its standard output to `stderr`."""

    def __init__(self, command, *, with_stdout=False, **options):
        self._log = tempfile.NamedTemporaryFile(suffix=".log")  # noqa: SIM115
        self.process = self._start(command, stdout=self._log if with_stdout else None, **options)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.close()

    def close(self):
        try:
            self.stop()
        finally:
            self.process.kill()
            self.process.wait()
            # pytest shows this when the test fails.
            print(self.stderr, file=sys.stderr)

    @property
    def stderr(self):
        return Path(self._log.name).read_text()

    def stop(self, number=signal.SIGTERM):
        """Signal the process if it is running, and return its exit code."""
        self.process.send_signal(number)
        return self.wait()

    def wait(self):
        """Return the exit code, once the process has ended."""
        return self.process.wait(PATIENCE_SECONDS)

    def _start(self, command, **options):
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=self._log, **options)


class Service(Process):
    """One `loadstream run` process on a free port. As a context manager, it is ready on entry and gone on exit."""

    # The tests fork a service that has no command, folder or environment of its own. The benchmarks time real starts.
    forks = False

    def __init__(self, *flags, command=COMMAND, cwd=ROOT, env=None):
        self._is_forked = self.forks and (command, cwd, env) == (COMMAND, ROOT, None)
        super().__init__([*command, "run", "--port", "0", *map(str, flags)], cwd=cwd, env=env)
        self.url = None

    def __enter__(self):
        try:
            self.await_address()
            eventually(self._is_ready, "the service to be ready")
        except BaseException:
            self.close()
            raise
        return self

    def await_address(self):
        self.url = eventually(self._address, "the service's address")

    def request(self, path, body=None):
        """GET the path, or POST a body of bytes or of data to send as JSON. Returns the status and the answer."""
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        request = urllib.request.Request(self.url + path, data, {"Content-Type": "application/json"})
        try:
            response = _direct.open(request, timeout=PATIENCE_SECONDS)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            return response.status, json.load(response)

    def post(self, readings):
        return self.request("/readings", readings)

    def latest(self, meter, product="next-hour"):
        """The meter's latest message, or None."""
        status, answer = self.request(f"/meters/{urllib.parse.quote(meter, safe='')}/{product}")
        assert status in (200, 404), answer
        return answer if status == 200 else None

    @contextlib.contextmanager
    def events(self, *meters):
        """Subscribe, and give an iterator of (kind, message) that ends with the stream."""
        query = urllib.parse.urlencode([("meter", meter) for meter in meters])
        with _direct.open(f"{self.url}/events?{query}", timeout=PATIENCE_SECONDS) as response:
            yield _parse_events(response)

    def _start(self, command, **options):
        if self._is_forked:
            return Forked(loadstream, *command[len(COMMAND) :], log=self._log.name)
        return super()._start(command, **options)

    def _is_running(self):
        assert self.process.poll() is None, f"the service exited with {self.process.returncode}:\n{self.stderr}"
        return True

    def _is_ready(self):
        return self._is_running() and self.request("/readyz")[0] == 200

    def _address(self):
        found = self._is_running() and re.search(r"Listening on (\S+)\n", self.stderr)
        return found and found[1]


def embedded(data_dir, *flags, **options):
    return Service("--data-dir", data_dir, *flags, **options)


def on_kafka(kafka, redis_url, prefix, *flags, **options):
    return Service("--kafka", kafka, "--redis", redis_url, "--prefix", prefix, *flags, **options)


def _parse_events(lines):
    kind = None
    for line in lines:
        if line.startswith(b"event: "):
            kind = line.removeprefix(b"event: ").strip().decode()
        elif line.startswith(b"data: "):
            yield kind, json.loads(line.removeprefix(b"data: "))
