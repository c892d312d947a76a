"""Run a command as a deployment file gives it, with no environment but its own."""

import datetime as dt
import http.client
import json
import os
import re

from tests.deploy import dockerfile
from tests.running import COMMAND, PATIENCE_SECONDS, ROOT, Process, eventually

READ_TOKEN, WRITE_TOKEN = "read-" + "r" * 16, "write-" + "w" * 16
# What leads this checkout's Python to its packages and compiled kernels.
OWN = ("PATH", "HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "LD_LIBRARY_PATH")


class Launched(Process):
    def __init__(self, command, variables, **options):
        super().__init__(command, with_stdout=True, env=variables, **options)
        self.port = None

    @property
    def output(self):
        return self.stderr

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    def await_output(self, pattern):
        def found():
            is_running, match = self.process.poll() is None, re.search(pattern, self.output)
            assert match or is_running, self.output
            return match

        return eventually(found, pattern)

    def await_address(self):
        self.port = int(self.await_output(r"Listening on http://[\d.]+:(\d+)\D")[1])

    def await_ready(self):
        self.await_address()
        eventually(lambda: self.get("/readyz")[0] == 200, "the worker to be ready")

    def await_present(self, meter, token=None):
        """Wait for a forecast of the hour that is running."""

        def is_present():
            status, body = self.get(f"/meters/{meter}/next-hour", token)
            return status == 200 and dt.datetime.fromisoformat(json.loads(body)["issued_at"]) > an_hour_ago

        an_hour_ago = dt.datetime.now(dt.UTC) - dt.timedelta(hours=1)
        eventually(is_present, f"{meter} to reach the present")

    def get(self, path, token=None, host=None, body=None):
        """The status and the text of the answer. `host` is only the header; with a `body` it is a POST."""
        headers = ({"Authorization": f"Bearer {token}"} if token else {}) | ({"Host": host} if host else {})
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_SECONDS)
        try:
            connection.request("POST" if body else "GET", path, body and json.dumps(body), headers)
            response = connection.getresponse()
            return response.status, response.read().decode()
        finally:
            connection.close()

    def json(self, path, token=None, host=None):
        status, body = self.get(path, token, host)
        assert status == 200, f"{path}: {body}"
        return json.loads(body)


def from_checkout(arguments, variables):
    """`loadstream ARGUMENTS` on a free port of loopback."""
    own = {name: os.environ[name] for name in OWN if name in os.environ}
    place = {"LOADSTREAM_HOST": "127.0.0.1", "LOADSTREAM_PORT": "0"}
    return Launched([*COMMAND, *arguments], own | variables | place, cwd=ROOT)


def as_in_image(arguments, variables):
    """The same, under the image's settings."""
    program, *arguments = dockerfile.command(arguments)
    assert program == "loadstream"
    settings = {name: value for name, value in dockerfile.environment().items() if name.startswith("LOADSTREAM_")}
    return from_checkout(arguments, settings | variables)
