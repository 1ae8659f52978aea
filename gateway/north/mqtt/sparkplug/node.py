"""The edge node from one connection to the next: its will and `bdSeq`, and the primary host that it waits for."""

import asyncio
import logging
import math

import orjson

from gateway.core.health import NorthHealth
from gateway.core.journal.journal import StoreError
from gateway.core.plant import Plant
from gateway.core.supervision import stop
from gateway.model import GATEWAY_DEVICE
from gateway.north.mqtt.connection import Connection
from gateway.north.mqtt.cursors import Cursors, identity
from gateway.north.mqtt.intake import CommandIntake
from gateway.north.mqtt.packets import Delivery, Message
from gateway.north.mqtt.settings import MqttKeys
from gateway.north.mqtt.sparkplug import metrics
from gateway.north.mqtt.sparkplug.commands import REBIRTH, asks_for_rebirth, device_of, take_device_command
from gateway.north.mqtt.sparkplug.delivery import MAX_TAKE_BACK_TIME, DeliveryTracker
from gateway.north.mqtt.sparkplug.device_table import DeviceTable
from gateway.north.mqtt.sparkplug.metric_table import Aliases
from gateway.north.mqtt.sparkplug.metrics import Metric
from gateway.north.mqtt.sparkplug.names import DeviceIds, ignition_path
from gateway.north.mqtt.sparkplug.rebirths import RebirthSchedule
from gateway.north.mqtt.sparkplug.schema import DataType
from gateway.north.mqtt.sparkplug.sender import NAMESPACE, MessageSender, NodeTopics
from gateway.north.mqtt.sparkplug.session import Session
from gateway.north.mqtt.topics import level

log = logging.getLogger(__name__)


class _PrimaryHost:
    """What the host's STATE messages have said on one connection."""

    def __init__(self, name: str) -> None:
        self.topic = b"%b/STATE/%b" % (NAMESPACE, name.encode())
        self.came_online = asyncio.Event()
        self.went_offline = asyncio.Event()
        self._latest = -math.inf

    def take(self, payload: bytes | None) -> None:
        """Ignores a message that is older than the last, such as the late will of the host's earlier session."""
        try:
            state = orjson.loads(payload or b"")
            online, time = state["online"], state["timestamp"]
            if not isinstance(online, bool) or time < self._latest:
                return
        except (orjson.JSONDecodeError, KeyError, TypeError):
            return
        self._latest = time
        if online:
            self.came_online.set()
        elif self.came_online.is_set():
            self.went_offline.set()


class EdgeNode:
    def __init__(self, keys: MqttKeys, plant: Plant, cursors: Cursors, health: NorthHealth) -> None:
        self._keys = keys
        self._plant = plant
        self._cursors = cursors
        self._health = health
        self._ids = DeviceIds(for_ignition=keys.metric_names == "ignition")
        node = keys.node.encode() if keys.node else level(self._ids.id_of(plant.site.name))
        self._topics = NodeTopics(keys.group.encode(), node, self._ids)
        self._intake = CommandIntake(plant, health, writes=keys.writes)
        self._state_key = f"north/mqtt/bdSeq/{identity(keys)}"
        self._bd_seq: int | None = plant.journal.state(self._state_key)
        self._alarm_names: dict[str, dict[str, None]] = {}
        self._host: _PrimaryHost | None = None
        self._session: Session | None = None

    def locate(self, device: str, tag: str) -> str:
        return f"{self._topics.of(b'DATA', device).decode()} {ignition_path(tag) if self._ids.for_ignition else tag}"

    async def will(self) -> Message:
        """The new `bdSeq` is stored first, so that two sessions never share one, even after a crash."""
        self._bd_seq = 0 if self._bd_seq is None else (self._bd_seq + 1) % 256
        state = {self._state_key: self._bd_seq}
        try:
            await self._plant.journal.commit(state=state)
        except StoreError:  # A failing disk must not stop live data.
            self._plant.journal.append(state=state)
        return self._death()

    async def run(self, connection: Connection) -> None:
        self._session = None
        self._host = host = _PrimaryHost(self._keys.primary_host) if self._keys.primary_host else None
        filters = [self._topics.of(b"CMD"), self._topics.of_devices(b"CMD"), *([host.topic] if host else [])]
        await connection.subscribe(filters)
        if host:
            self._health.reason = f"waiting for the primary host {self._keys.primary_host}"
            log.info("%s: %s", self._health.name, self._health.reason)
            await host.came_online.wait()
        delivery = DeliveryTracker(self._cursors, connection)
        self._session = session = self._new_session(connection, delivery)
        self._health.up, self._health.reason = True, None
        await (self._run_while_online(host, session, delivery) if host else session.run())

    async def leave(self, connection: Connection) -> None:
        await connection.insist(self._death())
        await connection.disconnect(with_will=True)

    def take(self, delivery: Delivery) -> None:
        topic = delivery.topic.encode()
        if self._host and topic == self._host.topic:
            self._host.take(delivery.payload)
        elif topic != self._topics.of(b"CMD"):
            name = self._ids.device_of(device_of(delivery))
            device = self._session.devices.get(name) if self._session else None
            commandable = device.table.commandable if device else {}
            take_device_command(delivery, commandable, self._intake, name if self._ids.for_ignition else None)
        elif self._session:
            commandable = self._session.devices[GATEWAY_DEVICE].table.commandable
            take_device_command(delivery, commandable, self._intake, GATEWAY_DEVICE)
            if asks_for_rebirth(delivery):
                self._session.request_rebirth()

    def _new_session(self, connection: Connection, delivery: DeliveryTracker) -> Session:
        plant, rebirths = self._plant, RebirthSchedule(asyncio.get_running_loop().time)
        sender = MessageSender(connection, self._topics, plant.clock)
        aliases = Aliases(self._bd_seq or 0) if self._keys.aliases else None
        devices = DeviceTable(plant, self._health.name, sender, rebirths, self._ids, aliases, self._alarm_names)
        rebirth = {"name": REBIRTH, "datatype": DataType.BOOLEAN, "boolean_value": False}
        return Session(plant, connection, devices, rebirths, delivery, [self._bd_seq_metric(), rebirth])

    async def _run_while_online(self, host: _PrimaryHost, session: Session, delivery: DeliveryTracker) -> None:
        running, gone = asyncio.create_task(session.run()), asyncio.create_task(host.went_offline.wait())
        try:
            await asyncio.wait((running, gone), return_when=asyncio.FIRST_COMPLETED)
            if running.done():
                running.result()
        finally:
            await stop(running, gone)
        log.warning(
            "%s: the primary host %s is offline. Data is being stored", self._health.name, self._keys.primary_host
        )
        delivery.take_back(MAX_TAKE_BACK_TIME, samples=True)

    def _bd_seq_metric(self) -> Metric:
        return {"name": "bdSeq", "datatype": DataType.INT64, "long_value": self._bd_seq}

    def _death(self) -> Message:
        return Message(self._topics.of(b"DEATH"), metrics.pack([self._bd_seq_metric()]))
