"""The connection of a maintenance command to the gateway. The console accepts it, and a line serves it.

Each message is a list in MessagePack. The command sends a request, `[name, *arguments]`, and waits for its answer:
`[DONE, value, begun]` or `[ERROR, class names, text, begun]`. `[PROGRESS, count]` may come before that. `begun` says
whether a frame that acts has been sent. The gateway's first message is such an answer too: it accepts the connection.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

import msgpack

from gateway.core.gate import CommandGate
from gateway.model import Sender

PATH = "/api/maintenance"
DONE, ERROR, PROGRESS = "done", "error", "progress"
MAX_MESSAGE = 128 * 1024
HEARTBEAT = 5.0
"""The gateway sends a ping this often, so that a command can tell a slow device from a lost gateway."""


def pack(*items: object) -> bytes:
    packed: bytes = msgpack.packb(items)
    return packed


def pack_error(error: Exception, *, begun: bool = False) -> bytes:
    """The command raises the first of the classes that it knows."""
    return pack(ERROR, [kind.__name__ for kind in type(error).__mro__], str(error), begun)


@dataclass(slots=True)
class MaintenanceClient:
    """A user who has signed in, and the messages of one run of a command."""

    who: str
    sender: Sender
    gate: CommandGate
    protocol: str
    requests: asyncio.Queue[bytes] = field(default_factory=lambda: asyncio.Queue(1))
    answers: asyncio.Queue[bytes] = field(default_factory=asyncio.Queue)
    gone: asyncio.Event = field(default_factory=asyncio.Event)


MaintenanceServer = Callable[[MaintenanceClient], Awaitable[None]]
"""Answers a client's requests until it has gone, or raises Refused. Cancelling it does not cut a request short."""
