import pytest

from stream_app.config.service import ServiceSettings
from stream_app.config.settings import Settings
from tests.kafka.cluster import PARTITIONS
from tests.worker.series import NAIVE_SETTINGS


@pytest.fixture
def settings(cluster):
    """For a worker on the cluster that runs in the test's own process."""
    servers = {"kafka": cluster.kafka, "redis": cluster.redis_url, "prefix": cluster.prefix}
    return Settings(ServiceSettings(**servers, partitions=PARTITIONS), NAIVE_SETTINGS)
