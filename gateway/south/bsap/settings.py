"""The site-file keys, tags and logs of BSAP."""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC
from typing import Annotated

from pydantic import Field, PlainValidator, WithJsonSchema, field_validator

from gateway.mapping.rules import Objection, Point, ProtocolRules
from gateway.mapping.settings import Duration, Settings, SiteFile
from gateway.mapping.site import Device, LineConfig
from gateway.protocols.bsap.errors import BsapError, EncodeError
from gateway.protocols.bsap.rdb.security import SIGN_ON_START
from gateway.protocols.bsap.routing import DEFAULT_TABLE, Path, RoutingTable, format_path, parse_path
from gateway.south.bsap.logs.keys import LogKeys, parse_log_source, review_logs
from gateway.south.bsap.rdb.keys import RdbKeys, rdb_point, standard_tags
from gateway.south.bsap.service_keys import PEER, Rbe, peer_point

NAME = "bsap"
MIN_SYNC_INTERVAL = 10.0
NETFILE_HEADER_SIZE = 64

Address = Annotated[
    Path, PlainValidator(lambda value: parse_path(str(value))), WithJsonSchema({"type": ["integer", "string"]})
]


class DeviceKeys(RdbKeys):
    address: Address
    """The node's local address, 1 to 127, or the path to a node on a lower level, such as 3/12."""
    group: int = Field(default=0, ge=0, le=127)
    """The node's group in expanded BSAP. 0 is standard BSAP."""
    group_in_crc: bool = True
    """Whether the CRC of an expanded frame covers its group number, which the manual does not say."""
    poll_period: Duration = 1.0
    """How often the node is polled for what it has to send unasked, such as alarms. 0 polls only for responses."""
    response_timeout: Duration | None = None
    """How long a polled response may take. By default it starts from `timeout`, and grows for a slow lower node."""
    vsat: bool = False
    """The node has a VSAT slave port, so each UP-ACK also polls it."""
    set_clock: bool = True
    """False forbids time syncs. The routing table travels with them, so it is then not sent either."""
    send_table: bool = False
    """With set_clock: false, sends the routing table with the node's own time, if the node gives that."""
    sync_time: Duration = 3600.0
    """How often the node's clock is set, besides at the start and when it asks."""
    rbe: Rbe = None
    """Has the node report changes by exception: true, or the keys that say how."""

    @field_validator("sync_time")
    @classmethod
    def _not_too_often(cls, seconds: float) -> float:
        if seconds < MIN_SYNC_INTERVAL:
            raise ValueError("clocks are set every 10s at most. To leave a clock alone, write set_clock: false")
        return seconds


class LineKeys(Settings):
    netfile: SiteFile | None = None
    """A NETFILE.DAT from which to take the node routing table."""
    levels: tuple[int, ...] | None = None
    """The highest local address on each level of the network, from which the routing table is made."""
    table_version: int = Field(default=1, ge=1, le=255)
    """The version number of a routing table that does not come from a NETFILE.DAT."""

    @property
    def gives_table(self) -> bool:
        return self.netfile is not None or self.levels is not None


def nodes_of(line: LineConfig) -> list[Device]:
    return [device for device in line.devices if device.protocol == NAME]


def station_of(device: Device) -> tuple[int | None, int, int]:
    """The radio station, group and local address of the node on the line that leads to this device."""
    keys = device.own(DeviceKeys)
    return device.station, keys.group, keys.address[0]


def routing_table(line: LineConfig) -> RoutingTable:
    """Raises BsapError or OSError. With no keys it is the manual's default table, or else the least that fits."""
    keys = line.own(NAME, LineKeys)
    if keys.netfile:
        with keys.netfile.open("rb") as netfile:
            return RoutingTable.from_netfile(netfile.read(NETFILE_HEADER_SIZE))
    paths = [device.own(DeviceKeys).address for device in nodes_of(line)]
    table = RoutingTable.for_network(levels_for(paths) if keys.levels is None else keys.levels, keys.table_version)
    if keys.levels or "table_version" in keys.model_fields_set or table.levels == DEFAULT_TABLE.levels:
        return table
    return replace(table, version=2 + zlib.crc32(table.pack_levels()) % 254)  # Version 1 is the default table's.


def levels_for(paths: list[Path]) -> list[int]:
    depth = max(map(len, paths), default=1)
    highest = [max((path[level] for path in paths if level < len(path)), default=1) for level in range(depth)]
    usual = [level.mask for level in DEFAULT_TABLE.levels]
    return usual if depth <= len(usual) and all(map(int.__le__, highest, usual)) else highest


def _point(text: str) -> Point:
    return peer_point(text) if text.lower().startswith(f"{PEER}:") else rdb_point(text)


def _review(line: LineConfig) -> Iterator[Objection]:
    seen: dict[tuple[int | None, int, Path], str] = {}
    for device in nodes_of(line):
        keys = device.own(DeviceKeys)
        other = seen.setdefault((device.station, keys.group, keys.address), device.name)
        if other != device.name:
            message = f"{device.name} and {other} both have address {format_path(keys.address)}. Change one of them."
            yield Objection(message, device.name, "address")
        yield from review_logs(device)
    yield from _review_routing(line)
    if not line.listens:
        yield from _review_zones(nodes_of(line))


def _review_zones(devices: list[Device]) -> Iterator[Objection]:
    """One warning for the line. `timezone: UTC` gives a ZoneInfo, so the constant UTC means that nobody chose."""
    unset = {station_of(device) for device in devices if not device.own(DeviceKeys).set_clock}
    for device in devices:
        if device.timezone is UTC and station_of(device) not in unset:
            message = (
                f"{device.name} has no timezone, so its clock will be set to UTC. Give the line a timezone, such as "
                "America/Chicago or UTC, or write set_clock: false."
            )
            yield Objection(message, device.name, warning=True)
            return


def _review_routing(line: LineConfig) -> Iterator[Objection]:
    keys = line.own(NAME, LineKeys)
    if keys.netfile and keys.levels:
        yield Objection("netfile and levels both give the routing table. Keep one of them.", key="levels")
    try:
        table = routing_table(line)
    except (BsapError, OSError) as error:
        yield Objection(f"no routing table can be made: {error}", key="netfile" if keys.netfile else "levels")
        return
    for device in nodes_of(line):
        try:
            table.global_address(device.own(DeviceKeys).address)
        except EncodeError as error:
            yield Objection(f"{error}. Check the address, and the line's routing table.", device.name, "address")
    if not (keys.gives_table or line.listens):
        yield from _review_guessed_routes(nodes_of(line))


def _review_guessed_routes(devices: list[Device]) -> Iterator[Objection]:
    """A default table is right only because the gateway sends it. Under another, a write could reach the wrong node."""
    own = [(device, device.own(DeviceKeys)) for device in devices]
    not_sent_to = {station_of(device) for device, keys in own if not keys.set_clock}
    for device, keys in own:
        if len(keys.address) > 1 and station_of(device) in not_sent_to:
            message = (
                f"with set_clock: false no routing table is sent, so the path {format_path(keys.address)} needs the "
                "one that the nodes hold. Give the line netfile or levels: `oldwire bsap routing` shows them."
            )
            yield Objection(message, device.name, "address")


RULES = ProtocolRules(
    point=_point,
    log=parse_log_source,
    log_keys=LogKeys,
    device_keys=DeviceKeys,
    line_keys=LineKeys,
    standard_tags=standard_tags,
    review=_review,
    secret_marks=(SIGN_ON_START,),
)
