"""An alarm as a condition (Part 9): an event for each change, and a node with the present state."""

import time
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from asyncua import ua

from gateway.model import OFFLINE_ALARM, Alarm, AlarmChange
from gateway.model.actions import MAX_SHELVING
from gateway.north.opcua.ipc import SITE_NAMESPACE
from gateway.north.opcua.server.encoding import Id, Reading, Status, moment, ticks, variant
from gateway.north.opcua.server.events import CONDITION_ID, Event, base_event
from gateway.north.opcua.server.nodes import AddressSpace, Class, Node, Reference, site_id
from gateway.north.opcua.server.tags import TagNode

SHELVING_METHODS = (
    Id.ShelvedStateMachineType_TimedShelve,
    Id.ShelvedStateMachineType_OneShotShelve,
    Id.ShelvedStateMachineType_Unshelve,
)
MAX_EVENT_IDS = 20
"""A condition remembers this many EventIds of its present occurrence, besides the one that raised it."""

_LIMITS = {"low_low": "LowLow", "low": "Low", "high": "High", "high_high": "HighHigh"}
_COMPONENT_TYPES = {
    **dict.fromkeys(("EnabledState", "AckedState", "ActiveState"), Id.TwoStateVariableType),
    **dict.fromkeys(("Quality", "LastSeverity", "Comment"), Id.ConditionVariableType),
    "CurrentState": Id.FiniteStateVariableType,
}
"""A condition's other variables are properties."""
_DATA_TYPES = {"MaxTimeShelved": Id.Duration, "UnshelveTime": Id.Duration, "TransitionTime": Id.UtcTime}
"""Where the data type is a subtype of the type that the value is sent as."""
_SHELVING = "ShelvingState"


def condition_id(alarm: Alarm) -> ua.NodeId:
    return site_id(alarm.device, "alarm", alarm.name)


def _node_id(node_id: ua.NodeId) -> ua.Variant:
    return ua.Variant(node_id, ua.VariantType.NodeId)


def _state(name: str, value: bool, true: str, false: str) -> dict[str, ua.Variant]:
    return {name: ua.Variant(ua.LocalizedText(true if value else false)), f"{name}/Id": ua.Variant(value)}


def _time(when: float | None) -> ua.Variant:
    return ua.Variant() if when is None else ua.Variant(moment(when))


def _shelving_fields(alarm: Alarm, now: float) -> dict[str, ua.Variant]:
    """OPC 10000-9, ShelvedStateMachineType. Durations are in milliseconds."""
    state = "Unshelved" if not alarm.shelved else "OneShotShelved" if alarm.one_shot else "TimedShelved"
    return {
        "SuppressedOrShelved": ua.Variant(alarm.shelved),
        "MaxTimeShelved": ua.Variant(MAX_SHELVING * 1000),
        f"{_SHELVING}/CurrentState": ua.Variant(ua.LocalizedText(state)),
        f"{_SHELVING}/CurrentState/Id": _node_id(ua.NodeId(getattr(Id, f"ShelvedStateMachineType_{state}"))),
        f"{_SHELVING}/UnshelveTime": ua.Variant(max(0.0, (alarm.shelved_until or now) - now) * 1000),
    }


def _user_of(alarm: Alarm) -> str:
    """Who last acted on the alarm. This server's own users go by their bare names."""
    who = alarm.shelved_by if alarm.change == AlarmChange.SHELVED else alarm.acknowledged_by or alarm.shelved_by
    return (who or "").removeprefix("opcua:")


def _limit_fields(tag: TagNode, column: str, active: bool) -> dict[str, ua.Variant]:
    limit = _LIMITS[column]
    fields = {f"{limit}Limit": ua.Variant(float((tag.info.limits or {})[column]))}
    if active:
        state = ua.NodeId(getattr(Id, f"ExclusiveLimitStateMachineType_{limit}"))
        fields["LimitState/CurrentState"] = ua.Variant(ua.LocalizedText(limit))
        fields["LimitState/CurrentState/Id"] = _node_id(state)
    return fields


def alarm_event(
    alarm: Alarm, tags: Mapping[str, TagNode], received: float, more: Mapping[str, ua.Variant] | None = None
) -> Event:
    """A tag's limit gives a level alarm, with the tag as its source. The source of any other is the device."""
    tag_name, _, column = alarm.name.rpartition(".")
    tag = tags.get(tag_name)
    if tag and column not in (tag.info.limits or ()):
        tag = None
    active_since = alarm.raised_at if alarm.active else alarm.time if alarm.removed else alarm.cleared_at
    acked_since = alarm.acknowledged_at if alarm.acknowledged else alarm.raised_at
    fields = {
        CONDITION_ID: _node_id(condition_id(alarm)),
        "ConditionName": ua.Variant(alarm.name),
        "ConditionClassId": _node_id(ua.NodeId(Id.ProcessConditionClassType)),
        "ConditionClassName": ua.Variant(ua.LocalizedText("ProcessConditionClassType")),
        "BranchId": _node_id(ua.NodeId()),
        "Retain": ua.Variant(alarm.stands),
        "Quality": ua.Variant(ua.StatusCode()),
        "LastSeverity": ua.Variant(0, ua.VariantType.UInt16),
        "Comment": ua.Variant(ua.LocalizedText()),
        "ClientUserId": ua.Variant(_user_of(alarm)),
        "InputNode": _node_id(tag.id if tag else ua.NodeId()),
        **_state("EnabledState", not alarm.removed, "Enabled", "Disabled"),
        **_state("ActiveState", alarm.active, "Active", "Inactive"),
        "ActiveState/TransitionTime": _time(active_since),
        **_state("AckedState", alarm.acknowledged, "Acknowledged", "Unacknowledged"),
        "AckedState/TransitionTime": _time(acked_since),
        **_shelving_fields(alarm, received),
        **(_limit_fields(tag, column, alarm.active) if tag else {}),
        **(more or {}),
    }
    return base_event(
        ua.NodeId(Id.ExclusiveLevelAlarmType if tag else Id.AlarmConditionType),
        alarm.message,
        source=tag.id if tag else site_id(alarm.device),
        source_name=tag.id.Identifier if tag else alarm.device,
        event_id=alarm.id.encode(),
        when=alarm.time,
        received=received,
        severity=alarm.severity,
        more=fields,
    )


class ConditionMethods(NamedTuple):
    """References to the standard's method nodes, which all conditions share."""

    acknowledging: tuple[Reference, ...]
    shelving: tuple[Reference, ...]

    @classmethod
    def of(cls, space: AddressSpace) -> "ConditionMethods":
        groups = (Id.AcknowledgeableConditionType_Acknowledge,), SHELVING_METHODS
        return cls(*(tuple(Reference(Id.HasComponent, True, space.standard(n)) for n in group) for group in groups))


class ConditionNode(Node):
    __slots__ = ("_comment", "_event_ids", "_methods", "_received", "_tags", "alarm", "new_comment", "offline")

    def __init__(self, alarm: Alarm, tags: Mapping[str, TagNode], methods: ConditionMethods) -> None:
        super().__init__(condition_id(alarm), ua.QualifiedName(alarm.name, SITE_NAMESPACE), Class.Object)
        self.alarm = alarm
        self.links = methods.acknowledging
        self.new_comment: str | None = None
        """The comment of an Acknowledge call that is in progress."""
        self.offline = False
        self._tags = tags
        self._methods = methods
        self._comment: str | None = None
        self._event_ids: tuple[str, ...] = ()
        self.take(alarm)

    @property
    def retained(self) -> bool:
        return self.alarm.stands

    def take(self, alarm: Alarm) -> None:
        earlier = self._event_ids if alarm.occurrence == self.alarm.occurrence else ()
        self._event_ids = (*earlier, alarm.id)[-MAX_EVENT_IDS:]
        self.alarm = alarm
        self._received = time.time()
        self._comment = (self.new_comment or self._comment) if alarm.acknowledged else None
        self.type_id = self.event().type_id

    def is_of_present_occurrence(self, event_id: bytes) -> bool:
        return any(event_id == known.encode() for known in (self.alarm.occurrence, *self._event_ids) if known)

    def event(self) -> Event:
        more = _shelving_fields(self.alarm, time.time()) if self.alarm.shelved else {}
        if self.offline and self.alarm.name != OFFLINE_ALARM:
            more["Quality"] = ua.Variant(ua.StatusCode(Status.BadNoCommunication))
        if self._comment:
            more["Comment"] = ua.Variant(ua.LocalizedText(self._comment))
        return alarm_event(self.alarm, self._tags, self._received, more)

    def members(self) -> Iterator[Node]:
        fields = self.event().fields
        yield from self._variables(self, "", fields)
        shelving = self.member(ua.QualifiedName(_SHELVING), Class.Object, ua.NodeId(Id.ShelvedStateMachineType))
        shelving.links = self._methods.shelving
        yield shelving.with_members(*self._variables(shelving, f"{_SHELVING}/", fields))

    def _variables(self, owner: Node, prefix: str, fields: Mapping[str, ua.Variant]) -> Iterator[Node]:
        """A node for each of the event's fields that lies directly under `prefix`."""
        for path, value in fields.items():
            name = path.removeprefix(prefix)
            if path == CONDITION_ID or not path.startswith(prefix) or "/" in name:
                continue
            node = owner.standard_property(name, _DATA_TYPES.get(name, value.VariantType.value), variant(value))
            node.reading = Reading(node.reading.variant, Status.Good, ticks(self.alarm.time))
            if name in _COMPONENT_TYPES:
                node.type_id, node.via = ua.NodeId(_COMPONENT_TYPES[name]), Id.HasComponent
                node.with_members(*self._variables(node, f"{path}/", fields))
            yield node
