"""What `oldwire scan`, and a scan from the console, ask of a protocol."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from gateway.core.command_handler import LineError
from gateway.core.scanning import PointValue
from gateway.mapping.site import Device
from gateway.model import Tag
from gateway.protocols.explanation import Explainer
from gateway.south.channel import Channel
from gateway.south.session import Session


class Setting(NamedTuple):
    """One key of a site file, and the comment beside it."""

    key: str
    value: bool | int | str
    remark: str = ""


@dataclass(slots=True)
class Finding:
    """A device that has answered. Browsing adds to it step by step, so an interrupted scan keeps what it has."""

    label: str
    name: str | None = None
    """The device's name in the site file. With None, no device is listed, and the settings go to the line."""
    address: int | None = None
    settings: list[Setting] = field(default_factory=list)
    tags: list[Tag] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class Station(NamedTuple):
    """A radio station that has answered."""

    number: int
    finding: Finding
    """The station as a device, for when nothing is found behind it."""
    time_round_trip: Callable[[], Awaitable[float]]
    """Measures the seconds to the station and back. Call it after the survey, when the channel is free."""


class QueueBlocked(LineError):
    """The device holds a message that a scan must not take. Each further request would queue a response behind it."""


class PointBrowser(Protocol):
    """Lists one device's points and reads them, and changes nothing in it. It raises LineError or ProtocolError.

    Its caller stops only after an item has been yielded, so that no exchange is cut short.
    """

    notes: list[str]
    """What the list leaves out."""

    def points(self) -> AsyncIterator[Tag]: ...

    def values(self, sources: Sequence[str]) -> AsyncIterator[tuple[str, PointValue]]: ...


def _address_key(device: Device) -> int | None:
    return getattr(device.options, "address", None)


@dataclass(frozen=True, slots=True)
class Probe:
    """How to find a protocol's devices. No frame that it sends may change a device, or be valid in another protocol."""

    identify: Callable[[Session, int], Awaitable[Finding | None]]
    """Asks this address once who is there. If nothing answers in time, it returns None or raises NoReply."""
    explainer: Callable[[], Explainer]
    """Recognises the protocol in another master's traffic."""
    effects: str
    """What `oldwire run` will do to the devices, for the head of the site file."""
    addresses: Sequence[int] = ()
    """The addresses to try, the likeliest first. If empty, the line has one device, and `identify` is given 0."""
    frames: int = 1
    """How many frames `identify` sends to an address that does not answer."""
    min_timeout: float = 0.0
    """Seconds to wait for a reply, if the user asks for less."""
    native_udp: bool = False
    """It has datagrams of its own, and no serial line. It is tried only on udp://, from the device's port number."""
    browse: Callable[[Channel, Session, Finding], Awaitable[None]] | None = None
    """Adds the device's points to its Finding."""
    survey: Callable[[Channel, Sequence[int], Callable[[str], None]], AsyncIterator[Station]] | None = None
    """For a radio: tries the given stations, or else the likeliest, and reports its progress to the callback."""
    browser: Callable[[Session, int], PointBrowser] | None = None
    """For the console: a browser for the device at this address, which is not in the site file."""
    running_browser: Callable[[Any, Session], PointBrowser] | None = None
    """The same for a device in the site file. It is given the running driver, and asks through that."""
    address_of: Callable[[Device], int | None] = _address_key
    """The address that a device in the site file holds on its line. A scan of the running line passes over it."""
