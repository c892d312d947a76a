"""A server process that keeps its data, log and process id in one directory."""

import contextlib
import os
import signal
import socket
import subprocess
import time
from abc import ABC, abstractmethod
from pathlib import Path
from typing import ClassVar, Self

HOST = "127.0.0.1"
START_SECONDS = 120
STOP_SECONDS = 30


class ServiceError(Exception):
    """A server that cannot be started, with the cure."""


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


class Startable(ABC):
    """As a context manager, it answers on entry and is gone on exit, also if it fails to start."""

    @abstractmethod
    def start(self) -> None:
        """Return once it answers."""

    @abstractmethod
    def kill(self) -> None:
        """End at once, as a crash would."""

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()


class Server(Startable):
    """After `stop` or `kill`, `start` brings the server back on the same port with the same data."""

    name: ClassVar[str]

    def __init__(self, directory: Path, port: int | None = None) -> None:
        self.directory = directory.resolve()
        self.port = port or free_port()
        self.log = self.directory / "server.log"
        self._pid_file = self.directory / "server.pid"
        self._child: subprocess.Popen[bytes] | None = None

    @abstractmethod
    def prepare(self) -> list[str]:
        """Write what the server needs, and return its command line, which must name `directory`."""

    @abstractmethod
    def answers(self) -> bool:
        """Whether a client would be served now."""

    @property
    def pid(self) -> int | None:
        """The recorded process id, unless the server has ended and the id is free or another program's."""
        if self._child:
            return self._child.pid if self._child.poll() is None else None
        try:
            pid = int(self._pid_file.read_text())
        except (FileNotFoundError, ValueError):
            return None
        return pid if str(self.directory) in _command_line(pid) else None

    def start(self, *, detached: bool = False) -> None:
        """Start the server unless it runs, and return once it answers. A detached one outlives the terminal."""
        self.launch(detached=detached)
        deadline = time.monotonic() + START_SECONDS
        while not self.answers():
            if self.pid is None or time.monotonic() > deadline:
                self.kill()
                ending = "\n".join(self.log.read_text(errors="replace").splitlines()[-15:])
                raise ServiceError(f"{self.name} did not start; {self.log} ends with:\n{ending}")
            time.sleep(0.05)

    def launch(self, *, detached: bool = False) -> None:
        """As `start`, but return without waiting for an answer."""
        if self.pid is not None:
            return
        if self._listening():
            raise ServiceError(f"cannot start {self.name}: {HOST}:{self.port} is taken; stop the program that holds it")
        self.directory.mkdir(parents=True, exist_ok=True)
        command = self.prepare()
        with self.log.open("ab") as log:
            self._child = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=detached
            )
        self._pid_file.write_text(f"{self._child.pid}\n")

    def stop(self) -> None:
        """Shut down in good order."""
        if not self._end(signal.SIGTERM):
            self.kill()

    def kill(self) -> None:
        """End at once, as a crash would."""
        self._end(signal.SIGKILL)

    def freeze(self) -> None:
        """Fall silent until `thaw`, as a machine that hangs would. Connections stay open, and new ones are accepted."""
        self._signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self._signal(signal.SIGCONT)

    def _listening(self) -> bool:
        with socket.socket() as probe:
            probe.settimeout(1)
            return probe.connect_ex((HOST, self.port)) == 0

    def _signal(self, how: signal.Signals) -> None:
        if pid := self.pid:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, how)

    def _end(self, how: signal.Signals) -> bool:
        self._signal(how)
        deadline = time.monotonic() + STOP_SECONDS
        while self.pid:
            if time.monotonic() > deadline:
                return False
            time.sleep(0.02)
        self._pid_file.unlink(missing_ok=True)
        return True


def _command_line(pid: int) -> str:
    if not Path("/proc/self").exists():
        return subprocess.run(["ps", "-ww", "-o", "args=", "-p", str(pid)], capture_output=True, text=True).stdout
    try:
        return os.fsdecode(Path(f"/proc/{pid}/cmdline").read_bytes())
    except OSError:
        return ""
