"""A worker that starts without Redis, and later loses it again, as the shipped probes and its metrics see it."""

import re

import pytest
import redis
import yaml

from deploy.local.valkey import Valkey
from stream_app.config.service import ServiceSettings
from stream_app.config.settings import Settings
from stream_app.errors import LoadstreamError
from stream_app.worker.service import open_worker
from tests.deploy.compose import SERVICES
from tests.deploy.launching import from_checkout
from tests.running import ROOT, eventually
from tests.web.serving import in_loop
from tests.worker.series import NAIVE, NAIVE_SETTINGS, latest_of, series
from tests.worker.weather import issue

DEPLOYMENT = yaml.safe_load((ROOT / "deploy/kubernetes/deployment.yaml").read_text())
[CONTAINER] = DEPLOYMENT["spec"]["template"]["spec"]["containers"]
SHIPPED_PROBES = {
    *(CONTAINER[f"{kind}Probe"]["httpGet"]["path"] for kind in ("startup", "liveness", "readiness")),
    re.search(r"'GET', '(.*?)'", SERVICES["worker"]["healthcheck"]["test"][-1])[1],
}


def test_compose_does_not_hold_a_worker_back_until_redis_answers():
    assert SERVICES["worker"]["depends_on"]["redis"] == {"condition": "service_started"}


def test_intake_goes_on_without_redis_and_nothing_that_was_taken_is_lost(kafka, prefix, tmp_path):
    valkey, readings = Valkey(tmp_path), series("m", range(30))
    flags = "--kafka", kafka, "--redis", valkey.url, "--prefix", prefix, "--partitions", "1", *NAIVE

    def assert_only_intake_works(worker, cause):
        eventually(lambda: cause in worker.get("/healthz")[1], "the stall, and its cause")
        assert worker.get("/readyz")[0] == 503
        assert {worker.get(path)[0] for path in SHIPPED_PROBES} == {200}
        assert "loadstream_store_writable 0.0" in worker.get("/metrics")[1]

    def await_forecast(worker, count):
        expected = latest_of(readings[:count])
        route = "/meters/m/next-day"
        eventually(lambda: worker.get(route)[0] == 200 and worker.json(route) == expected, "the forecast")

    with from_checkout(["run", *flags, "--start-seconds", "1", "--stall-seconds", "3"], {}) as worker:
        worker.await_address()
        assert worker.get("/readings", body=readings[:10])[0] == 202
        assert worker.get("/weather", body=issue("station", 0, 5))[0] == 202
        assert_only_intake_works(worker, f"cannot reach Redis at {valkey.url}")
        assert worker.get("/readings", body=readings[10:20])[0] == 202
        assert worker.output.count("cannot reach Redis") == 1
        with valkey, redis.Redis.from_url(valkey.url) as client:
            await_forecast(worker, 20)
            assert client.hkeys(f"{prefix}:weather:stations") == [b"station"]
            assert "loadstream_store_writable 1.0" in worker.get("/metrics")[1]
            client.config_set("min-replicas-to-write", 1)
            assert worker.get("/readings", body=readings[20:])[0] == 202
            assert_only_intake_works(worker, "min-replicas-to-write")
            client.config_set("min-replicas-to-write", 0)
            await_forecast(worker, 30)
            assert worker.stop() == 0


@in_loop
async def test_the_probes_for_intake_pass_a_rebuild_but_not_a_stall_that_a_restart_may_cure(kafka, redis_url, prefix):
    service = ServiceSettings(kafka=kafka, redis=redis_url, prefix=prefix, partitions=1)
    async with open_worker(Settings(service, NAIVE_SETTINGS)) as worker:
        await worker.ready.wait()
        worker._health.rebuilding = "rebuilding"
        with pytest.raises(LoadstreamError, match="rebuilding"):
            await worker.check_readiness()
        await worker.check_intake_readiness()
        worker._health.stalled_seconds = lambda: service.stall_seconds + 1
        for check in (worker.check_intake_health, worker.check_intake_readiness):
            with pytest.raises(LoadstreamError, match="no progress"):
                await check()
