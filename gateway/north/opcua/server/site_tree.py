"""The site in the address space, kept up to date from the gateway's messages.

A device is at Objects/<site>/<line>/<device>. If it has a path, that path's folders take the line's place.
"""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from asyncua import ua

from gateway.model import Alarm, Record, Value
from gateway.north.opcua.ipc import MAX_COLUMNS, SITE_NAMESPACE, DeviceInfo, Diagnostics, TagInfo, ToServer
from gateway.north.opcua.server.conditions import ConditionMethods, ConditionNode
from gateway.north.opcua.server.devices import NOTIFIER, DeviceNode, DeviceType
from gateway.north.opcua.server.encoding import Id, Reading, ticks
from gateway.north.opcua.server.events import SERVER, Event, base_event
from gateway.north.opcua.server.logs import ColumnNode, LogNode, RecordEventType, record_event
from gateway.north.opcua.server.nodes import TYPE_NAMESPACE, AddressSpace, Class, Node, link, site_id
from gateway.north.opcua.server.tags import RELEASED, UNREADABLE, TagNode, reading_of

MAX_CONDITIONS = 2500
"""For each device. It is above the gateway's limit on standing alarms, so only finished conditions are removed."""
MAX_LISTED_CHANGES = 2000
_NODE_ADDED, _NODE_DELETED, _REFERENCE_ADDED, _REFERENCE_DELETED, _DATA_TYPE_CHANGED = 1, 2, 4, 8, 16

Listener = Callable[[Event], None]

log = logging.getLogger(__name__)


class SiteTree:
    def __init__(self, space: AddressSpace, site: str) -> None:
        self.devices: dict[str, DeviceNode] = {}
        self.listeners: dict[ua.NodeId, list[Listener]] = {}
        """Event listeners, by the NodeId of the object that they monitor."""
        self._space = space
        self._lines: dict[str, Node] = {}
        self._folders: dict[ua.NodeId, Node] = {}
        """Those of paths."""
        self._changes: dict[ua.NodeId, tuple[ua.NodeId, int]] = {}
        self._last_actions: list[Any] = []
        """Devices of one kind have the same actions. They share one list, which takes about 8 kB."""
        self._condition_methods = ConditionMethods.of(space)
        space.add(DeviceType(space), space.standard(Id.BaseObjectType), Id.HasSubtype)
        space.add(RecordEventType(), space.standard(Id.BaseEventType), Id.HasSubtype)
        self._site = _folder(site_id("", "site"), ua.QualifiedName(site, SITE_NAMESPACE), NOTIFIER)
        space.add(self._site, space.standard(Id.ObjectsFolder), Id.Organizes)
        link(space.standard(Id.Server), Id.HasNotifier, self._site)
        self._handlers: Mapping[int, Callable[..., None]] = {
            ToServer.LINES: self._set_lines,
            ToServer.DEVICE: self._set_device,
            ToServer.TAGS: self._set_tags,
            ToServer.SAMPLES: self._set_samples,
            ToServer.READ_TIMES: self._set_read_times,
            ToServer.DIAGNOSTICS: self._set_diagnostics,
            ToServer.ALARM: self._set_alarm,
            ToServer.COLUMNS: self._set_columns,
            ToServer.RECORD: self._add_record,
            ToServer.RETIRED: self._retire,
        }

    def apply(self, kind: int, fields: list[Any]) -> None:
        try:
            self._handlers[kind](*fields)
        except Exception:  # A bad update would be sent again after a restart, so it must not stop the server.
            log.exception("a change of the kind %s could not be shown", ToServer(kind).name)

    def devices_under(self, notifier: ua.NodeId) -> Iterator[DeviceNode]:
        return (device for device in self.devices.values() if notifier in self._notifiers(device))

    def is_whole_site(self, notifier: ua.NodeId) -> bool:
        return notifier in (SERVER, self._site.id)

    def announce_changes(self) -> None:
        """Sends one model-change event for the nodes that were added, removed or retyped since the last call."""
        changes, self._changes = self._changes, {}
        if not changes:
            return
        message = "The address space has changed."
        if len(changes) > MAX_LISTED_CHANGES:
            event = base_event(ua.NodeId(Id.BaseModelChangeEventType), message)
        else:
            listed = [ua.ModelChangeStructureDataType(node, kind, verbs) for node, (kind, verbs) in changes.items()]
            more = {"Changes": ua.Variant(listed, ua.VariantType.ExtensionObject)}
            event = base_event(ua.NodeId(Id.GeneralModelChangeEventType), message, more=more)
        self._emit([SERVER], lambda: event)

    def _set_lines(self, names: list[str]) -> None:
        for name in names:
            self._add_line(name)
        gone = [self._lines.pop(name) for name in self._lines.keys() - set(names)]
        for device in self.devices.values():
            self._place(device)
        for line in gone:
            self._remove(line)

    def _add_line(self, name: str) -> None:
        if name and name not in self._lines:
            self._lines[name] = _folder(site_id("", "line", name), ua.QualifiedName(name, SITE_NAMESPACE), NOTIFIER)
            self._add(self._lines[name], self._site, Id.Organizes)

    def _place(self, device: DeviceNode) -> None:
        """Puts a device into its folder. If its line has gone, it waits under the site until it is retired or moved."""
        line, path = device.info.line, tuple(device.info.path)
        if not line:
            self._put_under(self._space.standard(Id.Server), device)
        else:
            self._put_under(self._folder_at(path) if path else self._lines.get(line, self._site), device)

    def _folder_at(self, path: tuple[str, ...]) -> Node:
        """A top folder that is named like a line is that line's, since two of one name would make paths ambiguous."""
        if not path:
            return self._site
        if len(path) == 1 and path[0] in self._lines:
            return self._lines[path[0]]
        if (node_id := site_id("", "path", *path)) not in self._folders:
            self._folders[node_id] = _folder(node_id, ua.QualifiedName(path[-1], SITE_NAMESPACE), NOTIFIER)
        self._put_under(self._folder_at(path[:-1]), self._folders[node_id])
        return self._folders[node_id]

    def _put_under(self, parent: Node, node: Node) -> None:
        if (before := node.parent) is None:
            self._add(node, parent, Id.Organizes)
        elif before is not parent:
            self._space.move(node, parent, Id.Organizes)
            self._note(node, _REFERENCE_ADDED | _REFERENCE_DELETED)
            self._prune(before)

    def _prune(self, folder: Node | None) -> None:
        """Removes a path's folder if it is empty, and so on upwards."""
        while folder and not folder.children and self._folders.pop(folder.id, None):
            self._remove(folder)
            folder = folder.parent

    def _set_device(self, fields: list[Any]) -> None:
        info = DeviceInfo(*fields)
        if info.actions == self._last_actions:
            info = info._replace(actions=self._last_actions)
        self._last_actions = info.actions
        self._add_line(info.line)
        device = self.devices.get(info.name)
        if device is None:
            device = self.devices[info.name] = DeviceNode(info)
        elif device.info != info:
            device.set_info(info)
            self._space.changed(device)
            self._note(device, _REFERENCE_ADDED | _REFERENCE_DELETED)
        self._place(device)

    def _set_tags(self, name: str, infos: list[list[Any]], samples: list[list[Any]], times: list[float]) -> None:
        device = self.devices[name]
        offline = device.offline
        for fields, (_, value, quality, when, code, _), known_at in zip(infos, samples, times, strict=True):
            info, server_time = TagInfo(*fields), ticks(known_at)
            if info.readable:
                reading = reading_of(value, quality, when, code, server_time, offline=offline)
            else:
                reading = RELEASED if info.is_button else UNREADABLE
            if tag := device.tags.get(info.name):
                tag.reading = reading
                if tag.info != info:
                    retyped = _DATA_TYPE_CHANGED if tag.info.type != info.type else 0
                    tag.set_info(info)
                    self._note(tag, retyped | _REFERENCE_ADDED | _REFERENCE_DELETED)
                self._space.changed(tag)
            elif self._space.find((tag := TagNode(name, info, reading)).id):
                log.warning("%r is left out, since a tag of another device has that NodeId", tag.id.Identifier)
            else:
                device.tags[info.name] = tag
                self._add(tag, device)

    def _set_samples(self, name: str, samples: list[list[Any]], arrived: float) -> None:
        device = self.devices.get(name)
        if device is None:
            return
        server_time, offline, changed = ticks(arrived), device.offline, self._space.changed
        for tag_name, value, quality, when, code, _ in samples:
            if (tag := device.tags.get(tag_name)) and tag.info.readable:
                tag.reading = reading_of(value, quality, when, code, server_time, offline=offline)
                changed(tag)

    def _set_read_times(self, name: str, groups: list[tuple[float, list[str]]]) -> None:
        """Moves ServerTimestamps. That is no data change, so monitored items are not told (Part 4, 7.22.2)."""
        tags, now = self.devices[name].tags if name in self.devices else {}, ticks(time.time())
        for read_at, tag_names in groups:
            server_time = ticks(read_at)
            for tag in map(tags.get, tag_names):
                # It moves back only if it is in the future, as it is after the clock has been set back.
                if tag and not server_time <= tag.reading.server_time <= now:
                    variant, status, source_time, _, value = tag.reading
                    tag.reading = Reading(variant, status, source_time, server_time, value)

    def _set_diagnostics(self, name: str, fields: list[Any]) -> None:
        if device := self.devices.get(name):
            was_offline, device.diagnostics = device.offline, Diagnostics(*fields)
            self._space.changed(device)
            for condition in device.conditions.values() if device.offline != was_offline else ():
                condition.offline = device.offline
                self._space.changed(condition)

    def _set_alarm(self, *fields: Any) -> None:
        alarm = Alarm(*fields)
        device = self.devices.get(alarm.device)
        if device is None:
            return
        condition = device.conditions.pop(alarm.name, None)
        if condition:
            condition.take(alarm)
            self._space.changed(condition)
        else:
            condition = ConditionNode(alarm, device.tags, self._condition_methods)
            condition.offline = device.offline
            self._space.add(condition, self._group(device, "Alarms"))
        device.conditions[alarm.name] = condition
        self._emit(self._notifiers(device), condition.event)
        if alarm.removed:
            self._space.remove(device.conditions.pop(alarm.name))
        elif len(device.conditions) > MAX_CONDITIONS:
            oldest = min(device.conditions.values(), key=lambda condition: condition.retained)
            self._space.remove(device.conditions.pop(oldest.alarm.name))

    def _set_columns(self, name: str, log_name: str, cells: Mapping[str, tuple[Value | None, float]]) -> None:
        device = self.devices[name]
        if log_name not in device.logs:
            device.logs[log_name] = LogNode(name, log_name)
            self._add(device.logs[log_name], self._group(device, "Logs"))
        node, now = device.logs[log_name], time.time()
        units = (device.info.log_units or {}).get(log_name, {})
        for column_name, (value, when) in cells.items():
            if column := node.columns.get(column_name):
                column.take(value, units.get(column_name), when, now)
                self._space.changed(column)
            elif len(node.columns) < MAX_COLUMNS:
                column = node.columns[column_name] = ColumnNode(node, column_name)
                column.take(value, units.get(column_name), when, now)
                self._add(column, node)

    def _add_record(self, *fields: Any) -> None:
        record = Record(*fields)
        if device := self.devices.get(record.device):
            when = record.time
            cells = {} if when is None else {name: (value, when) for name, value in record.values.items()}
            self._set_columns(record.device, record.log, cells)
            # Only the log's own subscribers get it. Thousands of trip records would bury a host's alarms.
            self._emit([device.logs[record.log].id], lambda: record_event(record, time.time()))

    def _retire(self, name: str, tags: list[str], whole_device: bool) -> None:
        if name not in self.devices:
            return
        if whole_device:
            self._remove(device := self.devices.pop(name))
            self._prune(device.parent)
            return
        for tag_name in tags:
            if tag := self.devices[name].tags.pop(tag_name, None):
                self._remove(tag)

    def _group(self, device: DeviceNode, name: str) -> Node:
        node_id = site_id(device.info.name, name)
        group = self._space.find(node_id)
        if group is None:
            group = _folder(node_id, ua.QualifiedName(name, TYPE_NAMESPACE))
            self._add(group, device)
        return group

    def _notifiers(self, device: DeviceNode) -> set[ua.NodeId]:
        """Its line's folder tells of its alarms, even if the device is in another."""
        found = {SERVER, self._lines.get(device.info.line, self._site).id}
        node: Node | None = device
        while node:
            found.add(node.id)
            node = node.parent
        return found

    def _emit(self, notifiers: Iterable[ua.NodeId], make: Callable[[], Event]) -> None:
        if listeners := [listener for notifier in notifiers for listener in self.listeners.get(notifier, ())]:
            event = make()
            for listener in listeners:
                listener(event)

    def _add(self, node: Node, parent: Node, via: int = Id.HasComponent) -> None:
        self._space.add(node, parent, via)
        parent_is_new = self._changes.get(parent.id, (None, 0))[1] & _NODE_ADDED
        if isinstance(node, DeviceNode) or not parent_is_new:  # The nodes inside a new device are not listed.
            self._note(node, _NODE_ADDED)
            self._note(parent, _REFERENCE_ADDED)

    def _remove(self, node: Node) -> None:
        self._space.remove(node)
        self._note(node, _NODE_DELETED)
        if node.parent:
            self._note(node.parent, _REFERENCE_DELETED)

    def _note(self, node: Node, verbs: int) -> None:
        if len(self._changes) <= MAX_LISTED_CHANGES:
            self._changes[node.id] = (node.type_id, verbs | self._changes.get(node.id, (None, 0))[1])


def _folder(node_id: ua.NodeId, name: ua.QualifiedName, attributes: Mapping[int, object] | None = None) -> Node:
    return Node(node_id, name, Class.Object, ua.NodeId(Id.FolderType), attributes)
