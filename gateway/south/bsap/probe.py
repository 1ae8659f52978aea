"""Finding BSAP nodes, and their signals, while leaving their queues alone.

A node keeps a message until it gets an UP-ACK. So a node is found by a poll that declines alarms and acknowledges
nothing, and a browse acknowledges only the responses to its own requests.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from functools import partial

from gateway.core.command_handler import Attempt
from gateway.mapping.site import Device
from gateway.protocols.bsap.codes import Function, LinkFunction
from gateway.protocols.bsap.explain import Explainer
from gateway.protocols.bsap.frames import HIGHEST_ADDRESS, Message, Poll, UpAck
from gateway.protocols.bsap.routing import DEFAULT_TABLE
from gateway.south.bsap.driver import BsapDriver
from gateway.south.bsap.link import Answer, Link, Numbering, is_ack
from gateway.south.bsap.node import Node
from gateway.south.bsap.rdb.browse import SignalBrowser, add_signals
from gateway.south.bsap.settings import NAME, DeviceKeys
from gateway.south.bsap.station import Station
from gateway.south.channel import Channel
from gateway.south.exchange import Exchange
from gateway.south.probing import Finding, Probe, QueueBlocked, Setting
from gateway.south.scheduler import Priority
from gateway.south.session import Session

POLL_PAUSE = 0.05
MAX_UNCOLLECTED = 64

_POLL = Poll(accept_alarms=False)
_NUMBERING = Numbering()
"""One for the whole search, as the serial number of an unanswered poll must not be used again at once."""
_UNCOLLECTED = deque[int](maxlen=MAX_UNCOLLECTED)
"""The sequence numbers of our responses that nodes may still hold. A later browse must know them, to clear its way."""


class _NonConsumingStation(Station):
    """Gets a response, but unlike the running master it acknowledges no message that is queued before it."""

    async def ask(
        self,
        request: Message,
        priority: Priority,
        timeout: float,
        attempt: Attempt | None = None,
        taken: Callable[[], None] = lambda: None,
    ) -> Message | None:
        _UNCOLLECTED.append(request.sequence)
        answer = await self.link.deliver(lambda: request, priority)
        if isinstance(answer, Message) and answer.sequence == request.sequence:
            _forget(answer)
            return answer
        if is_ack(answer, LinkFunction.NAK):
            raise QueueBlocked("its buffers are full of messages for its master")
        deadline = self._loop.time() + timeout
        while self._loop.time() < deadline:
            response = await self._collect(priority)
            if response and response.sequence == request.sequence:
                return response
            await asyncio.sleep(POLL_PAUSE)
        return None

    async def _collect(self, priority: Priority) -> Message | None:
        link = self.link

        async def send(content: Poll | UpAck, exchange: Exchange) -> tuple[int, Answer]:
            serial = link.new_serial()
            return serial, await link.transact(exchange, serial, content)

        serial, answer = await link.session.ask(partial(send, _POLL), priority)
        if not isinstance(answer, Message):
            return None
        if (answer.function, answer.sender) != (Function.HOST, Function.RDB) or answer.sequence not in _UNCOLLECTED:
            raise QueueBlocked("a message for its master is queued before the answer, and a scan takes none away")
        await link.session.ask(partial(send, UpAck(serial)), priority)
        _forget(answer)
        return answer


def _forget(response: Message) -> None:
    if response.sequence in _UNCOLLECTED:
        _UNCOLLECTED.remove(response.sequence)


def _keys(address: int) -> DeviceKeys:
    return DeviceKeys.model_validate({"address": address})


async def _find(session: Session, address: int) -> Finding:
    link = Link(session, _keys(address), _NUMBERING)
    async with session.turn(Priority.COMMAND) as exchange:
        await link.transact(exchange, link.new_serial(), _POLL)
    settings = [
        Setting("address", address),
        Setting(
            "set_clock", False, "true would set its clock and give it a routing table: see docs/reference/bsap.md first"
        ),
    ]
    return Finding(f"BSAP node {address}", f"node{address}", address, settings)


def _node(session: Session, address: int) -> Node:
    keys = _keys(address)
    return Node(session, _NonConsumingStation(Link(session, keys, _NUMBERING)), keys, DEFAULT_TABLE, Priority.COMMAND)


async def _browse(channel: Channel, session: Session, finding: Finding) -> None:
    assert finding.address
    await add_signals(_node(session, finding.address), finding, NAME)


def _running_browser(driver: BsapDriver, session: Session) -> SignalBrowser:
    """The driver's own station asks, so that any alarm which comes up on the way is stored."""
    return SignalBrowser(next(rtu.node for branch in driver.branches for rtu in branch.rtus if rtu.session is session))


def _address_of(device: Device) -> int:
    """Of the station that leads to it. In any group: a node of expanded BSAP may answer a plain poll too."""
    return device.own(DeviceKeys).address[0]


PROBE = Probe(
    identify=_find,
    browse=_browse,
    browser=lambda session, address: SignalBrowser(_node(session, address)),
    running_browser=_running_browser,
    address_of=_address_of,
    explainer=Explainer,
    addresses=range(1, HIGHEST_ADDRESS + 1),
    effects=(
        "BSAP nodes are polled. Their alarms and other queued messages move into the journal, and will reach no other "
        "master. Their clocks and routing tables are left alone."
    ),
)
