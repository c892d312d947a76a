"""One Apache Kafka node in KRaft mode, run from its Maven artifacts."""

import base64
import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from deploy.local.server import HOST, Server, ServiceError, free_port

POM = Path(__file__).with_name("pom.xml")
COPY_JARS = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"
JAVA_OPTIONS = ["-Xms128m", "-Xmx768m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"]
PROPERTIES = {
    "process.roles": "broker,controller",
    "node.id": "1",
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "auto.create.topics.enable": "false",
    "group.initial.rebalance.delay.ms": "0",
    "group.min.session.timeout.ms": "1000",
    "offsets.topic.num.partitions": "2",
    "offsets.topic.replication.factor": "1",
    "transaction.state.log.num.partitions": "2",
    "transaction.state.log.replication.factor": "1",
    "transaction.state.log.min.isr": "1",
    "share.coordinator.state.topic.num.partitions": "2",
    "share.coordinator.state.topic.replication.factor": "1",
    "share.coordinator.state.topic.min.isr": "1",
    "log.cleaner.dedupe.buffer.size": str(4 * 2**20),
    "log.index.size.max.bytes": str(2**20),
    # After a crash, the node cannot register again until its former session has run out.
    "broker.heartbeat.interval.ms": "500",
    "broker.session.timeout.ms": "6000",
}


class Kafka(Server):
    """`properties` override the broker's. `listeners` maps a further protocol, such as SASL_SSL, to its port."""

    name = "Kafka"

    def __init__(
        self,
        directory: Path,
        port: int | None = None,
        properties: Mapping[str, str] | None = None,
        listeners: Mapping[str, int] | None = None,
    ) -> None:
        super().__init__(directory, port)
        self.properties = dict(properties or {})
        self.listeners = dict(listeners or {})

    @property
    def bootstrap(self) -> str:
        return f"{HOST}:{self.port}"

    def prepare(self) -> list[str]:
        controller = f"{HOST}:{free_port()}"
        ports = {"PLAINTEXT": self.port} | self.listeners
        advertised = ",".join(f"{protocol}://{HOST}:{port}" for protocol, port in ports.items())
        placement = {
            "controller.quorum.voters": f"1@{controller}",
            "listeners": f"{advertised},CONTROLLER://{controller}",
            "advertised.listeners": advertised,
            "listener.security.protocol.map": ",".join(["CONTROLLER:PLAINTEXT", *(f"{name}:{name}" for name in ports)]),
        }
        return prepare_node(self.directory, PROPERTIES | placement | self.properties, new_cluster_id())

    def answers(self) -> bool:
        if not self._listening():
            return False
        admin = AdminClient({"bootstrap.servers": self.bootstrap, "log_level": 0})
        try:
            return bool(admin.list_topics(timeout=2).brokers)
        except KafkaException:
            return False


def new_cluster_id() -> str:
    return base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")


def prepare_node(
    directory: Path, properties: Mapping[str, str], cluster_id: str, java_options: Sequence[str] = ()
) -> list[str]:
    """Write a node's configuration, format its storage if that is new, and return its command line."""
    options = [*JAVA_OPTIONS, *java_options, "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]
    java = [_tool("java"), *options, "-cp", f"{jars()}/*"]
    data, config = directory / "data", directory / "server.properties"
    lines = "".join(f"{key}={value}\n" for key, value in {"log.dirs": data, **properties}.items())
    config.write_text(lines, encoding="latin-1", errors="backslashreplace")
    if not (data / "meta.properties").exists():
        formatting = [*java, "kafka.tools.StorageTool", "format", f"--cluster-id={cluster_id}", f"--config={config}"]
        _run(formatting, "cannot format Kafka's storage, which takes Java 17 or later")
    return [*java, "kafka.Kafka", str(config)]


def jars() -> Path:
    """The directory of the broker's jars, which Maven fills on first use."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "loadstream"
    directory = cache / f"kafka-{hashlib.sha256(POM.read_bytes()).hexdigest()[:12]}"
    cache.mkdir(parents=True, exist_ok=True)
    with (cache / "kafka.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not directory.exists():
            maven = [_tool("mvn"), "--batch-mode", "--quiet", "--strict-checksums", "--file", str(POM), COPY_JARS]
            print(f"Fetching Kafka with Maven, once, into {directory}", file=sys.stderr)
            partial = directory.with_suffix(".partial")
            shutil.rmtree(partial, ignore_errors=True)
            _run([*maven, f"-DoutputDirectory={partial}"], "Maven cannot fetch Kafka")
            partial.rename(directory)
    return directory


def _tool(name: str) -> str:
    if path := shutil.which(name):
        return path
    raise ServiceError(
        f"Kafka needs `{name}`, which is not installed; install Java 17 or later and Maven "
        "(Debian: default-jre-headless maven), or name a running broker in LOADSTREAM_TEST_KAFKA"
    )


def _run(command: list[str], failure: str) -> None:
    result = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace")
    if result.returncode:
        raise ServiceError(f"{failure}:\n{result.stdout.strip()}")
