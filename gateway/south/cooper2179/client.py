"""Requests and replies with one RTU. It needs only a `Session`, so the maintenance commands use it too."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Protocol, TypeVar

from gateway.core.command_handler import LineError
from gateway.protocols.cooper2179 import messages as m
from gateway.protocols.cooper2179.errors import RefusedError
from gateway.protocols.cooper2179.frames import CRC_SIZE, Address, Function, Reply, Request
from gateway.protocols.cooper2179.framing import Fault, ReplyFinder
from gateway.protocols.cooper2179.unanswered import MAX_REPLY_TIMEOUTS, Unanswered
from gateway.south.cooper2179.delay import PathDelay
from gateway.south.exchange import Exchange, NoReply, Undelivered
from gateway.south.port import NotSent
from gateway.south.schedule import CLOCK_GRAIN
from gateway.south.scheduler import Priority
from gateway.south.session import Session

MAX_REPLY_BYTES = Reply.HEADER.size + Reply.MAX_DATA + CRC_SIZE
SYNC_PAUSE = 1.2 * m.SYNC_GAP
FAULT_COUNTERS = {Fault.BAD_CRC: "bad_crc", Fault.TOO_LONG: "too_long"}

_FRAMING_BYTES = Request.HEADER.size + Reply.HEADER.size + 2 * CRC_SIZE

T = TypeVar("T")


class _NotYet(Exception):
    """Releases the line for some seconds, because a late reply could still be mistaken for the answer."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds


class Observer(Protocol):
    def reply_received(self, message: m.Message, reply: Reply) -> None:
        """Called for every reply, because each has the RTU's status bytes."""

    def reply_lost(self, message: m.Message) -> None:
        """The RTU may have obeyed this message, but its reply has not come."""


class RtuClient:
    def __init__(
        self,
        session: Session,
        address: Address,
        read_function: int = Function.CONFIGURATION,
        observer: Observer | None = None,
    ) -> None:
        self.session = session
        self.errors = session.errors
        self._observer = observer
        self.may_duplicate = session.device.station is not None
        """A network on the way may hand the RTU one request twice, and the RTU then answers both."""
        self.delay = PathDelay(session)
        self.sent_at = 0.0
        """When the last request was sent, on the event loop's clock."""
        self.has_operated = False
        self.read_history_last = True
        """False once another master has asked for history, until this client asks again."""
        self.address = address
        self.read_function = read_function
        self._unanswered = Unanswered(session.device.timeout, may_duplicate=self.may_duplicate)
        self._now = asyncio.get_running_loop().time

    async def read(self, message: m.Message, priority: Priority = Priority.SCAN, *, optional: bool = False) -> bytes:
        """The data that answers a message which is safe to repeat. Raises RefusedError or LineError."""
        reply = await self.ask(message, priority, optional=optional)
        if reply.refused:
            raise RefusedError(message.refusal(reply))
        return reply.data

    async def ask(self, message: m.Message, priority: Priority = Priority.SCAN, *, optional: bool = False) -> Reply:
        reply = await self.hold(lambda: message, lambda exchange: self.transact(exchange, message), priority, optional)
        if reply.rst:  # The request only cancelled an old select.
            reply = await self.hold(
                lambda: message, lambda exchange: self.transact(exchange, message), priority, optional
            )
        return reply

    async def hold(
        self,
        opening: Callable[[], m.Message],
        procedure: Callable[[Exchange], Awaitable[T]],
        priority: Priority,
        optional: bool = False,
    ) -> T:
        """Runs a procedure in one turn on the line, once its first message is safe to send. Retries it on NoReply.

        An RTU may ignore an `optional` request, so silence to that does not mark it offline.
        """
        failures = 0

        async def step(exchange: Exchange) -> list[T]:
            nonlocal failures
            message = opening()
            if seconds := self._unanswered.delay(message, self._now(), retry=failures > 0):
                raise _NotYet(seconds)
            try:
                if fence := self._unanswered.fence(message, self._now()):
                    await self._pass_fence(exchange, fence)
                    return []
                return [await procedure(exchange)]
            except NoReply:
                failures += 1
                raise

        wait = self._unanswered.delay(opening(), self._now(), retry=False)
        while True:
            if wait:
                await asyncio.sleep(wait + CLOCK_GRAIN)
            wait, tries = 0.0, max(self.session.device.retries + 1 - failures, 1)
            try:
                if done := await (
                    self._try_once(step, priority) if optional else self.session.ask(step, priority, tries)
                ):
                    return done[0]
            except _NotYet as delay:
                wait = delay.seconds
            except NoReply:
                if not optional or tries == 1 or self.session.offline:
                    raise

    async def _try_once(self, step: Callable[[Exchange], Awaitable[T]], priority: Priority) -> T:
        async with self.session.turn(priority) as exchange:
            return await self.session.try_once(step, exchange)

    def overheard(self, message: m.Message, reply: Reply | None) -> None:
        """Another master has sent this message. If its reply has not come, it must not pass for one of ours."""
        self.read_history_last &= not isinstance(message, m.ReadHistory)
        self.has_operated |= isinstance(message, m.Operate)
        if isinstance(message, m.BeginWrite):
            return
        self._unanswered.sent(message, self._now())
        if reply:
            self._unanswered.answered(message)
        else:
            self._unanswered.timed_out(message, self._now())

    async def clear_late_replies(self, exchange: Exchange, message: m.Message) -> None:
        """Another master is about to send this message. No earlier reply must pass for its answer."""
        while fence := self._unanswered.fence(message, self._now()):
            await self.transact(exchange, fence)

    def refusal_is_doubtful(self, message: m.Message) -> bool:
        return self._unanswered.refusal_is_doubtful(message, self._now())

    def confirmation_is_doubtful(self, message: m.Message) -> bool:
        return self.session.port.settings.may_reorder and self._unanswered.confirmation_is_doubtful(
            message, self._now()
        )

    async def wait_for_late_batch(self) -> bool:
        """Waits until no late history reply can come, with the line free. Returns whether it had to wait."""
        if seconds := self._unanswered.stray_batch_time(self._now()):
            await asyncio.sleep(seconds + CLOCK_GRAIN)
        return seconds > 0

    async def _pass_fence(self, exchange: Exchange, fence: m.Message) -> None:
        try:
            await self.transact(exchange, fence)
        except NoReply as error:
            if isinstance(fence, m.BasicScan) or isinstance(error, Undelivered):
                raise
            # Every RTU answers a basic scan. One that ignores another function may still be online.
            raise _NotYet(MAX_REPLY_TIMEOUTS * self.session.device.timeout) from None

    async def send(self, exchange: Exchange, message: m.Message, reply: int = 0, *, once: bool = False) -> Request:
        """Only NotSent means that the RTU cannot have heard it. With `once`, a radio modem never gets it twice."""
        request = message.request(self.address)
        if request.function == Function.CONFIGURATION:
            request = replace(request, function=self.read_function)
        pause = (m.SYNC_POINT, SYNC_PAUSE) if isinstance(message, m.SetTime) else None
        if isinstance(message, m.ReadHistory):
            once, self.read_history_last = message.acknowledge, True
        self.has_operated |= isinstance(message, m.Operate)
        await exchange.send(request.encode(), reply=reply, once=once, pause=pause)
        self.sent_at = self._now()
        return request

    async def wait_until_ready(self, exchange: Exchange) -> None:
        """Drops old bytes, and waits until the line lets a request go at once."""
        if stale := await exchange.drain():
            self.errors["noise_bytes"] += stale

    async def transact(self, exchange: Exchange, message: m.Message, *, once: bool = False) -> Reply:
        """One request and its reply, which may be a refusal. Raises NoReply."""
        await self.wait_until_ready(exchange)
        self._unanswered.sent(message, self._now())
        try:
            request = await self.send(exchange, message, MAX_REPLY_BYTES, once=once)
            reply = await self._receive(exchange, message, request)
        except NotSent:
            raise
        except (LineError, asyncio.CancelledError):
            self._unanswered.timed_out(message, self._now())
            if self._observer:
                self._observer.reply_lost(message)
            raise
        self.delay.add(self._now() - self.sent_at, _FRAMING_BYTES + len(request.data) + len(reply.data))
        if self._observer:
            self._observer.reply_received(message, reply)
        return reply

    async def _receive(self, exchange: Exchange, message: m.Message, request: Request) -> Reply:
        finder = ReplyFinder(request)
        complaint = ""
        try:
            while data := await exchange.receive():
                for reply in finder.feed(data):
                    self._unanswered.answered(message)
                    if reply.refused or message.fits(reply.data):
                        return reply
                    self.errors["malformed"] += 1
                    complaint = f"{len(reply.data)} data bytes came, which do not answer '{message}'"
        finally:
            self.errors.update(FAULT_COUNTERS[fault] for fault in finder.faults)
        if finder.faults and not complaint:
            complaint = f"a reply came with a {finder.faults[0].value}"
        raise NoReply(complaint)
