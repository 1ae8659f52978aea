"""The command's end: a line that the gateway holds, and that is reached by requests to the gateway."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import msgpack

from gateway.core.command_handler import Attempt, Failed, LineError, Refused, Unknown
from gateway.core.maintenance import DONE, PROGRESS, pack
from gateway.mapping.site import Device, LineConfig
from gateway.model.text import printable
from gateway.protocols.errors import DecodeError, EncodeError, ProtocolError, RefusedError
from gateway.south.channel import Channel
from gateway.south.exchange import MAX_REPLY_BYTES, NoReply, Undelivered
from gateway.south.port import NotSent
from gateway.south.turnaround import PacedExchange
from gateway.transport.link import Link, Pause, PortError, PortSettings, Receiver

Errors = Sequence[type[Exception]]
_ERRORS: Errors = (
    *(Refused, Failed, Unknown, LineError, NoReply, Undelivered, NotSent),
    *(ProtocolError, DecodeError, EncodeError, RefusedError),
)
_LOST = "the connection to the gateway was lost"


class Remote:
    """`send` and `receive` carry one message each, and raise ConnectionError once the connection has ended."""

    def __init__(self, send: Callable[[bytes], Awaitable[None]], receive: Callable[[], Awaitable[bytes]]) -> None:
        self._send = send
        self._receive = receive

    async def accepted(self) -> None:
        """Raises the gateway's refusal of the connection."""
        await self._answer(None, (), lambda count: None)

    async def call(
        self,
        name: str,
        *arguments: object,
        attempt: Attempt | None = None,
        errors: Errors = (),
        on_progress: Callable[[int], None] = lambda count: None,
    ) -> Any:
        """Has the protocol's maintainer do a request. It is never sent twice.

        Give an `attempt` if it may act. It is begun if the gateway's was. `errors` are the protocol's own classes.
        """
        try:
            await self._send(pack(name, *arguments))
        except ConnectionError:
            raise NotSent(_LOST) from None
        return await self._answer(attempt, errors, on_progress)

    async def _answer(self, attempt: Attempt | None, errors: Errors, on_progress: Callable[[int], None]) -> Any:
        try:
            while (answer := msgpack.unpackb(await self._receive()))[0] == PROGRESS:
                on_progress(answer[1])
        except ConnectionError:
            if attempt:
                raise Unknown(f"{_LOST}. Its audit log has the outcome: look there before you try again") from None
            raise LineError(_LOST) from None
        if attempt and answer[-1]:
            attempt.begin()
        if answer[0] == DONE:
            return answer[1]
        known = {kind.__name__: kind for kind in (*_ERRORS, *errors)}
        raise next((known[name] for name in answer[1] if name in known), LineError)(printable(answer[2]))


class RemoteChannel(Channel):
    """It opens no port. Its exchanges go to a `FrameMaintainer`, and other requests go through `remote`."""

    def __init__(self, config: LineConfig, remote: Remote) -> None:
        super().__init__(config, _NoPort.open)
        self.remote = remote

    def exchange(self, device: Device) -> PacedExchange:
        return PacedExchange(_RemoteExchange(self.remote, device.station), self.port, device, fixed=0.0)


class _RemoteExchange:
    def __init__(self, remote: Remote, station: int | None) -> None:
        self._remote = remote
        self._station = station
        self._reply = b""

    async def send(
        self, data: bytes, *, reply: int = MAX_REPLY_BYTES, once: bool = False, pause: Pause | None = None
    ) -> None:
        self._reply = b""
        self._reply = await self._remote.call("frame", self._station, data, reply, attempt=Attempt() if once else None)

    async def receive(self, wait: float | None = None) -> bytes:
        reply, self._reply = self._reply, b""
        return reply

    async def drain(self, quiet: float = 0.0) -> int:
        return len(await self.receive())


class _NoPort:
    @staticmethod
    async def open(settings: PortSettings, receiver: Receiver) -> Link:
        return _NoPort()

    async def send(self, data: bytes, pause: Pause | None = None) -> None:
        raise PortError("this command writes to the port itself, so it cannot go through the gateway")

    def close(self) -> None:
        pass
