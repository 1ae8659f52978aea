"""Gives a station the time and the node routing table, which it passes down (D4052, chapter 4)."""

from collections.abc import Mapping, Sequence

from gateway.core.command_handler import Attempt
from gateway.model import Value
from gateway.protocols.bsap.codes import Function
from gateway.protocols.bsap.frames import Message
from gateway.protocols.bsap.julian import JulianTime
from gateway.protocols.bsap.routing import RoutingTable, TimeSync
from gateway.south.bsap.node import Node
from gateway.south.bsap.settings import DeviceKeys
from gateway.south.clock import SYNC_TIME, ClockSetter
from gateway.south.commands import Action, Values
from gateway.south.exchange import NoReply
from gateway.south.line import Line
from gateway.south.scheduler import Priority

FRAME_SIZE = 45


class Timekeeper(ClockSetter):
    """While a station is offline, the time is sent to it in place of a poll."""

    def __init__(self, nodes: Sequence[Node], table: RoutingTable, line: Line) -> None:
        """`nodes` are all that the one station leads to, from the top down. Any of them may forbid a time sync."""
        keys = {node.session.device.name: node.session.device.own(DeviceKeys) for node in nodes}
        self._forbidden_by = next((name for name, own in keys.items() if not own.set_clock), None)
        self._station = nodes[0].station
        self._zone = nodes[0].session.device.timezone
        self._table = table
        self._levels = table.pack_levels().hex()
        self._line = line
        self._sent_key = f"bsap-table-sent/{nodes[0].session.device.name}"
        sessions = [node.session for node in nodes]
        super().__init__(sessions, line.clock, min(own.sync_time for own in keys.values()), Priority.POLL)
        self.action = Action(SYNC_TIME, self._start_on_command)

    @property
    def has_sent(self) -> bool:
        """Whether the station has been given this table. It is stored, as a tag-out may stop the next sync."""
        return not self._forbidden_by and self._line.state(self._sent_key) == self._levels

    async def send_time(self, priority: Priority, attempt: Attempt | None) -> None:
        sequence = self._station.link.numbering.sequence()

        def compose() -> Message:
            self.refuse_if_tagged_out()
            arrival = self.clock() + FRAME_SIZE * self._station.link.session.port.settings.byte_time
            time = JulianTime.from_unix(arrival, self._zone)
            return Message(Function.TIME_SYNC, sequence, TimeSync(time, self._table).encode())

        if not await self._station.send(compose, priority, attempt):
            raise NoReply(f"no reply from {self._station.link.session.label}")
        if not self.has_sent:
            self._line.remember({self._sent_key: self._levels})

    async def _start_on_command(self, arguments: Mapping[str, Value], attempt: Attempt) -> Values:
        """The station has taken the time. Nothing confirms that it and the nodes below have set their clocks."""
        await self._set_on_command(arguments, attempt)
        return {"progress": "started"}

    def objection(self) -> str | None:
        if self._forbidden_by:
            return f"the site file has set_clock: false for {self._forbidden_by}"
        return super().objection()

    def set_soon(self) -> None:
        """Global messages wait for the routing table, since a station that lacks it would discard them."""
        if not self._forbidden_by:
            super().set_soon()
        if self.objection() is None:
            self._station.routable.clear()

    def settle(self) -> None:
        super().settle()
        self._station.routable.set()
