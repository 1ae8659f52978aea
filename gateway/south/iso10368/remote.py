"""A yard and its containers, as a maintenance command reaches them through the gateway. See `maintainer.py`."""

from collections.abc import AsyncIterator
from functools import partial

from gateway.core.command_handler import Attempt
from gateway.protocols.iso10368 import rcd
from gateway.protocols.iso10368.address import ADDRESS_SIZE, Address
from gateway.protocols.iso10368.controller import ControllerMessage
from gateway.protocols.iso10368.errors import MalformedError
from gateway.protocols.iso10368.mdcu import MdcuStatus
from gateway.protocols.iso10368.rcd import Handshake, RcdMessage, RcdStatus
from gateway.south.iso10368.mdcu import JobLost
from gateway.south.iso10368.route import Absent, NotAble
from gateway.south.maintenance.remote import Remote

_ERRORS = (Absent, NotAble, JobLost, MalformedError)


class RemoteRoute:
    """A `Route`. With no number, it leads to the controller that is on the port itself."""

    def __init__(self, remote: Remote, number: str | None = None) -> None:
        self._call = partial(remote.call, errors=_ERRORS)
        self._number = number

    async def ask(self, message: RcdMessage | ControllerMessage) -> bytes:
        return await self._send(message, None)

    async def act(self, message: RcdMessage | ControllerMessage, attempt: Attempt) -> bytes:
        return await self._send(message, attempt)

    async def is_stand_alone(self) -> bool:
        return False

    async def _send(self, message: RcdMessage | ControllerMessage, attempt: Attempt | None) -> bytes:
        name, code = ("to_rcd", message.command) if isinstance(message, RcdMessage) else ("to_controller", message.code)
        parts = int(code), message.data, message.echo, message.reply_size
        reply: bytes = await self._call(name, self._number, *parts, attempt=attempt)
        return reply


class RemoteRcdRoute(RemoteRoute):
    """A `ThroughRcd`."""

    def __init__(self, remote: Remote, address: Address) -> None:
        super().__init__(remote, address.number)
        self.address = address

    async def ask(self, message: RcdMessage | ControllerMessage) -> bytes:
        if message != rcd.clear_handshake(Handshake.LOG_UPDATED):
            return await super().ask(message)
        # The gateway needs that flag to notice a torn read of its own. Without it, a log reader compares pointers.
        if (status := await self.status()).log_ready:
            raise NotAble("the gateway uses the RCD's handshake flag")
        return status.encode()

    async def status(self) -> RcdStatus:
        return RcdStatus.decode(await self._call("rcd_status", self._number))

    async def is_stand_alone(self) -> bool:
        return not (await self.status()).integrated

    async def quick_status(self) -> bytes:
        status: bytes = await self._call("quick_status", self._number)
        return status

    async def reset(self, attempt: Attempt) -> None:
        await self._send(rcd.RESET, attempt)


class RemoteYard:
    """It has the methods of `YardAccess`."""

    def __init__(self, remote: Remote) -> None:
        self._remote = remote
        self._call = partial(remote.call, errors=_ERRORS)

    async def find(self) -> AsyncIterator[Address]:
        addresses = await self._call("plugged_in")
        for start in range(0, len(addresses), ADDRESS_SIZE):
            yield Address.decode(addresses[start : start + ADDRESS_SIZE])

    async def locate(self, number: str) -> RemoteRcdRoute:
        return RemoteRcdRoute(self._remote, Address.decode(await self._call("locate", number)))

    async def reset_mdcu(self) -> None:
        await self._call("reset_mdcu", attempt=Attempt())

    async def set_mdcu_parameters(self, parameters: bytes) -> None:
        await self._call("set_mdcu_parameters", parameters, attempt=Attempt())

    async def mdcu_status(self) -> tuple[str, MdcuStatus]:
        dialect, status = await self._call("mdcu_status")
        return dialect, MdcuStatus.decode(status)
