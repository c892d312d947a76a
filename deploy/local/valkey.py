"""A Redis or Valkey server from the system's packages, alone or as a replica."""

import os
import shutil
import socket
import sys
from collections.abc import Sequence
from pathlib import Path

from deploy.local.server import HOST, Server, ServiceError

PROGRAMS = "valkey-server", "redis-server"


def server_program() -> str:
    """The server on PATH, or else the one that tests/install_tools.sh has put beside this Python."""
    beside_python = Path(sys.executable).parent
    places = os.pathsep.join([os.environ.get("PATH", os.defpath), str(beside_python)])
    for name in PROGRAMS:
        if path := shutil.which(name, path=places):
            return path
    raise ServiceError(
        "neither valkey-server nor redis-server is installed; install one (Debian, conda-forge: redis-server), "
        f"or as root on Debian run `tests/install_tools.sh {beside_python} servers`"
    )


class Valkey(Server):
    """Keeps an append-only file. `arguments`, such as `["--requirepass", "secret"]`, override the defaults."""

    name = "Redis"

    def __init__(self, directory: Path, port: int | None = None, arguments: Sequence[str] = ()) -> None:
        super().__init__(directory, port)
        self.arguments = list(arguments)

    @property
    def url(self) -> str:
        return f"redis://{HOST}:{self.port}"

    def replica(self, directory: Path, arguments: Sequence[str] = ()) -> "Valkey":
        """A server, not yet started, that follows this one. It has this one's arguments, and then its own."""
        return Valkey(directory, None, [*self.arguments, "--replicaof", HOST, str(self.port), *arguments])

    def prepare(self) -> list[str]:
        return [
            server_program(),
            *("--bind", HOST, "--port", str(self.port), "--dir", str(self.directory)),
            *("--appendonly", "yes", "--save", ""),
            # Otherwise a new replica waits five seconds for its copy.
            *("--repl-diskless-sync-delay", "0"),
            # The command line is how a recorded process id is known to be still this server's.
            *("--set-proc-title", "no"),
            *self.arguments,
        ]

    def answers(self) -> bool:
        try:
            with socket.create_connection((HOST, self.port), timeout=1) as connection:
                connection.sendall(b"PING\r\n")
                return connection.recv(64).startswith((b"+PONG", b"-NOAUTH", b"-MASTERDOWN"))
        except OSError:
            return False
