"""A node that a maintenance command reaches through the gateway. `maintainer.py` is the gateway's end."""

from collections.abc import Callable
from typing import Any, Self

from gateway.core.command_handler import Attempt
from gateway.core.maintenance import MAX_MESSAGE
from gateway.protocols.bsap.codes import Function
from gateway.protocols.bsap.errors import BsapError, DecodeError, EncodeError, RefusedError
from gateway.protocols.bsap.maintenance.download import ByteOrder
from gateway.protocols.bsap.routing import NodeTable, format_path
from gateway.south.bsap.rdb.access import sign_on
from gateway.south.bsap.rdb.keys import RdbKeys
from gateway.south.bsap.rdb.node import NodeBusy
from gateway.south.bsap.settings import NAME, DeviceKeys, LineKeys, routing_table
from gateway.south.maintenance.remote import RemoteChannel
from gateway.south.scheduler import Priority

_ERRORS = (NodeBusy, BsapError, DecodeError, EncodeError, RefusedError)
_PART = MAX_MESSAGE // 2


class RemoteRdbNode:
    """An `RdbNode`."""

    def __init__(self, channel: RemoteChannel, capacity: int) -> None:
        self.session = channel.session(channel.config.defaults)
        self.capacity = capacity
        self.security: int = self.session.device.own(RdbKeys).security_level
        self._remote = channel.remote

    async def rdb(self, request: bytes, *, priority: Priority | None = None, attempt: Attempt | None = None) -> bytes:
        return await self.request(Function.RDB, request, attempt=attempt)

    async def request(
        self, function: int, data: bytes, *, priority: Priority | None = None, attempt: Attempt | None = None
    ) -> bytes:
        response: bytes = await self._call("ask", int(function), data, attempt=attempt)
        return response

    async def _call(self, name: str, *arguments: object, **options: Any) -> Any:
        return await self._remote.call(name, *arguments, errors=_ERRORS, **options)


class RemoteNode(RemoteRdbNode):
    """A `MessageNode`."""

    def __init__(self, channel: RemoteChannel, capacity: int) -> None:
        super().__init__(channel, capacity)
        self.table = routing_table(channel.config)

    @classmethod
    async def reach(cls, channel: RemoteChannel) -> Self:
        """The node of the line's `defaults`, signed on to if it has a password."""
        config, keys = channel.config, channel.config.defaults.own(DeviceKeys)
        table = NodeTable(routing_table(config)).encode() if config.own(NAME, LineKeys).gives_table else None
        place = config.defaults.station, keys.group, format_path(keys.address)
        node = cls(channel, await channel.remote.call("reach", *place, table, errors=_ERRORS))
        if keys.password:
            await sign_on(node, keys.password.get_secret_value())
        return node

    async def send(self, function: int, data: bytes, *, attempt: Attempt | None = None) -> None:
        await self._call("tell", int(function), data, attempt=attempt)

    async def download(
        self, hex_file: bytes, order: ByteOrder, erase_time: float | None, on_progress: Callable[[int], None]
    ) -> tuple[int | None, int]:
        """Returns the load's version before and after. The gateway starts only once it has the whole file."""
        for start in range(0, len(hex_file), _PART):
            await self._call("add_to_load", hex_file[start : start + _PART])
        before, after = await self._call("download", order, erase_time, attempt=Attempt(), on_progress=on_progress)
        return before, after
