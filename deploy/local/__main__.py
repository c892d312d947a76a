"""`python -m deploy.local`: what `make services`, `make services-stop` and `make test` call."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import click

from deploy.local.kafka import Kafka
from deploy.local.postgres import Postgres
from deploy.local.server import ServiceError
from deploy.local.valkey import Valkey

STATE = Path(__file__).parents[2] / ".services"


def _standing() -> tuple[Kafka, Valkey, Postgres]:
    return Kafka(STATE / "kafka", 19092), Valkey(STATE / "redis", 16379), Postgres(STATE / "postgres", 15432)


@click.group()
def services() -> None:
    """Real Kafka, Redis and PostgreSQL servers on loopback."""


@services.command()
def start() -> None:
    """Start them on their fixed ports unless they run, and return once they answer."""
    kafka, valkey, postgres = _standing()
    for server in (valkey, postgres, kafka):
        server.start(detached=True)
    click.echo(f"Kafka       {kafka.bootstrap}\nRedis       {valkey.url}\nPostgreSQL  {postgres.url}")


@services.command()
def stop() -> None:
    """Stop what `start` started. The data stays."""
    for server in _standing():
        outcome = "stopped" if server.pid else "was not running"
        server.stop()
        click.echo(f"{server.name} {outcome}")


@services.command(context_settings={"ignore_unknown_options": True, "allow_interspersed_args": False})
@click.argument("command", nargs=-1, required=True)
def run(command: tuple[str, ...]) -> None:
    """Run COMMAND with LOADSTREAM_TEST_KAFKA, _REDIS and _POSTGRES set, to throwaway servers if need be."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    environment = dict(os.environ)
    with contextlib.ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="loadstream-services-")))
        if not environment.get("LOADSTREAM_TEST_KAFKA"):
            environment["LOADSTREAM_TEST_KAFKA"] = stack.enter_context(Kafka(directory / "kafka")).bootstrap
        if not environment.get("LOADSTREAM_TEST_REDIS"):
            environment["LOADSTREAM_TEST_REDIS"] = stack.enter_context(Valkey(directory / "valkey")).url
        if not environment.get("LOADSTREAM_TEST_POSTGRES"):
            environment["LOADSTREAM_TEST_POSTGRES"] = stack.enter_context(Postgres(directory / "postgres")).url
        sys.exit(subprocess.run(command, env=environment).returncode)


if __name__ == "__main__":
    try:
        services()
    except ServiceError as error:
        sys.exit(str(error))
