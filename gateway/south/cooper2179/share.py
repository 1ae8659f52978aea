"""Another master on a 2179 line. Its frames pass unchanged, and the driver is shown each exchange."""

import asyncio
from collections import deque
from contextlib import suppress
from dataclasses import replace
from functools import partial

from gateway.core.command_handler import Attempt, Failed, LineError, Refused, Unknown
from gateway.model import Outcome
from gateway.protocols.cooper2179 import messages as m
from gateway.protocols.cooper2179.frames import Reply, Request
from gateway.protocols.cooper2179.framing import Deframer
from gateway.south.cooper2179.driver import Cooper2179Driver
from gateway.south.cooper2179.relay import Relay, changes_device, message_of
from gateway.south.cooper2179.settings import NAME, DeviceKeys
from gateway.south.driver import Driver
from gateway.south.exchange import Exchange, NoReply
from gateway.south.scheduler import Priority
from gateway.south.session import Session
from gateway.south.share import OtherMaster, SharedRequest

_SECOND_STEPS: dict[type[object], type[m.Message]] = {m.Select: m.Operate, m.BeginWrite: m.ExecuteWrite}


async def serve(driver: Driver, master: OtherMaster) -> None:
    assert isinstance(driver, Cooper2179Driver)
    await _Sharer(driver, master).run()


class _Sharer:
    def __init__(self, driver: Cooper2179Driver, master: OtherMaster) -> None:
        self._master = master
        self._relay = Relay(driver)
        self._deframer = Deframer(Request)
        self._requests: deque[Request] = deque()
        self._has_replied = False

    async def run(self) -> None:
        while True:
            request = await self._peek()
            self._requests.popleft()
            sessions = self._master.line.sessions(NAME)
            found = [each for each in sessions if each.device.own(DeviceKeys).address == request.address.rtu]
            if len(found) != 1:
                self._master.note_unlisted(request.address.rtu)
            elif not (found[0].offline or found[0].suspended):
                await self._handle(found[0], request)

    async def _peek(self) -> Request:
        while not self._requests:
            frames = self._deframer.feed(await self._master.receive())
            self._requests.extend(frame for frame in frames if isinstance(frame, Request))
        return self._requests[0]

    async def _handle(self, session: Session, request: Request) -> None:
        message = message_of(request)
        words = str(message or f"function {request.function:02X}, command {request.command:02X}")
        if isinstance(message, m.Operate | m.ExecuteWrite):  # It could complete a select of the gateway's own.
            await self._master.refuse(session, words, "its first step did not come just before it")
            self._master.reply(Reply(request.address, request.function, rst=True).encode())
            return
        changes = changes_device(session, message)
        run = self._two_steps if type(message) in _SECOND_STEPS else self._command if changes else self._read
        self._has_replied = False
        outcome = await self._master.carry(SharedRequest(session, words, partial(run, session, request), changes))
        if outcome is Outcome.REFUSED and not self._has_replied and not isinstance(message, m.BeginWrite):
            self._master.reply(Reply(request.address, request.function, nop=True).encode())

    async def _read(self, session: Session, request: Request, _attempt: Attempt) -> None:
        async with session.turn_or_fail(Priority.POLL) as exchange:
            await self._pass_on(session, exchange, request)

    async def _command(self, session: Session, request: Request, attempt: Attempt) -> None:
        async with session.turn(Priority.COMMAND) as exchange:
            await self._relay.clear_late_replies(session, exchange, request)
            attempt.begin()
            _check(request, await self._pass_on(session, exchange, request))

    async def _two_steps(self, session: Session, first: Request, attempt: Attempt) -> None:
        """Holds the line from a select to its operate, or from the beginning of a write to its execution."""
        async with session.turn(Priority.COMMAND) as exchange:
            try:
                _check(first, await self._pass_on(session, exchange, first))
                second = await self._second_step(first)
                attempt.begin()
            except (NoReply, Failed, Refused):
                with suppress(LineError):  # If this is lost too, the select lapses by itself.
                    await self._relay.transact(session, exchange, m.ResetSelect().request(first.address))
                raise
            self._requests.popleft()  # Only now: a second step that is refused stays queued, and so gets its answer.
            reply = await self._pass_on(session, exchange, second)
            if reply and reply.rst and session.device.station is not None:
                raise Unknown(
                    "the RTU answered RST, which is also its answer to a copy of a request that it has obeyed"
                )
            _check(second, reply)

    async def _second_step(self, first: Request) -> Request:
        with suppress(TimeoutError, EOFError):
            async with asyncio.timeout(m.SELECT_TIMEOUT):
                request = await self._peek()
            if request.address == first.address and type(message_of(request)) is _SECOND_STEPS[type(message_of(first))]:
                return request
        raise Failed("the other master did not send the second step")

    async def _pass_on(self, session: Session, exchange: Exchange, request: Request) -> Reply | None:
        message, reply = message_of(request), None
        if isinstance(message, m.ReadHistory) and message.acknowledge:
            # The RTU forgets the batch that it last sent, to either master. That batch must be stored first.
            repeat = replace(message, acknowledge=False).request(request.address)
            reply = await self._relay.transact(session, exchange, repeat)
        if not (reply and reply.rst):  # After RST the batch has not been read, so the other master must ask again.
            reply = await self._relay.transact(session, exchange, request)
        if reply:
            self._has_replied = True
            self._master.reply(reply.encode())
        return reply


def _check(request: Request, reply: Reply | None) -> None:
    if reply and reply.refused:
        raise Refused((message_of(request) or m.Message()).refusal(reply))
