import contextlib

import pytest

from stream_app.config.service import ServiceSettings
from stream_app.config.settings import Settings
from tests.kafka.cluster import PARTITIONS, Cluster
from tests.worker.series import NAIVE_SETTINGS


@pytest.fixture
def cluster(kafka, redis_url, prefix):
    with contextlib.closing(Cluster(kafka, redis_url, prefix)) as opened:
        yield opened


@pytest.fixture
def settings(cluster):
    """For a worker on the cluster that runs in the test's own process."""
    servers = {"kafka": cluster.kafka, "redis": cluster.redis_url, "prefix": cluster.prefix}
    return Settings(ServiceSettings(**servers, partitions=PARTITIONS), NAIVE_SETTINGS)
