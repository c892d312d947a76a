"""Put commands on the readings topic."""

from collections.abc import Iterable

from confluent_kafka import KafkaError, KafkaException, Message, Producer
from confluent_kafka.admin import AdminClient

from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError
from stream_app.worker import commands
from stream_app.worker.batch.homes import home_partition
from stream_app.worker.kafka.access import CONNECT_SECONDS, client_config
from stream_app.worker.kafka.home_plan import count_homes
from stream_app.worker.kafka.sender import DELIVERY_SECONDS, POLL_SECONDS
from stream_app.worker.kafka.topics import Topics

# This bounds the memory that imported states take on their way.
MOST_UNCONFIRMED = 50


def dispatch(service: ServiceSettings, orders: Iterable[commands.Command]) -> dict[str, str]:
    """Return each meter's last command id, once the brokers have every command."""
    topic, homes = Topics(service.prefix).readings, count_homes(service)
    own = {"enable.idempotence": True, "delivery.timeout.ms": DELIVERY_SECONDS * 1000}
    producer = Producer(client_config(service) | own)
    sent: dict[str, str] = {}

    def check(error: KafkaError | None, _: Message) -> None:
        if error:
            raise KafkaException(error)

    try:
        for command in orders:
            producer.produce(
                topic,
                commands.encode(command),
                command.meter.encode(),
                partition=home_partition(command.meter, homes),
                headers=[(commands.COMMAND_HEADER, command.action.encode())],
                on_delivery=check,
            )
            sent[command.meter] = command.id
            while len(producer) >= MOST_UNCONFIRMED:
                producer.poll(POLL_SECONDS)
        while len(producer):
            producer.poll(POLL_SECONDS)
    except KafkaException as error:
        cure = "check the brokers and run it again"
        raise LoadstreamError(f"Kafka did not take every command for {topic}: {error.args[0].str()}; {cure}") from None
    return sent


def may_have_workers(service: ServiceSettings) -> bool:
    """False only if the brokers say that the workers' group is empty."""
    admin = AdminClient(client_config(service))
    try:
        groups = admin.describe_consumer_groups([service.prefix], request_timeout=CONNECT_SECONDS)
        return bool(groups[service.prefix].result().members)
    except KafkaException as error:
        return bool(error.args[0].code() != KafkaError.GROUP_ID_NOT_FOUND)
