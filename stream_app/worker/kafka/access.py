"""How each client library reaches the brokers. All raise `SettingsError` for settings that cannot work."""

import contextlib
import logging
import time
from typing import Any

import faust
from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient
from faust.types.auth import CredentialsT

from stream_app.config.access import AccessSettings
from stream_app.config.service import ServiceSettings
from stream_app.errors import LoadstreamError, SettingsError
from stream_app.messages.limits import LARGEST_MESSAGE_BYTES
from stream_app.worker.tls import tls_context

LARGEST_BATCH_BYTES = LARGEST_MESSAGE_BYTES + 2**20
CONNECT_SECONDS = 8
_PROBE_SECONDS = 0.25

# librdkafka logs every failed attempt to connect. The outcome is reported once, as an error of ours.
_client_log = logging.getLogger("librdkafka")
_client_log.setLevel(logging.CRITICAL)
# It calls it fatal that a producer which is being closed drops what it has queued.
_client_log.addFilter(lambda record: "Purged" not in record.getMessage())


def silence_seconds(service: ServiceSettings) -> float:
    """How long a broker may leave a request unanswered before a client gives up the connection, and asks the others.

    A broker that hangs closes nothing, and the clients' own limits are 60 and 90 seconds for each request. Joining the
    group can take a session, and a fetch is held for up to 1.5 seconds.
    """
    return service.session_seconds + 2


def client_config(service: ServiceSettings) -> dict[str, Any]:
    """The confluent-kafka settings that producers, consumers and admin clients share."""
    if not service.kafka:
        raise SettingsError("no Kafka brokers are set; give --kafka HOST:PORT")
    return {
        "bootstrap.servers": service.kafka,
        "client.id": service.prefix,
        "message.max.bytes": LARGEST_BATCH_BYTES,
        "socket.timeout.ms": round(silence_seconds(service) * 1000),
        "socket.connection.setup.timeout.ms": round(silence_seconds(service) * 1000),
        "socket.nagle.disable": True,
        "reconnect.backoff.max.ms": 1000,
        "logger": _client_log,
        **confluent_options(service),
    }


def refresh_leaders(client: Any, topic: str | None, seconds: float) -> None:
    """Call this after a question has gone unanswered. With an admin client, name no topic, which it might create.

    librdkafka looks for a new leader only if it fetches or produces. Its questions go to the old one for minutes.
    """
    with contextlib.suppress(KafkaException):
        client.list_topics(topic, timeout=seconds)


def confluent_options(service: AccessSettings) -> dict[str, Any]:
    """Add these to the configuration of every confluent-kafka producer, consumer and admin client."""
    options = aiokafka_options(service)
    named = {"security.protocol": options["security_protocol"]}
    if "ssl_context" in options:
        named["ssl.ca.location"] = service.kafka_ca_file
        named["ssl.certificate.location"] = service.kafka_cert_file
        named["ssl.key.location"] = service.kafka_key_file or service.kafka_cert_file
    if service.kafka_user:
        named["sasl.mechanism"] = service.kafka_sasl
        named["sasl.username"] = service.kafka_user
        named["sasl.password"] = options["sasl_plain_password"]
    return {name: value for name, value in named.items() if value}


def aiokafka_options(service: AccessSettings) -> dict[str, Any]:
    """Keyword arguments for an aiokafka client."""
    user, password = service.kafka_user, service.secret("kafka_password")
    if bool(user) != bool(password):
        raise SettingsError("a Kafka user and password go together; set --kafka-user and LOADSTREAM_KAFKA_PASSWORD")
    files = service.kafka_ca_file, service.kafka_cert_file, service.kafka_key_file
    if service.kafka_tls == "off" and any(files):
        raise SettingsError("Kafka's certificates need TLS; leave them out, or leave out --kafka-tls off")
    options: dict[str, Any] = {"security_protocol": "PLAINTEXT"}
    if service.kafka_tls == "on" or (service.kafka_tls is None and (user or any(files))):
        options = {"security_protocol": "SSL", "ssl_context": tls_context("kafka", *files)}
    if user:
        options["security_protocol"] = f"SASL_{options['security_protocol']}"
        options |= {"sasl_mechanism": service.kafka_sasl, "sasl_plain_username": user, "sasl_plain_password": password}
    return options


def faust_credentials(service: AccessSettings) -> CredentialsT | None:
    """The value of a Faust app's `broker_credentials`."""
    options = aiokafka_options(service)
    context = options.get("ssl_context")
    if service.kafka_user:
        password = options["sasl_plain_password"]
        return faust.SASLCredentials(
            username=service.kafka_user, password=password, ssl_context=context, mechanism=service.kafka_sasl
        )
    return faust.SSLCredentials(context) if context else None


def check_kafka_access(config: dict[str, Any], seconds: float) -> None:
    """Call this with a whole confluent-kafka configuration before its first use, to hear at once why it is refused.

    librdkafka itself tries again in silence, so a wrong password would look like a broker that is down.
    """
    if config.get("security.protocol", "PLAINTEXT") == "PLAINTEXT":
        return
    brokers = config["bootstrap.servers"]
    errors: list[KafkaError] = []
    config = config | {"error_cb": errors.append}
    admin = AdminClient(config)
    deadline, wait = time.monotonic() + seconds, _PROBE_SECONDS
    while (left := deadline - time.monotonic()) > 0:
        try:
            admin.list_topics(timeout=min(wait, left))
            return
        except KafkaException:
            admin.poll(0)
        wait *= 2
        for error in errors:
            if error.code() == KafkaError._AUTHENTICATION:
                cure = "check --kafka-user, its password and --kafka-sasl"
                raise SettingsError(f"Kafka at {brokers} refused the user {config.get('sasl.username')!r}; {cure}")
            if error.code() == KafkaError._SSL and "certificate verify failed" in error.str():
                cure = "check --kafka-ca-file, and that the certificate names this host"
                raise SettingsError(f"the certificate of Kafka at {brokers} is not trusted; {cure}")
            if " alert " in error.str() and "certificate" in error.str():
                raise SettingsError(f"Kafka at {brokers} wants a client certificate it trusts; check --kafka-cert-file")
    protocol = config["security.protocol"]
    raise LoadstreamError(f"cannot reach Kafka at {brokers} by {protocol}; start it, or correct --kafka or --kafka-tls")
