"""`oldwire bsap` in the gateway. Messages go under the gateway's numbers, and only the gateway takes alarms."""

import asyncio
import itertools
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from datetime import UTC
from functools import partial
from typing import Annotated

from pydantic import Field

from gateway.core.command_handler import Attempt, Refused, Unknown
from gateway.mapping.site import Device
from gateway.model import Reason, ReasonCode
from gateway.protocols.bsap.codes import Function
from gateway.protocols.bsap.frames import Message
from gateway.protocols.bsap.julian import JulianTime
from gateway.protocols.bsap.maintenance.download import ByteOrder, LoadRecord
from gateway.protocols.bsap.maintenance.hex_file import LARGEST_FILE, read_hex_file
from gateway.protocols.bsap.reader import FieldReader
from gateway.protocols.bsap.routing import NodeTable, RoutingTable, TimeSync, format_path
from gateway.south.bsap.branch import Branch
from gateway.south.bsap.driver import BsapDriver
from gateway.south.bsap.link import Link
from gateway.south.bsap.maintenance.download import Download
from gateway.south.bsap.maintenance.rdb_maintainer import RdbMaintainer
from gateway.south.bsap.maintenance.routes import confirm_route
from gateway.south.bsap.node import Node
from gateway.south.bsap.one_off import own_station
from gateway.south.bsap.rtu import Rtu
from gateway.south.bsap.settings import NAME, DeviceKeys, LineKeys, levels_for
from gateway.south.bsap.side_effects import may_pass_down, rtus_from
from gateway.south.bsap.station import Station
from gateway.south.exchange import NoReply
from gateway.south.maintenance.maintainer import Byte, Frame, request
from gateway.south.scheduler import Priority
from gateway.south.session import Session

MAX_DOWNLOAD_TIME = 12 * 3600.0


class BsapMaintainer(RdbMaintainer):
    driver: BsapDriver
    _reached: Node | None = None
    _branch: Branch | None = None
    _load = b""

    @request
    async def reach(self, station: Byte | None, group: int, address: str, table: Frame | None) -> int:
        """Chooses the node, which need not be listed. Returns the most bytes that a message to it holds."""
        if self._reached:
            raise Refused("the node has been chosen already")
        self.technician.check_station(station)
        keys = DeviceKeys.model_validate({"address": address, "group": group})
        branches = self.driver.branches_at(group, keys.address[0])
        branch = self._branch = next((each for each in branches if each.link.session.device.station == station), None)
        device = self._device(station, keys)
        keys = device.own(DeviceKeys)
        carrier = branch.station if branch else await self.technician.cleanup.enter_async_context(self._station(device))
        gives_table = self.line.config.own(NAME, LineKeys).gives_table
        known = branch.routes.table if branch else self.driver.table if gives_table else None
        known = known or (NodeTable.read(FieldReader(table, "routing table")).table if table else None)
        session = carrier.link.session if len(keys.address) == 1 else self.technician.unlisted_session(device)
        node = Node(session, carrier, keys, known or _fitting(keys), Priority.COMMAND)
        if not node.is_station:
            node = await self.technician.read(partial(confirm_route, node, table_given=known is not None))
        self._reached = node
        self.listed = next((rtu.session for rtu in self._family if rtu.node.path == node.path), None)
        self.prefix = "" if self.listed else f"for {device.name}{f' in group {group}' * bool(group)}: "
        return node.capacity

    @request
    async def ask(self, function: Byte, data: Frame) -> bytes:
        """Returns the data of the response."""

        async def send(attempt: Attempt | None) -> bytes:
            return await self._node.request(function, data, attempt=attempt)

        if function == Function.TIME_SYNC:
            raise Refused("a time sync has no response")
        return await self.carry(await self._checked(function, data), send, self._changed_by(function))

    @request
    async def tell(self, function: Byte, data: Frame) -> None:
        """For a message that has no response."""
        node, message = self._node, await self._checked(function, data)
        compose = await self._time_sync(TimeSync.decode(data)) if function == Function.TIME_SYNC else lambda: data

        async def send(attempt: Attempt | None) -> bytes:
            if node.is_station:
                own = replace(message, sequence=self.driver.numbering.sequence())
                if not await node.station.send(lambda: replace(own, data=compose()), Priority.COMMAND, attempt):
                    raise NoReply(f"no reply from {node.session.label}")
            else:
                await node.send(function, compose(), attempt=attempt)
            if self._branch and function == Function.TIME_SYNC:
                self._branch.routes.forget_table()
            return b""

        await self.carry(message, send, self._changed_by(function))

    @request
    async def add_to_load(self, part: bytes) -> None:
        """The next bytes of a file in Intel HEX."""
        await self.technician.require_permission(f"{self.prefix}download", self.listed)
        if len(self._load) + len(part) > LARGEST_FILE:
            raise Refused("the load is too large")
        self._load += part

    @request
    async def download(
        self, order: ByteOrder, erase_time: Annotated[float, Field(ge=0, le=3600)] | None
    ) -> tuple[int | None, int]:
        """Returns the load's version before and after. It goes on to its end, even if the command is stopped."""
        await self.technician.require_permission(f"{self.prefix}download", self.listed)
        records = await asyncio.to_thread(read_hex_file, self._load)
        words = f"{self.prefix}download a load of {sum(len(record.data) for record in records):,} bytes"
        await self.store_all_logs()
        before = await self.technician.read(Download(self._node).running_version, self.listed)

        def judge(after: int) -> None:
            if after == before:
                raise Unknown(f"the node took every record, but runs load version {after:04X}, as it did before")

        work, also = partial(self._download, records, order, erase_time), self._changed_by(Function.DOWNLOAD)
        return before, await self.technician.change(words, work, self.listed, also, judge, MAX_DOWNLOAD_TIME)

    async def _download(
        self, records: list[LoadRecord], order: ByteOrder, erase_time: float | None, attempt: Attempt
    ) -> int:
        """The gateway's own messages must not come between the records, so the node is suspended meanwhile."""
        node, sent = self._node, itertools.count(1)
        async with AsyncExitStack() as stack:
            paused: list[Session] = [rtu.session for rtu in self._family]
            stack.callback(self._start_again)
            if self._branch and node.is_station:
                keys = node.session.device.own(DeviceKeys).model_copy(update={"address": node.path})
                station = await stack.enter_async_context(
                    self._station(self._device(node.session.device.station, keys))
                )
                node = Node(station.link.session, station, keys, node.table, Priority.COMMAND)
                paused.append(self._branch.link.session)
            for session in paused:
                session.suspend(Reason(ReasonCode.MAINTENANCE, f"node {format_path(node.path)} is taking a download"))
                stack.callback(session.resume, ReasonCode.MAINTENANCE)
            stack.enter_context(self.line.health.concealed())  # A load holds the node's passwords.
            loading = Download(node, order, self.technician.take_turn)
            return await loading.run(records, lambda: self.technician.report_progress(next(sent)), erase_time, attempt)

    def _start_again(self) -> None:
        if self._branch and self._node.is_station:
            self._branch.station_online()
        for rtu in self._family:
            rtu.came_online()

    @property
    def _node(self) -> Node:
        if self._reached is None:
            raise Refused("no node has been chosen")
        return self._reached

    @property
    def _family(self) -> list[Rtu]:
        """The listed nodes from the chosen one down."""
        return rtus_from(self._branch, self._node.path) if self._branch else []

    def _changed_by(self, function: int) -> list[Session]:
        """A routing table from the user could give another path the global address of a listed node."""
        node, rtus = self._node, self._branch.rtus if self._branch else []
        alike = [rtu for rtu in rtus if not node.is_station and rtu.node.global_address == node.global_address]
        return [rtu.session for rtu in (*alike, *(self._family if may_pass_down(function) else ()))]

    async def _checked(self, function: int, data: bytes) -> Message:
        if function == Function.RBE_TASK:
            await self.technician.refuse("report by exception", "that belongs to the gateway", self.listed)
        return Message(function, 0, data, Function.HOST)

    async def _time_sync(self, sync: TimeSync) -> Callable[[], bytes]:
        """Adds the time that the message waits for the line."""
        has_lower_nodes = self._branch and any(not rtu.node.is_station for rtu in self._branch.rtus)
        if has_lower_nodes and sync.table.levels != self.driver.table.levels:
            reason = (
                "under this routing table the gateway's messages would reach the wrong nodes. "
                "Change the line's `levels` or `netfile` in the site file instead"
            )
            await self.technician.refuse(f"{self.prefix}set the clock and a new routing table", reason, self.listed)
        now = asyncio.get_running_loop().time
        offset = sync.time.to_unix(UTC) - now()
        return lambda: replace(sync, time=JulianTime.from_unix(now() + offset, UTC)).encode()

    def _device(self, station: int | None, keys: DeviceKeys) -> Device:
        """With the settings of the node in the site file, or else of the first one on its station or line."""
        listed = [rtu.device for rtu in self._branch.rtus] if self._branch else []
        same = [device for device in listed if device.own(DeviceKeys).address == keys.address]
        if model := next(iter(same or listed), None):
            keys = model.own(DeviceKeys).model_copy(update={"address": keys.address})
        name, model = f"node {format_path(keys.address)}", model or self.line.config.defaults
        return replace(model, name=name, station=station, options=keys, awake=())

    @asynccontextmanager
    async def _station(self, device: Device) -> AsyncIterator[Station]:
        channel, keys = self.line.channel, device.own(DeviceKeys)
        session = channel.add(self.technician.unlisted_session(replace(device, name=f"node {keys.address[0]}")))
        try:
            async with own_station(channel, Link(session, keys, self.driver.numbering)) as station:
                yield station
        finally:
            channel.remove(session)


def _fitting(keys: DeviceKeys) -> RoutingTable:
    """Only until the station's own table has been read."""
    return RoutingTable.for_network(levels_for([keys.address]))
