"""Gives a station the routing table without setting its clock: the time sync carries the station's own time."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from gateway.core.command_handler import LineError, Refused
from gateway.protocols.bsap.codes import Function
from gateway.protocols.bsap.errors import BsapError, RefusedError
from gateway.protocols.bsap.frames import Message
from gateway.protocols.bsap.maintenance.gfc import ReadClock
from gateway.protocols.bsap.routing import RoutingTable, TimeSync
from gateway.south.bsap.node import MessageNode, Node
from gateway.south.bsap.routes import held_table
from gateway.south.exchange import NoReply
from gateway.south.schedule import RETRY_PAUSE
from gateway.south.scheduler import Priority

log = logging.getLogger(__name__)


async def sync_with_own_time(node: MessageNode, table: RoutingTable) -> TimeSync:
    """A time sync that leaves the clock nearly as it is. Raises RefusedError if the node does not give its time."""
    request = ReadClock()
    try:
        response = await node.request(Function.RDB_EXTENSIONS, request.encode(), priority=Priority.COMMAND)
    except NoReply:
        if not node.session.online:
            raise
        raise RefusedError("the node does not give its time. Only a GFC 3308 is known to do so") from None
    return TimeSync(request.decode_stamp(response), table)


class TableSender:
    """Each sync sets the clock back by the time that the exchange takes, so none is sent that is not needed."""

    def __init__(self, node: Node, refuse_if_tagged_out: Callable[[], None]) -> None:
        """The table reaches the nodes below the station too, so the check is for all of them."""
        self._node = node
        self._refuse_if_tagged_out = refuse_if_tagged_out
        self._due = asyncio.Event()

    def check_soon(self) -> None:
        self._due.set()

    async def run(self) -> NoReturn:
        while True:
            await self._due.wait()
            self._due.clear()
            try:
                await self._send_if_needed()
            except (LineError, Refused):
                await asyncio.sleep(RETRY_PAUSE)
                self._due.set()
            except BsapError as error:
                log.warning("%s: the routing table cannot be sent: %s", self._node.session.label, error)

    async def _send_if_needed(self) -> None:
        node = self._node
        self._refuse_if_tagged_out()
        with suppress(RefusedError):
            if await held_table(node) == node.table:
                return
        sync = await sync_with_own_time(node, node.table)
        message = Message(Function.TIME_SYNC, node.station.link.numbering.sequence(), sync.encode())

        def compose() -> Message:  # It runs with the line held.
            self._refuse_if_tagged_out()
            return message

        if not await node.station.send(compose, Priority.COMMAND):
            raise NoReply(f"no reply from {node.session.label}")
