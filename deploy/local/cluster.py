"""Three Kafka brokers and their KRaft controller, tuned to be small and to replace a lost leader within seconds."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from deploy.local.kafka import PROPERTIES, new_cluster_id, prepare_node
from deploy.local.server import HOST, Server, Startable

BROKERS = 3
CONTROLLER_ID = 0
JAVA_OPTIONS = ["-Xms48m", "-Xmx384m", "-XX:+UnlockDiagnosticVMOptions", "-XX:-BytecodeVerificationRemote"]
REPLICATED = {
    "default.replication.factor": "3",
    "min.insync.replicas": "2",
    "offsets.topic.replication.factor": "3",
    "transaction.state.log.replication.factor": "3",
    "transaction.state.log.min.isr": "2",
    "share.coordinator.state.topic.replication.factor": "3",
    "share.coordinator.state.topic.min.isr": "2",
}
QUICK = {
    # The controller gives a silent broker's partitions new leaders after this session.
    "broker.session.timeout.ms": "1500",
    "broker.heartbeat.interval.ms": "200",
    "replica.fetch.backoff.ms": "100",
    "replica.fetch.wait.max.ms": "200",
    # A broker that stops waits this long for a request to a broker that has stopped before it.
    "replica.socket.timeout.ms": "3000",
}
SMALL = {
    "background.threads": "2",
    "num.io.threads": "2",
    "num.network.threads": "1",
    "num.recovery.threads.per.data.dir": "1",
    "group.coordinator.threads": "1",
}


class Node(Server):
    """One process of a cluster."""

    def __init__(self, directory: Path, node_id: int, cluster_id: str) -> None:
        super().__init__(directory)
        self.id, self.cluster_id = node_id, cluster_id
        self.address = f"{HOST}:{self.port}"

    def _prepare(self, controller: "Node", own: dict[str, str]) -> list[str]:
        placement = {
            "node.id": str(self.id),
            "controller.quorum.voters": f"{controller.id}@{controller.address}",
            "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT",
        }
        properties = PROPERTIES | REPLICATED | QUICK | SMALL | placement | own
        return prepare_node(self.directory, properties, self.cluster_id, JAVA_OPTIONS)


class Controller(Node):
    name = "Kafka's controller"

    def prepare(self) -> list[str]:
        return self._prepare(self, {"process.roles": "controller", "listeners": f"CONTROLLER://{self.address}"})

    def answers(self) -> bool:
        return self._listening()


class Broker(Node):
    name = "Kafka"

    def __init__(self, directory: Path, node_id: int, controller: Controller) -> None:
        super().__init__(directory, node_id, controller.cluster_id)
        self._controller = controller

    def prepare(self) -> list[str]:
        return self._prepare(self._controller, {"process.roles": "broker", "listeners": f"PLAINTEXT://{self.address}"})

    def answers(self) -> bool:
        if not self._listening():
            return False
        admin = AdminClient({"bootstrap.servers": self.address, "log_level": 0})
        try:
            return self.id in admin.list_topics(timeout=2).brokers
        except KafkaException:
            return False


class Cluster(Startable):
    """Starts, stops and is killed as a whole, like the single `Kafka`. `brokers` has each broker by its id.

    The controller is a process of its own, as is advised for production. Losing a broker thus never costs the quorum a
    voter, or the cluster an election.

        with Cluster(directory) as cluster:
            cluster.brokers[2].kill()  # clients of cluster.bootstrap go on with the other two
    """

    def __init__(self, directory: Path) -> None:
        self.controller = Controller(directory / "controller", CONTROLLER_ID, new_cluster_id())
        self.brokers = {n: Broker(directory / f"broker-{n}", n, self.controller) for n in range(1, BROKERS + 1)}

    @property
    def bootstrap(self) -> str:
        return ",".join(broker.address for broker in self.brokers.values())

    def start(self) -> None:
        """Start the nodes that do not run, and return once all answer."""
        _side_by_side(Node.start, [self.controller, *self.brokers.values()])

    def stop(self) -> None:
        """Shut down in good order. A broker needs the controller for that."""
        _side_by_side(Node.stop, list(self.brokers.values()))
        self.controller.stop()

    def kill(self) -> None:
        """End at once, as a crash would."""
        _side_by_side(Node.kill, [self.controller, *self.brokers.values()])


def _side_by_side(action: Callable[[Node], None], nodes: Sequence[Node]) -> None:
    with ThreadPoolExecutor(len(nodes)) as threads:
        list(threads.map(action, nodes))
