"""Certificates made for this run, and servers on loopback that ask for them."""

import subprocess

import pytest
from confluent_kafka.admin import AdminClient, ScramCredentialInfo, ScramMechanism, UserScramCredentialUpsertion

from deploy.local.kafka import Kafka
from deploy.local.server import free_port
from deploy.local.valkey import Valkey
from tests.access.accounts import KAFKA_PASSWORD, REDIS_PASSWORD, USER


@pytest.fixture(scope="session")
def pki(tmp_path_factory):
    """A directory with NAME.crt and NAME.key for `ca`, for `server` and `client` that it signs, and for `stranger`."""
    directory = tmp_path_factory.mktemp("pki")
    signed = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1"
    for name, more in {"ca": "", "stranger": "", "server": signed, "client": signed}.items():
        key = f"-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout {name}.key"
        command = f"openssl req -x509 {key} -out {name}.crt -subj /CN={name} -days 2 {more}"
        subprocess.run(command.split(), cwd=directory, check=True, capture_output=True)
    return directory


@pytest.fixture(scope="module")
def private_kafka(pki, tmp_path_factory):
    """The addresses of a SASL_SSL listener, and of an SSL listener that wants a client certificate."""
    keystore = pki / "server.pem"
    keystore.write_text((pki / "server.key").read_text() + (pki / "server.crt").read_text())
    modules = "org.apache.kafka.common.security"
    scram = f"{modules}.scram.ScramLoginModule required;"
    properties = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": str(keystore),
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": str(pki / "ca.crt"),
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": (
            f'{modules}.plain.PlainLoginModule required user_{USER}="{KAFKA_PASSWORD}";'
        ),
        "listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config": scram,
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": scram,
    }
    ports = {"SASL_SSL": free_port(), "SSL": free_port()}
    with Kafka(tmp_path_factory.mktemp("kafka"), properties=properties, listeners=ports) as kafka:
        admin = AdminClient({"bootstrap.servers": kafka.bootstrap, "log_level": 0})
        for mechanism in (ScramMechanism.SCRAM_SHA_256, ScramMechanism.SCRAM_SHA_512):
            account = UserScramCredentialUpsertion(USER, ScramCredentialInfo(mechanism, 4096), KAFKA_PASSWORD.encode())
            admin.alter_user_scram_credentials([account])[USER].result()
        del admin
        yield {protocol: f"127.0.0.1:{port}" for protocol, port in ports.items()}


@pytest.fixture(scope="session")
def locked_valkey(tmp_path_factory):
    with Valkey(tmp_path_factory.mktemp("valkey"), arguments=["--requirepass", REDIS_PASSWORD]) as valkey:
        yield valkey
