import contextlib

import pytest

from tests.integration.readings import Loadstream, ReadingsTopic


@pytest.fixture
def loadstream(kafka, redis_url, prefix):
    """The command at the top of each Telegraf file, on Kafka, where the topic shows each reading that it accepts."""
    with Loadstream("--interval", "10s", "--kafka", kafka, "--redis", redis_url, "--prefix", prefix) as service:
        yield service


@pytest.fixture
def topic(loadstream, kafka, prefix):
    with contextlib.closing(ReadingsTopic(kafka, prefix)) as readings:
        yield readings
