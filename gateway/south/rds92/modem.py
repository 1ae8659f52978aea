"""The master's side of the serial line to its radio modem.

Nothing in RDS92 is numbered, so two rules keep a message from counting twice:

- A packet is sent again only after a NAK, and a command not even then: a NAK has no checksum, and may be noise.
- The modem repeats a packet if it misses our ACK. So that the repeat cannot pass for the next reply, the next request
  to that station waits until a repeat would have come.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from gateway.core.command_handler import LineError
from gateway.core.supervision import together
from gateway.protocols.rds92.packets import MAX_PAYLOAD, Ack, Data, DeliveryError, Nak, State, StateRequest
from gateway.protocols.rds92.reader import NOISE, Damage, Found, Packet, PacketReader
from gateway.protocols.rds92.statistics import Statistics, StatisticsRequest
from gateway.south.exchange import NoReply, Undelivered
from gateway.south.port import MAX_UNREAD, NotSent, Port
from gateway.south.rds92.settings import RadioKeys
from gateway.south.schedule import CLOCK_GRAIN
from gateway.south.waiting import Flag

ANSWER_TIME = 0.5
"""The modem answers within 200 ms (7.1, 7.2), and a terminal server needs some more."""
NAK_PAUSE = 0.3
"""Lets the modem's buffer empty, and lets an ACK show that the NAK was not for this packet."""
PACKET_GAP = 0.25
REPEAT_MARGIN = 0.05
MAX_SENDS = 3
MAX_STATE_REQUESTS = 2
MAX_UNSENT_ANSWERS = 64

SILENT_MODEM = "the radio modem does not answer. Check its cable, its power and the line's baud"


@dataclass(slots=True)
class Request:
    """One packet for a station, and the answers to it so far."""

    station: int
    sent_at: float = 0.0
    accepted: bool = False
    refused: bool = False
    unread: bytearray = field(default_factory=bytearray)
    statistics: Statistics | None = None
    error: DeliveryError | None = None


class Modem:
    """The caller of `send`, `state` or `statistics` must hold the line."""

    def __init__(self, port: Port, keys: RadioKeys) -> None:
        self._port = port
        self._keys = keys
        self._loop = asyncio.get_running_loop()
        self._reader = PacketReader()
        self._gap: asyncio.TimerHandle | None = None
        self._unsent_answers: deque[Ack | Nak] = deque(maxlen=MAX_UNSENT_ANSWERS)
        self._answer_waits = Flag()
        self._transmitting = asyncio.Lock()
        self._request: Request | None = None
        self._state: State | None = None
        self._repeats_until: dict[int, float] = {}
        self._last_errors: dict[int, DeliveryError] = {}
        self._watchers: list[Callable[[Packet], None]] = []
        self._packet_came = Flag()

    async def run(self) -> None:
        await together([self._read(), self._acknowledge()])

    @contextmanager
    def watching(self, watcher: Callable[[Packet], None]) -> Iterator[None]:
        """Inside the block, `watcher` is called with each packet that comes."""
        self._watchers.append(watcher)
        try:
            yield
        finally:
            self._watchers.remove(watcher)

    async def _read(self) -> None:
        async for data in self._port.stream():
            self._received(data)

    async def _acknowledge(self) -> None:
        """Answers the modem's packets, whoever holds the line."""
        while True:
            await self._answer_waits.wait()
            self._answer_waits.clear()
            with suppress(LineError):  # The port has logged it.
                await self._transmit(b"")

    async def send(self, packet: Data | StatisticsRequest, *, once: bool = False) -> Request:
        """Returns when the modem has taken the packet, or has had its time to. Silence may be just a lost ACK."""
        raw = packet.encode()
        await self.wait_for_repeats(packet.station)
        for _ in range(MAX_SENDS):
            request = self._request = Request(packet.station)
            await self._send_once(raw, request)
            if request.accepted or not request.refused or once:
                return request
        raise Undelivered(
            f"the radio modem refused the packet {MAX_SENDS} times: it is overloaded, or its cable is noisy"
        )

    async def state(self) -> State:
        self._state = None
        for _ in range(MAX_STATE_REQUESTS):
            sent_at = await self._transmit(StateRequest().encode())
            await self.wait_for(lambda: self._state, sent_at + ANSWER_TIME)
            if self._state:
                return self._state
        raise Undelivered(SILENT_MODEM)

    async def statistics(self, station: int, timeout: float) -> Statistics:
        request = await self.send(StatisticsRequest(station))
        await self.wait_for(lambda: request.statistics or request.error, request.sent_at + timeout)
        if not request.statistics:
            await self.raise_known_cause(request)
            raise NoReply
        return request.statistics

    async def wait_for(self, condition: Callable[[], object], until: float) -> None:
        """Raises LineError if the port is lost first."""
        port = self._port
        while not condition():
            if not port.health.connected:
                raise LineError(port.health.reason)
            if until - self._loop.time() < CLOCK_GRAIN:
                return
            self._packet_came.clear()
            await self._packet_came.wait(until=until)  # A lost port also sets the event.

    async def raise_known_cause(self, request: Request) -> None:
        """After a timeout, raises an error that names the cause if the modem gives one."""
        # The error may belong to the previous try, if the timeout is too short for it.
        if error := self._last_errors.pop(request.station, request.error):
            raise Undelivered(str(error))
        if not request.accepted:
            if request.refused:
                raise NoReply("the radio modem answered NAK, and a command is never sent twice")
            try:
                await self.state()
            except NotSent as unsent:  # true of the state request, but not of the packet before it
                raise LineError(str(unsent)) from None

    async def wait_for_repeats(self, station: int) -> None:
        limit = self._loop.time() + 2 * self._repeat_time(
            MAX_PAYLOAD
        )  # a station that never stops sending must not hold the line
        while (wait := min(self._repeats_until.get(station, 0.0), limit) - self._loop.time()) >= CLOCK_GRAIN:
            await asyncio.sleep(wait)

    def _repeat_time(self, size: int) -> float:
        return self._keys.modem_ack_wait + size * self._port.settings.byte_time + REPEAT_MARGIN

    async def _send_once(self, raw: bytes, request: Request) -> None:
        request.sent_at = await self._transmit(raw)
        await self.wait_for(lambda: request.accepted or request.refused, request.sent_at + ANSWER_TIME)
        if request.refused:
            await self.wait_for(lambda: request.accepted, self._loop.time() + NAK_PAUSE)

    async def _transmit(self, raw: bytes) -> float:
        async with self._transmitting:
            try:
                while self._unsent_answers:
                    await self._port.transmit(self._unsent_answers.popleft().encode())
            except LineError:
                self._unsent_answers.clear()
            return await self._port.transmit(raw) if raw else self._loop.time()

    def _received(self, data: bytes) -> None:
        if self._gap:
            self._gap.cancel()
        self._take(self._reader.feed(data))
        if self._reader.unsettled:
            gap = PACKET_GAP + 2 * self._port.settings.byte_time
            self._gap = self._loop.call_later(gap, lambda: self._take(self._reader.pause()))

    def _take(self, found: list[Found]) -> None:
        errors = self._port.health.errors
        for place, (raw, packet) in enumerate(found, 1):
            if isinstance(packet, Damage):
                errors.update({"noise_bytes": len(raw)} if packet is NOISE else {"bad_checksum": 1})
                if packet.wants_nak and place == len(found):  # else it was noise before the real packet
                    self._queue_answer(Nak())
                continue
            if isinstance(packet, Statistics) and self._keys.counter_order == "big":
                packet = packet.byte_swapped()
            if isinstance(packet, Data | DeliveryError | Statistics):
                self._queue_answer(Ack())
                self._from_station(packet, len(raw))
            else:
                self._from_modem(packet)
            for watcher in self._watchers:
                watcher(packet)
        self._packet_came.set()

    def _queue_answer(self, answer: Ack | Nak) -> None:
        if not self._port.settings.read_only:
            self._unsent_answers.append(answer)
            self._answer_waits.set()

    def _from_modem(self, packet: Packet) -> None:
        if isinstance(packet, State):
            self._state = packet
        elif isinstance(packet, Nak):
            self._port.health.errors["modem_nak"] += 1
        if self._request:
            self._request.accepted |= isinstance(packet, Ack)
            self._request.refused |= isinstance(packet, Nak)

    def _from_station(self, packet: Data | DeliveryError | Statistics, size: int) -> None:
        station, request = packet.station, self._request
        if self._keys.modem_ack_wait:
            self._repeats_until[station] = self._loop.time() + self._repeat_time(size)
        self._last_errors.pop(station, None)
        if isinstance(packet, DeliveryError):
            self._last_errors[station] = packet
        if request is None or request.station != station:
            if not self._port.settings.read_only:
                self._port.health.errors["stray_packet"] += 1
            return
        request.accepted = True
        if isinstance(packet, Statistics):
            request.statistics = packet
        elif isinstance(packet, DeliveryError):
            request.error = packet
        elif len(request.unread) < MAX_UNREAD:
            request.unread += packet.payload
