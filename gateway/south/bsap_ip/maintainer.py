"""`oldwire bsap-ip` in the gateway. Its requests go under the gateway's sequence numbers."""

from typing import Literal

from gateway.core.command_handler import Attempt
from gateway.protocols.bsap.codes import Function
from gateway.protocols.bsap.frames import Message
from gateway.south.bsap.maintenance.rdb_maintainer import RdbMaintainer
from gateway.south.bsap_ip.driver import BsapIpDriver
from gateway.south.maintenance.maintainer import Frame, request
from gateway.south.scheduler import Priority


class BsapIpMaintainer(RdbMaintainer):
    driver: BsapIpDriver

    @request
    async def capacity(self) -> int:
        return self.driver.node.capacity

    @request
    async def ask(self, function: Literal[0xA0], data: Frame) -> bytes:
        """Only RDB travels over IP."""

        async def send(attempt: Attempt | None) -> bytes:
            return await self.driver.node.rdb(data, priority=Priority.COMMAND, attempt=attempt)

        (self.listed,) = self.line.sessions()
        return await self.carry(Message(Function.RDB, 0, data, Function.HOST), send)
