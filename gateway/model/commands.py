"""Commands from clients to devices, and their results."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from gateway.model.values import TagType, Value


class Outcome(StrEnum):
    DONE = "done"
    REFUSED = "refused"
    """The gateway or the device said no. Nothing happened."""
    FAILED = "failed"
    """It was tried, and is known not to have acted."""
    UNKNOWN = "unknown"
    """It may have acted. Look before sending it again."""


class Cause(StrEnum):
    """Why a command was not done, for northbounds that must answer with a code."""

    MALFORMED = "malformed"
    FORBIDDEN = "forbidden"
    NO_SUCH_TARGET = "no such target"
    NOT_WRITABLE = "not writable"
    WRONG_TYPE = "wrong type"
    OUT_OF_RANGE = "out of range"
    EXPIRED = "expired"
    REPEAT = "repeat"
    TOO_MANY = "too many"
    UNREACHABLE = "unreachable"
    DEVICE = "device"
    GATEWAY = "gateway"


@dataclass(frozen=True, slots=True, kw_only=True)
class _Request:
    device: str
    who: str
    """For the audit log: the northbound, then the user or address that it knows, as in `opcua:alice`."""
    id: str | None = None
    """The sender's own. A second command to the device with the same id is refused."""
    expires: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Write(_Request):
    tag: str
    value: object
    """As the client sent it: the router checks it."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Action(_Request):
    action: str
    arguments: Mapping[str, object] = field(default_factory=dict)


Command = Write | Action


@dataclass(frozen=True, slots=True)
class ActionSpec:
    """An action that a device offers."""

    name: str
    description: str
    arguments: Mapping[str, TagType] = field(default_factory=dict)
    optional: frozenset[str] = frozenset()
    takes_turns: bool = True
    """False for a long action that operates nothing, so that it keeps no other command of its device waiting."""
    durations: frozenset[str] = frozenset()
    """Text arguments such as `30m`. A client may also give a number of seconds, and the action gets seconds."""
    changes_device: bool = True
    """False for a driver's action that only reads, and so may run while the device is tagged out."""


HOLD_NAMES = ("tagged_out", "scan_stopped", "line_paused")
"""What the northbounds call the three kinds of `Hold`."""


class Hold(NamedTuple):
    """An operator's tag-out, stop-scan or pause-line. It lasts until an operator ends it."""

    by: str
    since: float
    note: str = ""


def tagged_out(device: str, hold: Hold) -> str:
    return f"{device} is tagged out by {hold.by}: {hold.note}"


@dataclass(frozen=True, slots=True)
class Result:
    """How a command ended. It is both the sender's answer and the audit log's entry."""

    id: str
    device: str
    tag: str | None
    action: str | None
    request: str
    """The value or arguments, as short text."""
    who: str
    time: float
    outcome: Outcome
    reason: str | None = None
    cause: Cause | None = None
    values: Mapping[str, Value | None] | None = None
    """What an action gave back."""
