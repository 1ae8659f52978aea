"""Setting a device's clock: at the start, at an interval, when the device has restarted, and on command."""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import NoReturn

from gateway.core.clock import is_doubted
from gateway.core.command_handler import Attempt, LineError, Refused
from gateway.model import ActionSpec, Cause, Value
from gateway.protocols.errors import RefusedError
from gateway.south.commands import Action
from gateway.south.schedule import RETRY_PAUSE
from gateway.south.scheduler import Priority
from gateway.south.session import Session
from gateway.south.waiting import Flag

SYNC_TIME = ActionSpec("sync-time", "Set the device's clock to the gateway's")

log = logging.getLogger(__name__)


class ClockSetter(ABC):
    def __init__(
        self, sessions: Sequence[Session], clock: Callable[[], float], interval: float, priority: Priority
    ) -> None:
        """`sessions` are of the device that is sent the time, and then of any that it passes the time on to."""
        self.action = Action(SYNC_TIME, self._set_on_command)
        self.clock = clock
        self._sessions = sessions
        self._interval = interval
        self._priority = priority
        self._due = Flag()
        self.set_soon()

    @abstractmethod
    async def send_time(self, priority: Priority, attempt: Attempt | None) -> None:
        """Raises LineError, or RefusedError. It must check for a tag-out with the line held, before each try."""

    def refuse_if_tagged_out(self) -> None:
        for session in self._sessions:
            session.refuse_if_tagged_out()

    def objection(self) -> str | None:
        """Why the clock must not be set now."""
        return self._passing_objection()

    def _passing_objection(self) -> str | None:
        """The clock is set as soon as this objection is over."""
        try:
            self.refuse_if_tagged_out()
        except Refused as error:
            return str(error)
        return "the gateway's own clock has not been set" if is_doubted(self.clock) else None

    def set_soon(self) -> None:
        self._due.set()

    def settle(self) -> None:
        """The clock has been set, or will not be before the next interval."""
        self._due.clear()

    async def run(self) -> NoReturn:
        while True:
            await self._due.wait(until=asyncio.get_running_loop().time() + self._interval)
            if self._passing_objection():
                self.settle()
                while self._passing_objection():
                    await asyncio.sleep(RETRY_PAUSE)
                self.set_soon()
            try:
                if self.objection() is None:
                    await self.send_time(self._priority, None)
            except (LineError, Refused):
                self._due.set()
                await asyncio.sleep(RETRY_PAUSE)
                continue
            except RefusedError as error:
                log.warning("%s: %s", self._sessions[0].label, error)
            self.settle()

    async def _set_on_command(self, _arguments: Mapping[str, Value], attempt: Attempt) -> None:
        if objection := self.objection():
            raise Refused(objection, Cause.FORBIDDEN)
        await self.send_time(Priority.COMMAND, attempt)
        self.settle()
