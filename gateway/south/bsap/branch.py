"""One station in the running gateway, with the devices that it leads to. The station itself may be one of them."""

from collections.abc import Coroutine, Iterator, Sequence
from typing import Any, Protocol

from gateway.protocols.bsap.codes import Function
from gateway.protocols.bsap.frames import DialUpAck, Message
from gateway.protocols.bsap.routing import RoutingTable
from gateway.south.bsap.alarms import AlarmCollector
from gateway.south.bsap.link import Link, Numbering
from gateway.south.bsap.node import station_session
from gateway.south.bsap.peer_relay import PeerRelay, is_between_nodes
from gateway.south.bsap.repeats import SharedChange
from gateway.south.bsap.routes import Routes
from gateway.south.bsap.rtu import Rtu
from gateway.south.bsap.settings import DeviceKeys
from gateway.south.bsap.station import Handler, Station
from gateway.south.bsap.table_sender import TableSender
from gateway.south.bsap.timekeeper import Timekeeper
from gateway.south.commands import Commands
from gateway.south.line import Line
from gateway.south.session import DeviceSession


class Master(Protocol):
    """What the branches of one line share."""

    line: Line
    table: RoutingTable
    numbering: Numbering

    def dialled_in(self, ack: DialUpAck) -> None:
        """Tells the caller's branch. The caller answers the first poll that it hears, which may be another's."""

    async def relay(self, source: "Branch", message: Message) -> None:
        """Passes a peer-to-peer message to the branch of its destination."""


class Branch:
    """It is its link's `LinkObserver` and its station's `Receiver`."""

    def __init__(self, master: Master, sessions: Sequence[DeviceSession]) -> None:
        """`sessions` are in order from the top level down."""
        line, keys = master.line, [session.device.own(DeviceKeys) for session in sessions]
        self._master = master
        self.link = Link(station_session(line.channel, sessions), keys[0], master.numbering, observer=self)
        self.station = Station(
            self.link, min(filter(None, (each.poll_period for each in keys)), default=None), receiver=self
        )
        self.peer_relay = PeerRelay(self.station)
        self.last_shared_change: SharedChange | None = None
        """Of another master. It is kept here because it must outlast that master's connection."""
        self.rtus = [Rtu(session, self.station, master.table, line.clock) for session in sessions]
        self._nodes = [rtu.node for rtu in self.rtus]
        self._timekeeper = Timekeeper(self._nodes, master.table, line)
        self.routes = Routes(line.channel, self._nodes, self._timekeeper)
        sends_table = any(each.send_table for each in keys) and not all(each.set_clock for each in keys)
        self._table_sender = (
            TableSender(self.routes.station, self._timekeeper.refuse_if_tagged_out) if sends_table else None
        )
        self._alarms = AlarmCollector(self.rtus, self.routes, line.clock)
        for rtu in self.rtus:
            actions = [self._alarms.acknowledge_action(rtu), self._timekeeper.action, *rtu.actions]
            rtu.feed.set_handler(Commands(rtu.write, actions))

    def jobs(self) -> Iterator[Coroutine[Any, Any, object]]:
        parts = self.station, self._timekeeper, self._table_sender, self.peer_relay, self._alarms
        yield from (part.run() for part in parts if part)
        for rtu in self.rtus:
            yield from rtu.jobs()

    def close(self) -> None:
        if self.link.session is not self._nodes[0].session:
            self._master.line.channel.remove(self.link.session)

    def accepts_alarms(self) -> bool:
        return self._alarms.is_ready

    def handler_for(self, message: Message) -> Handler | None:
        if is_between_nodes(message):
            return self._relay
        if message.function == Function.TIME_SYNC_REQUEST:
            return self._take_time_sync_request
        sender = next((rtu for rtu in self.rtus if rtu.node.has_sent(message)), None)
        if sender and message.route:
            sender.node.heard()
        if message.function == Function.ALARM_REPORT:  # One report may hold the alarms of any nodes below.
            return self._alarms.take
        return sender.handlers.get(message.function) if sender else None

    def take_late(self, response: Message) -> None:
        for node in self._nodes:
            node.take_late(response)

    def station_online(self) -> None:
        self._timekeeper.set_soon()
        self.routes.forget_table()
        if self._table_sender:
            self._table_sender.check_soon()
        for rtu in self.rtus:
            if rtu.node.is_station:
                rtu.came_online()
            else:
                rtu.node.session.probe_soon()

    def station_offline(self) -> None:
        self._timekeeper.set_soon()
        for node in self._nodes:
            if not node.is_station:
                node.mark_offline(self.link.session.reason or "its station is offline")

    def dialled_in(self, ack: DialUpAck) -> None:
        self._master.dialled_in(ack)

    def take_call(self, ack: DialUpAck) -> None:
        """This station has dialled in, so it need not wait for its next probe."""
        if not (self.link.session.online and ack.table_valid and ack.table_version == self._master.table.version):
            self.station_online()
        self.link.session.mark_online()
        self.station.poll_soon()

    async def _relay(self, message: Message) -> None:
        await self._master.relay(self, message)

    async def _take_time_sync_request(self, _request: Message) -> None:
        """A node asks for the time when it has restarted."""
        self.station_online()
