"""The requests to a node's alarm task: initialise, and acknowledge (D4052, chapter 4)."""

import asyncio
from typing import NoReturn

from gateway.core.command_handler import Attempt, LineError
from gateway.protocols.bsap.alarms.messages import VERSION_MISMATCH, AcknowledgeRequest, AlarmResponse
from gateway.protocols.bsap.codes import Function
from gateway.protocols.bsap.frames import Message
from gateway.south.bsap.node import Node
from gateway.south.schedule import RETRY_PAUSE
from gateway.south.waiting import Flag

INITIALISER = 0xD0
"""A function code that is left to users. The response to an initialisation comes to it, and nothing waits for that."""


class AlarmInitialiser:
    """Has the node report its unacknowledged alarms again, at the start and each time that it comes back."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._due = Flag()
        self._due.set()

    def came_online(self) -> None:
        self._due.set()

    async def run(self) -> NoReturn:
        while True:
            await self._due.wait()
            try:
                await self._node.send(Function.ALARM_INITIALIZE, b"", sender=INITIALISER)
            except LineError:
                await asyncio.sleep(RETRY_PAUSE)
            else:
                self._due.clear()

    async def take(self, response: Message) -> None:
        AlarmResponse.decode(response.data)  # It can only say yes, but a malformed one is counted.


async def acknowledge(node: Node, version: int, address: int, attempt: Attempt) -> None:
    request = AcknowledgeRequest(version, (address,)).encode()
    response = AlarmResponse.decode(await node.request(Function.ALARM_ACKNOWLEDGE, request, attempt=attempt))
    if response.rer != VERSION_MISMATCH:  # A new load has no memory of the alarm, so only the gateway holds it.
        response.check()
