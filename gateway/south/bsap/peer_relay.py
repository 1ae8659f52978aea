"""Peer to peer between two nodes of the line, which goes by way of their master (D4052, chapter 4)."""

from contextlib import suppress
from typing import NoReturn

from gateway.core.command_handler import LineError
from gateway.protocols.bsap.codes import Function
from gateway.protocols.bsap.frames import MASTER, Message
from gateway.south.bsap.station import Station
from gateway.south.scheduler import Priority
from gateway.south.waiting import ShortQueue

MAX_WAITING = 32
"""For one station. When a message is dropped, the Master module that sent it times out and asks again."""


def is_between_nodes(message: Message) -> bool:
    peer_to_peer = message.function in (Function.PEER_SLAVE, Function.PEER_MASTER)
    return peer_to_peer and message.route is not None and message.route.destination != MASTER


class PeerRelay:
    """Sends one station the peer messages that other stations have for it."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._waiting = ShortQueue[Message](MAX_WAITING)

    def put(self, message: Message) -> None:
        self._waiting.put(message)

    async def run(self) -> NoReturn:
        while True:
            await self._deliver(await self._waiting.get())

    async def _deliver(self, message: Message) -> None:
        """Nothing is kept for an offline station, which would take old values for new when it came back."""
        if not self._station.link.session.offline:
            with suppress(LineError):
                await self._station.send(lambda: message, Priority.SCAN)
