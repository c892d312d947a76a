"""A PostgreSQL server from the system's packages."""

import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import psycopg

from deploy.local.server import HOST, Server, ServiceError

USER = "loadstream"
# PostgreSQL refuses to run as root.
UNPRIVILEGED = "nobody"


def programs_folder() -> Path:
    """That of the server on PATH, or else of Debian's newest, which is not on it."""
    debians = sorted(Path("/usr/lib/postgresql").glob("*/bin/postgres"), key=lambda path: float(path.parts[-3]))
    if found := shutil.which("postgres") or (debians and debians[-1]):
        return Path(found).resolve().parent
    raise ServiceError(
        "PostgreSQL's server is not installed; install it (Debian, conda-forge: postgresql), "
        "or as root on Debian run `tests/install_tools.sh .venv/bin servers`"
    )


class Postgres(Server):
    """Anyone on this machine may sign in as `loadstream`, without a password."""

    name = "PostgreSQL"

    @property
    def url(self) -> str:
        return f"postgresql://{USER}@{HOST}:{self.port}/postgres"

    def __exit__(self, *_: object) -> None:
        self.kill()
        if (data := self.directory / "data").is_symlink():
            shutil.rmtree(data.resolve(), ignore_errors=True)

    def prepare(self) -> list[str]:
        programs, data, as_user = programs_folder(), self.directory / "data", []
        if os.geteuid() == 0:
            user = pwd.getpwnam(UNPRIVILEGED)
            as_user = ["setpriv", f"--reuid={user.pw_uid}", f"--regid={user.pw_gid}", "--clear-groups"]
            if not data.exists():
                # That user may have no way into a folder of root's.
                data.unlink(missing_ok=True)
                data.symlink_to(tempfile.mkdtemp(prefix="loadstream-postgres-", dir="/var/tmp"))
                os.chown(data, user.pw_uid, user.pw_gid)
        if not (data / "PG_VERSION").exists():
            options = ["--username", USER, "--auth", "trust", "--encoding", "UTF8", "--locale", "C", "--no-sync"]
            command = [*as_user, str(programs / "initdb"), *options, str(data.resolve())]
            if (made := subprocess.run(command, capture_output=True, text=True, cwd="/")).returncode:
                raise ServiceError(f"cannot make PostgreSQL's data directory: {made.stderr.strip()}")
        return [
            *as_user,
            *(str(programs / "postgres"), "-D", str(data.resolve()), "-h", HOST, "-p", str(self.port), "-k", ""),
            # The command line is how a recorded process id is known to be still this server's.
            *("-c", f"loadstream.directory={self.directory}"),
        ]

    def answers(self) -> bool:
        try:
            psycopg.connect(self.url, connect_timeout=2).close()
        except psycopg.OperationalError:
            return False
        return True

    def stop(self) -> None:
        """On SIGTERM it would wait for its clients to leave."""
        if not self._end(signal.SIGINT):
            self.kill()

    def kill(self) -> None:
        """SIGQUIT is as a crash, but takes the server's other processes with it."""
        if not self._end(signal.SIGQUIT):
            super().kill()
