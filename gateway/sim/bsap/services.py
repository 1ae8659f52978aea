"""Gives a simulated node the alarms, exception reports, logs and peer modules that its device's settings call for."""

import struct
from collections.abc import Iterable, Mapping
from functools import partial

from gateway.mapping.site import Device
from gateway.model import Tag, TagType
from gateway.protocols.bsap.alarms.messages import Kind, Priority
from gateway.protocols.bsap.peer.messages import PeerValue
from gateway.protocols.bsap.rdb.elements import SignalType
from gateway.sim.bsap.alarms import AlarmSystem
from gateway.sim.bsap.archives import ArchiveFile, Archives
from gateway.sim.bsap.arrays import DataArray, DataArrays
from gateway.sim.bsap.audit import AuditTrail
from gateway.sim.bsap.node import Node, Task
from gateway.sim.bsap.peer import Module, PeerModules
from gateway.sim.bsap.rbe import RbeTask
from gateway.sim.bsap.signals import Signal
from gateway.south.bsap.logs.keys import LogKeys, parse_log_source
from gateway.south.bsap.service_keys import PEER, PeerRole, parse_peer_source
from gateway.south.bsap.settings import DeviceKeys

RECORD_PERIOD = 10.0
"""Far shorter than in the field, so that there is something to see."""
PAST_RECORDS = 72
"""An archive whose log states a `period` keeps to that period, so it starts with a history to show."""
RECORDS_KEPT = 360
MAX_COLUMNS = 8
MAX_AUDITED_TAGS = 50
MIN_PEER_PERIOD = 1.0

_FIRST_VALUES: dict[TagType | None, PeerValue] = {TagType.BOOL: False, TagType.STRING: "READY"}


def equip(nodes: Iterable[Node], devices: Mapping[Node, Device]) -> None:
    alarms: dict[Node | None, AlarmSystem] = {}
    for node in sorted(nodes, key=lambda node: len(node.path)):
        alarms[node] = AlarmSystem(node, alarms.get(node.parent))
    for node, device in devices.items():
        rbe = device.own(DeviceKeys).rbe
        if rbe or device.logs:
            _add_alarm_signals(node, alarms[node])
        add_logs(node, device)
        _add_peer_modules(node, device)
        if rbe:
            RbeTask(node)


def _add_alarm_signals(node: Node, alarms: AlarmSystem) -> None:
    pressure = node.signals.add(Signal("LINE.PRESS.", 600.0, 150.0, units="PSIG", descriptor="Line pressure"))
    limits = {Kind.LOW: 470.0, Kind.HIGH: 700.0, Kind.HIGH_HIGH: 740.0}
    alarms.watch(pressure, limits, Priority.CRITICAL, deadband=5.0)
    door = node.signals.add(Signal("HUT.DOOR.", False, 1.0, descriptor="Hut door open"))
    alarms.watch(door, Kind.TRUE_STATE, Priority.OPERATOR_GUIDE)


def add_logs(node: Node, device: Device) -> None:
    periods = {parse_log_source(log.source): log.period for log in device.logs}
    numeric = [signal for signal in node.signals if signal.type is not SignalType.STRING]
    columns = numeric[:MAX_COLUMNS]
    trail = AuditTrail(node)
    trail.watch([each for each in numeric if each.type is SignalType.LOGICAL or not each.swing][:MAX_AUDITED_TAGS])
    files = [
        ArchiveFile(node, n, f"ARC{n}", columns, RECORDS_KEPT, period or RECORD_PERIOD, PAST_RECORDS if period else 0)
        for (kind, n), period in periods.items()
        if kind == "archive"
    ]
    Archives(node, files)
    arrays = DataArrays(node)
    time_columns = {parse_log_source(log.source): log.own(LogKeys).time_column for log in device.logs}
    for (kind, number), time_column in time_columns.items():
        if kind.endswith("array"):
            array = arrays.add(
                number, DataArray(RECORDS_KEPT, len(columns) + bool(time_column), logical=kind != "array")
            )
            node.install(Task(advance=partial(_store_row, node, array, columns, time_column, set())))


def _store_row(
    node: Node, array: DataArray, columns: Iterable[Signal], time_column: int | None, done: set[float], now: float
) -> None:
    if now // RECORD_PERIOD not in done:
        done.clear()
        done.add(now // RECORD_PERIOD)
        row = [bool(each.value) if array.logical else float(each.value) for each in columns]
        if time_column:
            row.insert(time_column - 1, struct.unpack_from("<f", node.clock(now).encode())[0])
        array.store(row)


def _add_peer_modules(node: Node, device: Device) -> None:
    tags = {parse_peer_source(tag.source): tag for tag in device.tags if tag.source.startswith(f"{PEER}:")}

    def signals(role: PeerRole, point: int) -> list[Signal]:
        elements = {source.element: tag for source, tag in tags.items() if (source.role, source.point) == (role, point)}
        return _peer_list(node, f"{role.upper()}{point}", elements, moving=role in (PeerRole.IN, PeerRole.POLL))

    def modules(inputs: PeerRole, outputs: PeerRole) -> list[Module]:
        points = sorted({source.point for source in tags if source.role in (inputs, outputs)})
        period = max(device.interval, MIN_PEER_PERIOD)
        return [Module(point, signals(inputs, point), signals(outputs, point), period) for point in points]

    PeerModules(node, modules(PeerRole.SEND, PeerRole.POLL), modules(PeerRole.OUT, PeerRole.IN))


def _peer_list(node: Node, base: str, tags: Mapping[int, Tag], *, moving: bool) -> list[Signal]:
    listed = []
    for element in range(1, max(tags, default=0) + 1):
        value = _FIRST_VALUES.get(tags[element].type if element in tags else None, 50.0)
        swing = 10.0 if moving and not isinstance(value, str) else 0.0
        listed.append(node.signals.add(Signal(f"{base}.{element}.", value, swing)))
    return listed
