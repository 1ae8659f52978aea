"""What the gateway learns. Each of these is stored in the journal and carried to the northbounds."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from typing import NamedTuple

from gateway.model.commands import Result
from gateway.model.reasons import ReasonCode, code_of
from gateway.model.values import Quality, Value

GATEWAY_DEVICE = "_gateway"
"""The device under which the gateway raises alarms about itself. It has no tags and is on no line."""
OFFLINE_ALARM = "offline"


class Sample(NamedTuple):
    """A tag's state. A tuple, since there is one for every change."""

    tag: str
    value: Value | None
    quality: Quality
    time: float
    """When the value was read, by the device's clock where it gives one. A loss of quality leaves it as it was."""
    reason: str | None = None
    unit: str | None = None

    @property
    def code(self) -> ReasonCode | None:
        return code_of(self.reason)


class Samples(NamedTuple):
    """Changes of one device that were learned together."""

    device: str
    samples: tuple[Sample, ...]


class Severity(IntEnum):
    """Named levels on OPC UA's scale of 1 to 1000."""

    EVENT = 100
    LOW = 300
    MEDIUM = 500
    HIGH = 700
    CRITICAL = 900


class OwnerKind(StrEnum):
    """The journal stores these values, so they never change."""

    GATEWAY = "gateway"
    """A part that always runs, such as the journal."""
    NORTHBOUND = "northbound"
    DRIVER = "driver"
    LOG = "log"
    LIMIT = "limit"
    RULE = "rule"
    LINE = "line"


class Owner(NamedTuple):
    """The part that raises an alarm and clears it. When that part leaves the site file, its alarms are ended."""

    kind: OwnerKind
    name: str
    """The name of the northbound, protocol, log or line. For a limit or a rule it is the alarm's name."""


class AlarmChange(StrEnum):
    """The journal stores these values, so they never change."""

    RAISED = "raised"
    CLEARED = "cleared"
    ACKNOWLEDGED = "acknowledged"
    SHELVED = "shelved"
    UNSHELVED = "unshelved"
    REMOVED = "removed"
    """Its device, or the part that raised it, has left the site. Nobody needs to acknowledge it."""


@dataclass(frozen=True, slots=True)
class Alarm:
    """One change in the state of the alarm `name`, and its whole state after that change.

    A driver gives the fields up to `held_by_device`, and `first_seen`. The core fills in the others.
    """

    id: str
    device: str
    name: str
    active: bool
    acknowledged: bool
    severity: int
    value: Value | None
    time: float
    """Of this change."""
    message: str
    held_by_device: bool = False
    """The device keeps the acknowledged state itself, so an acknowledgement has to reach it."""
    owner: Owner | None = field(default=None, compare=False)
    """None for an alarm that the device reports. It is stored with the standing alarms, not in the journal's log."""
    change: AlarmChange | None = None
    """None in what the first release stored. So are `occurrence` and the times below."""
    occurrence: str | None = None
    """The `id` of the change that raised the alarm."""
    raised_at: float | None = None
    """None if the device reported the alarm only once it was over."""
    first_seen: bool = False
    """The alarm was already active when the gateway first saw it, at `raised_at`. Its true start is unknown."""
    cleared_at: float | None = None
    acknowledged_at: float | None = None
    acknowledged_by: str | None = None
    """As `Result.who`. None if the device itself reported the acknowledgement."""
    shelved_until: float | None = None
    shelved_by: str | None = None
    one_shot: bool = False
    """The shelving also ends when the alarm next clears."""

    @property
    def shelved(self) -> bool:
        """It still changes and is stored, but must not call for an operator's attention."""
        return self.shelved_until is not None

    @property
    def removed(self) -> bool:
        return self.change == AlarmChange.REMOVED

    @property
    def stands(self) -> bool:
        """Whether it belongs in a list of alarms: it is active, unacknowledged or shelved."""
        return (self.active or not self.acknowledged or self.shelved) and not self.removed


@dataclass(frozen=True, slots=True)
class Record:
    """One entry of a device's log."""

    id: str
    device: str
    log: str
    time: float | None
    """None when it cannot be known."""
    values: Mapping[str, Value | None]


@dataclass(frozen=True, slots=True)
class DeviceStatus:
    device: str
    online: bool
    reason: str | None
    time: float

    @property
    def code(self) -> ReasonCode | None:
        return code_of(self.reason)


@dataclass(frozen=True, slots=True)
class Retired:
    """Tags that were removed, and whether their device was removed too."""

    device: str
    tags: tuple[str, ...]
    whole_device: bool


Event = Samples | Alarm | Record | DeviceStatus | Retired | Result


def stable_id(*parts: str | int | float | bytes | None) -> str:
    """An id made from an item's content, so that it is the same each time the device delivers the item."""
    return hashlib.blake2b(ascii(parts).encode(), digest_size=12).hexdigest()
