"""Which node a global address means. That depends on the routing table that the network holds."""

from dataclasses import replace

from gateway.protocols.bsap.errors import BsapError, RefusedError
from gateway.protocols.bsap.maintenance.inquiries import ROUTING
from gateway.protocols.bsap.routing import ADDRESS_BITS, NodeTable, Path, RoutingTable, format_path
from gateway.south.bsap.node import Node
from gateway.south.bsap.rdb.node import RdbNode
from gateway.south.bsap.settings import NAME, DeviceKeys, LineKeys, routing_table
from gateway.south.bsap.timekeeper import Timekeeper
from gateway.south.channel import Channel
from gateway.south.line import Line

SENT_TABLE = "bsap-routing-table"
MAX_TABLE_VERSION = 255


async def held_table(node: RdbNode) -> RoutingTable | None:
    """Raises RefusedError if its firmware cannot show it."""
    return NodeTable.read(ROUTING.open(await node.rdb(ROUTING.request().encode()))).table


def is_own_address(global_address: int, station: int) -> bool:
    """Under any table, a station's global address is its local one with only zeros after it. With no table it is 0."""
    return not global_address or any(global_address == station << shift for shift in range(ADDRESS_BITS))


def table_to_send(line: Line) -> RoutingTable:
    """The site file's table. If its levels have changed and its version has not, it gets the next version."""
    configured = routing_table(line.config)
    levels, version = configured.pack_levels().hex(), configured.version
    if (last := line.state(SENT_TABLE)) and not line.config.own(NAME, LineKeys).netfile:
        if last["configured"] == configured.version:
            version = last["version"]
        if last["levels"] != levels and last["version"] == version:
            version = version % MAX_TABLE_VERSION + 1
    line.remember({SENT_TABLE: {"levels": levels, "configured": configured.version, "version": version}})
    return replace(configured, version=version)


class Routes:
    """The nodes that one station leads to, whether or not the site file lists them.

    The table is the gateway's if the site file gives it, or once the gateway has sent it. Otherwise the gateway's is
    only a guess, so the station's own is read when it is first needed.
    """

    def __init__(self, channel: Channel, listed: list[Node], timekeeper: Timekeeper) -> None:
        """`listed` are in order from the top level down."""
        self._channel = channel
        self._listed = {node.path: node for node in listed}
        self._top = listed[0]
        self._timekeeper = timekeeper
        self._held: RoutingTable | None = None
        self._unlisted: dict[tuple[Path, RoutingTable], Node] = {}

    @property
    def table(self) -> RoutingTable | None:
        """None while it is not known."""
        given = self._channel.config.own(NAME, LineKeys).gives_table
        return self._top.table if given or self._timekeeper.has_sent else self._held

    @property
    def station(self) -> Node:
        return self._node(self._top.path[:1], self._top.table)

    def forget_table(self) -> None:
        """Another master may have given the station a new one."""
        self._held = None

    async def read_table(self) -> None:
        """Raises LineError. The table stays unknown if the station cannot show it."""
        if self.table is None:
            try:
                self._held = await held_table(self.station)
            except BsapError:
                self._held = None

    def path(self, global_address: int) -> Path | None:
        """None if the table is not known, or if it does not lead to this address through the station."""
        station = self._top.path[:1]
        if is_own_address(global_address, station[0]):
            return station
        path = self.table.path(global_address) if self.table else ()
        return path if path[:1] == station and 0 not in path else None

    async def node(self, path: Path) -> Node:
        """Raises LineError, or BsapError if the path has no global address."""
        if len(path) == 1:
            return self.station
        await self.read_table()
        if self.table is None:
            raise RefusedError(f"node {path[0]} does not show its routing table, which {format_path(path)} needs")
        return self._node(path, self.table)

    def _node(self, path: Path, table: RoutingTable) -> Node:
        top, link = self._top, self._top.station.link
        if path not in self._listed and (path, table) not in self._unlisted:
            device = replace(top.session.device, name=f"node {format_path(path)}")
            session = link.session if len(path) == 1 else self._channel.loose_session(device)
            keys = device.own(DeviceKeys).model_copy(update={"address": path})
            self._unlisted[path, table] = Node(session, top.station, keys, table)
        return self._listed.get(path) or self._unlisted[path, table]
