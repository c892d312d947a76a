"""Real Kafka, Redis and PostgreSQL for the tests that ask for them, and an environment that cannot sway any test."""

import contextlib
import os
import signal
import uuid

# OpenBLAS reads this when NumPy is first imported.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import psycopg
import pytest
import redis
from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from deploy.local.kafka import Kafka
from deploy.local.postgres import Postgres
from deploy.local.server import ServiceError
from deploy.local.valkey import Valkey
from tests.kafka.cluster import Cluster
from tests.running import Service, clear_settings

clear_settings()
Service.forks = True

# A shell starts background jobs with Ctrl-C ignored, and the processes that the tests start would inherit that.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


def _started(server, request):
    request.addfinalizer(server.kill)
    try:
        server.start()
    except ServiceError as error:
        raise pytest.fail.Exception(str(error), pytrace=False) from None
    return server


def _unanswered(variable):
    message = f"nothing answers at {variable}={os.environ[variable]}; start that server, or unset the variable"
    return pytest.fail.Exception(message, pytrace=False)


@pytest.fixture(scope="session")
def kafka(request, tmp_path_factory):
    """The bootstrap address of a real broker."""
    if not (bootstrap := os.environ.get("LOADSTREAM_TEST_KAFKA")):
        return _started(Kafka(tmp_path_factory.mktemp("kafka")), request).bootstrap
    admin = AdminClient({"bootstrap.servers": bootstrap, "log_level": 0})
    try:
        admin.list_topics(timeout=15)
    except KafkaException:
        raise _unanswered("LOADSTREAM_TEST_KAFKA") from None
    return bootstrap


@pytest.fixture(scope="session")
def redis_url(request, tmp_path_factory):
    """The URL of a real Redis or Valkey."""
    if not (url := os.environ.get("LOADSTREAM_TEST_REDIS")):
        return _started(Valkey(tmp_path_factory.mktemp("valkey")), request).url
    try:
        with redis.Redis.from_url(url, socket_timeout=15) as client:
            client.ping()
    except redis.RedisError:
        raise _unanswered("LOADSTREAM_TEST_REDIS") from None
    return url


@pytest.fixture(scope="session")
def postgres_url(tmp_path_factory):
    """The URL of a real PostgreSQL."""
    if not (url := os.environ.get("LOADSTREAM_TEST_POSTGRES")):
        with Postgres(tmp_path_factory.mktemp("postgres")) as server:
            yield server.url
        return
    try:
        psycopg.connect(url, connect_timeout=15).close()
    except psycopg.Error:
        raise _unanswered("LOADSTREAM_TEST_POSTGRES") from None
    yield url


@pytest.fixture
def prefix():
    """Names one test's topics, consumer group, Redis keys and schema, so that tests can share the servers."""
    return f"test-{uuid.uuid4().hex[:12]}"


@pytest.fixture
def cluster(kafka, redis_url, prefix):
    with contextlib.closing(Cluster(kafka, redis_url, prefix)) as opened:
        yield opened
