"""The commands, against servers and a service that want credentials."""

import json

import pytest
from click.testing import CliRunner

from stream_app.cli.main import loadstream
from stream_app.errors import LoadstreamError
from stream_app.worker.agent.faust_app import BareApp
from tests.access.accounts import KAFKA_PASSWORD, READ_TOKEN, REDIS_PASSWORD, USER, WRITE_TOKEN, WRONG
from tests.running import on_kafka
from tests.worker.series import NAIVE, reading, series, stepped

SECRETS = {
    "LOADSTREAM_KAFKA_PASSWORD": KAFKA_PASSWORD,
    "LOADSTREAM_REDIS_PASSWORD": REDIS_PASSWORD,
    "LOADSTREAM_READ_TOKEN": READ_TOKEN,
    "LOADSTREAM_WRITE_TOKEN": WRITE_TOKEN,
}


def output_of(*arguments, **variables):
    return CliRunner().invoke(loadstream, list(map(str, arguments)), env=variables, catch_exceptions=False).stdout


def file_of(directory, readings):
    rows = (f"{each['timestamp']},{each['meter']},{each['load']}\n" for each in readings)
    (directory / "loads.csv").write_text("timestamp,meter,load\n" + "".join(rows))
    return directory / "loads.csv"


@pytest.fixture
def signed_in(private_kafka, pki, monkeypatch):
    """The flags that go with the secrets, which are put in the environment."""
    for name, secret in SECRETS.items():
        monkeypatch.setenv(name, secret)
    return "--kafka-user", USER, "--kafka-sasl", "SCRAM-SHA-512", "--kafka-ca-file", pki / "ca.crt"


def test_private_kafka_carries_readings_and_forecasts_for_those_signed_in(
    private_kafka, locked_valkey, signed_in, prefix, tmp_path
):
    brokers, readings = private_kafka["SASL_SSL"], series("m", range(6))
    target = "--kafka", brokers, "--prefix", prefix, *signed_in
    expected = stepped(readings)
    with on_kafka(brokers, locked_valkey.url, prefix, *signed_in, *NAIVE, "--partitions", 1) as service:
        assert output_of("replay", file_of(tmp_path, readings[:3]), *target).startswith("Sent 3 readings")
        output_of("watch", "--from-beginning", "--count", 6, *target)
        assert service.post(reading("m", 3))[0] == 401
        with pytest.raises(LoadstreamError, match=r"401.*read token is wrong"):
            output_of("watch", "--url", service.url, LOADSTREAM_READ_TOKEN=WRONG)
        assert output_of("replay", file_of(tmp_path, readings[3:]), "--url", service.url).startswith("Sent 3 readings")
        lines = output_of("watch", "--from-beginning", "--json", "--count", len(expected), *target).splitlines()
        assert {message["id"]: message for message in map(json.loads, lines)} == expected
    assert not [secret for secret in SECRETS.values() if secret in service.stderr]


@pytest.mark.parametrize("command", ["run", "replay", "watch"])
def test_private_kafka_refuses_each_command_s_wrong_password_in_one_line(
    private_kafka, locked_valkey, signed_in, tmp_path, command
):
    own = {"run": ["--redis", locked_valkey.url, "--port", 0], "replay": [file_of(tmp_path, series("m", range(3)))]}
    flags = *own.get(command, ()), "--kafka", private_kafka["SASL_SSL"], *signed_in
    with pytest.raises(LoadstreamError, match=rf"^Kafka at \S+ refused the user '{USER}'; check [^\n]*$") as caught:
        output_of(command, *flags, LOADSTREAM_KAFKA_PASSWORD=WRONG)
    assert WRONG not in str(caught.value)


def test_the_demo_feeds_itself_when_only_the_read_token_is_set(tmp_path):
    file = file_of(tmp_path, series("m", range(6)))
    shown = output_of("demo", file, *NAIVE, "--port", 0, "--hours", 1, LOADSTREAM_READ_TOKEN=READ_TOKEN)
    assert "m" in shown.split()


def test_the_service_does_not_start_open_to_the_network(tmp_path):
    with pytest.raises(LoadstreamError, match="--allow-anonymous"):
        output_of("run", "--host", "0.0.0.0", "--port", 0, "--data-dir", tmp_path / "data")
    assert not (tmp_path / "data").exists()


def test_faust_starts_no_web_server():
    assert list(BareApp("closed").boot_strategy.web_server()) == []
