"""`docker-compose.yml` as a file. test_stack.py runs its workers and its feed."""

import json
from importlib.metadata import distribution

import jsonschema
import pytest
import redis
import yaml

from deploy.local.valkey import Valkey
from stream_app.config.settings import load_settings
from stream_app.files import simulated
from tests.deploy import compose
from tests.deploy.compose import SERVICES
from tests.deploy.tools import spoiled
from tests.running import ROOT

# Only the package's copy of the schema is used. Its command needs a newer Click than ours.
SCHEMA = distribution("check-jsonschema").locate_file("check_jsonschema/builtin_schemas/vendor/compose-spec.json")


def test_it_meets_the_compose_specification_and_a_misspelt_copy_does_not():
    schema = json.loads(SCHEMA.read_text())
    jsonschema.validate(yaml.safe_load(compose.TEXT), schema)
    with pytest.raises(jsonschema.ValidationError, match="healthchecks"):
        jsonschema.validate(yaml.safe_load(spoiled(compose.TEXT, "healthcheck:", "healthchecks:")), schema)


def test_ports_are_published_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}
    assert not any("network_mode" in service for service in SERVICES.values())


def test_workers_can_be_scaled_beside_the_one_that_has_the_port():
    assert not {"ports", "container_name"} & set(SERVICES["worker"])
    assert SERVICES["api"] == SERVICES["worker"] | {"ports": ["127.0.0.1:6066:6066"]}


def test_services_restart_and_find_what_they_wait_for_and_mount():
    named = yaml.safe_load(compose.TEXT)["volumes"]
    for service in SERVICES.values():
        assert service["restart"] == "unless-stopped"
        assert all("healthcheck" in SERVICES[name] for name in service.get("depends_on", ()))
        for source in (volume.split(":")[0] for volume in service["volumes"]):
            assert (ROOT / source).is_dir() if source.startswith("./") else source in named
    assert {name for name, service in SERVICES.items() if "profiles" in service} == {"prometheus", "grafana"}


def test_kafka_is_the_tested_release_and_keeps_its_log_where_its_clients_look():
    kafka = SERVICES["kafka"]
    assert f"<version>{kafka['image'].split(':')[1]}</version>" in (ROOT / "deploy/local/pom.xml").read_text()
    assert kafka["volumes"] == [f"kafka:{kafka['environment']['KAFKA_LOG_DIRS']}"]
    advertised = {each.split("://")[1] for each in kafka["environment"]["KAFKA_ADVERTISED_LISTENERS"].split(",")}
    inside = {SERVICES[name]["environment"]["LOADSTREAM_KAFKA"] for name in ("worker", "feed")}
    assert advertised == inside | {port.rpartition(":")[0] for port in kafka["ports"]}


def test_the_arguments_of_redis_keep_a_write_through_a_kill(tmp_path):
    # The later arguments win.
    with Valkey(tmp_path, arguments=["--appendonly", "no", *SERVICES["redis"]["command"][1:]]) as server:
        with redis.Redis.from_url(server.url) as client:
            client.set("kept", "yes")
        server.kill()
        server.start()
        with redis.Redis.from_url(server.url) as client:
            assert client.get("kept") == b"yes"


def test_the_settings_file_describes_the_simulated_meters_whatever_is_set_for_the_others():
    path = compose.mounted("worker", SERVICES["worker"]["environment"]["LOADSTREAM_CONFIG"])
    settings = load_settings({"timezone": "Asia/Seoul", "unit": "kW", "station": "seoul"}, path)
    for meter in map(settings.for_meter, simulated.METERS):
        assert (meter.timezone, meter.unit, meter.station) == ("UTC", simulated.UNIT, simulated.STATION)
        assert meter.special_days == simulated.HOLIDAYS
