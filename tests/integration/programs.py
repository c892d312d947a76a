"""Real Telegraf and mosquitto, as tests/integration/install.sh provides them."""

import getpass
import os
import re
import sys
from pathlib import Path

from deploy.local.server import HOST, Server
from tests.running import ROOT, Process

SHIPPED = ROOT / "deploy" / "telegraf"


def program(name):
    path = Path(sys.executable).with_name(name)
    assert path.exists(), f"`{name}` is not installed; `make integration` installs it"
    return str(path)


class Telegraf(Process):
    """Runs a configuration with these environment variables, and its buffer in `folder`."""

    def __init__(self, config, folder, *flags, **variables):
        environment = {"PATH": os.environ["PATH"], "TELEGRAF_DATA_DIR": str(folder), **variables}
        super().__init__([program("telegraf"), "--config", config, *flags], with_stdout=True, env=environment)


def with_kafka_output(config, folder):
    """A copy with the edit that the file's last comment asks for."""
    inputs, _, outputs = config.read_text().partition("[[outputs.http]]")
    copy = folder / config.name
    copy.write_text(inputs + re.sub(r"(?m)^# ", "", outputs[outputs.index("# [[outputs.kafka]]") :]))
    return copy


class Mosquitto(Server):
    """Has the defaults of Debian's package, whose one setting of note is `persistence`, and any further `settings`."""

    name = "mosquitto"

    def __init__(self, directory, settings=""):
        super().__init__(directory)
        self.settings = settings
        self.url = f"tcp://{HOST}:{self.port}"

    def prepare(self):
        lines = [
            f"listener {self.port} {HOST}",
            "allow_anonymous true",
            f"user {getpass.getuser()}",
            "persistence true",
            f"persistence_location {self.directory}/",
            *(f"log_type {kind}" for kind in ("error", "warning", "notice", "subscribe")),
            self.settings,
        ]
        config = self.directory / "mosquitto.conf"
        config.write_text("\n".join(lines) + "\n")
        return [program("mosquitto"), "-c", str(config)]

    def answers(self):
        return self._listening()

    def has_subscriber(self):
        return "meters/+/power" in self.log.read_text()
