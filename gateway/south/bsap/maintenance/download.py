"""Gives a node a new load: on the line itself, or through the master above it (D4052, chapter 4, "Download")."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import TypeVar

from gateway.core.command_handler import Attempt, Failed, LineError, Unknown
from gateway.protocols.bsap.codes import Function
from gateway.protocols.bsap.errors import BsapError, DecodeError, RefusedError
from gateway.protocols.bsap.maintenance.download import ByteOrder, Initiate, LoadRecord, Transfer
from gateway.south.bsap.maintenance.reports import load_version
from gateway.south.bsap.node import Node
from gateway.south.bsap.rdb.node import NodeBusy
from gateway.south.exchange import NoReply
from gateway.south.port import NotSent
from gateway.south.scheduler import TakeTurn, at_once

STEP_TIMEOUT = 30.0
"""For a node to begin listening after its reset, to take a record, and to start its new load."""
RETRY_PAUSE = 0.5

T = TypeVar("T")


class Download:
    def __init__(self, node: Node, order: ByteOrder = "little", take_turn: TakeTurn = at_once) -> None:
        self._take_turn = take_turn
        self._node = node
        self._order = order
        self._target = node.path[-1]
        self._global = len(node.path) > 1
        self._addressee = node.at(node.path[:-1]) if self._global else node

    async def run(
        self,
        records: Sequence[LoadRecord],
        on_record: Callable[[], None],
        erase_time: float | None = None,
        attempt: Attempt | None = None,
    ) -> int:
        """Returns the version of the load that the node then runs. Its delay code is taken to be in seconds."""
        delay_code = await self._initiate(attempt or Attempt())
        await asyncio.sleep((delay_code or 0) if erase_time is None else erase_time)
        for number, record in enumerate(records, 1):
            try:
                await self._retry(partial(self._transfer, record))
            except (LineError, BsapError) as error:
                if number == 1 and delay_code is None:
                    raise Failed(f"the node answers neither as a running node nor as a waiting one: {error}") from None
                advice = "The node has no working load until a download is complete."
                raise Unknown(f"it broke off at record {number} of {len(records)}: {error}. {advice}") from None
            on_record()
        try:
            return await self._retry(partial(load_version, self._node))
        except (LineError, BsapError) as error:
            raise Unknown(f"the node took every record, but has not been seen to run the load: {error}") from None

    async def running_version(self) -> int | None:
        """None if the node does not say, as when it has no load."""
        try:
            return await load_version(self._node)
        except (NoReply, NodeBusy, BsapError):
            return None

    async def _retry(self, step: Callable[[], Awaitable[T]]) -> T:
        loop = asyncio.get_running_loop()
        deadline = loop.time() + STEP_TIMEOUT
        while True:
            await self._take_turn()
            try:
                return await step()
            except (LineError, BsapError) as error:
                if isinstance(error, NotSent) or loop.time() >= deadline:
                    raise
            await asyncio.sleep(RETRY_PAUSE)

    async def _initiate(self, attempt: Attempt) -> int | None:
        """The delay code; or None from a node that had been reset before, which does not answer this."""
        request = Initiate(self._target, self._global)
        try:
            return request.decode_response(await self._ask(request.encode(), attempt))
        except (NoReply, NodeBusy, DecodeError):
            # A node that runs on would acknowledge each record, and throw it away.
            if await self._is_running():
                raise Failed("the node did not answer the command, and still runs its load. Try again.") from None
            return None

    async def _is_running(self) -> bool:
        try:
            await load_version(self._node)
        except (NoReply, NodeBusy):
            return False
        except (RefusedError, DecodeError):
            pass
        return True

    async def _transfer(self, record: LoadRecord) -> None:
        """A record names its own place, so it is safe to repeat."""
        transfer = Transfer(self._target, record)
        if self._global:
            transfer.decode_response(await self._ask(transfer.encode(self._order)))
        else:
            await self._node.send(Function.DOWNLOAD, transfer.encode(self._order))

    async def _ask(self, data: bytes, attempt: Attempt | None = None) -> bytes:
        return await self._addressee.request(Function.COMMAND_REQUEST, data, attempt=attempt, force_global=self._global)
