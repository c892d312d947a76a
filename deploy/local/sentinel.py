"""A Sentinel, which promotes a replica when the primary fails, and tells clients which server is the primary."""

import time
from collections.abc import Sequence
from pathlib import Path

from redis import Redis

from deploy.local.server import HOST, START_SECONDS, ServiceError
from deploy.local.valkey import Valkey, server_program

DOWN_AFTER_MILLISECONDS = 1000
FAILOVER_MILLISECONDS = 3000


class Sentinel(Valkey):
    """Watches `primary` under the name `service`, and fails over on its own word. `arguments` are lines for its file.

    Start the replicas first: it asks the primary for them at its start, and then only every ten seconds.

        with Valkey(a) as primary, primary.replica(b), Sentinel(c, primary) as sentinel:
            ...  # give sentinel.url to --redis
    """

    name = "Sentinel"

    def __init__(
        self,
        directory: Path,
        primary: Valkey,
        port: int | None = None,
        arguments: Sequence[str] = (),
        service: str = "loadstream",
    ) -> None:
        super().__init__(directory, port, arguments)
        self.primary, self.service = primary, service

    @property
    def url(self) -> str:
        return f"redis+sentinel://{HOST}:{self.port}/{self.service}"

    def await_replica(self) -> None:
        """Return once this Sentinel, which must not want a password, has a replica that it could promote."""
        deadline = time.monotonic() + START_SECONDS
        with Redis(HOST, self.port, protocol=2) as client:
            while time.monotonic() < deadline:
                replicas = client.sentinel_slaves(self.service)
                if any(each["flags"] == "slave" and each["master-link-status"] == "ok" for each in replicas):
                    return
                time.sleep(0.05)
        raise ServiceError(f"the Sentinel has found no replica; see {self.log}")

    def prepare(self) -> list[str]:
        config = self.directory / "sentinel.conf"
        # A Sentinel writes what it learns into this file, and needs that after a restart.
        if not config.exists():
            lines = [
                f"bind {HOST}",
                f"port {self.port}",
                f'dir "{self.directory}"',
                "set-proc-title no",
                f"sentinel monitor {self.service} {HOST} {self.primary.port} 1",
                f"sentinel down-after-milliseconds {self.service} {DOWN_AFTER_MILLISECONDS}",
                f"sentinel failover-timeout {self.service} {FAILOVER_MILLISECONDS}",
                *self.arguments,
            ]
            config.write_text("".join(f"{line}\n" for line in lines))
        return [server_program(), str(config), "--sentinel"]
