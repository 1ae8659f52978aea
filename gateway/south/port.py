"""The bytes of a line's port: it sends them, keeps what arrives, drops echoes, and counts and shows them all."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Literal

from gateway.core.command_handler import LineError
from gateway.core.health import LineHealth, Traffic
from gateway.south.connection import Connection, PortUser
from gateway.south.path import Path
from gateway.transport.echo import EchoFilter
from gateway.transport.link import Opener, PortError, PortSettings

MAX_UNREAD = 16 * 1024
MAX_UNREAD_IN_LISTEN_MODE = 1024 * 1024
MAX_SEND_DELAY = 10.0
"""Beyond the time that the bytes need. A port that takes longer is stuck, and is opened again."""


class NotSent(LineError):
    """Not one byte went out, so a command that ends this way has not acted."""


class Inbox:
    """Received bytes that one reader has not yet taken. Past the limit, the oldest are dropped."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._unread = bytearray()
        self._waiter: asyncio.Future[None] | None = None
        self._loop = asyncio.get_running_loop()
        self._until = math.inf
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = math.inf

    def put(self, data: bytes) -> int:
        """Returns how many bytes had to be dropped."""
        self._unread += data
        excess = max(0, len(self._unread) - self._limit)
        del self._unread[:excess]
        self.wake()
        return excess

    def wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    async def take(self, until: float = math.inf) -> bytes:
        """What has come. If that is nothing, it first waits for bytes, for `wake` or for that time on the loop."""
        if not self._unread and until > self._loop.time():
            self._waiter, self._until = self._loop.create_future(), until
            self._set_timer()
            await self._waiter
        data = bytes(self._unread)
        self._unread.clear()
        return data

    def _set_timer(self) -> None:
        """A timer that is due sooner is left running. Otherwise every few bytes of a reply would cost a new one."""
        if self._until < self._timer_due:
            if self._timer:
                self._timer.cancel()
            self._timer, self._timer_due = self._loop.call_at(self._until, self._timer_fired), self._until

    def _timer_fired(self) -> None:
        due, self._timer_due = self._timer_due, math.inf
        if self._until <= due:
            self.wake()
        else:
            self._set_timer()


class Port:
    def __init__(
        self,
        paths: Sequence[PortSettings],
        health: LineHealth,
        opener: Opener,
        clock: Callable[[], float],
        user: PortUser,
    ) -> None:
        """`paths` are the port and, if there is one, its backup."""
        self.health = health
        self.inbox = Inbox(MAX_UNREAD_IN_LISTEN_MODE if paths[0].read_only else MAX_UNREAD)
        self.connection = Connection(paths, health, opener, user, self._received, self._link_closed)
        self.heard_at = -math.inf
        """When the last byte arrived, on the event loop's clock."""
        self._clock = clock
        self._loop = asyncio.get_running_loop()
        self._echo = EchoFilter()
        self._sent_until = 0.0

    @property
    def settings(self) -> PortSettings:
        """Of the path that is in use."""
        return self.connection.settings

    async def keep_open(self) -> None:
        await self.connection.keep_open()

    async def opened(self) -> None:
        await self.connection.available()

    async def stream(self) -> AsyncIterator[bytes]:
        """All received bytes, for a reader that takes unsolicited frames too. It gives b"" when the port closes."""
        while True:
            yield await self.inbox.take()

    async def transmit(self, data: bytes, pause: tuple[int, float] | None = None) -> float:
        """Returns the time on the loop at which the last byte will have left."""
        path = self._path()
        self._echo.sent(data)
        self.health.bytes_sent += len(data)
        self._tap(">", data)
        duration = len(data) * path.settings.byte_time
        start = max(self._loop.time(), self._sent_until) + path.settings.rts_lead
        try:
            async with asyncio.timeout(duration + MAX_SEND_DELAY):
                await path.send(data, pause)
        except (PortError, TimeoutError) as error:
            reason = str(error) or f"{path.name} has stopped taking bytes."
            path.lost(PortError(reason))
            raise LineError(reason) from None
        self._sent_until = max(self._loop.time(), start + duration + (pause[1] if pause else 0))
        return self._sent_until

    def renew_source_port(self) -> bool:
        """Over UDP, moves to a new local port, where no reply to an earlier request can arrive.

        Returns False if the port is not UDP, or must keep its local port. Raises NotSent if the port is lost.
        """
        try:
            return self._path().renew_source_port()
        except PortError as error:  # The link has reported its loss already.
            raise NotSent(str(error)) from None

    def give_up_echo(self) -> bytes:
        """At a timeout: what looked like the start of an echo was not one."""
        return self._echo.flush()

    def _path(self) -> Path:
        if self.connection.path is None:
            raise NotSent(self.connection.reason)
        return self.connection.path

    def _received(self, data: bytes) -> None:
        if data := self._echo.filter(data):
            self.heard_at = self._loop.time()
            self.health.bytes_received += len(data)
            self._tap(None if self.settings.read_only else "<", data)
            if dropped := self.inbox.put(data):
                self.health.errors["overrun_bytes"] += dropped

    def _link_closed(self) -> None:
        self._echo = EchoFilter()
        self.inbox.wake()

    def _tap(self, direction: Literal[">", "<"] | None, data: bytes) -> None:
        if self.health.concealments:
            return
        for tap in self.health.taps:
            tap(Traffic(self._clock(), direction, data))
