"""The frozen data that every layer shares. Times are Unix seconds."""

from gateway.model.access import Role, Sender, WritePolicy
from gateway.model.commands import HOLD_NAMES, Action, ActionSpec, Cause, Command, Hold, Outcome, Result, Write
from gateway.model.events import (
    GATEWAY_DEVICE,
    OFFLINE_ALARM,
    Alarm,
    AlarmChange,
    DeviceStatus,
    Event,
    Owner,
    OwnerKind,
    Record,
    Retired,
    Sample,
    Samples,
    Severity,
    stable_id,
)
from gateway.model.reasons import Reason, ReasonCode, code_of
from gateway.model.tags import NO_CONVERSION, Bits, Conversion, Curve, Register, Table, Tag
from gateway.model.times import parse_time, rfc3339
from gateway.model.values import Quality, TagType, Value, shortest_float32

__all__ = [
    "GATEWAY_DEVICE",
    "HOLD_NAMES",
    "NO_CONVERSION",
    "OFFLINE_ALARM",
    "Action",
    "ActionSpec",
    "Alarm",
    "AlarmChange",
    "Bits",
    "Cause",
    "Command",
    "Conversion",
    "Curve",
    "DeviceStatus",
    "Event",
    "Hold",
    "Outcome",
    "Owner",
    "OwnerKind",
    "Quality",
    "Reason",
    "ReasonCode",
    "Record",
    "Register",
    "Result",
    "Retired",
    "Role",
    "Sample",
    "Samples",
    "Sender",
    "Severity",
    "Table",
    "Tag",
    "TagType",
    "Value",
    "Write",
    "WritePolicy",
    "code_of",
    "parse_time",
    "rfc3339",
    "shortest_float32",
    "stable_id",
]
