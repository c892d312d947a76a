"""What `kubectl kustomize` makes of the manifests: against the schemas, and as a real worker's settings."""

import contextlib
import json
import shutil

import kubernetes_validate
import pytest
import yaml
from confluent_kafka import Consumer, TopicPartition

from stream_app.config.settings import load_settings
from stream_app.errors import SettingsError
from tests.deploy import dockerfile
from tests.deploy.launching import READ_TOKEN, WRITE_TOKEN, as_in_image
from tests.deploy.tools import spoiled, tool
from tests.running import ROOT, eventually

FOLDER = ROOT / "deploy/kubernetes"
VERSION = "1.30"


@pytest.fixture(scope="module")
def objects():
    status, output = tool("kubectl", "kustomize", FOLDER)
    assert status == 0, output
    return {each["kind"]: each for each in yaml.safe_load_all(output)}


@pytest.fixture
def pod(objects):
    return objects["Deployment"]["spec"]["template"]["spec"]


def validate(manifest):
    kubernetes_validate.validate(manifest, VERSION, strict=True)


def test_kustomize_takes_every_file_and_refuses_a_broken_copy(objects, tmp_path):
    assert len(objects) == len(list(FOLDER.iterdir()))
    copy = shutil.copytree(FOLDER, tmp_path / "copy") / "kustomization.yaml"
    copy.write_text(spoiled(copy.read_text(), "newTag", "nextTag"))
    status, output = tool("kubectl", "kustomize", copy.parent)
    assert status
    assert "nextTag" in output


def test_the_objects_meet_their_schemas_and_a_misspelt_copy_does_not(objects):
    for kind in objects.keys() - {"ScaledObject"}:
        validate(objects[kind])
    # KEDA's own schema is not among them. It hands this part to an autoscaler, whose schema is.
    scaling = objects["ScaledObject"]["spec"]
    spec = scaling["advanced"]["horizontalPodAutoscalerConfig"] | {
        "scaleTargetRef": {"kind": "Deployment"} | scaling["scaleTargetRef"],
        "minReplicas": scaling["minReplicaCount"],
        "maxReplicas": scaling["maxReplicaCount"],
    }
    validate({"apiVersion": "autoscaling/v2", "kind": "HorizontalPodAutoscaler", "spec": spec})
    with pytest.raises(kubernetes_validate.ValidationError, match="liveProbe"):
        validate(json.loads(spoiled(json.dumps(objects["Deployment"]), "livenessProbe", "liveProbe")))


def test_the_objects_agree_with_each_other_and_with_the_image(objects, pod):
    deployment, scaling = objects["Deployment"], objects["ScaledObject"]["spec"]
    labels = deployment["spec"]["template"]["metadata"]["labels"]
    assert objects["Service"]["spec"]["selector"] == labels
    assert (
        objects["PodDisruptionBudget"]["spec"]["selector"] == deployment["spec"]["selector"] == {"matchLabels": labels}
    )
    assert scaling["scaleTargetRef"]["name"] == deployment["metadata"]["name"]
    assert scaling["maxReplicaCount"] == int(objects["ConfigMap"]["data"]["LOADSTREAM_PARTITIONS"])
    [container] = pod["containers"]
    [port] = container["ports"]
    assert container["envFrom"] == [{"configMapRef": {"name": objects["ConfigMap"]["metadata"]["name"]}}]
    assert port["containerPort"] == int(dockerfile.final("EXPOSE")) == load_settings({}).service.port
    assert objects["Service"]["spec"]["ports"][0]["targetPort"] == port["name"]
    assert "{runAsUser}:{runAsGroup}".format(**pod["securityContext"]) == dockerfile.final("USER")


def test_service_links_are_off_since_they_would_stop_the_worker(objects, pod):
    link = f"{objects['Service']['metadata']['name'].upper()}_PORT"
    with pytest.raises(SettingsError, match="port"):
        load_settings({}, environment={link: "tcp://127.0.0.1:6066"})
    assert pod["enableServiceLinks"] is False


def test_the_container_passes_its_probes_commits_where_keda_looks_and_stops_in_order(
    objects, pod, kafka, redis_url, prefix
):
    [container] = pod["containers"]
    secret = {"read-token": READ_TOKEN, "write-token": WRITE_TOKEN}
    references = {each["name"]: each["valueFrom"]["secretKeyRef"] for each in container["env"]}
    variables = objects["ConfigMap"]["data"] | {
        name: secret[reference["key"]] for name, reference in references.items() if not reference.get("optional")
    }
    own_prefix = load_settings({}, environment=variables).service.prefix
    # There is one broker.
    here = {"KAFKA": kafka, "REDIS": redis_url, "REPLICATION": "1"}
    assert {f"LOADSTREAM_{name}" for name in here} <= set(variables)
    variables |= {f"LOADSTREAM_{name}": value for name, value in (here | {"PREFIX": prefix}).items()}
    [trigger] = [each["metadata"] for each in objects["ScaledObject"]["spec"]["triggers"]]
    group, topic = (spoiled(trigger[key], own_prefix, prefix) for key in ("consumerGroup", "topic"))
    partitions = [TopicPartition(topic, number) for number in range(int(variables["LOADSTREAM_PARTITIONS"]))]
    consumer = Consumer({"bootstrap.servers": variables[trigger["bootstrapServersFromEnv"]], "group.id": group})
    with contextlib.closing(consumer), as_in_image(container["args"], variables) as worker:
        worker.await_ready()
        for probe in (container[f"{kind}Probe"]["httpGet"] for kind in ("startup", "liveness", "readiness")):
            assert probe["port"] == container["ports"][0]["name"]
            assert worker.get(probe["path"])[0] == 200
        assert [worker.get("/meters", token, "loadstream:6066")[0] for token in (None, READ_TOKEN)] == [401, 200]
        reading = {"meter": "feeder-7", "timestamp": "2024-01-01T00:00:00Z", "load": 41.2}
        assert worker.get("/readings", WRITE_TOKEN, body=reading)[0] == 202
        eventually(lambda: any(each.offset == 1 for each in consumer.committed(partitions, 60)), "the group's commit")
        assert worker.stop() == 0
