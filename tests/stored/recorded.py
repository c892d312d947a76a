"""What a release's service stored and answered, and the ways to put the same questions to another.

`recording.py` writes these files into `vN/service/`. Only the public surface is used, so any release can be driven.

| File | Holds |
|---|---|
| `settings.toml` | The settings of every service |
| `stores.tar.xz` | `data/`, a data directory, and `redis.msgpack`, a Kafka worker's keys. Together they compress well |
| `meters.export` | What `meters export` wrote |
| `topics.msgpack.xz` | The records of the weather and readings topics |
| `answers.json.xz` | The commit, its answers at that point, and further input with what came of it |
"""

import itertools
import json
import lzma
import subprocess
import tarfile
import uuid
from functools import cached_property
from pathlib import Path

import msgspec

from tests.running import COMMAND, PATIENCE_SECONDS, ROOT

HERE = Path(__file__).parent


class Key(msgspec.Struct):
    """A Redis key, whichever server holds it. `seconds` is the time that it had left, if it expires."""

    seconds: int | None = None
    hash: dict[bytes, bytes] | None = None
    zset: dict[bytes, float] | None = None
    string: bytes | None = None


class Record(msgspec.Struct):
    """A Kafka record. Its topic is named without the prefix."""

    topic: str
    partition: int
    key: bytes | None
    headers: list[tuple[str, bytes | None]]
    timestamp: int
    value: bytes


class Recording:
    """The samples of one format."""

    def __init__(self, version):
        self.folder = HERE / f"v{version}" / "service"
        self.settings = self.folder / "settings.toml"
        self.stores = self.folder / "stores.tar.xz"
        self.export = self.folder / "meters.export"
        self.topics = self.folder / "topics.msgpack.xz"
        self.answers = self.folder / "answers.json.xz"

    @cached_property
    def released(self):
        """`commit`, `answers`, and the `stages` that followed, each with its `input`, `published` and `answers`."""
        return json.loads(lzma.decompress(self.answers.read_bytes()))

    def keys(self):
        """The Redis keys, named without the prefix and its colon."""
        with tarfile.open(self.stores) as archive:
            return msgspec.msgpack.decode(archive.extractfile("redis.msgpack").read(), type=dict[str, Key])

    def records(self):
        return msgspec.msgpack.decode(lzma.decompress(self.topics.read_bytes()), type=list[Record])

    def unpack_data_dir(self, parent):
        with tarfile.open(self.stores) as archive:
            # Debian 12's Python is older than `extractall`'s own `filter`, which later ones ask for.
            archive.extraction_filter = getattr(tarfile, "data_filter", None)
            archive.extractall(parent, [each for each in archive if each.name.startswith("data")])
        return parent / "data"


def meters_command(*arguments, cwd=ROOT, env=None):
    """Run `loadstream meters`, and return its output."""
    command = [*COMMAND, "meters", *map(str, arguments)]
    run = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=PATIENCE_SECONDS)
    assert run.returncode == 0, run.stderr
    return run.stdout


def ask(service, meters):
    """What the routes say of each meter, with None for what they do not find."""

    def get(path):
        status, answer = service.request(path)
        assert status in (200, 404), answer
        return answer if status == 200 else None

    routes = {"meter": "", "next-hour": "/next-hour", "next-day": "/next-day", "history": "/history"}
    return {meter: {name: get(f"/meters/{meter}{path}") for name, path in routes.items()} for meter in meters}


def send(service, *, weather=(), readings=()):
    for path, items in (("/weather", weather), ("/readings", readings)):
        if items:
            assert service.request(path, items) == (202, {"accepted": len(items), "rejected": []})


def feed_embedded(service, **sent):
    """Send weather and readings, and return the forecasts and alerts that they lead to, by id."""
    last = f"last-{uuid.uuid4().hex}"
    with service.events() as events:
        send(service, **sent)
        # The stream has no end, so a new meter's forecast marks one.
        send(service, readings=[{"meter": last, "timestamp": "2024-01-01T00:00:00Z", "load": 1}])
        messages = itertools.takewhile(lambda message: message["meter"] != last, (each for _, each in events))
        return {message["id"]: message for message in messages}


def feed_kafka(cluster, worker, **sent):
    """As `feed_embedded`, from the topics."""
    before = cluster.published()
    send(worker, **sent)
    cluster.settle()
    assert not cluster.messages("rejected")
    return {id: message for id, message in cluster.published().items() if message != before.get(id)}
