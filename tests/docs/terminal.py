"""Type the manual's commands into a shell, with free ports and the tests' servers in place of the usual ones."""

import contextlib
import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.running import PATIENCE_SECONDS, eventually

# Commands that keep their terminal, and what each says once it is at work.
LASTING = {
    r"loadstream run\b": r"Listening on http://(\S+)\n",
    r"loadstream demo\b": r"dashboard at http://(\S+)\n",
    r"loadstream watch\b": "Watching for",
    r"curl -N\b": ": connected",
}


class Job:
    def __init__(self, line, folder, env):
        self.line = line
        self._out, self._err = tempfile.NamedTemporaryFile(), tempfile.NamedTemporaryFile()  # noqa: SIM115
        self.process = subprocess.Popen(
            ["bash", "-o", "pipefail", "-c", line],
            cwd=folder,
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=self._out,
            stderr=self._err,
            start_new_session=True,
        )

    @property
    def out(self):
        return Path(self._out.name).read_text()

    @property
    def said(self):
        return self.out + Path(self._err.name).read_text()

    def await_saying(self, pattern):
        def look():
            assert self.process.poll() is None, f"`{self.line}` exited with {self.process.returncode}:\n{self.said}"
            return re.search(pattern, self.said)

        return eventually(look, f"`{self.line}` to say {pattern!r}")

    def finish(self):
        assert self.process.wait(PATIENCE_SECONDS) == 0, f"`{self.line}` failed:\n{self.said}"

    def send(self, number):
        if self.process.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.process.pid, number)


class Terminal:
    """One service runs at a time, as on its usual port. On exit it has to stop in good order."""

    def __init__(self, folder, kafka, redis_url, prefix):
        self.jobs = []
        self._folder, self._service = folder, None
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        own = {"LOADSTREAM_PORT": "0", "LOADSTREAM_PREFIX": prefix, "no_proxy": "*"}
        self._env = os.environ | own | {"PATH": path}
        self._swaps = {
            r"redis://(127\.0\.0\.1:16379|redis:6379)": redis_url,
            r"127\.0\.0\.1:19092|kafka:9092": kafka,
            r"--host 0\.0\.0\.0": "--host 127.0.0.1",
        }

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        try:
            if kind is None:
                self._stop_service()
        finally:
            for job in self.jobs:
                job.send(signal.SIGKILL)
                job.process.wait()

    def type(self, line):
        """Return the job once it has succeeded or, if it is a lasting one, is at work."""
        if line.startswith("export "):
            pairs = self.type(f"true; {line}; env -0").out.split("\0")
            self._env = dict(pair.split("=", 1) for pair in pairs if pair)
            return self.jobs[-1]
        if ":6066" in line and not self._service:
            self.type("loadstream run")
        for usual, ours in self._swaps.items():
            line = re.sub(usual, ours, line)
        if is_service := re.match(r"loadstream (run|demo)\b", line):
            self._stop_service()
        self.jobs.append(job := Job(line.removesuffix(" &"), self._folder, self._env))
        sign = next((sign for start, sign in LASTING.items() if re.match(start, line)), None)
        found = job.await_saying(sign) if sign else job.finish()
        if is_service:
            self._service = job
            self._swaps[r"(localhost|127\.0\.0\.1):6066"] = found[1]
        return job

    def _stop_service(self):
        if service := self._service:
            service.send(signal.SIGINT)
            service.finish()
        self._service = None
