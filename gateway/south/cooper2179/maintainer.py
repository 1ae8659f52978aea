"""`oldwire cooper2179` in the gateway. The driver is shown each exchange, so it stores the flags and records in it."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import replace
from datetime import tzinfo
from functools import partial
from typing import Annotated, Literal

from pydantic import Field

from gateway.core.command_handler import Attempt, Failed, Refused
from gateway.mapping.settings import parse_zone
from gateway.protocols.cooper2179 import messages as m
from gateway.protocols.cooper2179.frames import BROADCAST, Address, Reply, Request
from gateway.protocols.cooper2179.framing import Deframer
from gateway.protocols.cooper2179.history import Batch
from gateway.south.cooper2179.client import RtuClient
from gateway.south.cooper2179.driver import Cooper2179Driver
from gateway.south.cooper2179.procedures import Procedures
from gateway.south.cooper2179.relay import Relay, changes_device, message_of
from gateway.south.cooper2179.settings import NAME, DeviceKeys
from gateway.south.exchange import Exchange, NoReply, Undelivered
from gateway.south.maintenance.maintainer import Byte, Frame, Maintainer, request
from gateway.south.scheduler import Priority
from gateway.south.session import Session

MAX_TIME = 2**32

Word = Annotated[int, Field(ge=0, le=0xFFFF)]
ReadFunction = Literal[0x25, 0x28]
Time = Annotated[float, Field(ge=0, le=MAX_TIME)]


class _ShownClient(RtuClient):
    """A maintenance command's client. The gateway's own client of that RTU learns of all that it sends."""

    def __init__(self, driver: Cooper2179Driver, session: Session, address: Address, read_function: int) -> None:
        super().__init__(session, address, read_function)
        self._show = partial(driver.overheard, session.device.station)
        self._relay = Relay(driver)

    async def send(self, exchange: Exchange, message: m.Message, reply: int = 0, *, once: bool = False) -> Request:
        if isinstance(message, m.BeginWrite):
            await self._relay.clear_late_replies(self.session, exchange, message.request(self.address))
        sent = await super().send(exchange, message, reply, once=once)
        if not reply:
            await self._show(sent, None)
        return sent

    async def transact(self, exchange: Exchange, message: m.Message, *, once: bool = False) -> Reply:
        frame, reply = message.request(self.address), None
        await self._relay.clear_late_replies(self.session, exchange, frame)
        try:
            reply = await super().transact(exchange, message, once=once)
            return reply
        finally:
            await self._show(frame, reply)


class Cooper2179Maintainer(Maintainer):
    driver: Cooper2179Driver
    _last_file: tuple[int | None, int, int] | None = None
    """The station, RTU and number of the history file that the command last read."""
    _last_records = b""

    @request
    async def frame(self, station: Byte | None, frame: Frame, reply_size: int) -> bytes:
        """A read. Returns the reply, or nothing: the command tries again by itself."""
        asked = next((each for each in Deframer(Request).feed(frame) if isinstance(each, Request)), None)
        message = message_of(asked) if asked else None
        if asked is None or message is None or asked.address.rtu == BROADCAST:
            raise Refused("the frame is not a request to one RTU")
        listed, session = self._sessions(station, asked.address)
        try:
            if isinstance(message, m.ReadHistory):
                reply = await self._history(listed, session, asked, message)
            elif changes_device(session, message):  # A second step could complete a select of the gateway's own.
                raise Refused(f"'{message}' cannot be sent as a frame by itself")
            else:
                reply = await self.technician.read(partial(self._read, session, asked), listed)
        except Undelivered:
            raise
        except NoReply:
            return b""
        return reply.encode() if reply else b""

    @request
    async def read_time(
        self, station: Byte | None, word: Word, function: ReadFunction, zone: str, now: Time
    ) -> tuple[float, float]:
        listed, client = self._client(station, word, function)
        if client.address.rtu == BROADCAST:
            raise Refused("a broadcast gets no reply")
        return await self.technician.read(partial(Procedures(client, now=_clock(now)).read_time, _zone(zone)), listed)

    @request
    async def set_time(self, station: Byte | None, word: Word, function: ReadFunction, zone: str, now: Time) -> None:
        local, clock = _zone(zone), _clock(now)
        await self._change((station, word, function), f"set time, in {local}", lambda rtu: rtu.set_time(local), clock)

    @request
    async def operate(self, station: Byte | None, word: Word, function: ReadFunction, point: Byte, close: bool) -> None:
        select = m.Select(point, close)
        _require_one(word)
        await self._change((station, word, function), f"{select}, and operate", lambda rtu: rtu.operate(select))

    @request
    async def initialise(self, station: Byte | None, word: Word, function: ReadFunction) -> None:
        await self._change((station, word, function), "initialise", lambda rtu: rtu.act(m.Initialise()))

    @request
    async def reset_counter(self, station: Byte | None, word: Word, function: ReadFunction, number: Byte) -> None:
        message = m.ResetCounter(number)
        await self._change((station, word, function), str(message), lambda rtu: rtu.act(message))

    @request
    async def write_memory(
        self, station: Byte | None, word: Word, function: ReadFunction, ordinal: Byte, offset: Word, content: bytes
    ) -> None:
        _require_one(word)
        write = partial(
            Procedures.write_memory,
            ordinal=ordinal,
            offset=offset,
            content=content,
            take_turn=self.technician.take_turn,
        )
        words = f"write {len(content)} bytes to ordinal {ordinal:02X} at offset {offset}"
        await self._change((station, word, function), words, write)

    async def _read(self, session: Session, asked: Request) -> Reply | None:
        async with session.turn(Priority.COMMAND) as exchange:
            return await Relay(self.driver).transact(session, exchange, asked)

    async def _history(
        self, listed: Session | None, session: Session, asked: Request, message: m.ReadHistory
    ) -> Reply | None:
        """An ACK discards the last batch. It is a change if that has records, and the gateway does not store them."""
        file, relay = (session.device.station, asked.address.rtu, message.file), Relay(self.driver)
        given = self._last_records if self._last_file == file else b""

        async def acknowledge(attempt: Attempt | None = None) -> Reply | None:
            async with session.turn(Priority.COMMAND) as exchange:
                repeat = replace(message, acknowledge=False).request(asked.address)
                last = await relay.transact(session, exchange, repeat)
                if last and (last.rst or _records(last) not in (b"", given)):  # The command has not seen this batch.
                    return last
                if attempt:
                    attempt.begin()
                return await relay.transact(session, exchange, asked)

        def judge(reply: Reply | None) -> None:
            if not self.technician.has_begun or (reply and reply.rst):  # NOP may only mean that the file is now empty.
                raise Failed("the RTU has not been made to discard the batch")

        if not message.acknowledge:
            reply = await self.technician.read(partial(self._read, session, asked), listed)
        elif given and changes_device(session, message):
            reply = await self.technician.change(
                _words(listed, asked.address, str(message)), acknowledge, listed, judge=judge
            )
        else:
            reply = await self.technician.read(acknowledge, listed)
        self._last_file, self._last_records = file, _records(reply) if reply else b""
        return reply

    async def _change(
        self,
        rtu: tuple[int | None, int, int],
        words: str,
        work: Callable[[Procedures], Awaitable[None]],
        now: Callable[[], float] | None = None,
    ) -> None:
        listed, client = self._client(*rtu)
        hearers = self._at(rtu[0]) if client.address.rtu == BROADCAST else []
        words = _words(listed, client.address, words)
        for session in hearers:
            if session.suspended:
                await self.technician.refuse(words, f"every RTU hears a broadcast, but {session.suspended}", None)
        await self.technician.change(
            words, lambda attempt: work(Procedures(client, attempt, now or self.line.clock)), listed, hearers
        )

    def _client(self, station: int | None, word: int, function: int) -> tuple[Session | None, RtuClient]:
        address = Address.from_word(word)
        listed, session = self._sessions(station, address)
        client = _ShownClient(self.driver, session, address, function)
        if own := self.driver.find_client(session):
            client.has_operated = own.has_operated
        return listed, client

    def _sessions(self, station: int | None, address: Address) -> tuple[Session | None, Session]:
        """The RTU's session if the site file lists it, and the session to use."""
        self.technician.check_station(station)
        for session in self._at(station):
            if session.device.own(DeviceKeys).address == address.rtu:
                return session, session
        device = replace(self.line.config.defaults, name=f"RTU {address.rtu}", station=station, logs=())
        return None, self.technician.unlisted_session(device)

    def _at(self, station: int | None) -> list[Session]:
        return [session for session in self.line.sessions(NAME) if session.device.station == station]


def _words(listed: Session | None, address: Address, words: str) -> str:
    return words if listed else f"for {'every RTU' if address.rtu == BROADCAST else f'RTU {address.rtu}'}: {words}"


def _records(reply: Reply) -> bytes:
    return b"" if reply.refused else b"".join(record.raw for record in Batch.decode(reply.data).records)


def _require_one(word: int) -> None:
    if Address.from_word(word).rtu == BROADCAST:
        raise Refused("this cannot be broadcast")


def _clock(now: float) -> Callable[[], float]:
    """The clock of the command's computer, which showed `now` a moment ago."""
    running = asyncio.get_running_loop().time
    offset = now - running()
    return lambda: running() + offset


def _zone(name: str) -> tzinfo:
    try:
        return parse_zone(name)
    except ValueError as error:
        raise Refused(str(error)) from None
