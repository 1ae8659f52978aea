"""The options that open a line for one command, with no site file, and how a command ends with an error."""

import re
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NoReturn, TypeVar

import typer

from gateway.model.text import printable
from gateway.protocols.errors import ProtocolError

if TYPE_CHECKING:
    from gateway.mapping.site import LineConfig
    from gateway.south.channel import Channel

T = TypeVar("T")


class Parity(StrEnum):
    NONE = "none"
    EVEN = "even"
    ODD = "odd"


Port = Annotated[str, typer.Argument(help="A serial device, or tcp://, udp:// or rfc2217://host:port.")]
Baud = Annotated[int, typer.Option(min=50)]
ParityOption = Annotated[Parity, typer.Option()]
Timeout = Annotated[str, typer.Option(help="How long a reply may take to begin.")]
Rts = Annotated[
    str | None,
    typer.Option(metavar="LEAD,TAIL", help="Key a radio with RTS, as in 50ms,10ms."),
]
Station = Annotated[int | None, typer.Option(min=0, max=255, help="Go through this RDS92 radio station.")]
User = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        envvar="OLDWIRE_USER",
        help="Go through the gateway that has the port. The password is asked for, or read from OLDWIRE_PASSWORD.",
    ),
]
GatewayUrl = Annotated[
    str | None,
    typer.Option(metavar="URL", envvar="OLDWIRE_GATEWAY", help="The gateway's console, if it is on another machine."),
]


@dataclass(frozen=True, kw_only=True, repr=False)
class LineOptions:
    """Each field is an argument or option of every maintenance command. A protocol's subclass adds its own fields."""

    PROTOCOL: ClassVar[str]
    WITHOUT: ClassVar[tuple[str, ...]] = ()
    """The fields that this protocol does not offer as options."""

    port: Port
    baud: Baud = 9600
    parity: ParityOption = Parity.NONE
    timeout: Timeout = "1s"
    rts: Rts = None
    station: Station = None
    user: User = None
    gateway: GatewayUrl = None
    may_change: bool = True
    """Not an option. It is false for a command that is marked `only_reads`."""

    def line(self) -> "LineConfig":
        """Override it to add the protocol's own keys."""
        return one_off_line(self.PROTOCOL, self.port, self.baud, self.parity, self.timeout, self.rts, self.station)

    def open_line(self) -> "AbstractAsyncContextManager[Channel]":
        """Every maintenance command opens its line here."""
        from gateway.cli.through_gateway import reach_line

        if self.gateway and not re.fullmatch(r"https?://[^@?#\s]+", self.gateway):
            fail("--gateway takes the console's address, such as https://192.0.2.5:8080, with no name or password.", 2)
        return reach_line(self.line(), self.gateway, self.user, may_change=self.may_change)

    def describe_error(self, error: ProtocolError) -> str:
        return str(error)


def fail(message: str, status: int = 1) -> NoReturn:
    """Ends the command: with status 2 for bad input, or 1 for a failure after the input was accepted."""
    typer.echo(message, err=True)
    raise typer.Exit(status)


def checked(build: Callable[..., T], *values: Any) -> T:
    """Calls `build` with the user's input. A `ValueError` ends the command with status 2."""
    try:
        return build(*values)
    except ValueError as error:
        fail(printable(str(error)), 2)


def one_off_line(
    protocol: str,
    port: str,
    baud: int = 9600,
    parity: Parity = Parity.NONE,
    timeout: str = "1s",
    rts: str | None = None,
    station: int | None = None,
) -> "LineConfig":
    """A line whose `defaults` are the one device that the command is for."""
    from pathlib import Path

    from gateway.mapping.settings import parse_duration
    from gateway.mapping.site import Device, LineConfig
    from gateway.service.plugins import radios
    from gateway.transport.link import PortSettings
    from gateway.transport.ports import check_port

    try:
        lead, _, tail = (rts or "").partition(",")
        settings = PortSettings(
            check_port(port, Path()),
            baud,
            parity=parity.value,
            rts=rts is not None,
            rts_lead=parse_duration(lead or 0),
            rts_tail=parse_duration(tail or 0),
        )
        device = Device("the device", protocol, timeout=parse_duration(timeout), station=station)
    except ValueError as error:
        fail(str(error), 2)
    by_radio = station is not None or protocol in radios()
    return LineConfig(port, settings, protocol, device, radio=next(iter(radios())) if by_radio else None)
