"""The OPC UA northbound on a plant whose devices are fed by the test, and clients for it."""

import asyncio
import itertools
import json
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from functools import cache

import psutil
import pytest
from asyncua import Client, ua
from asyncua.crypto.cert_gen import setup_self_signed_certificate
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from asyncua.ua.ua_binary import struct_from_binary
from cryptography.x509.oid import ExtendedKeyUsageOID

from gateway.core.health import NorthHealth
from gateway.core.supervision import stop, supervise
from gateway.mapping.site import Device
from gateway.mapping.users import User, hash_password
from gateway.model import ActionSpec, Tag, TagType
from gateway.north.opcua.northbound import serve
from gateway.north.opcua.settings import OpcUaSettings
from tests.rig.machine import ROOT, free_port, tool, until
from tests.rig.plant import bare_site, running_plant

PASSWORD = "correct horse"
FIELDS = (
    *("", "EventId", "EventType", "SourceNode", "Time", "Message", "Severity", "ConditionName", "Retain"),
    *("ActiveState/Id", "AckedState/Id", "HighLimit", "Comment", "ClientUserId"),
)

_FOR_AN_HOUR = ua.CreateSubscriptionParameters(1000, 3600, 10, 0, True, 0)
_numbers = itertools.count(1)


@cache
def users():
    hashed = hash_password(PASSWORD)
    roles = {"olga": "operator", "vic": "viewer", "erin": "engineer"}
    return tuple(User(name=name, password_hash=hashed, role=role) for name, role in roles.items())


def tag(name, kind=TagType.FLOAT, **columns):
    return Tag(name, name, kind, **columns)


def node_id(text):
    return ua.NodeId(text, 2)


def event_filter(*where, fields=FIELDS):
    """Each of `where` is an operator and its operands, among which text names a field."""

    def operand(given):
        if isinstance(given, str):
            path = [ua.QualifiedName(name) for name in given.split("/") if name]
            attribute = ua.AttributeIds.Value if path else ua.AttributeIds.NodeId
            return ua.SimpleAttributeOperand(ua.NodeId(ua.ObjectIds.BaseEventType), path, attribute)
        return given if isinstance(given, ua.ElementOperand) else ua.LiteralOperand(ua.Variant(given))

    elements = [ua.ContentFilterElement(operator, list(map(operand, operands))) for operator, *operands in where]
    return ua.EventFilter(list(map(operand, fields)), ua.ContentFilter(elements))


async def secure(client, folder, policy=SecurityPolicyBasic256Sha256, mode=ua.MessageSecurityMode.SignAndEncrypt):
    """Gives a client a certificate of its own, which is kept in the folder as client.der."""
    key, certificate = folder / "client.pem", folder / "client.der"
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH]
    await setup_self_signed_certificate(key, certificate, client.application_uri, "localhost", uses, {})
    await client.set_security(policy, str(certificate), str(key), mode=mode)
    return client


async def sign_in(client, *credentials):
    """Connects with none of the tasks by which the client would keep its session up by itself."""
    await client.connect_sessionless()
    await client.create_session()
    await client.activate_session(*credentials)


async def vanish(url, node):
    """A client that subscribes for an hour, and then loses its connection."""
    client = Client(url, timeout=60)
    await sign_in(client)
    protocol = client.uaclient.protocol
    answer = await protocol.send_request(ua.CreateSubscriptionRequest(Parameters=_FOR_AN_HOUR))
    items = ua.CreateMonitoredItemsRequest()
    items.Parameters.SubscriptionId = struct_from_binary(
        ua.CreateSubscriptionResponse, answer
    ).Parameters.SubscriptionId
    items.Parameters.ItemsToCreate = [
        ua.MonitoredItemCreateRequest(ua.ReadValueId(node, 13), ua.MonitoringMode.Reporting)
    ]
    await protocol.send_request(items)
    client.disconnect_socket()


def child_of(pid=None):
    """The OPC UA process that a process started last."""
    found = [child for child in psutil.Process(pid).children() if "gateway.north.opcua.server" in _command(child)]
    return max(found, key=psutil.Process.create_time, default=None)


def _command(process):
    try:
        return process.cmdline()
    except psutil.Error:
        return []


class RecordingHandler:
    """An operator that notes what it is asked, and then does what the test has put in `effect`."""

    actions = (
        ActionSpec("collect", "Reads a log.", {"log": TagType.STRING, "count": TagType.INT}, frozenset({"count"})),
    )

    def __init__(self):
        self.asked = []
        self.effect = {}

    async def write(self, tag, raw, attempt):
        self.asked.append((tag.name, raw))
        if tag.name in self.effect:
            await self.effect[tag.name](attempt)

    async def act(self, action, arguments, attempt):
        self.asked.append((action, dict(arguments)))
        return {"records": 3}


@dataclass
class Heard:
    """A subscription's handler."""

    changes: list = field(default_factory=list)
    events: list = field(default_factory=list)

    def datachange_notification(self, node, value, data):
        self.changes.append(data.monitored_item.Value)

    def event_notification(self, event):
        self.events.append(event)

    @property
    def values(self):
        return [change.Value.Value for change in self.changes]


class Served:
    def __init__(self, plant, settings):
        self.plant = plant
        self.port = settings.listen.port
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        self.folder = plant.data_dir / "opcua"
        self.health = NorthHealth("opcua")
        self.failures = []

    def client(self, user=None, password=PASSWORD):
        client = Client(self.url, timeout=60, watchdog_intervall=60)
        if user:
            client.set_user(user)
            client.set_password(password)
        return client

    def attach(self, *tags, name=None, line="wells", **settings):
        """A new device. Its feed has `name` and `hands` as well."""
        name = name or f"rtu{next(_numbers)}"
        feed = self.plant.attach(line, Device(name, "bsap", tags=tags, stale_after=3600, **settings))
        feed.name, feed.hands = name, RecordingHandler()
        feed.set_handler(feed.hands)
        return feed

    async def settle(self, client):
        """Returns once the server has taken in all that the plant has been told, and the journal has stored it."""
        await self.plant.journal.commit()
        mark = next(_numbers)
        self.marker.publish([("mark", mark)])
        node = client.get_node(node_id("marker/mark"))

        async def arrived():
            return (await node.read_data_value(raise_on_bad_status=False)).Value.Value == mark

        await until(arrived)


@asynccontextmanager
async def served(folder, users=(), prepare=lambda server: None, **keys):
    settings = OpcUaSettings(**{"listen": free_port(), **keys})
    async with running_plant(bare_site(folder, users=users)) as plant:
        server = Served(plant, settings)
        server.marker = server.attach(tag("mark", TagType.INT), name="marker", line="marks")
        prepare(server)
        task = asyncio.create_task(
            supervise("opcua", lambda: serve(settings, plant, server.health), server.failures.append)
        )
        try:
            await until(lambda: server.health.up or server.failures, timeout=180)
            assert not server.failures
            yield server
        finally:
            await stop(task)


async def node_opcua(script, **arguments):
    """Runs a script of tests/clients, and gives what it printed as JSON."""
    clients = ROOT / "tests" / "clients"
    if not (clients / "node_modules" / "node-opcua-client").exists():
        pytest.skip("node-opcua-client is not installed: run `npm ci` in tests/clients")
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(
        tool("node"), script, json.dumps(arguments, default=str), cwd=clients, stdout=pipe, stderr=pipe
    )
    try:
        out, errors = await process.communicate()
    finally:
        if process.returncode is None:
            process.kill()
    assert process.returncode == 0, (out + errors).decode()
    return json.loads(out.splitlines()[-1])
