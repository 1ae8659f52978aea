"""A node on the line itself, which carries the messages of all nodes below it: polling it, and what it sends up.

Each station's `run` is its share of the manual's four loops (D4052, chapter 2). It polls once a period (main) and
again for as long as it gets data (preferred). While it is offline, its polls are probes, which the line limits
(reactivation and dead).
"""

import asyncio
import logging
import math
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple, NoReturn, Protocol

from gateway.core.command_handler import Attempt, LineError
from gateway.core.journal.journal import StoreError
from gateway.protocols.bsap.codes import Function, LinkFunction, NodeStatus
from gateway.protocols.bsap.errors import DecodeError
from gateway.protocols.bsap.frames import Ack, Message, Poll, UpAck
from gateway.south.bsap.link import Answer, Link, is_ack
from gateway.south.bsap.rdb.node import NodeBusy
from gateway.south.exchange import Exchange, NoReply
from gateway.south.schedule import is_due
from gateway.south.scheduler import Priority
from gateway.south.waiting import Flag

MIN_PAUSE = 0.02
MAX_PAUSE = 0.5
"""Between polls for a response that is not ready."""
MAX_QUEUE_WAIT = 30.0
"""How long past its time a response may be held up by the messages that are queued before it."""
WATCH_INTERVAL = 0.1
NAK_PAUSE = 0.25
MAX_UNHANDLED = 16
_PHASES = 160
"""More than the highest address, so that every first period lasts a while."""

Handler = Callable[[Message], Awaitable[None]]
"""Takes a message that a node sent unasked. The UP-ACK follows its return; StoreError or LineError withholds it."""

log = logging.getLogger(__name__)


class Receiver(Protocol):
    """Takes what a station sends unasked."""

    def handler_for(self, message: Message) -> Handler | None: ...

    def accepts_alarms(self) -> bool: ...

    def station_offline(self) -> None: ...

    def take_late(self, response: Message) -> None:
        """A response that nobody waits for any more."""


class _Awaited(NamedTuple):
    request: Message
    response: asyncio.Future[Message]


class Station:
    def __init__(self, link: Link, poll_period: float | None = None, receiver: Receiver | None = None) -> None:
        """With no period, it is polled only for responses. With no receiver, it keeps its alarms."""
        self.link = link
        self.routable = Flag()
        """Clear while the station waits for the routing table, without which it would discard a global message."""
        self.routable.set()
        self._receiver = receiver
        self._first_poll_done = Flag()
        """Routine messages wait for it, so that an offline station costs only one round of tries at the start."""
        if poll_period is None:
            self._first_poll_done.set()
        self._period = math.inf if poll_period is None else poll_period
        self._loop = asyncio.get_running_loop()
        self._wanted = Flag()
        self._awaited: dict[int, _Awaited] = {}
        self._polling_for: list[Priority] = []
        self._unhandled: deque[Message] = deque(maxlen=MAX_UNHANDLED)
        self._handled: Message | None = None
        self._watchers: list[Callable[[Message], None]] = []
        self._polled_by_up_ack: tuple[int, Answer | None] | None = None
        self._pause = MIN_PAUSE
        self._empty_at = -math.inf

    @contextmanager
    def watching(self, watcher: Callable[[Message], None]) -> Iterator[None]:
        """Meanwhile `watcher` is shown each message that came unasked, once its handler has stored it."""
        self._watchers.append(watcher)
        try:
            yield
        finally:
            self._watchers.remove(watcher)

    def poll_soon(self) -> None:
        self._pause = MIN_PAUSE
        self._wanted.set()

    async def send(self, compose: Callable[[], Message], priority: Priority, attempt: Attempt | None = None) -> bool:
        """Returns whether the station has confirmed it. Only a message with an `attempt` can go unconfirmed."""
        session = self.link.session
        if priority is not Priority.COMMAND and not self._first_poll_done.is_set():
            await self._first_poll_done.wait()
        for _ in range(session.device.retries + 1):
            try:
                if attempt:
                    answer = await self.link.deliver_once(compose, attempt)
                else:
                    answer = await self.link.deliver(compose, priority)
            except LineError:
                self._note_failure()
                raise
            if not is_ack(answer, LinkFunction.NAK):
                self._note(answer)
                return answer is not None
            self.link.errors["nak"] += 1
            self.poll_soon()  # Its buffers are full of what has not been polled for (chapter 7).
            await asyncio.sleep(NAK_PAUSE)
        raise NodeBusy(f"{session.label} answers NAK: it has no free buffer, or waits for a download")

    async def ask(
        self,
        request: Message,
        priority: Priority,
        timeout: float,
        attempt: Attempt | None = None,
        taken: Callable[[], None] = lambda: None,
    ) -> Message | None:
        """The response, whether it comes at once or has to be polled for; or None if it does not come in time.

        `taken` is called if the station has confirmed the request, and the response has to be polled for.
        """
        response: asyncio.Future[Message] = self._loop.create_future()
        self._awaited[request.sequence] = _Awaited(request, response)
        try:
            if await self.send(lambda: request, priority, attempt) and not response.done():
                taken()
            if not response.done():
                await self._poll_for(response, priority, self._loop.time() + timeout)
            return response.result() if response.done() else None
        finally:
            self._awaited.pop(request.sequence, None)

    async def _poll_for(self, response: asyncio.Future[Message], priority: Priority, deadline: float) -> None:
        """On a busy line the time alone proves nothing: it takes a poll after the deadline that finds no data."""
        urgency = min(priority, Priority.POLL)
        give_up = deadline + MAX_QUEUE_WAIT
        self._polling_for.append(urgency)
        self.poll_soon()
        try:
            while not response.done() and self._empty_at < deadline and self._loop.time() < give_up:
                if self.link.session.offline:
                    raise NoReply(self.link.session.reason)
                await asyncio.wait([response], timeout=WATCH_INTERVAL)
        finally:
            self._polling_for.remove(urgency)

    def _note_failure(self) -> None:
        if self._receiver and self.link.session.offline:
            self._receiver.station_offline()

    def _note(self, answer: Answer | None) -> None:
        """What came back for a data message. An immediate response needs no UP-ACK."""
        if isinstance(answer, Message) and not self._is_response(answer):
            self._unhandled.append(answer)
            self.poll_soon()
        if isinstance(answer, Ack | Message) and self._has_more(answer.status):
            self.poll_soon()

    def _has_more(self, status: int) -> bool:
        if not status:
            return False
        return bool(status & NodeStatus.MORE_DATA or (status & NodeStatus.UNREPORTED_ALARMS and self._accepts_alarms))

    def _is_response(self, message: Message) -> bool:
        """Hands a response to whoever waits for it."""
        awaited = self._awaited.get(message.sequence)
        if awaited is None or message.function != awaited.request.sender:
            return False
        asked = awaited.request.route
        if asked and message.route and message.route.source != asked.destination:
            return False
        if not awaited.response.done():
            awaited.response.set_result(message)
        return True

    async def run(self) -> NoReturn:
        due = self._loop.time() if self._period < math.inf else math.inf
        period = self._period * (1 - self.link.address / _PHASES)  # The first is shorter, to spread the line's polls.
        while True:
            await self._wait_for_poll(due)
            if is_due(due):
                due, period = self._loop.time() + period, self._period
            await self._empty()

    async def _empty(self) -> None:
        """Polls until the station has nothing more to send."""
        try:
            while self._unhandled:
                await self._handle(self._unhandled.popleft())
            while await self._poll():
                self._first_poll_done.set()
        except LineError:
            self._note_failure()
        except StoreError:
            await asyncio.sleep(MAX_PAUSE)  # Not acknowledged, so the node keeps it and offers it again.
        self._first_poll_done.set()

    async def _wait_for_poll(self, due: float) -> None:
        if self._polling_for:
            due = min(due, self._loop.time() + self._pause)
            self._pause = min(2 * self._pause, MAX_PAUSE)
        await self._wanted.wait(until=due)
        self._wanted.clear()

    async def _poll(self) -> bool:
        """Polls once, and returns whether to poll again at once."""
        link = self.link
        if not link.session.online:
            self._polled_by_up_ack = None
            # Whatever it offers now it will offer again, since it gets no UP-ACK.
            return not is_ack(await link.session.ask(self._probe, Priority.POLL), LinkFunction.ACK_NO_DATA)
        async with link.session.turn(self._priority) as exchange:
            serial, answer = await self._next_answer(exchange)
            if not isinstance(answer, Message):
                return self._note_no_data(answer)
            is_response = self._is_response(answer)
            if is_response or self._needs_no_storing(answer):
                confirmation = await self._up_ack(exchange, serial)
                return not is_response or not isinstance(confirmation, Ack) or self._has_more(confirmation.status)
        if not await self._handle(answer):  # The line is free for others while the disk syncs.
            return False
        self._handled = replace(answer, status=0)
        async with link.session.turn(self._priority) as exchange:
            await self._up_ack(exchange, serial)
        return True

    async def _next_answer(self, exchange: Exchange) -> tuple[int, Answer | None]:
        """The answer to a poll, with its serial number."""
        if polled := self._polled_by_up_ack:
            self._polled_by_up_ack = None
            return polled
        serial = self.link.new_serial()
        return serial, await self.link.try_once(exchange, serial, Poll(self._accepts_alarms))

    async def _up_ack(self, exchange: Exchange, acknowledged: int) -> Answer | None:
        """An UP-ACK with poll cannot decline alarms, so it is sent only while they can be taken."""
        serial, with_poll = self.link.new_serial(), self.link.vsat and self._accepts_alarms
        answer = await self.link.try_once(exchange, serial, UpAck(acknowledged, with_poll))
        if with_poll and (isinstance(answer, Message) or is_ack(answer, LinkFunction.ACK_NO_DATA)):
            self._polled_by_up_ack = serial, answer
            return None
        return answer

    @property
    def _accepts_alarms(self) -> bool:
        return self._receiver is not None and self._receiver.accepts_alarms()

    @property
    def _priority(self) -> Priority:
        return min(self._polling_for, default=Priority.POLL)

    async def _probe(self, exchange: Exchange) -> Answer:
        return await self.link.transact(exchange, self.link.new_serial(), Poll(self._accepts_alarms))

    def _note_no_data(self, answer: Answer | None) -> bool:
        if answer is not None:
            self._empty_at = self._loop.time()
            self._handled = None
        elif self.link.session.offline:
            raise NoReply(self.link.session.reason)
        return False

    def _needs_no_storing(self, message: Message) -> bool:
        """It has been stored and its UP-ACK was lost, or it is a response that nobody waits for any more."""
        if message.function == Function.HOST:
            self.link.errors["late_reply"] += 1
            if self._receiver:
                self._receiver.take_late(message)
            return True
        return replace(message, status=0) == self._handled

    async def _handle(self, message: Message) -> bool:
        """Returns whether to send the UP-ACK. A message that no service wants gets one, or it would block the queue."""
        handler = self._receiver.handler_for(message) if self._receiver else None
        if handler is None:
            self.link.errors["late_reply" if message.function == Function.HOST else "unexpected_message"] += 1
            return message.function != Function.ALARM_REPORT
        try:
            await handler(message)
        except DecodeError as error:
            self.link.errors["malformed"] += 1
            log.debug("%s: %s", self.link.session.label, error)
        for watcher in self._watchers:
            watcher(message)
        return True
