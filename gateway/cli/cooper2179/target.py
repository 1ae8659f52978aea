"""The RTU that a command is for, and the options that say how to reach it."""

import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.line_options import LineOptions, fail
from gateway.protocols.cooper2179.frames import BROADCAST, MAX_ADDRESS, MAX_MASTER, Address, Function
from gateway.protocols.cooper2179.messages import Ordinal
from gateway.protocols.errors import ProtocolError, RefusedError

if TYPE_CHECKING:
    from gateway.south.channel import Channel
    from gateway.south.cooper2179.client import RtuClient
    from gateway.south.cooper2179.procedures import Procedures, RemoteProcedures

Timezone = Annotated[str, typer.Option(help="The zone that the RTU's clock keeps.")]
Block = Annotated[
    str, typer.Argument(help="00 to 0F, or error-file, rom, scan-tables, ram, parameters or pseudo-registers.")
]
Offset = Annotated[int, typer.Option(min=0, max=0xFFFF, help="Bytes from the start of the block.")]


@dataclass(frozen=True, kw_only=True)
class Target(LineOptions):
    PROTOCOL = "cooper2179"

    address: Annotated[str, typer.Option("--address", "-a", help="The RTU's address, or 'all' to broadcast.")]
    master_address: Annotated[int, typer.Option(min=0, max=MAX_MASTER)] = 0
    configuration_function: Annotated[int, typer.Option(help="The function that reads memory and time: 28 or 25.")] = 28

    def __post_init__(self) -> None:
        if not self.is_everyone and not (re.fullmatch("[0-9]{1,4}", self.address) and int(self.address) <= MAX_ADDRESS):
            fail(
                f"{self.address!r} is not an RTU's address. Give 0 to {MAX_ADDRESS} in decimal, or 'all' to broadcast.",
                2,
            )
        if self.configuration_function not in (25, 28):
            fail("The configuration function is 28 or 25.", 2)

    @property
    def is_everyone(self) -> bool:
        return self.address == "all"

    @asynccontextmanager
    async def connect(self) -> "AsyncIterator[RtuClient]":
        """For reading."""
        async with self._connect(may_broadcast=False) as (_, client):
            yield client

    @asynccontextmanager
    async def procedures(self, *, may_broadcast: bool = False) -> "AsyncIterator[Procedures | RemoteProcedures]":
        from gateway.south.cooper2179.procedures import Procedures, RemoteProcedures
        from gateway.south.maintenance.remote import RemoteChannel

        async with self._connect(may_broadcast) as (channel, client):
            yield RemoteProcedures(channel.remote, client) if isinstance(channel, RemoteChannel) else Procedures(client)

    @asynccontextmanager
    async def _connect(self, may_broadcast: bool) -> "AsyncIterator[tuple[Channel, RtuClient]]":
        from gateway.south.cooper2179.client import RtuClient

        if self.is_everyone and not may_broadcast:
            fail("This needs a reply, and a broadcast gets none. Give the address of one RTU.", 2)

        address = Address(BROADCAST if self.is_everyone else int(self.address), self.master_address)
        read_function = Function(int(str(self.configuration_function), 16))
        async with self.open_line() as channel:
            session = channel.session(channel.config.defaults)
            session.label = f"RTU {address.rtu}"
            yield channel, RtuClient(session, address, read_function)

    def describe_error(self, error: ProtocolError) -> str:
        return f"refused: {error}" if isinstance(error, RefusedError) else f"The reply makes no sense: {error}"


def parse_block(text: str) -> int:
    names = {ordinal.name.lower().replace("_", "-"): ordinal for ordinal in Ordinal}
    if re.fullmatch("(0x)?0?[0-9a-f]", text.lower()):
        return int(text, 16)
    if text.lower() not in names:
        raise ValueError(f"{text!r} is not a block. Give an ordinal from 00 to 0F, or one of {', '.join(names)}.")
    return names[text.lower()]


def check_extent(offset: int, count: int) -> None:
    if offset + count > 0x10000:
        fail(f"{count} bytes from offset {offset} would pass the last offset, which is 65535.", 2)
