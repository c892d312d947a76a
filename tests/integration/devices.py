"""Meters that speak MQTT, Modbus and OPC UA on loopback, and note what they send."""

import asyncio
import contextlib
import itertools
import json
import struct
import threading
import time
from typing import NamedTuple

import asyncua
from asyncua import ua
from asyncua.crypto.cert_gen import setup_self_signed_certificate
from cryptography.x509.oid import ExtendedKeyUsageOID
from paho.mqtt import publish
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from deploy.local.server import HOST, free_port
from tests.running import PATIENCE_SECONDS

# The files' `interval`. Telegraf polls at whole multiples of it.
POLL_SECONDS = 10
QOS = 1


class Sent(NamedTuple):
    meter: str
    load: float
    at: float


def publish_all(broker, payloads):
    """Publish pairs of a meter and its payload, as text or as data for JSON. Returns once the broker has them all."""
    messages = [
        (f"meters/{meter}/power", payload if isinstance(payload, str) else json.dumps(payload), QOS)
        for meter, payload in payloads
    ]
    publish.multiple(messages, HOST, broker.port)


class PolledDevice:
    """A server on a thread of its own. It answers each poll with a load that none has given before."""

    _loads = itertools.count(100.25)

    def __init__(self):
        self.port = free_port()
        self.sent = []
        self._loop = asyncio.new_event_loop()
        self._server = None

    def __enter__(self):
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self.start()
        return self

    def __exit__(self, *error):
        self.stop()
        self._loop.call_soon_threadsafe(self._loop.stop)

    def start(self):
        self._server = contextlib.AsyncExitStack()
        self._await(self._server.enter_async_context(self.serving()))

    def stop(self):
        self._await(self._server.aclose())

    def next_load(self, meter):
        self.sent.append(Sent(meter, next(self._loads), time.time()))
        return self.sent[-1].load

    def polls(self):
        """What each poll got. On connecting, the OPC UA input reads twice and keeps the second, so the last counts."""
        polls = {}
        for sent in list(self.sent):
            polls.setdefault(round(sent.at / POLL_SECONDS), {})[sent.meter] = sent
        return [list(poll.values()) for poll in polls.values()]

    def _await(self, coroutine):
        asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(PATIENCE_SECONDS)


class ModbusMeter(PolledDevice):
    """Unit 1, with its power as a big-endian float in the input registers 52 and 53."""

    @property
    def variables(self):
        return {"MODBUS_CONTROLLER": f"tcp://{HOST}:{self.port}"}

    @contextlib.asynccontextmanager
    async def serving(self):
        async def measure(function, first, address, count, registers, written):
            if function == 4:
                registers[52 - first : 54 - first] = struct.unpack(">HH", struct.pack(">f", self.next_load("feeder-7")))

        device = SimDevice(1, [SimData(0, count=100, datatype=DataType.REGISTERS)], action=measure)
        server = ModbusTcpServer(device, address=(HOST, self.port))
        await server.serve_forever(background=True)
        yield
        await server.shutdown()


class OpcUaServer(PolledDevice):
    """Has a node `FeederN.ActivePower` for each number in `statuses`, with that status code.

    With a folder for its `keys`, it takes only signed and encrypted connections.
    """

    def __init__(self, statuses, keys=None):
        super().__init__()
        self.keys = keys
        self.statuses = statuses
        self.endpoint = f"opc.tcp://{HOST}:{self.port}"

    @property
    def variables(self):
        return {"OPCUA_ENDPOINT": self.endpoint}

    @contextlib.asynccontextmanager
    async def serving(self):
        server = asyncua.Server()
        await server.init()
        server.set_endpoint(self.endpoint)
        if self.keys:
            key, certificate = self.keys / "server-key.pem", self.keys / "server-certificate.der"
            uri, uses = server.get_application_uri(), [ExtendedKeyUsageOID.SERVER_AUTH]
            await setup_self_signed_certificate(key, certificate, uri, HOST, uses, {})
            await server.load_certificate(certificate)
            await server.load_private_key(key)
        policies = ua.SecurityPolicyType
        server.set_security_policy([policies.Basic256Sha256_SignAndEncrypt if self.keys else policies.NoSecurity])
        namespace = await server.register_namespace("urn:switchboard")
        for number in self.statuses:
            node = ua.NodeId(f"Feeder{number}.ActivePower", namespace)
            await server.nodes.objects.add_variable(node, f"Feeder{number}", 0.0)
            server.set_attribute_value_callback(node, lambda *_, number=number: self._measure(number))
        async with server:
            yield

    def _measure(self, number):
        status = ua.StatusCode(self.statuses[number])
        # The standard has a server send no value with a bad status.
        value = None if status.is_bad() else self.next_load(f"feeder-{number}")
        return ua.DataValue(ua.Variant(value), status)
