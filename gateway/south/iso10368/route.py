"""The way to a controller, either through an MDCU and an RCD, or direct to its serial port."""

from typing import Protocol, runtime_checkable

from gateway.core.command_handler import Attempt, LineError
from gateway.protocols.iso10368.address import Address
from gateway.protocols.iso10368.controller import ControllerMessage
from gateway.protocols.iso10368.rcd import RcdMessage, RcdStatus
from gateway.south.exchange import NoReply


class Absent(NoReply):
    """The container does not answer at all."""


class NotAble(LineError):
    """The container is online, but does not answer this message. A controller ignores messages that it lacks."""


class NoLogger(NotAble):
    """The controller answers, but has no data logger. The standard does not require one (2.2.2.4)."""

    def __init__(self) -> None:
        super().__init__("the container has no data logger")


class Route(Protocol):
    async def ask(self, message: ControllerMessage) -> bytes:
        """For a message that changes nothing, and so may be sent again. Returns the data of its reply."""

    async def act(self, message: ControllerMessage, attempt: Attempt) -> bytes:
        """Sends a message once. Raises Unknown if its reply does not come."""

    async def is_stand_alone(self) -> bool:
        """Then no controller answers, but an RCD that fills the fields it lacks with zeros (3.2.1.5)."""


@runtime_checkable
class ThroughRcd(Route, Protocol):
    """A route through an RCD, which takes messages of its own too."""

    address: Address

    async def ask(self, message: RcdMessage | ControllerMessage) -> bytes: ...

    async def act(self, message: RcdMessage | ControllerMessage, attempt: Attempt) -> bytes: ...

    async def status(self) -> RcdStatus: ...

    async def quick_status(self) -> bytes: ...

    async def reset(self, attempt: Attempt) -> None: ...
