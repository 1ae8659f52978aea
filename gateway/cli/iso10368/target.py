"""Which container a command is for, and the options that every command takes to reach it."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.arguments import checked_zone
from gateway.cli.line_options import Baud, LineOptions, checked, fail
from gateway.cli.output import show
from gateway.protocols.iso10368.address import UNIVERSAL, container_number
from gateway.protocols.iso10368.controller import ControllerMessage
from gateway.protocols.iso10368.frames import Dialect
from gateway.south.commands import one_attempt

if TYPE_CHECKING:
    from gateway.mapping.site import Device
    from gateway.south.iso10368.remote import RemoteYard
    from gateway.south.iso10368.route import Route, ThroughRcd
    from gateway.south.iso10368.yard_access import YardAccess

DIRECT = "controller"

Profile = Annotated[str | None, typer.Option(help="A profile, for its analog word and its assumptions about logs.")]
Timezone = Annotated[str | None, typer.Option(help="The zone of the logger's clock. By default UTC.")]
_Dialect = Annotated[str | None, typer.Option(help="The form of frame. By default it is found.")]
_Container = Annotated[str, typer.Argument(help=f"Its number, or '{DIRECT}' if the cable goes straight to one.")]


@dataclass(frozen=True, kw_only=True)
class MdcuTarget(LineOptions):
    PROTOCOL = "iso10368"
    WITHOUT = ("rts", "station")

    baud: Baud = 4800
    dialect: _Dialect = None

    @asynccontextmanager
    async def connect_yard(self) -> "AsyncIterator[YardAccess | RemoteYard]":
        from gateway.south.iso10368.remote import RemoteYard
        from gateway.south.iso10368.yard_access import reach_yard
        from gateway.south.maintenance.remote import RemoteChannel

        dialect = self._dialect()
        async with self.open_line() as channel:
            if isinstance(channel, RemoteChannel):
                yield RemoteYard(channel.remote)
                return
            async with reach_yard(channel, dialect) as yard:
                yield yard

    async def is_plugged_in(self, number: str) -> bool:
        from gateway.south.iso10368.route import Absent

        async with self.connect_yard() as yard:
            with suppress(Absent):
                return bool(await yard.locate(number))
        return False

    def _dialect(self) -> Dialect | None:
        return checked(Dialect.named, self.dialect) if self.dialect else None


@dataclass(frozen=True, kw_only=True)
class Target(MdcuTarget):
    container: _Container

    @property
    def number(self) -> str | None:
        """None on a controller's own port."""
        return None if self.container.lower() == DIRECT else checked(container_number, self.container)

    @asynccontextmanager
    async def connect(self) -> "AsyncIterator[Route]":
        """Connects to the controller: through its RCD, or on its own port."""
        from gateway.south.iso10368.direct_route import DirectRoute
        from gateway.south.iso10368.remote import RemoteRoute
        from gateway.south.maintenance.remote import RemoteChannel

        if self.number:
            async with self.connect_rcd() as route:
                yield route
            return
        dialect = self._dialect()
        async with self.open_line() as channel:
            if isinstance(channel, RemoteChannel):
                yield RemoteRoute(channel.remote)
                return
            session = channel.session(replace(channel.config.defaults, name="the controller"))
            yield DirectRoute(session, dialect.crc if dialect else None)

    @asynccontextmanager
    async def connect_rcd(self) -> "AsyncIterator[ThroughRcd]":
        number = self.number
        if number is None:
            fail("This is for an RCD, and a controller's own port has none. Go through the MDCU.", 2)
        if number == UNIVERSAL:
            fail(f"{UNIVERSAL} would reach every container at once. Give one container's number.", 2)
        async with self.connect_yard() as yard:
            yield await yard.locate(number)

    async def act(self, message: ControllerMessage) -> bytes:
        """Sends the controller a message that changes something, once only."""
        async with self.connect() as route:
            with one_attempt() as attempt:
                return await route.act(message, attempt)


def profile_device(profile: str | None, timezone: str | None = None) -> "Device":
    """A device with the keys of the profile."""
    from gateway.mapping.files import find_profile, read_yaml
    from gateway.mapping.keys import PollKeys
    from gateway.mapping.problems import Place, Problems
    from gateway.mapping.sections import Sections
    from gateway.mapping.site import Device
    from gateway.south.iso10368.settings import NAME, DeviceKeys

    device = Device("the container", NAME, options=DeviceKeys())
    if profile:
        path, sections = checked(find_profile, profile, Path("site.yaml")), Sections(Path(), Problems())
        entries = read_yaml(path, sections, "the profile") or {}
        keys = sections.read(DeviceKeys, entries, Place(str(path)), "the profile")
        common = sections.read(PollKeys, entries, Place(str(path)), "the profile")
        if len(sections.problems) or common is None:
            fail(str(sections.problems.error()), 2)
        device = replace(device, options=keys, timezone=common.timezone)
    return replace(device, timezone=checked_zone(timezone)) if timezone else device


def show_fields(values: Mapping[str, object]) -> None:
    show({name: _text(value) for name, value in values.items()})


def _text(value: object) -> str:
    return (" ".join(map(str, value)) or "none") if isinstance(value, list) else str(value)
