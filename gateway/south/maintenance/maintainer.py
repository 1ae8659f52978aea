"""A protocol's end of its maintenance commands, in the gateway: the requests that they may make."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, TypeVar

from pydantic import ConfigDict, Field, validate_call

from gateway.core.command_handler import Attempt, Refused, Unknown
from gateway.model.text import brief
from gateway.south.driver import Driver
from gateway.south.maintenance.technician import Technician
from gateway.south.scheduler import Priority
from gateway.south.session import Session

MAX_FRAME = 1024

Frame = Annotated[bytes, Field(min_length=1, max_length=MAX_FRAME)]
Byte = Annotated[int, Field(ge=0, le=255)]
Method = TypeVar("Method", bound=Callable[..., Awaitable[Any]])


def request(method: Method) -> Method:
    """Offers a maintainer's method to commands. Its arguments are checked against their annotations."""
    checked = validate_call(config=ConfigDict(strict=True, allow_inf_nan=False))(method)
    checked.__dict__["is_request"] = True
    return checked


class Maintainer:
    """One is made for each run of a command. It decides what each request does, and trusts nothing in it."""

    def __init__(self, protocol: str, driver: Driver, technician: Technician) -> None:
        self.protocol = protocol
        self.driver = driver
        self.technician = technician
        self.line = technician.line

    async def answer(self, name: str, arguments: list[object]) -> object:
        method = getattr(type(self), name, None)
        if not getattr(method, "is_request", False) or method is None:
            raise Refused(f"the gateway has no request {brief(name)}. Use the same version of oldwire as it has")
        return await method(self, *arguments)


class FrameMaintainer(Maintainer):
    """Carries one frame at a time, and so serves any protocol's commands. A subclass tells what a frame does."""

    def is_read_only(self, frame: bytes) -> bool:
        """True only if the frame changes nothing, and takes nothing that the gateway must store."""
        return False

    def destination(self, frame: bytes) -> Session | None:
        """The line's device that the frame is for. With None, a tag-out of any device of the line stops a change."""
        return None

    def describe(self, frame: bytes) -> str:
        """For the audit log, so it must hold no password."""
        return f"a {self.protocol} frame of {len(frame)} bytes"

    def is_whole_reply(self, data: bytes) -> bool:
        """Until this is true, the gateway waits for more bytes, until the line has been silent for its `timeout`."""
        return False

    @request
    async def frame(self, station: Byte | None, frame: Frame, reply_size: Annotated[int, Field(ge=0)]) -> bytes:
        """Returns all the bytes that came back."""
        self.technician.check_station(station)
        device = self.destination(frame)
        defaults = replace(self.line.config.defaults, station=station)
        send = partial(self._send, device or self.technician.unlisted_session(defaults), frame, reply_size)
        if self.is_read_only(frame):
            return await self.technician.read(partial(send, None), device)
        others = [] if device else self.line.sessions()
        for each in others:
            if each.suspended:
                raise Refused(f"the frame may be for a device to which nothing may be sent: {each.suspended}")
        return await self.technician.change(self.describe(frame), send, device, others, partial(_judge, reply_size))

    async def _send(self, session: Session, frame: bytes, reply_size: int, attempt: Attempt | None) -> bytes:
        reply = b""
        async with session.turn(Priority.COMMAND) as exchange:
            await exchange.drain()
            if attempt:
                attempt.begin()
            await exchange.send(frame, reply=min(reply_size, MAX_FRAME), once=attempt is not None)
            while reply_size and not (reply and self.is_whole_reply(reply)) and (data := await exchange.receive()):
                reply += data
        return reply


def _judge(reply_size: int, reply: bytes) -> None:
    if reply_size and not reply:
        raise Unknown("the frame was sent once, and no reply came")
