"""A device as an object: its tags, its diagnostics and its actions, and the type that all devices share."""

from collections.abc import Iterator
from typing import NamedTuple

from asyncua import ua

from gateway.model import HOLD_NAMES, TagType, Value
from gateway.north.opcua.ipc import SITE_NAMESPACE, DeviceInfo, Diagnostics
from gateway.north.opcua.server.conditions import ConditionNode
from gateway.north.opcua.server.encoding import Id, Reading, Status, scalar, variant
from gateway.north.opcua.server.logs import LogNode
from gateway.north.opcua.server.nodes import (
    HISTORY,
    ONCE_A_HEARTBEAT,
    READ,
    TYPE_NAMESPACE,
    AddressSpace,
    Attribute,
    Class,
    Node,
    Reference,
    site_id,
)
from gateway.north.opcua.server.tags import DATA_TYPES, TagNode

DEVICE_TYPE = ua.NodeId("DeviceType", TYPE_NAMESPACE)
NOTIFIER = {Attribute.EventNotifier: READ | HISTORY}

_DIAGNOSTICS = (
    ("Protocol", Id.String, "The protocol that the device speaks."),
    ("Online", Id.Boolean, "Whether the device answers."),
    ("Reason", Id.String, "Why the device is offline."),
    ("Requests", Id.Int64, "Requests since the gateway started."),
    ("Failures", Id.Int64, "Requests that came to nothing."),
    ("ReplyTime", Id.Duration, "Milliseconds that the last good exchange took."),
    ("TaggedOut", Id.Boolean, "Whether commands that change the device are refused."),
    ("ScanStopped", Id.Boolean, "Whether an operator has stopped all traffic to the device."),
    ("LinePaused", Id.Boolean, "Whether the gateway has let go of the line's port."),
    ("OperatingNote", Id.String, "Who set those three states, when, and why."),
)
_COUNTERS = ("Requests", "Failures", "ReplyTime")


class Method(NamedTuple):
    action: str
    arguments: list[str]
    required: list[str]


def _diagnostics_of(owner: Node, values: tuple[Value | None, ...]) -> Node:
    group = owner.member(ua.QualifiedName("Diagnostics", TYPE_NAMESPACE), Class.Object, ua.NodeId(Id.BaseObjectType))
    variables = (
        group.member(
            ua.QualifiedName(name, TYPE_NAMESPACE),
            Class.Variable,
            ua.NodeId(Id.BaseDataVariableType),
            {
                Attribute.DataType: ua.NodeId(data_type),
                Attribute.Description: ua.LocalizedText(description),
                **(ONCE_A_HEARTBEAT if name in _COUNTERS else {}),
            },
            Reading(scalar(value), Status.BadWaitingForInitialData if value is None else Status.Good, value=value),
        )
        for (name, data_type, description), value in zip(_DIAGNOSTICS, values, strict=True)
    )
    return group.with_members(*variables)


class DeviceType(Node):
    __slots__ = ("_mandatory",)

    def __init__(self, space: AddressSpace) -> None:
        super().__init__(DEVICE_TYPE, ua.QualifiedName("DeviceType", TYPE_NAMESPACE), Class.ObjectType)
        self._mandatory = (Reference(Id.HasModellingRule, True, space.standard(Id.ModellingRule_Mandatory)),)

    def members(self) -> Iterator[Node]:
        group = _diagnostics_of(self, ("", False, "", 0, 0, 0.0, False, False, False, ""))
        for node in (group, *group.below()):
            node.links = self._mandatory
        yield group


class DeviceNode(Node):
    __slots__ = ("conditions", "diagnostics", "info", "logs", "tags")

    def __init__(self, info: DeviceInfo) -> None:
        super().__init__(site_id(info.name), ua.QualifiedName(info.name, SITE_NAMESPACE), Class.Object, DEVICE_TYPE)
        self.diagnostics = Diagnostics()
        self.tags: dict[str, TagNode] = {}
        self.conditions: dict[str, ConditionNode] = {}
        self.logs: dict[str, LogNode] = {}
        self.set_info(info)

    def set_info(self, info: DeviceInfo) -> None:
        self.info = info
        self.attributes = {**NOTIFIER, Attribute.Description: ua.LocalizedText(info.description)}

    @property
    def offline(self) -> bool:
        return self.diagnostics.online is False

    def members(self) -> Iterator[Node]:
        online, reason, requests, failures, seconds, holds = self.diagnostics
        reply_time = None if seconds is None else round(seconds * 1000.0, 1)
        operating: tuple[Value, ...] = (
            *(name in (holds or ()) for name in HOLD_NAMES),
            "; ".join((holds or {}).values()),
        )
        yield _diagnostics_of(
            self, (self.info.protocol, online, reason or "", requests, failures, reply_time, *operating)
        )
        for action in self.info.actions:
            yield self._method_node(*action)

    def method(self, method_id: ua.NodeId) -> Method | None:
        for action, _, arguments, optional in self.info.actions:
            if self.member_id(action) == method_id:
                return Method(action, list(arguments), [name for name in arguments if name not in optional])
        return None

    def _method_node(self, action: str, description: str, arguments: dict[str, TagType], optional: list[str]) -> Node:
        attributes = {Attribute.Description: ua.LocalizedText(description)}
        node = self.member(ua.QualifiedName(action, TYPE_NAMESPACE), Class.Method, None, attributes)
        inputs = [
            _argument(name, DATA_TYPES[kind], "May be null." if name in optional else None)
            for name, kind in arguments.items()
        ]
        outputs = [_argument("values", ua.NodeId(Id.String), "What the action gave back, as a JSON object.")]
        return node.with_members(
            *(
                node.standard_property(name, Id.Argument, variant(listed, "ExtensionObject"), rank=1)
                for name, listed in (("InputArguments", inputs), ("OutputArguments", outputs))
                if listed
            )
        )


def _argument(name: str, data_type: ua.NodeId, description: str | None) -> ua.Argument:
    return ua.Argument(Name=name, DataType=data_type, ValueRank=-1, Description=ua.LocalizedText(description))
