"""Messages between the gateway and its OPC UA process. Each is a length, and a msgpack list that starts with a kind."""

import asyncio
import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

from gateway.core.journal.rows import pack, unpack
from gateway.model import TagType
from gateway.model.access import Role

SITE_NAMESPACE = 2
HEARTBEAT = 1.0
MAX_COLUMNS = 256
"""That are shown of one log."""

_LENGTH = struct.Struct("<I")


class ToServer(IntEnum):
    SETUP = 0
    LINES = 1
    DEVICE = 2
    TAGS = 3
    SAMPLES = 4
    DIAGNOSTICS = 5
    ALARM = 6
    COLUMNS = 7
    RECORD = 8
    RETIRED = 9
    COMPLETE = 10
    """The whole site has been sent, so the server may accept clients."""
    RESULT = 11
    ALIVE = 12
    READ_TIMES = 13
    """When a device last gave the values of some tags, changed or not."""
    SYNCED = 14
    """The answer to SYNC."""


class ToGateway(IntEnum):
    LOADED = 0
    SERVING = 1
    """Also the heartbeat."""
    COMMAND = 2
    LOG = 3
    FAILED = 4
    READ_TIMES = 5
    """Asks for the read times of some tags of a device."""
    SYNC = 6
    """Asks for a SYNCED, which arrives after all that the gateway has queued by then."""


class Setup(NamedTuple):
    site: str
    endpoint: str
    hostnames: list[str]
    writes: bool
    insecure: bool
    anonymous: bool
    users: list[tuple[str, str, Role]]
    """Name, password hash and role."""
    folder: str
    journal: str
    silence_timeout: float
    """Seconds without a message from the gateway, after which the server stops."""


class DeviceInfo(NamedTuple):
    name: str
    line: str
    protocol: str
    description: str | None
    actions: list[tuple[str, str, dict[str, TagType], list[str]]]
    """Name, description, the arguments' types, and which of them are optional."""
    path: Sequence[str] = ()
    log_units: dict[str, dict[str, str]] | None = None
    """By log and column."""


class Diagnostics(NamedTuple):
    online: bool | None = None
    reason: str | None = None
    requests: int = 0
    failures: int = 0
    reply_time: float | None = None
    holds: dict[str, str] | None = None
    """The operating states that are in force, each with words that say who set it and when."""


class TagInfo(NamedTuple):
    name: str
    type: str | None
    unit: str | None
    min: float | None
    max: float | None
    readable: bool
    writable: bool
    description: str | None
    limits: dict[str, float] | None
    states: Sequence[tuple[int, str]] | None = None
    is_button: bool = False


class CommandRequest(NamedTuple):
    """A client's write or call."""

    device: str
    tag: str | None
    action: str | None
    value: Any
    """For an action, its arguments."""
    who: str
    role: Role | None
    time_left: float | None
    """Seconds after which the client will have given up."""


def frame(kind: ToServer | ToGateway, *fields: object) -> bytes:
    body = pack((kind, *fields))
    return _LENGTH.pack(len(body)) + body


async def receive(reader: asyncio.StreamReader) -> list[Any]:
    """Raises EOFError or ConnectionError once the other process has gone."""
    (length,) = _LENGTH.unpack(await reader.readexactly(_LENGTH.size))
    message: list[Any] = unpack(await reader.readexactly(length))
    return message
