"""Quick checks of the shipped Telegraf configurations. tests/integration runs them in Telegraf."""

import json
import re
import tomllib
from types import SimpleNamespace

import pytest

from stream_app.config.meter import MeterSettings
from stream_app.config.service import ServiceSettings
from stream_app.messages.decoding import decode_readings
from stream_app.worker.agent.routing import dialect_of
from stream_app.worker.kafka.topics import Topics
from tests.running import ROOT

DEFAULTS = ServiceSettings()
PROTOCOLS = "opcua", "modbus", "mqtt"
MANUAL = (ROOT / "docs/connecting.md").read_text()
VARIABLE = re.compile(r"\$\{(\w+):-([^}]*)\}")
ARRIVAL, STAMP = 1_767_574_800, 1_767_571_200


def text_of(protocol):
    return (ROOT / "deploy" / "telegraf" / f"{protocol}.conf").read_text()


def config_of(protocol):
    """With each variable at its default, and with the Kafka output too."""
    text, start, kafka = VARIABLE.sub(r"\2", text_of(protocol)).partition("# [[outputs.kafka]]")
    return tomllib.loads(text + (start + kafka).replace("#", ""))


def reading_of(tags, fields):
    metric = {"tags": tags, "fields": fields, "timestamp": ARRIVAL}
    [reading], _ = decode_readings(json.dumps(metric).encode(), 0, dialect_of(DEFAULTS))
    return reading


def meter_and_load(tags, field):
    reading = reading_of(tags, {field: 41.2})
    return reading.meter, reading.load


def script_for(name):
    """A Starlark script's `apply`. The language is a dialect of Python, so it lacks only Telegraf's built-ins here."""
    [source] = (each["source"] for each in config_of("mqtt")["processors"]["starlark"] if each["namepass"] == [name])
    names = {
        "load": lambda *_: None,
        "json": SimpleNamespace(decode=lambda text, default: json.loads(text)),
        "type": lambda value: "string" if isinstance(value, str) else type(value).__name__,
        "Metric": lambda name, tags: SimpleNamespace(name=name, tags=tags, fields={}),
    }
    exec(source, names)
    return names["apply"]


def mqtt_message(payload):
    return SimpleNamespace(name="mqtt", tags={"meter": "m"}, fields={"value": json.dumps(payload)}, time=ARRIVAL)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_both_outputs_and_the_interval_suit_the_command_at_the_top(protocol):
    config = config_of(protocol)
    [http], [kafka] = config["outputs"]["http"], config["outputs"]["kafka"]
    assert http["url"] == f"http://{DEFAULTS.host}:{DEFAULTS.port}/readings"
    interval = re.search(r"loadstream run --interval (\S+)", text_of(protocol))[1]
    assert MeterSettings(interval=interval).interval == config["agent"]["interval"]
    assert (kafka["topic"], kafka["routing_tag"]) == (Topics(DEFAULTS.prefix).readings, DEFAULTS.meter_tag)
    assert http["namepass"] == kafka["namepass"] == [protocol]


def test_the_inputs_name_the_meter_and_the_load_as_the_defaults_do():
    [opcua] = config_of("opcua")["inputs"]["opcua"]
    found = [meter_and_load(node["default_tags"], node["name"]) for node in opcua["nodes"]]
    assert found == [("feeder-7", 41.2), ("feeder-8", 41.2)]
    [request] = config_of("modbus")["inputs"]["modbus"][0]["request"]
    assert meter_and_load(request["tags"], request["fields"][0]["name"]) == ("feeder-7", 41.2)
    [mqtt] = config_of("mqtt")["inputs"]["mqtt_consumer"]
    [parsing] = mqtt["topic_parsing"]
    levels = dict(zip(parsing["tags"].split("/"), mqtt["topics"][0].replace("+", "feeder-7").split("/"), strict=True))
    assert meter_and_load(levels, "load") == ("feeder-7", 41.2)


def test_each_file_buffers_on_disk_in_a_folder_of_its_own():
    agents = [config_of(protocol)["agent"] for protocol in PROTOCOLS]
    assert {agent["buffer_strategy"] for agent in agents} == {"disk"}
    assert len({agent["buffer_directory"] for agent in agents}) == len(PROTOCOLS)


def test_an_mqtt_message_is_replaced_so_that_its_acknowledgement_does_not_wait_for_the_flush():
    message = mqtt_message({"load": 41.2})
    [metric] = script_for("mqtt")(message)
    assert metric is not message
    assert (metric.tags, metric.fields, metric.time) == ({"meter": "m"}, {"load": 41.2}, ARRIVAL)


def test_an_mqtt_message_keeps_its_quoted_numbers_and_its_own_stamp():
    [mqtt] = config_of("mqtt")["inputs"]["mqtt_consumer"]
    assert (mqtt["data_format"], mqtt["data_type"], mqtt["name_override"]) == ("value", "string", "mqtt")
    [metric] = script_for("mqtt")(mqtt_message({"load": "41.2", "temperature": "3.5", "timestamp": STAMP}))
    reading = reading_of(metric.tags, metric.fields)
    assert (reading.load, reading.temperature, reading.timestamp.timestamp()) == (41.2, 3.5, STAMP)


def test_telegraf_reloads_once_when_the_broker_is_back_and_not_for_errors_from_before():
    apply = script_for("mqtt_errors")
    errors_each_second = [5, 5, 5, 5, 5, 6, 7, 7, 8, 8, 8, 8, 8, 8, 8, 8]
    passed = [apply(SimpleNamespace(fields={"errors": count})) is not None for count in errors_each_second]
    assert [second for second, is_passed in enumerate(passed) if is_passed] == [11]
    assert config_of("mqtt")["outputs"]["exec"][0]["namepass"] == ["mqtt_errors"]


@pytest.mark.parametrize(
    ("code", "is_good"),
    [
        pytest.param("0x00960000", True, id="GoodLocalOverride"),
        pytest.param("0x00000600", True, id="Good at its high limit"),
        pytest.param("0x40900000", False, id="UncertainLastUsableValue"),
        pytest.param("0x808C0000", False, id="BadSensorFailure"),
        pytest.param("0x80340000", False, id="BadNodeIdUnknown"),
    ],
)
def test_opc_ua_statuses_other_than_plain_good_are_passed_on_and_judged(code, is_good):
    [opcua] = config_of("opcua")["inputs"]["opcua"]
    assert code in opcua["workarounds"]["additional_valid_status_codes"]
    assert (reading_of({"meter": "m"}, {"load": 1, "Quality": code}).quality == "good") == is_good


def test_the_manual_names_every_variable_and_has_its_trial_of_mqtt_wait_for_messages():
    variables = {name for protocol in PROTOCOLS for name, _ in VARIABLE.findall(text_of(protocol))}
    assert variables - set(re.findall(r"`(\w+)`", MANUAL)) == set()
    assert re.search(r"mqtt\.conf --test --test-wait \d+", MANUAL)
