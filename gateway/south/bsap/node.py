"""One node, on any level of a serial network: requests to it, and one-way messages."""

import asyncio
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Protocol

from gateway.core.command_handler import Attempt
from gateway.protocols.bsap.codes import Function
from gateway.protocols.bsap.frames import GLOBAL_CAPACITY, LOCAL_CAPACITY, Message, Route
from gateway.protocols.bsap.routing import Path, RoutingTable, format_path
from gateway.south.bsap.rdb.node import RdbNode
from gateway.south.bsap.settings import DeviceKeys
from gateway.south.bsap.station import Station
from gateway.south.channel import Channel
from gateway.south.exchange import NoReply
from gateway.south.scheduler import Priority
from gateway.south.session import Session

TIMEOUTS_PER_LEVEL = 2
"""How long a polled response may take: on each level a request goes down, and a poll brings the response up."""
MAX_LEARNT_TIMEOUT = 120.0
MAX_DELAYS_KEPT = 16


class NodeObserver(Protocol):
    """Told about a node below the station. The link tells about the station itself."""

    def came_online(self) -> None: ...

    def went_offline(self) -> None: ...


class MessageNode(RdbNode, Protocol):
    """What the maintenance commands need of a node on a serial network. `Node` describes the methods."""

    @property
    def table(self) -> RoutingTable: ...

    async def request(
        self, function: int, data: bytes, *, priority: Priority | None = None, attempt: Attempt | None = None
    ) -> bytes: ...

    async def send(self, function: int, data: bytes, *, attempt: Attempt | None = None) -> None: ...


def station_session(channel: Channel, sessions: Sequence[Session]) -> Session:
    """Labels the sessions of one station's nodes, given from the top down, and returns that of the station itself.

    If the station is not one of them, a session for it is added to the channel. It is awake while any of them is.
    """
    for session in sessions:
        session.label = f"{session.device.name} (address {format_path(session.device.own(DeviceKeys).address)})"
    top = sessions[0]
    path = top.device.own(DeviceKeys).address
    if len(path) == 1:
        return top
    windows = [session.device.awake for session in sessions]
    awake = tuple(chain.from_iterable(windows)) if all(windows) else ()
    return channel.session(replace(top.device, name=f"node {path[0]}", awake=awake))


class Node:
    """An `RdbNode`. A message with an `attempt` acts on the node: it goes first, and is never sent twice."""

    def __init__(
        self,
        session: Session,
        station: Station,
        keys: DeviceKeys,
        table: RoutingTable,
        priority: Priority = Priority.SCAN,
        observer: NodeObserver | None = None,
    ) -> None:
        """`priority` is that of the messages that name none."""
        self.session = session
        self.station = station
        self.path = keys.address
        self.table = table
        self.is_station = len(self.path) == 1
        self.global_address = table.global_address(self.path)
        self.capacity = min(keys.max_message or LOCAL_CAPACITY, LOCAL_CAPACITY if self.is_station else GLOBAL_CAPACITY)
        self.security: int = keys.security_level
        self._keys = keys
        self._priority = priority
        self._observer = observer
        self._loop = asyncio.get_running_loop()
        self._delays: deque[float] = deque(maxlen=MAX_DELAYS_KEPT)
        """How long the last responses of a lower node took."""
        self._unanswered: deque[tuple[int, float]] = deque(maxlen=MAX_DELAYS_KEPT)
        """The sequence number and time of the last requests that were given up."""

    @property
    def response_timeout(self) -> float:
        """A lower node answers only when its own master polls it, so the wait grows to suit the delays seen."""
        usual = TIMEOUTS_PER_LEVEL * self.session.device.timeout * len(self.path)
        return self._keys.response_timeout or max(usual, min(2 * max(self._delays, default=0), MAX_LEARNT_TIMEOUT))

    def at(self, path: Path, table: RoutingTable | None = None) -> "Node":
        """A node that is reached through the same station, with this node's session and settings."""
        keys = self._keys.model_copy(update={"address": path})
        return Node(self.session, self.station, keys, table or self.table, self._priority)

    def has_sent(self, message: Message) -> bool:
        return message.route.source == self.global_address if message.route else self.is_station

    async def rdb(self, request: bytes, *, priority: Priority | None = None, attempt: Attempt | None = None) -> bytes:
        return await self.request(Function.RDB, request, priority=priority, attempt=attempt)

    async def request(
        self,
        function: int,
        data: bytes,
        *,
        priority: Priority | None = None,
        attempt: Attempt | None = None,
        sender: int = Function.HOST,
        force_global: bool = False,
    ) -> bytes:
        """The data of the response. Raises LineError."""
        priority = self._priority_of(priority, attempt)
        route = await self._route(priority, force_global)
        timeout, started = self.response_timeout, self._loop.time()
        # Every try has the same sequence number, so that a late response to an earlier try is taken.
        request = Message(function, self.station.link.numbering.sequence(), data, sender, route=route)
        for _ in range(1 if attempt or self.session.offline else self.session.device.retries + 1):
            if response := await self.station.ask(request, priority, timeout, attempt):
                self._answered(started)
                return response.data
            self.session.errors["no_response"] += 1
        self._unanswered.append((request.sequence, started))
        reason = f"no response from {self.session.label} within {timeout:.3g} s"
        if not self.is_station:
            reason += f", although node {self.path[0]} answers. Check the path, the routing table and response_timeout."
            if not attempt:  # A command has only one try, which is too few to call the node offline.
                self.mark_offline(reason)
        raise NoReply(reason)

    async def send(
        self,
        function: int,
        data: bytes,
        *,
        priority: Priority | None = None,
        attempt: Attempt | None = None,
        sender: int = Function.HOST,
        force_global: bool = False,
    ) -> None:
        """Returns once the station has taken it. Any answer goes to the station's `Receiver`."""
        priority = self._priority_of(priority, attempt)
        route = await self._route(priority, force_global)
        message = Message(function, self.station.link.numbering.sequence(), data, sender, route=route)
        if not await self.station.send(lambda: message, priority, attempt):
            raise NoReply(f"no reply from {self.session.label}")

    async def respond(self, request: Message, data: bytes) -> None:
        """Answers a request that the node has made."""
        await self.station.send(lambda: request.response(data), Priority.POLL)

    def take_late(self, response: Message) -> None:
        """Its data is of no use now, but it shows that the node is there, and how long it takes."""
        if self.has_sent(response) and (started := dict(self._unanswered).get(response.sequence)) is not None:
            self._answered(started)

    def _answered(self, asked_at: float) -> None:
        if not self.is_station:
            self._delays.append(self._loop.time() - asked_at)
        self.heard()

    def heard(self) -> None:
        """Only its own messages show that a lower node is online. The station's acknowledgements do not."""
        if not self.session.online:
            self.session.mark_online()
            if self._observer:
                self._observer.came_online()

    def mark_offline(self, reason: str) -> None:
        """For a node below the station."""
        if not self.session.offline:
            self.session.mark_offline(reason)
            if self._observer:
                self._observer.went_offline()

    def _priority_of(self, priority: Priority | None, attempt: Attempt | None) -> Priority:
        if attempt:
            return Priority.COMMAND
        return self._priority if priority is None else priority

    async def _route(self, priority: Priority, force_global: bool) -> Route | None:
        if self.is_station and not force_global:
            return None
        if priority is not Priority.COMMAND:
            await self.session.resumed()
            await self.station.routable.wait()
            if not self.is_station and self.session.offline:
                async with self.session.turn(priority):
                    pass  # The wait for this turn is the offline node's back-off.
        return Route(self.global_address)
