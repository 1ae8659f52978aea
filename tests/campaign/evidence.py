"""What a run leaves for the checker: plain data, with times from the monotonic clock."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

MQTT, SPARKPLUG, MODBUS, WEB = "MQTT", "Sparkplug", "Modbus", "web"
OPC_UA, OPC_UA_SUBSCRIPTION = "OPC UA", "OPC UA subscription"
BROKERED = (MQTT, SPARKPLUG)
MSGPACK, BATCH = "MQTT in msgpack", "MQTT in batches"
"""These two are judged on their alarms and records only."""
FILES, POSTGRES = "files", "PostgreSQL"
"""These two are judged on their records only."""
VIEWS = (*BROKERED, MODBUS, OPC_UA, OPC_UA_SUBSCRIPTION, WEB)
COMMANDERS = (MQTT, MODBUS, OPC_UA, WEB)
DAMAGE = "damaged block"


@dataclass
class Log:
    """The alarms or records that a device made, in order. `key` names the fields that tell them apart."""

    key: tuple[str, ...]
    entries: list[dict] = field(default_factory=list)
    tolerance: float = 0.0
    """How far the log's own format may round a number."""
    are_alarms: bool = False


class Delivery(NamedTuple):
    via: str
    device: str
    log: str
    """A log's name, or an alarm's."""
    fields: dict


class Sighting(NamedTuple):
    """A tag as a client had it at some moment between `asked` and `answered`."""

    via: str
    device: str
    tag: str
    value: float | None
    good: bool
    asked: float
    answered: float


@dataclass
class Span:
    start: float
    end: float = math.inf


@dataclass
class Command:
    """Each has an effect that no other has at about that time. One with an id may be sent more than once."""

    via: str
    device: str
    effect: object
    sent: float
    outcomes: list[str] = field(default_factory=list)


class Act(NamedTuple):
    device: str
    effect: object
    time: float


class Usage(NamedTuple):
    time: float
    pid: int
    megabytes: float
    descriptors: int
    threads: int


def _lists():
    return defaultdict(list)


@dataclass
class Evidence:
    # From the devices' ledgers.
    logs: dict[tuple[str, str], Log] = field(default_factory=dict)
    values: dict[tuple[str, str], list[tuple[float, float]]] = field(default_factory=_lists)
    """For each device and tag, when it took each value."""
    acts: list[Act] = field(default_factory=list)

    # From the clients.
    subscribers: tuple[str, ...] = BROKERED
    """Those that must get every alarm and record."""
    deliveries: list[Delivery] = field(default_factory=list)
    stored: dict[str, list[Delivery]] = field(default_factory=dict)
    """The records that files and PostgreSQL hold at the end."""
    samples: list[Sighting] = field(default_factory=list)
    """Each sample that a broker passed on, live or from the backlog."""
    views: list[Sighting] = field(default_factory=list)
    """What each client took for the present state, about once a second."""
    commands: list[Command] = field(default_factory=list)

    # From the faults.
    faults: Counter[str] = field(default_factory=Counter)
    outages: dict[str, list[Span]] = field(default_factory=_lists)
    """When each device could not be reached."""
    breaks: dict[str, list[Span]] = field(default_factory=_lists)
    """When each broker's subscriber was cut off from the gateway."""
    tag_outs: dict[str, list[Span]] = field(default_factory=_lists)
    """For each device, from when a tag-out was done until the tag-in was sent."""
    calm: float = math.inf
    """When the last random fault was over."""

    # From the gateway's process.
    log: list[str] = field(default_factory=list)
    exits: list[int] = field(default_factory=list)
    """The status of each exit but those by the campaign's SIGKILL."""
    usage: dict[str, list[Usage]] = field(default_factory=_lists)
    """Of each process, about once a second during the final stretch, which has no SIGKILL."""
