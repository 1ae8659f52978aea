"""Another master on a BSAP line.

A node has one set of serial numbers and one queue for its master, so two masters cannot both run the link. The gateway
therefore plays each station's end of the link to the other master, and sends its messages on under numbers of its own.
Only the gateway polls a node and sends it UP-ACKs. The other master gets a copy of each alarm report that was stored.
"""

import asyncio
from collections import deque
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from gateway.core.command_handler import Attempt
from gateway.core.supervision import stop
from gateway.model import Outcome
from gateway.protocols.bsap.codes import Function, LinkFunction, NodeStatus
from gateway.protocols.bsap.errors import DecodeError
from gateway.protocols.bsap.frames import MASTER, Ack, Frame, Message, Poll, UpAck
from gateway.protocols.bsap.framing import Framer, RawFrame
from gateway.protocols.bsap.rdb.status import Rer
from gateway.protocols.bsap.read_only import deletes_audit_records, is_read_only, is_sign_on
from gateway.south.bsap.branch import Branch
from gateway.south.bsap.driver import BsapDriver
from gateway.south.bsap.repeats import Answer, SharedChange
from gateway.south.bsap.routes import is_own_address
from gateway.south.bsap.rtu import Rtu
from gateway.south.bsap.side_effects import (
    audit_words,
    check_rdb_response,
    concealed_if_secret,
    may_pass_down,
    rtus_from,
    store_logs,
)
from gateway.south.driver import Driver
from gateway.south.exchange import NoReply
from gateway.south.scheduler import Priority
from gateway.south.session import Session
from gateway.south.share import OtherMaster, SharedRequest

MAX_RESPONSES = 16
"""Awaited or not yet polled for. Past that a message gets a NAK, as from a node with no free buffer."""
MAX_ALARM_REPORTS = 1000
MAX_WAIT = 30.0
"""For a message to reach its station, which may have gone offline or to sleep meanwhile."""
_RDB_REFUSAL = bytes((Rer.ERROR | Rer.INVALID_FUNCTION, 0))


async def serve(driver: Driver, master: OtherMaster) -> None:
    assert isinstance(driver, BsapDriver)
    ports = {branch: _SlavePort(branch, master) for branch in driver.branches}
    framer = Framer()
    with ExitStack() as watching:
        for branch, port in ports.items():
            watching.enter_context(branch.station.watching(port.copy_alarms))
        try:
            while True:
                for frame in filter(None, map(_decoded, framer.feed(await master.receive()))):
                    found = driver.branches_at(frame.group or 0, frame.address)
                    if len(found) != 1:
                        master.note_unlisted(frame.address)
                    elif answer := await ports[found[0]].answer(frame):
                        master.reply(Frame(MASTER, frame.serial, answer, frame.group).encode())
        except EOFError:  # An exchange that is under way must not be cut short.
            if carrying := [task for port in ports.values() for task in port.carrying]:
                await asyncio.wait(carrying, timeout=MAX_WAIT)
        finally:
            await stop(*(task for port in ports.values() for task in port.carrying))


def _decoded(piece: object) -> Frame | None:
    try:
        return Frame.decode(piece) if isinstance(piece, RawFrame) else None
    except DecodeError:
        return None


class _SlavePort:
    """One station, as the other master sees it (D4052, Appendix A)."""

    def __init__(self, branch: Branch, master: OtherMaster) -> None:
        self.carrying: set[asyncio.Task[None]] = set()
        self._branch = branch
        self._master = master
        self._alarms: deque[Message] = deque(maxlen=MAX_ALARM_REPORTS)
        self._responses: deque[Message] = deque()
        self._offered: tuple[int, Message] | None = None
        self._last: SharedChange | None = None
        """This connection's last message, if that was a change."""
        earlier = branch.last_shared_change
        self._earlier = earlier if earlier and earlier.is_recent() else None
        """The last change from before this connection. Its first message may repeat that."""

    def copy_alarms(self, message: Message) -> None:
        if message.function == Function.ALARM_REPORT:
            if len(self._alarms) == MAX_ALARM_REPORTS:
                self._master.line.health.errors["share_alarm_dropped"] += 1
            self._alarms.append(message)

    async def answer(self, frame: Frame) -> Ack | Message | None:
        session = self._branch.link.session
        if session.offline or session.suspended:
            return None
        if self._last and not isinstance(frame.content, Message):
            self._last.frames_since += 1
        match frame.content:
            case Poll(accept_alarms):
                return self._offer(frame.serial, accept_alarms)
            case UpAck(serial, with_poll):
                self._forget(serial)
                return self._offer(frame.serial, True) if with_poll else self._ack(LinkFunction.DOWN_ACK)
            case Message() if (last := self._last or self._earlier) and last.is_repeated_by(frame):
                self._last, earlier = last, await asyncio.shield(last.answer)
                return self._ack(LinkFunction.ACK_DISCARDED) if isinstance(earlier, Ack) else earlier
            case Message() if len(self.carrying) + len(self._responses) >= MAX_RESPONSES:
                return self._ack(LinkFunction.NAK)
            case Message() as message:
                return await self._take(frame, message)
        return None

    def _offer(self, serial: int, accept_alarms: bool) -> Ack | Message:
        if not (queue := self._alarms if accept_alarms and self._alarms else self._responses):
            return self._ack(LinkFunction.ACK_NO_DATA)
        self._offered = serial, queue[0]
        return replace(queue[0], status=self._status(but=queue[0]))

    def _forget(self, serial: int) -> None:
        if self._offered and self._offered[0] == serial:
            for queue in (self._alarms, self._responses):
                if queue and queue[0] is self._offered[1]:
                    queue.popleft()
            self._offered = None

    def _ack(self, kind: LinkFunction) -> Ack:
        return Ack(kind, self._branch.link.address, self._status(), len(self._responses))

    def _status(self, but: Message | None = None) -> int:
        alarms, responses = (any(each is not but for each in queue) for queue in (self._alarms, self._responses))
        return NodeStatus.UNREPORTED_ALARMS * alarms | NodeStatus.MORE_DATA * responses

    async def _take(self, frame: Frame, message: Message) -> Ack | Message | None:
        """Answers as the station did: with the response itself, with a DOWN-ACK, or not at all."""
        loop = asyncio.get_running_loop()
        answer: Answer = loop.create_future()
        if self._last:
            self._last.superseded = True
        self._last = self._earlier = None
        if not is_read_only(message):
            self._last = self._branch.last_shared_change = SharedChange(frame, answer, loop.time())
        task = asyncio.create_task(self._carry(message, answer))
        self.carrying.add(task)
        task.add_done_callback(self.carrying.discard)
        task.add_done_callback(lambda _: _settle(answer, None))
        await asyncio.wait([answer], timeout=MAX_WAIT)
        _settle(answer, None)
        given = answer.result()
        if self._last and isinstance(given, Ack) and given.kind is LinkFunction.NAK:
            self._last.superseded = True  # It was not taken, so a repeat of it is a new try.
        return given

    async def _carry(self, message: Message, answer: Answer) -> None:
        rtu = self._listed_destination(message) or self._branch.rtus[0]
        session, words = rtu.node.session, audit_words(message)
        if is_sign_on(message):
            session.conceal(message.data)
        if not self._listed_destination(message):
            link, route = self._branch.link, message.route
            address = f"global address {route.destination:04X}h" if route else f"address {link.address}"
            words = f"for the node with {address}: {words}"
        if message.function == Function.RBE_TASK:
            await self._master.refuse(session, words, "report by exception cannot be shared")
        elif session.suspended:
            return
        else:
            send = partial(self._send, rtu, message, answer)
            request = SharedRequest(session, words, send, not is_read_only(message), self._passed_down_to(message))
            if await self._master.carry(request) is not Outcome.REFUSED:
                return
        is_rdb = message.function == Function.RDB
        if is_rdb and not answer.done():  # Every master can take a response by polling.
            self._responses.append(message.response(_RDB_REFUSAL))
        _settle(answer, self._ack(LinkFunction.DOWN_ACK if is_rdb else LinkFunction.NAK))

    def _passed_down_to(self, message: Message) -> list[Session]:
        if not may_pass_down(message.function):
            return []
        rtu = self._listed_destination(message)
        return [each.session for each in rtus_from(self._branch, rtu.node.path if rtu else ())]

    def _listed_destination(self, message: Message) -> Rtu | None:
        destination = message.route.destination if message.route else 0
        if is_own_address(destination, self._branch.link.address):
            return next((rtu for rtu in self._branch.rtus if rtu.node.is_station), None)
        lower = (rtu for rtu in self._branch.rtus if not rtu.node.is_station)
        return next((rtu for rtu in lower if rtu.node.global_address == destination), None)

    async def _send(self, rtu: Rtu, message: Message, answer: Answer, attempt: Attempt) -> None:
        station, acts = self._branch.station, not is_read_only(message)
        if deletes_audit_records(message) and self._listed_destination(message):
            await store_logs(rtu.session, "audit")
        own = replace(message, sequence=station.link.numbering.sequence())

        def taken() -> None:
            _settle(answer, self._ack(LinkFunction.DOWN_ACK))

        if message.function == Function.TIME_SYNC:  # It has no response.
            if not await station.send(lambda: own, Priority.COMMAND, attempt):
                raise NoReply(f"no reply from {rtu.node.session.label}")
            return taken()
        priority = Priority.COMMAND if acts else Priority.POLL
        with concealed_if_secret(self._master.line.health, message):
            response = await station.ask(own, priority, rtu.node.response_timeout, attempt if acts else None, taken)
        if response is None:
            raise NoReply(f"no response from {rtu.node.session.label}")
        response = replace(response, sequence=message.sequence, status=self._status())
        if not _settle(answer, response):
            self._responses.append(response)
        if acts and message.function == Function.RDB:
            check_rdb_response(message, response.data)
        return None


def _settle(answer: Answer, content: Ack | Message | None) -> bool:
    """Returns whether this is the first answer."""
    if is_first := not answer.done():
        answer.set_result(content)
    return is_first
