"""Real Prometheus scrapes a real worker, and fires the shipped rules.

It runs on copies. The rules keep their expressions, and only wait less. The worker is named instead of found by DNS.
"""

import json
import os
import re
import time

import yaml

from deploy.local.server import HOST, Server
from deploy.local.valkey import Valkey
from tests.deploy.monitoring import JOB, PROMETHEUS, RULES, RULES_FILE
from tests.integration.programs import program
from tests.integration.readings import DIRECT, Loadstream
from tests.running import eventually

TOKEN = "a-token-for-reading"


class Prometheus(Server):
    name = "Prometheus"

    def __init__(self, directory, worker_url):
        super().__init__(directory)
        self.target = worker_url.removeprefix("http://")

    def prepare(self):
        (self.directory / RULES_FILE.name).write_text(re.sub(r"\bfor: \w+", "for: 3s", RULES_FILE.read_text()))
        (self.directory / "token").write_text(TOKEN)
        job = {name: value for name, value in JOB.items() if name != "dns_sd_configs"}
        job |= {"authorization": {"credentials_file": "token"}, "static_configs": [{"targets": [self.target]}]}
        # A worker gives its store 3 s to answer, and a scrape must end before the next.
        pace = {"scrape_interval": "5s", "evaluation_interval": "1s"}
        config = self.directory / "prometheus.yml"
        config.write_text(yaml.safe_dump(PROMETHEUS | {"global": pace, "scrape_configs": [job]}))
        return [
            program("prometheus"),
            f"--config.file={config}",
            f"--storage.tsdb.path={self.directory / 'data'}",
            f"--web.listen-address={HOST}:{self.port}",
        ]

    def answers(self):
        return "Server is ready" in self.log.read_text()

    def rules(self):
        with DIRECT.open(f"http://{HOST}:{self.port}/api/v1/rules") as response:
            return [rule for group in json.load(response)["data"]["groups"] for rule in group["rules"]]

    def await_firing(self, *names):
        """Returns those alerts, once they fire and no other does."""

        def firing():
            alerts = [alert for rule in self.rules() for alert in rule["alerts"] if alert["state"] == "firing"]
            return {alert["labels"]["alertname"].removeprefix("Loadstream"): alert for alert in alerts}

        try:
            eventually(lambda: firing().keys() == set(names), f"{names} to fire")
        finally:
            print("Firing:", *firing())
        return firing()


def test_alerts_fire_for_a_workers_real_troubles_and_end_with_them(kafka, prefix, tmp_path):
    hour = int(time.time()) // 3600 - 60
    environment = os.environ | {"LOADSTREAM_READ_TOKEN": TOKEN}

    def post(hours, load):
        readings = [{"meter": "feeder-7", "timestamp": (hour + each) * 3600, "load": load + each % 5} for each in hours]
        assert worker.service.post(readings)[0] == 202

    with Valkey(tmp_path / "valkey") as store:
        flags = "--kafka", kafka, "--redis", store.url, "--prefix", prefix, "--capacity", 100, "--allow-anonymous"
        with Loadstream(*flags, env=environment) as worker:
            post(range(10), 40)
            eventually(lambda: worker.counter("loadstream_readings_total", TOKEN) == 10, "the readings to be applied")
            with Prometheus(tmp_path / "prometheus", worker.url) as prometheus:
                prometheus.await_firing("NoReadings")
                health = {rule["name"]: rule["health"] for rule in prometheus.rules()}
                assert health == {rule["alert"]: "ok" for rule in RULES}

                post(range(10, 20), 40)
                prometheus.await_firing()

                store.stop()
                away = prometheus.await_firing("StoreAway")["StoreAway"]
                assert prometheus.target in away["annotations"]["summary"]
                store.start()
                prometheus.await_firing()

                worker.kill()
                prometheus.await_firing("Down", "WorkerDown")
                worker.start()
                prometheus.await_firing()

                assert worker.service.post({"meter": "feeder-7"})[0] == 400
                prometheus.await_firing("Rejections")

                post([20], 120)
                prometheus.await_firing("Rejections", "OverCapacity")

                flagged = {"meter": "feeder-7", "timestamp": (hour + 21) * 3600, "load": 0, "quality": "bad"}
                assert worker.service.post(flagged)[0] == 202
                prometheus.await_firing("Rejections", "OverCapacity", "MetersStale")
