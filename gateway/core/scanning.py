"""Scanning lines and browsing devices, as the console asks for them. `service/scan/scanner.py` does the work."""

from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple, Protocol

from gateway.model import Tag, Value

Keys = dict[str, bool | int | str]
"""Keys of the site file, with their values."""


class ScanRefused(Exception):
    """The request is well formed, but the line or port does not allow it now. The text says why."""


class Place(NamedTuple):
    """A line that the gateway runs, or else a port that no line has."""

    line: str = ""
    port: str = ""


class Browsed(NamedTuple):
    """A `device` in the site file, or else the id of one that a scan has `found`."""

    place: Place
    device: str = ""
    found: str = ""


class SerialPort(NamedTuple):
    port: str
    """By its lasting name, if it has one."""
    description: str
    line: str | None
    """The line that has it."""


class Progress(StrEnum):
    RUNNING = "running"
    FINISHED = "finished"
    STOPPED = "stopped"
    FAILED = "failed"


class ProtocolChoice(NamedTuple):
    name: str
    has_addresses: bool
    is_radio: bool
    can_browse: bool


class FoundDevice(NamedTuple):
    id: str
    label: str
    name: str
    protocol: str
    keys: Keys
    notes: Sequence[str]


class ScanReport(NamedTuple):
    progress: Progress
    doing: str
    seconds: float
    seconds_left: float
    """If nothing more answers."""
    summary: str | None
    """What was found, if the line is to list no devices."""
    line_keys: Keys | None
    """For a port on which there is something to run."""
    devices: Sequence[FoundDevice]
    effects: Sequence[str]
    """What the gateway will do to the devices once they are in the site file."""
    advice: Sequence[str]
    problem: str | None


class PointValue(NamedTuple):
    value: Value | None
    problem: str | None = None
    """Why there is no value, or why it is in doubt."""


class Listing(Protocol):
    """One device's points, as far as they have been listed."""

    @property
    def protocol(self) -> str: ...

    @property
    def progress(self) -> Progress: ...

    @property
    def problem(self) -> str | None: ...

    @property
    def notes(self) -> Sequence[str]: ...

    @property
    def points(self) -> Sequence[Tag]: ...

    def watch(self, sources: Sequence[str]) -> Mapping[str, tuple[PointValue, float]]:
        """Has these points read for the next seconds. Returns their latest values, each with its age in seconds."""


class Scanner(Protocol):
    """Its methods raise ValueError for a bad option, and ScanRefused."""

    async def protocols(self) -> Sequence[ProtocolChoice]: ...

    async def serial_ports(self) -> Sequence[SerialPort]: ...

    async def scan(self, place: Place, options: Mapping[str, str]) -> None:
        """Starts a scan, with the options of `oldwire scan`."""

    def report(self, place: Place) -> ScanReport | None:
        """Of the latest scan there."""

    async def stop_scan(self, place: Place) -> None:
        """What it has found is kept."""

    async def browse(self, browsed: Browsed) -> None:
        """Starts to list the device's points, afresh."""

    def listing(self, browsed: Browsed) -> Listing | None: ...

    async def stop_browse(self, browsed: Browsed) -> None:
        """What it has listed is kept."""
