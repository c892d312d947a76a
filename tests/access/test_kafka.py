"""Both Kafka libraries against a broker that asks who they are."""

import asyncio

import pytest
from aiokafka import AIOKafkaProducer
from faust.transport.drivers.aiokafka import credentials_to_aiokafka_auth

from stream_app.config.access import AccessSettings
from stream_app.errors import SettingsError
from stream_app.worker.kafka.access import check_kafka_access, confluent_options, faust_credentials
from tests.access.accounts import KAFKA_PASSWORD, USER, WRONG


def by_confluent(brokers, access):
    check_kafka_access({"bootstrap.servers": brokers, "log_level": 0} | confluent_options(access), 60)


def by_faust(brokers, access):
    async def connect():
        options = credentials_to_aiokafka_auth(faust_credentials(access))
        async with AIOKafkaProducer(bootstrap_servers=brokers, **options) as producer:
            return [f"{each.host}:{each.port}" for each in producer.client.cluster.brokers()]

    return asyncio.run(connect())


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"])
def test_private_kafka_takes_the_right_password_only(private_kafka, pki, mechanism, monkeypatch):
    brokers = private_kafka["SASL_SSL"]
    access = AccessSettings(kafka_user=USER, kafka_sasl=mechanism, kafka_ca_file=str(pki / "ca.crt"))
    monkeypatch.setenv("LOADSTREAM_KAFKA_PASSWORD", WRONG)
    with pytest.raises(SettingsError, match=f"refused the user '{USER}'; check"):
        by_confluent(brokers, access)
    monkeypatch.setenv("LOADSTREAM_KAFKA_PASSWORD", KAFKA_PASSWORD)
    by_confluent(brokers, access)
    assert by_faust(brokers, access) == [brokers]


def test_private_kafka_takes_a_client_certificate_and_insists_on_it(private_kafka, pki):
    brokers, ca = private_kafka["SSL"], str(pki / "ca.crt")
    access = AccessSettings(
        kafka_ca_file=ca, kafka_cert_file=str(pki / "client.crt"), kafka_key_file=str(pki / "client.key")
    )
    by_confluent(brokers, access)
    assert by_faust(brokers, access) == [brokers]
    with pytest.raises(SettingsError, match="wants a client certificate"):
        by_confluent(brokers, AccessSettings(kafka_ca_file=ca))


def test_private_kafka_is_not_trusted_under_another_ca(private_kafka, pki, monkeypatch):
    monkeypatch.setenv("LOADSTREAM_KAFKA_PASSWORD", KAFKA_PASSWORD)
    access = AccessSettings(kafka_user=USER, kafka_ca_file=str(pki / "stranger.crt"))
    with pytest.raises(SettingsError, match="not trusted; check --kafka-ca-file"):
        by_confluent(private_kafka["SASL_SSL"], access)
