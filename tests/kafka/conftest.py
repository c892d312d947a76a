import contextlib

import pytest

from tests.kafka.cluster import Cluster


@pytest.fixture
def cluster(kafka, redis_url, prefix):
    with contextlib.closing(Cluster(kafka, redis_url, prefix)) as opened:
        yield opened
