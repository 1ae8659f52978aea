"""Peer to peer for one device: the gateway as the Slave modules that the node calls, and as a Master to the node's."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count, takewhile
from typing import NoReturn

from gateway.core.command_handler import Attempt, LineError, Unknown
from gateway.core.feed import Feed
from gateway.core.supervision import together
from gateway.model import Reason, ReasonCode, Tag, Value, shortest_float32
from gateway.protocols.bsap.codes import Function
from gateway.protocols.bsap.errors import BadFieldError, BsapError, DecodeError
from gateway.protocols.bsap.frames import Message
from gateway.protocols.bsap.peer.messages import (
    LARGEST_SMALL,
    Mode,
    PeerMessage,
    PeerStatus,
    PeerValue,
    describe_peer_status,
)
from gateway.south.bsap.node import Node
from gateway.south.bsap.service_keys import PEER, PeerRole, PeerSource, parse_peer_source
from gateway.south.bsap.undecoded import decode_or_keep
from gateway.south.schedule import Schedule
from gateway.south.waiting import ShortQueue

MAX_RESPONSES = 32
"""That wait to be sent. Past it, the node's Master module times out and asks again."""
FAULT_PAUSE = 1.0


def _offer_key(source: PeerSource) -> str:
    return f"offered/{source}"


class Peer:
    def __init__(self, node: Node, feed: Feed, clock: Callable[[], float]) -> None:
        self._node = node
        self._feed = feed
        self._clock = clock
        self._tags = {
            parse_peer_source(tag.source): tag for tag in node.session.device.tags if tag.source.startswith(f"{PEER}:")
        }
        stored = {source: feed.state(_offer_key(source)) for source in self._tags if source.role is PeerRole.OUT}
        self._offered: dict[PeerSource, PeerValue] = {
            each: value for each, value in stored.items() if value is not None
        }
        self._responses = ShortQueue[tuple[Message, bytes]](MAX_RESPONSES)

    async def run(self) -> None:
        polled = {source.point for source in self._tags if source.role is PeerRole.POLL}
        await together([self._respond(), *map(self._keep_polling, sorted(polled))])

    def _elements(self, role: PeerRole, point: int) -> list[PeerSource]:
        return [source for source in self._tags if (source.role, source.point) == (role, point)]

    def _publish(self, role: PeerRole, point: int, offset: int, values: Sequence[PeerValue]) -> None:
        self._feed.publish(
            (str(PeerSource(role, point, element)), shortest_float32(value) if isinstance(value, float) else value)
            for element, value in enumerate(values, offset + 1)
        )

    async def serve(self, message: Message) -> None:
        request = await decode_or_keep(PeerMessage.decode, message, self._feed, self._clock())
        response = self._answer(request)
        if request.values:
            await self._feed.store()
        self._responses.put((message, response.encode()))

    def _answer(self, request: PeerMessage) -> PeerMessage:
        point, response = request.point, replace(request, values=(), status=PeerStatus.OK)
        inputs, outputs = self._elements(PeerRole.IN, point), self._elements(PeerRole.OUT, point)
        if not inputs and not outputs:
            return replace(response, status=PeerStatus.NO_SUCH_POINT)
        if request.mode is not Mode.POLL:
            end = request.send_offset + len(request.values)
            if not inputs or end > request.largest_offset:
                return replace(response, status=PeerStatus.BAD_INPUT)
            self._publish(PeerRole.IN, point, request.send_offset, request.values)
            response = replace(response, send_offset=end)
        return response if request.mode is Mode.SEND else self._offer(response)

    def _offer(self, response: PeerMessage) -> PeerMessage:
        """Nothing is made up for an element that has not been written, so the list ends before it."""
        sources = (PeerSource(PeerRole.OUT, response.point, element) for element in count(response.poll_offset + 1))
        ready = [self._offered[source] for source in takewhile(self._offered.__contains__, sources)]
        values = response.fitting(ready)
        return replace(response, values=values, status=int(len(values) < len(ready)) if ready else PeerStatus.EMPTY)

    async def _respond(self) -> NoReturn:
        while True:
            request, data = await self._responses.get()
            with suppress(LineError):
                await self._node.respond(request, data)

    async def write(self, tag: Tag, raw: Value, attempt: Attempt) -> None:
        source = parse_peer_source(tag.source)
        value = raw if isinstance(raw, bool | str) else float(raw)
        large = source.element > LARGEST_SMALL
        request = PeerMessage(source.point, Mode.SEND, 0, source.element - 1, (value,), large)
        data = request.encode()  # What no message can carry is refused here, in either role.
        if source.role is PeerRole.OUT:
            attempt.begin()
            await self._feed.store(state={_offer_key(source): value})
            self._offered[source] = value
        elif (response := await self._call(data, attempt)).status == PeerStatus.INHIBITED_OR_CUT:
            raise Unknown(describe_peer_status(response.status))

    async def _call(self, request: bytes, attempt: Attempt | None = None) -> PeerMessage:
        data = await self._node.request(Function.PEER_SLAVE, request, attempt=attempt, sender=Function.PEER_MASTER)
        return PeerMessage.decode(data).check()

    async def _keep_polling(self, point: int) -> NoReturn:
        wanted, node, usual = self._elements(PeerRole.POLL, point), self._node, self._node.session.device.interval
        intervals = [self._tags[source].interval for source in wanted]
        schedule = Schedule(min(usual if interval is None else interval for interval in intervals))
        self._feed.watch_polls(schedule.hurry)
        while True:
            await schedule.wait()
            try:
                await self._poll(point, wanted)
            except (LineError, BsapError) as error:
                if isinstance(error, DecodeError):
                    node.session.errors["malformed"] += 1
                if node.session.online:
                    self._feed.fail(map(str, wanted), str(error))
                await asyncio.sleep(FAULT_PAUSE)

    async def _poll(self, point: int, wanted: Sequence[PeerSource]) -> None:
        """From the first element that a tag wants to the last, in as many messages as that takes."""
        large = max(source.element for source in wanted) > LARGEST_SMALL
        offset = 0
        while (offset := min((s.element - 1 for s in wanted if s.element > offset), default=-1)) >= 0:
            response = await self._call(PeerMessage(point, Mode.POLL, offset, large=large).encode())
            if (response.point, response.poll_offset) != (point, offset):
                raise BadFieldError(f"peer point {point} was polled from {offset}, and the answer is for another place")
            self._publish(PeerRole.POLL, point, offset, response.values)
            offset += len(response.values)
            if response.status != PeerStatus.MORE or not response.values:
                beyond = [str(source) for source in wanted if source.element > offset]
                reason = f"the output of peer point {point} ends before this element"
                self._feed.fail(beyond, Reason(ReasonCode.NO_SUCH_POINT, reason))
                return
