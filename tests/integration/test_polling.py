"""modbus.conf and opcua.conf in real Telegraf, between a device and Loadstream."""

import contextlib
import time

from asyncua import ua

from tests.integration.devices import ModbusMeter, OpcUaServer
from tests.integration.programs import SHIPPED, Telegraf, with_kafka_output
from tests.running import eventually

MODBUS, OPCUA = SHIPPED / "modbus.conf", SHIPPED / "opcua.conf"
GOOD, OVERRIDE = ua.StatusCodes.Good, ua.StatusCodes.GoodLocalOverride
# The bits of a status that say "at its high limit".
AT_HIGH_LIMIT = 0x600


def await_polls(devices, polls):
    """Returns between two polls, so that whatever happens next cuts none short."""
    for device, count in [(device, len(device.polls()) + polls) for device in devices]:
        eventually(lambda device=device, count=count: len(device.polls()) >= count, "Telegraf to poll")
    time.sleep(2)


def assert_all_arrived(devices, topic):
    sent = {(each.meter, each.load): each.at for device in devices for poll in device.polls() for each in poll}
    readings = topic.await_count(len(sent))
    assert sorted((each.meter, each.load) for each in readings) == sorted(sent)
    assert {each.quality or "good" for each in readings} == {"good"}
    # Telegraf rounds its stamps to seconds.
    assert max(abs(each.timestamp.timestamp() - sent[each.meter, each.load]) for each in readings) < 1.5


@contextlib.contextmanager
def polling(devices, configs, folder, **variables):
    with contextlib.ExitStack() as running:
        for device, config in zip(devices, configs, strict=True):
            running.enter_context(Telegraf(config, folder, **device.variables, **variables))
        yield


def test_every_poll_arrives_through_outages_of_loadstream_telegraf_and_the_devices(loadstream, topic, tmp_path):
    with ModbusMeter() as modbus, OpcUaServer({7: GOOD, 8: OVERRIDE}) as opcua:
        devices = modbus, opcua
        with polling(devices, (MODBUS, OPCUA), tmp_path, LOADSTREAM_URL=loadstream.url):
            await_polls(devices, 1)
            loadstream.stop()
            await_polls(devices, 2)
        with polling(devices, (MODBUS, OPCUA), tmp_path, LOADSTREAM_URL=loadstream.url):
            await_polls(devices, 1)
            for device in devices:
                device.stop()
            time.sleep(12)
            for device in devices:
                device.start()
            loadstream.start()
            await_polls(devices, 2)
        assert_all_arrived(devices, topic)


def test_every_poll_arrives_by_the_kafka_output_and_from_a_server_that_encrypts(
    loadstream, topic, kafka, prefix, tmp_path
):
    configs = [with_kafka_output(config, tmp_path) for config in (MODBUS, OPCUA)]
    with ModbusMeter() as modbus, OpcUaServer({7: GOOD, 8: OVERRIDE}, keys=tmp_path) as opcua:
        with polling((modbus, opcua), configs, tmp_path, KAFKA_BROKER=kafka, LOADSTREAM_PREFIX=prefix):
            await_polls((modbus, opcua), 2)
        assert_all_arrived((modbus, opcua), topic)
    eventually(lambda: loadstream.get("/meters")["total"] == 2, "the meters to be stored")


def test_every_status_of_the_standard_arrives_and_is_judged_by_its_severity(loadstream, topic, tmp_path):
    codes = {code for name, code in vars(ua.StatusCodes).items() if not name.startswith("_")}
    codes |= {code | AT_HIGH_LIMIT for code in (GOOD, OVERRIDE, ua.StatusCodes.UncertainEngineeringUnitsExceeded)}
    statuses = dict(enumerate(sorted(codes), start=7))
    config = tmp_path / OPCUA.name
    config.write_text(with_nodes(OPCUA.read_text(), [number for number in statuses if number > 8]))
    with OpcUaServer(statuses) as server, polling([server], [config], tmp_path, LOADSTREAM_URL=loadstream.url):
        await_polls([server], 1)
    is_good = {each.meter: each.quality == "good" for each in topic.await_count(len(codes))}
    assert is_good == {f"feeder-{number}": code >> 30 == 0 for number, code in statuses.items()}


def with_nodes(text, numbers):
    """The configuration with further nodes like Feeder8's."""
    start, end = text.rindex("[[inputs.opcua.nodes]]"), text.index("  # Telegraf drops")
    nodes = (text[start:end].replace("8", str(number)) for number in numbers)
    return text[:end] + "".join(nodes) + text[end:]


def test_a_failed_sensor_and_an_uncertain_value_raise_bad_quality(loadstream, tmp_path):
    statuses = {7: ua.StatusCodes.BadSensorFailure, 8: ua.StatusCodes.UncertainLastUsableValue}
    with OpcUaServer(statuses) as server, polling([server], [OPCUA], tmp_path, LOADSTREAM_URL=loadstream.url):
        await_polls([server], 1)
    # The alert comes when the hour closes, which a reading from after its grace brings about.
    meters = {"feeder-7", "feeder-8"}
    loadstream.service.post([{"meter": meter, "timestamp": int(time.time()) + 70 * 60, "load": 1} for meter in meters])

    def alerted():
        return {alert["meter"] for alert in loadstream.get("/alerts")["alerts"] if alert["kind"] == "bad-quality"}

    eventually(lambda: alerted() == meters, "a bad-quality alert for each meter")
