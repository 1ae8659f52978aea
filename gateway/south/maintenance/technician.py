"""What a protocol's maintainer uses in the gateway to take its turn on the line, to read and to change devices."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack
from typing import TypeVar

from gateway.core.command_handler import Attempt, CommandError, Failed, Refused, Unknown
from gateway.core.maintenance import PROGRESS, MaintenanceClient, pack
from gateway.core.router import MAX_RUN_TIME, Scope
from gateway.mapping.site import Device
from gateway.model import GATEWAY_DEVICE, Action, Cause, Outcome, WritePolicy
from gateway.south.commands import as_outcome
from gateway.south.line import Line
from gateway.south.port import NotSent
from gateway.south.scheduler import Priority
from gateway.south.session import Session, State
from gateway.south.share import REFUSAL_PAUSE

ACTION = "maintenance"
"""What the audit log calls a change by a maintenance command."""
_ERRORS: dict[Outcome, type[CommandError]] = {kind.outcome: kind for kind in (Refused, Failed, Unknown)}

T = TypeVar("T")


class _UnlistedSession(Session):
    def mark_offline(self, reason: str) -> None:
        """A mistyped address must not make the gateway doubt the port, and switch to its backup."""
        self._enter(State.OFFLINE, reason)


class Technician:
    """One run of a maintenance command. The gateway does each request whole, so the line never waits for the client."""

    def __init__(self, line: Line, client: MaintenanceClient, cleanup: AsyncExitStack) -> None:
        self.line = line
        self.cleanup = cleanup
        """Is closed once the command has gone, and its last request has ended."""
        self.has_begun = False
        """The present request has sent a frame that acts."""
        self._client = client

    async def take_turn(self) -> None:
        """Queues like a poll. An exchange at Priority.COMMAND that follows at once then starves no other device."""
        async with self.line.channel.scheduler.turn(Priority.POLL):
            if hold := self.line.health.paused:
                raise NotSent(f"line {self.line.config.name} was paused by {hold.by}")

    async def read(self, work: Callable[[], Awaitable[T]], device: Session | None = None) -> T:
        """Runs a request that changes nothing. Any user may."""
        await self.take_turn()
        if device and device.suspended:
            raise NotSent(device.suspended)
        async with asyncio.timeout(MAX_RUN_TIME):
            return await work()

    async def change(
        self,
        words: str,
        work: Callable[[Attempt], Awaitable[T]],
        device: Session | None = None,
        also: Sequence[Session | str] = (),
        judge: Callable[[T], None] = lambda result: None,
        max_time: float = MAX_RUN_TIME,
    ) -> T:
        """Runs a request as a command, which is checked and audited. `work` calls `begin` before it acts.

        `words` are for the audit log, and must hold no password. `device` is None if it is not for exactly one of the
        line's devices. `also` are the others that it may change, or their names. `judge` raises a CommandError if the
        result shows that the device has not obeyed: that is only for the audit log.
        """
        await self.require_permission(words, device)
        await self.take_turn()
        results: list[T] = []
        errors: list[Exception] = []

        async def job(attempt: Attempt) -> None:
            with as_outcome(attempt):
                try:
                    results.append(await work(Attempt(lambda: self._begin(attempt))))
                except Exception as error:
                    errors.append(error)
                    raise
                judge(results[0])

        scope = Scope(
            frozenset(each if isinstance(each, str) else each.device.name for each in also),
            needs_online=False,
            max_time=max_time,
        )
        result = await self._client.gate.submit(self._command(words, device), self._client.sender, job, scope)
        if results:
            return results[0]
        if result.outcome is Outcome.REFUSED:
            await asyncio.sleep(REFUSAL_PAUSE)
        raise errors[0] if errors else _ERRORS[result.outcome](result.reason or "")

    async def require_permission(self, words: str, device: Session | None) -> None:
        """Records the refusal and raises it, unless the user may change devices. `change` calls this itself."""
        if not self._client.gate.may_write(self._client.sender):
            lack = "`writes: true` under `web` in the site file" if self.is_operator else "the role operator"
            await self.refuse(words, f"this would change the device, which needs {lack}", device)

    async def refuse(self, words: str, reason: str, device: Session | None) -> None:
        """Records a change that is not passed on, and raises Refused."""
        self._client.gate.refuse(self._command(words, device), reason, Cause.FORBIDDEN)
        await asyncio.sleep(REFUSAL_PAUSE)
        raise Refused(reason)

    @property
    def is_operator(self) -> bool:
        return WritePolicy(writes=True).allows(self._client.sender)

    def check_station(self, station: int | None) -> None:
        """With no station, a frame on a radio line would go to every station."""
        config = self.line.config
        if config.radio and station is None:
            raise Refused(f"line {config.name} is a radio network. Add --station")
        if station is not None and not config.radio:
            raise Refused(f"line {config.name} has no radio. Leave --station out")

    def unlisted_session(self, device: Device) -> Session:
        """For an address that the site file does not have."""
        channel = self.line.channel
        return _UnlistedSession(device, channel.port, channel.scheduler, channel.exchange(device))

    def report_progress(self, count: int) -> None:
        """A client that is slow to read misses some counts."""
        if self._client.answers.empty():
            self._client.answers.put_nowait(pack(PROGRESS, count))

    def _begin(self, attempt: Attempt) -> None:
        if self._client.gone.is_set():
            raise Refused("the maintenance command had ended before this could be sent", Cause.EXPIRED)
        attempt.begin()
        self.has_begun = True

    def _command(self, words: str, device: Session | None) -> Action:
        arguments = {"request": words} if device else {"line": self.line.config.name, "request": words}
        name = device.device.name if device else GATEWAY_DEVICE
        return Action(device=name, who=self._client.who, action=ACTION, arguments=arguments)
