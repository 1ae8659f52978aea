"""Listening for another master, on a port that is opened so that it cannot transmit."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace

from gateway.core.command_handler import LineError
from gateway.mapping.site import Device, LineConfig
from gateway.service.lines import dial
from gateway.service.scan.scope import LISTEN_TIME, Scope
from gateway.service.scan.traffic import Talk, identify
from gateway.south.channel import Channel
from gateway.south.exchange import DirectExchange
from gateway.transport.link import Opener

SETTLE_TIME = 0.1
"""Before a port is opened again: a terminal server may take one client, and must first see the last one go."""
LOOK_EVERY = 0.25
ENOUGH_BYTES = 1500
"""More than two of the longest frames. If they make no sense, the baud rate is wrong."""
MAX_BYTES = 4096
"""A recording can bring far more at once, and decoding it would delay the gateway's lines."""
ENOUGH_FRAMES = 8


@asynccontextmanager
async def open_at(
    scope: Scope,
    opener: Opener,
    baud: int,
    *,
    read_only: bool = False,
    same_local_port: bool = False,
    radio: str | None = None,
) -> AsyncIterator[Channel]:
    await asyncio.sleep(SETTLE_TIME)
    port = replace(scope.port, baud=baud, read_only=read_only, same_local_port=same_local_port)
    async with dial(LineConfig("scan", port, "", Device("scan", ""), radio=radio), opener) as channel:
        yield channel


class Listener:
    def __init__(self, scope: Scope, opener: Opener, tell: Callable[[str], None]) -> None:
        self.heard = dict.fromkeys(scope.rates, b"")
        self.talk: Talk | None = None
        self.time_left = scope.listen
        """Seconds of silence that must still pass before anything is sent."""
        self._scope = scope
        self._opener = opener
        self._tell = tell

    async def hears_anything(self) -> bool:
        """Another master is heard at any baud rate, if only as noise. So the rates share the listening time."""
        for baud in self.heard:
            self._tell(f"Listening at {baud} baud")
            await self._listen(baud, self._scope.listen / len(self.heard))
            if self.heard[baud]:
                return True
        return False

    async def name_the_talker(self) -> None:
        for baud in self.heard:
            self._tell(f"Something is talking. Listening for its protocol at {baud} baud")
            await self._listen(baud, max(self._scope.listen, LISTEN_TIME))
            if self.talk:
                return

    async def _listen(self, baud: int, seconds: float) -> None:
        async with self._exchange(baud) as exchange:
            for _ in range(math.ceil(seconds / LOOK_EVERY)):
                if len(self.heard[baud]) >= ENOUGH_BYTES or (self.talk and self.talk.frames >= ENOUGH_FRAMES):
                    return
                await asyncio.sleep(LOOK_EVERY)
                self.time_left = max(0.0, self.time_left - LOOK_EVERY)
                if data := await exchange.receive(0):
                    self.heard[baud] = (self.heard[baud] + data)[:MAX_BYTES]
                    self.talk = identify(self.heard[baud], baud, self._scope.possible)

    @asynccontextmanager
    async def _exchange(self, baud: int) -> AsyncIterator[DirectExchange]:
        async with AsyncExitStack() as stack:
            try:
                channel = await stack.enter_async_context(open_at(self._scope, self._opener, baud, read_only=True))
            except LineError:
                if self._scope.scheme != "udp":
                    raise
                # A UDP listener takes the server's own port number, which it cannot if the server is on this host.
                channel = await stack.enter_async_context(open_at(self._scope, self._opener, baud))
            yield DirectExchange(channel.port, 0)
