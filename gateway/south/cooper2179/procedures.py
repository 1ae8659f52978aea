"""The maintenance commands' work that takes several frames, or exact timing. The gateway does each of these whole."""

import time
from collections.abc import Awaitable, Callable
from datetime import tzinfo
from typing import Any

from gateway.core.command_handler import Attempt, CommandError, LineError, Unknown
from gateway.protocols.cooper2179 import messages as m
from gateway.protocols.cooper2179.errors import MalformedError, RefusedError
from gateway.protocols.cooper2179.frames import BROADCAST, Request
from gateway.protocols.errors import ProtocolError
from gateway.south.cooper2179.client import RtuClient
from gateway.south.cooper2179.clock import Clock
from gateway.south.cooper2179.control import act_once, select_and_operate, write_once
from gateway.south.maintenance.remote import Remote
from gateway.south.scheduler import Priority, TakeTurn, at_once


class Procedures:
    """One object makes one change. `now` is the clock of the computer that runs the command."""

    def __init__(self, client: RtuClient, attempt: Attempt | None = None, now: Callable[[], float] = time.time) -> None:
        self._client = client
        self._attempt = attempt or Attempt()
        self._now = now
        self._is_broadcast = client.address.rtu == BROADCAST

    async def operate(self, select: m.Select) -> None:
        await select_and_operate(self._client, select, self._attempt)

    async def act(self, message: m.Initialise | m.ResetCounter) -> None:
        if self._is_broadcast:
            await self._broadcast(lambda: message)
        else:
            await act_once(self._client, message, self._attempt)

    async def write_memory(self, ordinal: int, offset: int, content: bytes, take_turn: TakeTurn = at_once) -> None:
        """Each piece is sent once: a second write to a register could undo what the RTU has counted since."""
        for at in range(0, len(content), Request.MAX_DATA):
            try:
                await take_turn()
                piece = content[at : at + Request.MAX_DATA]
                await write_once(self._client, m.BeginWrite(ordinal, offset + at), piece, self._attempt)
            except (CommandError, LineError, ProtocolError) as error:
                if not at:
                    raise
                raise Unknown(f"{error}, after {at} bytes had been written") from None

    async def set_time(self, zone: tzinfo) -> None:
        clock = Clock(self._client, zone, self._now)
        if self._is_broadcast:
            await self._broadcast(clock.message)
        else:
            await clock.set(self._attempt, Priority.COMMAND)

    async def read_time(self, zone: tzinfo) -> tuple[float, float]:
        """The RTU's time, and how many seconds it is ahead."""
        reading = await Clock(self._client, zone, self._now).read()
        return reading.time + reading.ahead, reading.ahead

    async def _broadcast(self, compose: Callable[[], m.Message]) -> None:
        async with self._client.session.turn(Priority.COMMAND) as exchange:
            self._attempt.begin()
            await self._client.send(exchange, compose(), once=True)
            await exchange.receive()  # Nothing comes, but closing the port now could cut the frame short.


class RemoteProcedures:
    """The same, through the gateway. `maintainer.py` is the gateway's end."""

    def __init__(self, remote: Remote, client: RtuClient) -> None:
        self._remote = remote
        self._rtu = client.session.device.station, client.address.word, int(client.read_function)

    async def operate(self, select: m.Select) -> None:
        await self._change("operate", select.point, select.close)

    async def act(self, message: m.Initialise | m.ResetCounter) -> None:
        if isinstance(message, m.ResetCounter):
            await self._change("reset_counter", message.number)
        else:
            await self._change("initialise")

    async def write_memory(self, ordinal: int, offset: int, content: bytes) -> None:
        await self._change("write_memory", int(ordinal), offset, content)

    async def set_time(self, zone: tzinfo) -> None:
        await self._change("set_time", str(zone), time.time())

    async def read_time(self, zone: tzinfo) -> tuple[float, float]:
        shown, ahead = await self._call("read_time", str(zone), time.time(), attempt=None)
        return shown, ahead

    def _change(self, name: str, *arguments: object) -> Awaitable[Any]:
        return self._call(name, *arguments, attempt=Attempt())

    def _call(self, name: str, *arguments: object, attempt: Attempt | None) -> Awaitable[Any]:
        return self._remote.call(name, *self._rtu, *arguments, attempt=attempt, errors=(MalformedError, RefusedError))
