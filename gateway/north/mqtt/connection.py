"""One connection to a broker: a bounded window of unconfirmed messages, and a watch on its silence.

A message at QoS 1 is confirmed by its PUBACK, and one at QoS 0 by the answer to a ping that was sent after it.
Nothing is kept for the next connection: what was not confirmed is read from the journal again.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from itertools import repeat
from typing import Literal, NoReturn

from gateway.north.mqtt.codec import Codec
from gateway.north.mqtt.pacing import BulkWindow, RateLimit
from gateway.north.mqtt.packets import (
    MAX_TOPIC_LENGTH,
    Accepted,
    ConnAck,
    Delivery,
    Disconnect,
    MalformedPacket,
    Message,
    Packet,
    PingResp,
    PubAck,
    SubAck,
    Version,
)
from gateway.north.mqtt.reasons import FIRST_FAILURE, BrokerError, Code, reason
from gateway.north.mqtt.refusals import MAX_SMALL_BYTES, Evidence, Refusals
from gateway.north.mqtt.settings import MqttKeys
from gateway.north.mqtt.streams import Stream

WINDOW_MESSAGES = 500
WINDOW_BYTES = 256 * 1024
RATED_WINDOW_BYTES = 32 * 1024
"""With `max_rate`. A broker that limits messages limits bytes too: Azure Event Grid allows 64 kB in flight."""
_TURN_MESSAGES = 100
_TURN_BYTES = 64 * 1024
_READ_BYTES = 400
"""Few enough that confirmations, or a flood of commands, are worked through in turns of a few milliseconds."""
_PUBLISH_OVERHEAD = 10
_ABOUT_THE_TOPIC = (Code.NOT_AUTHORIZED, Code.TOPIC_INVALID)
_FINAL_REFUSALS = (*_ABOUT_THE_TOPIC, Code.TOO_LARGE, Code.PAYLOAD_INVALID)
_NOT_ABOUT_A_MESSAGE = (
    *(Code.BUSY, Code.SHUTTING_DOWN, Code.KEEPALIVE_TIMEOUT, Code.TAKEN_OVER),
    *(Code.RATE, Code.QUOTA, Code.NO_RETAIN),
)


class NoAnswer(OSError):
    """The broker hung up at CONNECT. It may speak another version of MQTT."""


class _Job:
    """What is left of one call of `publish`."""

    def __init__(self, messages: Iterable[Message], qos: int, window: int, *, is_bulk: bool) -> None:
        self.qos = qos
        self.window = window
        self.is_bulk = is_bulk
        self.rest = iter(messages)
        self.next = next(self.rest, None)


class Connection:
    """It ends with an OSError. Several tasks may publish at once."""

    def __init__(
        self, stream: Stream, codec: Codec, keys: MqttKeys, refusals: Refusals, on_delivery: Callable[[Delivery], None]
    ) -> None:
        self._on_delivery = on_delivery
        self.unconfirmed_bytes = 0
        self._stream = stream
        self._codec = codec
        self._keys = keys
        self._refusals = refusals
        self._terms = ConnAck(0)
        self._keepalive = keys.keepalive
        self._retains = keys.retain
        self._rate = RateLimit(keys.max_rate) if keys.max_rate else None
        self._max_bytes = RATED_WINDOW_BYTES if keys.max_rate else WINDOW_BYTES
        self._bulk = BulkWindow(0, self._max_bytes * 3 // 4)
        self._writing = asyncio.Lock()
        self._bulk_turn = asyncio.Lock()
        self._sending_alone = asyncio.Lock()
        self._urgent_waiting = 0
        self._waiting_bulk: _Job | None = None
        self._progress = asyncio.Event()
        # Messages are numbered from 0 as they are sent. All before `_oldest` are confirmed.
        self._sent = self._oldest = 0
        self._unconfirmed: dict[int, Message] = {}
        self._number_by_packet_id: dict[int, int] = {}
        self._at_qos_0: deque[int] = deque()
        self._pings: deque[int] = deque()
        self._pinged_upto = self._unpinged_bytes = 0
        self._marks: deque[tuple[int, Callable[[], None]]] = deque()
        self._essential: Message | None = None
        self._offered: Message | None = None
        self._granted: bytes | None = None
        self._ids_delivered = bytearray(2**16)
        self._reads = 0

    @property
    def bulk_bytes(self) -> int:
        """How many bytes of samples and records may be unconfirmed without holding up an alarm."""
        return self._bulk.size

    @property
    def is_slow(self) -> bool:
        return self._bulk.is_slow

    @property
    def has_suspect_in_flight(self) -> bool:
        return any(map(self._refusals.is_suspect, self._unconfirmed.values()))

    async def open(self, will: Message, *, retains: bool) -> None:
        keys, clock = self._keys, asyncio.get_running_loop().time
        password = keys.password.get_secret_value() if keys.password else None
        will = will._replace(retain=will.retain and retains)
        self._codec.connect(math.ceil(keys.keepalive), will, keys.username, password)
        started = clock()
        answers: list[Packet] = []
        try:
            await self._flush()
            while not answers:
                answers += self._codec.feed(await self._read())
        except ConnectionError:
            advice = "check the scheme, the port and `certificate`"
            if will.retain:
                advice += ", or try `retain: false`"
            raise NoAnswer(f"it hung up without an answer; {advice}") from None
        if not isinstance(terms := answers[0], ConnAck):
            raise MalformedPacket("its first packet is no CONNACK")
        if terms.code:
            raise BrokerError("it refused the connection", terms.code)
        self._terms, self._keepalive = terms, terms.keepalive or keys.keepalive
        self._retains = retains and terms.retain_available
        self._bulk = BulkWindow(clock() - started, self._max_bytes * 3 // 4)

    async def listen(self) -> NoReturn:
        """Takes what the broker sends, until the connection is lost."""
        taken = 0
        while True:
            data = await self._read()
            try:
                for packet in self._codec.feed(data):
                    self._take(packet)
            finally:
                self._advance()
            if self._waiting_bulk:  # Waking its task would cost a turn of the event loop for each window.
                self._send_turn(self._waiting_bulk)
            self._request_confirmation()
            if self._codec.outgoing and not self._writing.locked():
                await self._flush()
            taken += len(data)
            if taken >= _READ_BYTES:  # A read of bytes that have come already does not let other tasks run.
                taken = 0
                await asyncio.sleep(0)

    async def watch(self) -> NoReturn:
        """Ends a connection that has gone quiet without closing, or on which a message is being ignored."""
        while True:
            reads, oldest, pinged_upto = self._reads, self._oldest, self._pinged_upto
            for _ in range(2):
                self._ping()
                with suppress(TimeoutError):  # A link that takes nothing more must not hold up this watch.
                    async with asyncio.timeout(self._keepalive / 2):
                        await self._flush()
                        await asyncio.Event().wait()
            if reads == self._reads:
                raise TimeoutError(f"it has been silent for {self._keepalive:g} s")
            if oldest == self._oldest < pinged_upto:
                self._blame(Evidence.OBJECTION)
                raise OSError("it answers pings, but does not confirm a message")

    def note_hang_up(self) -> None:
        """The connection closed with no reason given. That is how MQTT 3.1.1 refuses, and also how a link breaks."""
        is_large = any(len(message.payload) > MAX_SMALL_BYTES for message in self._unconfirmed.values())
        if is_large and self._codec.version is Version.V3_1_1:
            self._blame(Evidence.OBJECTION)
        else:  # Only a message at QoS 1 is kept and offered again, so no other may be passed over on a guess.
            self._blame(Evidence.NONE if self._at_qos_0 else Evidence.HANG_UP)

    async def subscribe(self, filters: Sequence[bytes]) -> None:
        """Data is worth sending even where a subscription is denied."""
        self._granted = None
        self._codec.subscribe(filters)
        try:
            async with asyncio.timeout(2 * self._keepalive):
                await self._wait_for(lambda: self._granted is not None)
        except TimeoutError:
            raise TimeoutError("it does not answer a subscription") from None
        for topic, code in zip(filters, self._granted or b"", strict=False):
            if code >= FIRST_FAILURE:
                self._refusals.subscription_denied(topic)

    def takes(self, message: Message) -> bool:
        """False for a message that the broker refuses, or seems to."""
        return self._fits(message) and not self._refusals.is_blocked(message)

    def refuses(self, message: Message) -> bool:
        """True only where the broker has said so."""
        return not self._fits(message) or self._refusals.is_denied(message)

    async def publish(self, messages: Iterable[Message], qos: Literal[0, 1] = 1, *, bulk: bool = False) -> None:
        """Sends as the window allows. A message that the broker will not take is passed over, with an alarm.

        Bulk messages give way to all others, and leave room for them in the window and on the link.
        """
        window = min(WINDOW_MESSAGES, self._terms.receive_maximum) if qos else WINDOW_MESSAGES
        job = _Job(messages, qos, max(1, window - 1) if bulk else window, is_bulk=bulk)
        self._send_turn(job)
        while job.next is not None:
            await self._flush()
            if self._may_send(job):
                await asyncio.sleep(0)
            else:
                await (self._wait_as_bulk(job) if bulk else self._wait_as_urgent(job))
            if job.next is not None and self._may_send(job) and self._is_suspect(job.next):
                await self._send_alone(job.next, qos)
                job.next = next(job.rest, None)
            self._send_turn(job)
        await self._flush()

    async def offer(self, message: Message) -> bool:
        """Sends a message that was passed over before, and waits. Tells whether the broker took it this time."""
        self._offered = message
        await self.publish([message], bulk=True)
        sent = self._sent
        await self._wait_for(lambda: self._oldest >= sent)
        return self.takes(message)

    async def insist(self, message: Message) -> None:
        """Sends at QoS 1, and waits. A broker that refuses this would refuse everything, so the connection ends."""
        await self._settle()
        self._essential = message
        await self._send_alone(message, 1)
        self._essential = None

    def then(self, confirmed: Callable[[], None]) -> None:
        """Calls back, in order, once the broker has answered for all that has been published so far."""
        if self._oldest == self._sent:
            confirmed()
        else:
            self._marks.append((self._sent, confirmed))

    async def disconnect(self, *, with_will: bool = False) -> None:
        self._codec.disconnect(with_will=with_will)
        await self._write()

    def close(self) -> None:
        """Forgets the callbacks of `then`. They refer to this connection, and would keep it in memory."""
        self._marks.clear()

    def _fits(self, message: Message) -> bool:
        topic, payload, _ = message
        size = len(topic) + len(payload) + _PUBLISH_OVERHEAD
        return len(topic) <= MAX_TOPIC_LENGTH and size <= self._terms.max_packet_bytes

    def _limits(self, job: _Job) -> tuple[int, int]:
        """The job may send while `_sent` is below the first, and `unconfirmed_bytes` below the second."""
        if (job.is_bulk and self._urgent_waiting) or self._sending_alone.locked():
            return 0, 0
        return self._oldest + job.window, min(self._bulk.size, self._max_bytes) if job.is_bulk else self._max_bytes

    def _has_room(self, job: _Job) -> bool:
        max_sent, max_bytes = self._limits(job)
        return self._sent < max_sent and self.unconfirmed_bytes < max_bytes

    def _may_send(self, job: _Job) -> bool:
        return self._has_room(job) and not (self._rate and self._rate.delay)

    def _is_suspect(self, message: Message) -> bool:
        return self._refusals.is_suspect(message) and self.takes(message)

    def _send_turn(self, job: _Job) -> None:
        """Sends what can go at once, but not so much that the lines would wait."""
        refusals, rate = self._refusals, self._rate
        is_wary = refusals.is_wary  # Seldom true, so most messages need no look-up.
        max_sent, max_bytes = self._limits(job)
        for _ in range(_TURN_MESSAGES):
            if (message := job.next) is None:
                return
            if not self._fits(message) or (is_wary and refusals.is_blocked(message)):
                refusals.passed_over(message)
            elif self._sent >= max_sent or self.unconfirmed_bytes >= max_bytes:
                return
            elif not (rate and rate.delay) and not (is_wary and refusals.is_suspect(message)):
                self._send(message, job.qos)
            else:
                return
            job.next = next(job.rest, None)

    async def _wait_as_bulk(self, job: _Job) -> None:
        async with self._bulk_turn:  # The lock is fair, so that records and samples take turns.
            self._waiting_bulk, first = job, job.next
            try:
                await self._wait_to_send(lambda: job.next is not first or self._has_room(job))
            finally:
                self._waiting_bulk = None

    async def _wait_as_urgent(self, job: _Job) -> None:
        self._urgent_waiting += 1
        try:
            await self._wait_to_send(partial(self._has_room, job))
        finally:
            self._urgent_waiting -= 1
            self._progress.set()

    async def _wait_to_send(self, has_room: Callable[[], bool]) -> None:
        await self._wait_for(has_room)
        while self._rate and (delay := self._rate.delay):
            await asyncio.sleep(delay)
            await self._wait_for(has_room)

    def _send(self, message: Message, qos: int) -> None:
        topic, payload, retain = message
        number = self._sent
        self._sent += 1
        self._unconfirmed[number] = message
        self.unconfirmed_bytes += len(topic) + len(payload)
        packet_id = self._codec.publish(topic, payload, qos, retain=retain and self._retains)
        if qos:
            self._number_by_packet_id[packet_id] = number
        else:
            self._at_qos_0.append(number)
            self._unpinged_bytes += len(topic) + len(payload)
        if self._rate:
            self._rate.count()

    def _ping(self) -> None:
        self._pings.append(self._sent)
        self._unpinged_bytes = 0
        self._codec.ping()

    def _request_confirmation(self) -> None:
        """Pings for messages at QoS 0, a few times in each window, and starts to time what has been sent."""
        if self._unpinged_bytes and (not self._pings or self._unpinged_bytes >= self._bulk.size / 4):
            self._ping()
        if not self._unpinged_bytes:
            self._bulk.sent(self._sent, self.unconfirmed_bytes)

    async def _send_alone(self, message: Message, qos: int) -> None:
        try:
            async with self._sending_alone:
                await self._wait_to_send(lambda: not self._unconfirmed)
                self._send(message, qos)
                await self._settle()
        finally:
            self._progress.set()

    async def _settle(self) -> None:
        await self._wait_for(lambda: not self._unconfirmed)

    async def _wait_for(self, condition: Callable[[], bool]) -> None:
        await self._flush()
        while not condition():
            self._progress.clear()
            await self._progress.wait()

    async def _flush(self) -> None:
        self._request_confirmation()
        if self._codec.outgoing:
            await self._write()

    async def _write(self) -> None:
        """Safe to cancel: the next call goes on in the middle of the packet."""
        outgoing = self._codec.outgoing
        async with self._writing:
            while outgoing:
                turn = bytes(outgoing[:_TURN_BYTES])
                del outgoing[:_TURN_BYTES]
                await self._stream.write(turn)
                if outgoing:
                    await asyncio.sleep(0)

    async def _read(self) -> bytes:
        if data := await self._stream.read(_READ_BYTES):
            self._reads += 1
            return data
        raise ConnectionResetError("the broker closed the connection")

    def _take(self, packet: Packet) -> None:
        match packet:
            case Accepted():
                numbers = map(self._number_by_packet_id.pop, packet.packet_ids, repeat(None))
                self._confirm([number for number in numbers if number is not None])
            case PubAck():
                if (number := self._number_by_packet_id.pop(packet.packet_id, None)) is not None:
                    if packet.code >= FIRST_FAILURE:
                        self._take_refusal(self._unconfirmed[number], packet.code)
                    self._confirm([number])
            case PingResp() if self._pings:
                self._pinged_upto = self._pings.popleft()
                while self._at_qos_0 and self._at_qos_0[0] < self._pinged_upto:
                    self._confirm([self._at_qos_0.popleft()])
            case Delivery():
                self._take_delivery(packet)
            case SubAck():
                self._granted = packet.codes
            case Disconnect():
                if packet.code not in _NOT_ABOUT_A_MESSAGE:
                    self._blame(Evidence.OBJECTION)
                raise BrokerError("it ended the connection", packet.code)

    def _take_delivery(self, delivery: Delivery) -> None:
        """Some brokers send a message again when its PUBACK is slow, and a command must not act twice for that."""
        if (packet_id := delivery.packet_id) is not None:
            if delivery.is_retry and self._ids_delivered[packet_id]:
                return
            self._ids_delivered[packet_id] = True
        self._on_delivery(delivery)

    def _take_refusal(self, message: Message, code: int) -> None:
        """Ending the connection has the message read again: to be tried later, or split if it is too large.

        The first denial ends it too, since the next connection shows whether the broker now denies everything.
        """
        if message is self._essential:
            self._refusals.forget()
        elif code in _FINAL_REFUSALS:
            self._refusals.deny(message, reason(code), at_any_size=code in _ABOUT_THE_TOPIC)
            if message is self._offered or (self._refusals.has_reported and code != Code.TOO_LARGE):
                self._refusals.passed_over(message)
                return
        elif code not in _NOT_ABOUT_A_MESSAGE:
            self._blame(Evidence.OBJECTION)
        raise BrokerError(f"it refused a message on {message.topic.decode()}", code)

    def _blame(self, evidence: Evidence) -> None:
        if self._essential is None:
            self._refusals.blame(self._unconfirmed.values(), evidence)

    def _confirm(self, numbers: list[int]) -> None:
        is_wary = self._refusals.is_wary
        for message in map(self._unconfirmed.pop, numbers):
            self.unconfirmed_bytes -= len(message.topic) + len(message.payload)
            if is_wary:
                self._refusals.acquit(message)

    def _advance(self) -> None:
        self._oldest = next(iter(self._unconfirmed), self._sent)
        self._bulk.confirmed(self._oldest)
        while self._marks and self._marks[0][0] <= self._oldest:
            self._marks.popleft()[1]()
        self._progress.set()
