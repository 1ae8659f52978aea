"""`oldwire iso10368` in the gateway. A message goes by the gateway's own route, which knows the RCD's buffers."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Annotated

from pydantic import Field

from gateway.core.command_handler import Attempt, Refused
from gateway.protocols.iso10368 import rcd, wording
from gateway.protocols.iso10368.address import UNIVERSAL, Address
from gateway.protocols.iso10368.controller import BLOCK_SIZE, ControllerMessage
from gateway.protocols.iso10368.errors import MalformedError
from gateway.protocols.iso10368.mdcu import STATUS_SIZE
from gateway.protocols.iso10368.rcd import RcdCommand, RcdMessage
from gateway.protocols.iso10368.read_only import is_read_only
from gateway.south.iso10368.driver import ControllerDriver
from gateway.south.iso10368.rcd_route import RcdRoute
from gateway.south.iso10368.route import Absent
from gateway.south.iso10368.yard import Yard
from gateway.south.iso10368.yard_access import YardAccess
from gateway.south.maintenance.maintainer import Byte, Maintainer, request
from gateway.south.session import Session

Number = Annotated[str, Field(pattern="^[0-9A-Z]{11}$")]
Data = Annotated[bytes, Field(max_length=BLOCK_SIZE)]
Size = Annotated[int, Field(ge=0, le=BLOCK_SIZE)]


class Iso10368Maintainer(Maintainer):
    driver: Yard | ControllerDriver
    _located: RcdRoute | None = None
    """Of a container that the gateway does not have, or not at that rate."""

    @request
    async def plugged_in(self) -> bytes:
        """The gateway maps all the time. A second search would take link addresses that it has given out."""
        await self._check_mdcu()
        return b"".join(address.encode() for address in self._yard.plugged_in())

    @request
    async def locate(self, number: Number) -> bytes:
        if number == UNIVERSAL:
            raise Refused(f"{UNIVERSAL} would reach every container at once")
        yard, session = self._yard, self._session(number)
        if (member := yard.member(number)) and member.container.session.online:
            try:
                await self.technician.read(member.route.status, session)
                return member.route.address.encode()
            except Absent:
                pass
        await self._check_mdcu()
        locate = partial(YardAccess(self.line.channel, yard.mdcu).locate, number)
        self._located = await self.technician.read(locate, session)
        await yard.addressed(self._located.address)
        return self._located.address.encode()

    @request
    async def rcd_status(self, number: Number) -> bytes:
        return (await self.technician.read(self._route(number).status, self._session(number))).encode()

    @request
    async def quick_status(self, number: Number) -> bytes:
        return await self.technician.read(self._route(number).quick_status, self._session(number))

    @request
    async def to_controller(self, number: Number | None, code: Byte, data: Data, echo: Data, size: Size) -> bytes:
        message = ControllerMessage(code, data, size, echo)
        if number:
            return await self._through_rcd(number, message)
        if not isinstance(self.driver, ControllerDriver):
            raise Refused(f"line {self.line.config.name} leads to an MDCU. Give a container's number")
        route, session = self.driver.container.route, self.driver.container.session
        if is_read_only(message):
            return await self.technician.read(partial(route.ask, message), session)
        reply = await self.technician.change(_words(message), partial(route.act, message), session)
        self.driver.schedule.hurry()
        return reply

    @request
    async def to_rcd(self, number: Number, code: Byte, data: Data, echo: Data, size: Size) -> bytes:
        if code not in list(RcdCommand):
            raise Refused(f"an RCD has no command {code:02X}h")
        message = RcdMessage(RcdCommand(code), data, echo, size)
        if message.command is RcdCommand.ADDRESS_WRITE and message != rcd.write_address(data.decode("latin-1")):
            raise Refused("this is not a valid address write")
        return await self._through_rcd(number, message)

    @request
    async def mdcu_status(self) -> tuple[str, bytes]:
        await self._check_mdcu()
        return str(self._yard.mdcu.dialect), self._yard.mdcu.status.encode()

    @request
    async def reset_mdcu(self) -> None:
        await self._change_mdcu("reset", self._yard.mdcu.reset)

    @request
    async def set_mdcu_parameters(self, parameters: Annotated[bytes, Field(max_length=STATUS_SIZE)]) -> None:
        words = f"load the parameters {parameters.hex(' ')}"
        await self._change_mdcu(words, partial(self._yard.mdcu.set_parameters, parameters))

    async def _through_rcd(self, number: str, message: RcdMessage | ControllerMessage) -> bytes:
        yard, route, session = self._yard, self._route(number), self._session(number)
        if is_read_only(message):
            return await self.technician.read(partial(route.ask, message), session)
        renames = isinstance(message, RcdMessage) and message.command is RcdCommand.ADDRESS_WRITE
        numbers = [number, message.data.decode()] if renames else [number]
        words = _words(message) if session else f"for {number}: {_words(message)}"
        address = route.address

        async def act(attempt: Attempt) -> bytes:
            try:
                if message == rcd.RESET:
                    await route.reset(attempt)
                    return b""
                return await route.act(message, attempt)
            finally:
                route.address = address  # The gateway's device keeps its number, and goes offline.

        reply = await self.technician.change(words, act, session, numbers)
        if renames:
            await yard.addressed(Address(address.routing, message.data.decode()))
        if member := yard.member(number):
            yard.refresh(member)
        return reply

    async def _check_mdcu(self) -> None:
        await self.technician.read(self._yard.mdcu.check, self._yard.mdcu.session)

    async def _change_mdcu(self, words: str, work: Callable[[], Awaitable[None]]) -> None:
        async def change(attempt: Attempt) -> None:
            attempt.begin()
            await work()

        await self.technician.change(words, change, self._yard.mdcu.session)

    @property
    def _yard(self) -> Yard:
        if not isinstance(self.driver, Yard):
            raise Refused(f"line {self.line.config.name} leads straight to a controller, and has no MDCU or RCD")
        return self.driver

    def _session(self, number: str) -> Session | None:
        member = self._yard.member(number)
        return member.container.session if member else None

    def _route(self, number: str) -> RcdRoute:
        """The gateway's own, as soon as it has one: two routes to one RCD would take each other's responses."""
        member, located = self._yard.member(number), self._located
        if located and located.address.number == number and not (member and member.route.address == located.address):
            return located
        if member is None:
            raise Absent(f"{number} has left the yard")
        return member.route


def _words(message: RcdMessage | ControllerMessage) -> str:
    try:
        if isinstance(message, ControllerMessage):
            return wording.controller_words(bytes([message.code]) + message.data).summary
        words = wording.rcd_words(message.encode())
    except MalformedError:
        return f"a message that starts with {message.encode()[:3].hex(' ')}"
    return f"RCD {words.summary} {words.fields.get('address', '')}".rstrip()
