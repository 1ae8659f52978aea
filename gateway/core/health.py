"""The state of lines, devices and northbounds, for the console, the metrics and OPC UA."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

from gateway.model import Hold


class Traffic(NamedTuple):
    """Bytes as they left or arrived. They need not be a whole frame."""

    time: float
    direction: Literal[">", "<"] | None
    """None on a line that only listens."""
    data: bytes


class FrameInWords(Protocol):
    """A frame as the line monitor shows it."""

    @property
    def raw(self) -> bytes: ...
    @property
    def crc_ok(self) -> bool: ...
    @property
    def summary(self) -> str: ...
    @property
    def direction(self) -> Literal[">", "<"] | None: ...


Interpreter = Callable[[Traffic], list[FrameInWords]]


@dataclass(slots=True)
class LineHealth:
    name: str
    port: str
    protocol: str
    listens: bool
    byte_time: float
    connected: bool = False
    reason: str | None = "not opened yet"
    bytes_sent: int = 0
    bytes_received: int = 0
    errors: Counter[str] = field(default_factory=Counter)
    """By a fixed name such as `timeout`, `bad_crc` or `noise_bytes`. The names become metric labels."""
    stalled: Callable[[], str | None] = lambda: None
    """Why the line makes no progress, if the gateway is at fault. A dead device or a missing port does not count."""
    taps: list[Callable[[Traffic], None]] = field(default_factory=list)
    """A monitor adds itself here. The call delays the line, so it must return at once."""
    secrets: set[bytes] = field(default_factory=set)
    """Requests that hold a password. Logs and monitors hide the whole frame, since its CRC can reveal the password."""
    interpreter: Callable[[], Interpreter] = lambda: lambda traffic: []
    """Makes a reader of this line's protocol, for a monitor that knows no protocol."""
    backup_port: str | None = None
    on_backup: bool = False
    other_masters: int = 0
    """How many are connected to its `share` port."""

    paused: Hold | None = None
    """While it is set the port is closed on purpose. That does not count as a loss of the port."""
    answered_at: float = -math.inf
    """When any device last gave a valid answer, on the event loop's clock."""
    concealments: int = 0
    """While it is above 0, no tap is shown the line's traffic."""

    @contextmanager
    def concealed(self) -> Iterator[None]:
        """For an exchange whose request or reply may hold a password."""
        self.concealments += 1
        try:
            yield
        finally:
            self.concealments -= 1

    def is_secret(self, traffic: Traffic) -> bool:
        return any(secret in traffic.data for secret in self.secrets)

    @property
    def busy_seconds(self) -> float:
        return (self.bytes_sent + self.bytes_received) * self.byte_time


@dataclass(slots=True)
class DeviceHealth:
    requests: int = 0
    failures: int = 0
    reply_time: float | None = None
    """Seconds that the last good exchange took."""
    turnaround: float = 0.0
    """Seconds of quiet on the line that its requests wait for."""


@dataclass(slots=True)
class NorthHealth:
    name: str
    address: str = ""
    """Where it listens or connects, with no secret in it."""
    up: bool = False
    reason: str | None = "starting"
    clients: int | None = None
    backlog: Callable[[], int] | None = None
    counters: Counter[str] = field(default_factory=Counter)
    locate: Callable[[str, str], str | None] = lambda device, tag: None

    def register(self, *, locate: Callable[[str, str], str | None], backlog: Callable[[], int] | None = None) -> None:
        """A northbound calls this each time that it starts, to answer the console's questions.

        `locate(device, tag)` says where a client finds the tag: its topic, NodeId or register.
        `backlog()` counts the journal entries that are still to be delivered.
        """
        self.locate, self.backlog = locate, backlog
