"""The shipped Telegraf configurations against our defaults. Telegraf itself is not run."""

import re
import tomllib

import pytest

from stream_app.config.meter import MeterSettings
from stream_app.config.service import ServiceSettings
from stream_app.messages.decoding import decode_readings
from stream_app.worker.agent.routing import dialect_of
from stream_app.worker.kafka.topics import Topics
from tests.running import ROOT

DEFAULTS = ServiceSettings()


def text_of(protocol):
    return (ROOT / "deploy" / "telegraf" / f"{protocol}.conf").read_text()


def meter_and_load(tags, field):
    line = f"metric,{','.join(f'{name}={value}' for name, value in tags.items())} {field}=41.2"
    [reading], _ = decode_readings(line.encode(), 0, dialect_of(DEFAULTS))
    return reading.meter, reading.load


@pytest.mark.parametrize("protocol", ["opcua", "modbus", "mqtt"])
def test_both_outputs_and_the_interval_suit_the_command_at_the_top(protocol):
    text = text_of(protocol)
    config = tomllib.loads(text)
    assert config["outputs"]["http"][0]["url"] == f"http://{DEFAULTS.host}:{DEFAULTS.port}/readings"
    interval = re.search(r"loadstream run --interval (\S+)", text)[1]
    assert MeterSettings(interval=interval).interval == config["agent"]["interval"]
    [kafka] = tomllib.loads(text[text.index("[[outputs.kafka]]") :].replace("#", ""))["outputs"]["kafka"]
    assert (kafka["topic"], kafka["routing_tag"]) == (Topics(DEFAULTS.prefix).readings, DEFAULTS.meter_tag)


def test_the_inputs_name_the_meter_and_the_load_as_the_defaults_do():
    [opcua] = tomllib.loads(text_of("opcua"))["inputs"]["opcua"]
    found = [meter_and_load(node["default_tags"], node["name"]) for node in opcua["nodes"]]
    assert found == [("feeder-7", 41.2), ("feeder-8", 41.2)]
    [request] = tomllib.loads(text_of("modbus"))["inputs"]["modbus"][0]["request"]
    assert meter_and_load(request["tags"], request["fields"][0]["name"]) == ("feeder-7", 41.2)
    [mqtt] = tomllib.loads(text_of("mqtt"))["inputs"]["mqtt_consumer"]
    [parsing] = mqtt["topic_parsing"]
    levels = dict(zip(parsing["tags"].split("/"), mqtt["topics"][0].replace("+", "feeder-7").split("/"), strict=True))
    assert meter_and_load(levels, "load") == ("feeder-7", 41.2)
