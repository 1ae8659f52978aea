"""The one path that every command takes: it is checked, stored, sent at most once, and its outcome is reported."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from uuid import uuid4

from gateway.core.alarm_actions import AlarmActions
from gateway.core.alarms import AlarmTable
from gateway.core.command_handler import Attempt, CommandError, CommandHandler, Failed, LineError, Refused, Unknown
from gateway.core.command_log import CommandLog
from gateway.core.health import LineHealth
from gateway.core.journal.journal import Journal, StoreError
from gateway.core.live import LiveDevice, LiveTag
from gateway.core.operating import Operating
from gateway.core.supervision import stop
from gateway.mapping.scaling import UnfitValue, checked, resolution, to_raw, written_value
from gateway.mapping.settings import parse_duration
from gateway.model import (
    GATEWAY_DEVICE,
    Action,
    ActionSpec,
    Cause,
    Command,
    Outcome,
    Quality,
    ReasonCode,
    Result,
    Value,
    Write,
)
from gateway.model.actions import ALARM_ACTIONS, LINE_ACTIONS, OPERATING_ACTIONS, POLL, TAG_OUT
from gateway.model.text import brief

MAX_ID_LENGTH = 128
MAX_WAIT = 30.0
"""A command that has not reached the line by then is refused, however late it expires."""
MAX_RUN_TIME = 600.0
_FEEDBACK_POLL_INTERVAL = 0.05
_MAX_NAME_LENGTH = 256

Values = Mapping[str, Value | None] | None
Job = Callable[[Attempt], Awaitable[Values]]

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Scope:
    """What a job may do beyond an ordinary command."""

    also: frozenset[str] = frozenset()
    """The other devices that it may change, as a broadcast does. A tag-out of any of them stops it."""
    needs_online: bool = True
    """False for maintenance, which must reach a device that the gateway cannot poll, or does not list."""
    max_time: float = MAX_RUN_TIME


ONE_DEVICE = Scope()


@dataclass(slots=True)
class _Queue:
    """Runs a device's commands in order. A token bucket that holds one minute's commands limits their rate."""

    tokens: float
    filled_at: float
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)

    def admit(self, per_minute: int, now: float) -> bool:
        self.tokens = min(per_minute, self.tokens + (now - self.filled_at) * per_minute / 60)
        self.filled_at = now
        if self.tokens < 1:
            return False
        self.tokens -= 1
        return True


class Router:
    """It does not ask who the sender is. Northbounds reach it only through a `CommandGate`, which does."""

    def __init__(
        self,
        devices: Mapping[str, LiveDevice],
        lines: Mapping[str, LineHealth],
        journal: Journal,
        alarms: AlarmTable,
        operating: Operating,
        clock: Callable[[], float],
    ) -> None:
        self._devices = devices
        self._lines = lines
        self._journal = journal
        self._alarm_actions = AlarmActions(alarms, self._handler, clock)
        self._operating = operating
        self._clock = clock
        self._log = CommandLog(journal)
        self._queues: dict[str, _Queue] = {}
        self._running: set[asyncio.Task[None]] = set()
        self._acting: dict[asyncio.Future[None], tuple[frozenset[str], Attempt]] = {}
        """The running commands that may change devices, by a future that is done when they end."""
        for result in self._log.interrupted():
            self._log.close(_logged(result), use_id=True)

    def submit(self, command: Command, job: Job | None = None, scope: Scope = ONE_DEVICE) -> asyncio.Future[Result]:
        """Starts a command. The result also goes to the journal, so the future may be ignored, or cancelled."""
        answer: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        draft = self._draft(command)
        try:
            job = self._admit(command, draft, job, scope)
        except (Refused, UnfitValue) as error:
            answer.set_result(self.refuse(command, str(error), error.cause))
            return answer
        self._log.reserve(draft)
        if isinstance(command, Write):
            self._device(command.device).expect_command()
        task = asyncio.create_task(self._run(command, draft, job, scope, answer), name="command")
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        return answer

    def check(self, write: Write) -> Result | None:
        """Refuses a write whose tag or value is wrong or whose device is tagged out, and sends nothing."""
        try:
            device = self._device(write.device[:_MAX_NAME_LENGTH])
            if _convert(device, write)[2] is not None:
                device.refuse_if_tagged_out()
        except (Refused, UnfitValue) as error:
            return self.refuse(write, str(error), error.cause)
        return None

    def refuse(self, command: Command, reason: str, cause: Cause) -> Result:
        """Records a refusal in the audit log."""
        result = replace(self._draft(command), outcome=Outcome.REFUSED, reason=reason, cause=cause)
        self._journal.append(_logged(result))
        return result

    async def close(self) -> None:
        await asyncio.sleep(0)  # A task that is cancelled before it has started would leave its sender unanswered.
        await stop(*self._running)

    def _draft(self, command: Command) -> Result:
        is_write = isinstance(command, Write)
        name = (command.tag if isinstance(command, Write) else command.action)[:_MAX_NAME_LENGTH]
        return Result(
            id=uuid4().hex if command.id is None else command.id[:MAX_ID_LENGTH],
            device=command.device[:_MAX_NAME_LENGTH],
            tag=name if is_write else None,
            action=None if is_write else name,
            request=brief(command.value if isinstance(command, Write) else dict(command.arguments)),
            who=command.who,
            time=self._clock(),
            outcome=Outcome.UNKNOWN,
        )

    def _admit(self, command: Command, draft: Result, job: Job | None, scope: Scope) -> Job:
        if command.id is not None and len(command.id) > MAX_ID_LENGTH:
            raise Refused(f"the id is longer than {MAX_ID_LENGTH} characters", Cause.MALFORMED)
        if earlier := self._log.earlier_outcome(draft):
            raise Refused(f"this repeats the id of an earlier command, which is {earlier}", Cause.REPEAT)
        device = self._device(draft.device)
        self._check_expiry(command)
        if job:
            self._check_tag_outs(device.name, scope)
            if scope.needs_online:
                self._handler(device)
            elif device.suspended:
                raise Refused(device.suspended, Cause.UNREACHABLE)
        elif isinstance(command, Write):
            job = self._plan_write(device, command)
        else:
            job = self._plan_action(device, command)
        now, rate = asyncio.get_running_loop().time(), device.config.commands_per_minute
        if device.name not in self._queues:
            self._queues = {name: queue for name, queue in self._queues.items() if name in self._devices}
            self._queues[device.name] = _Queue(rate, now)
        # A client that uses up the rate must not keep an operator from tagging the device out.
        if draft.action != TAG_OUT.name and not self._queues[device.name].admit(rate, now):
            raise Refused(f"{device.name} takes at most {rate} commands a minute", Cause.TOO_MANY)
        return job

    def _device(self, name: str) -> LiveDevice:
        if name not in self._devices:
            raise Refused(f"there is no device {name!r}", Cause.NO_SUCH_TARGET)
        return self._devices[name]

    def _check_expiry(self, command: Command) -> None:
        if command.expires is not None and not self._clock() < command.expires:
            raise Refused("the command has expired", Cause.EXPIRED)

    def _plan_write(self, device: LiveDevice, write: Write) -> Job:
        live, value, raw = _convert(device, write)
        if raw is None:
            return _do_nothing
        self._handler(device)
        return partial(self._write, device, live, value, raw)

    def _plan_action(self, device: LiveDevice, action: Action) -> Job:
        spec = device.actions.get(action.action)
        if spec is None:
            offered, line = ", ".join(device.actions), self._lines.get(device.line)
            why = f" while line {line.name} only listens" if line and line.listens else ""
            raise Refused(f"{device.name} has no such action{why}; it has {offered}", Cause.NO_SUCH_TARGET)
        if not spec.arguments.keys() - spec.optional <= action.arguments.keys() <= spec.arguments.keys():
            wanted = [f"{name} (optional)" if name in spec.optional else name for name in spec.arguments]
            raise Refused(f"the arguments of {spec.name} are: {', '.join(wanted) or 'none'}", Cause.MALFORMED)
        arguments: dict[str, Value] = {}
        for name, value in action.arguments.items():
            try:
                arguments[name] = _seconds(value) if name in spec.durations else checked(value, spec.arguments[name])
            except UnfitValue as error:
                raise Refused(f"{name}: {error}", error.cause) from None
        if spec in ALARM_ACTIONS:
            return partial(self._alarm_actions.run, spec, device, arguments, action.who)
        if spec is not POLL and spec in (*OPERATING_ACTIONS, *LINE_ACTIONS):
            return lambda _: self._change_hold(spec, device, arguments, action.who)
        handler = partial(self._handler, device, changes_device=spec.changes_device)
        handler()
        if spec is POLL:
            return lambda _: self._operating.poll(self._device(device.name))
        return lambda attempt: handler().act(spec.name, arguments, attempt)

    async def _change_hold(
        self, spec: ActionSpec, device: LiveDevice, arguments: Mapping[str, Value], who: str
    ) -> None:
        """A tag-out is done only when no command that was already sent is still running."""
        await self._operating.change_hold(spec, device, arguments, who)
        sent = [end for end, (names, attempt) in self._acting.items() if device.name in names and attempt.begun]
        if spec is TAG_OUT and sent and (await asyncio.wait(sent, timeout=MAX_WAIT))[1]:
            raise Unknown(f"{device.name} is tagged out, but a command that was sent before is still running")

    def _handler(self, device: LiveDevice, *, changes_device: bool = True) -> CommandHandler:
        if changes_device:
            self._check_tag_outs(device.name)
        line = self._lines.get(device.line)
        if line and line.listens:
            raise Refused(f"line {line.name} only listens", Cause.NOT_WRITABLE)
        if device.suspended:
            raise Refused(device.suspended, Cause.UNREACHABLE)
        if device.online is False:
            raise Refused(f"{device.name} is offline: {device.reason}", Cause.UNREACHABLE)
        if device.handler is None:
            raise Refused(f"{device.name} takes no commands at present", Cause.UNREACHABLE)
        return device.handler

    async def _write(self, device: LiveDevice, live: LiveTag, value: Value, raw: Value, attempt: Attempt) -> None:
        await self._handler(device).write(live.tag, raw, attempt)
        if live.tag.feedback:
            await self._await_feedback(device, live, live.tag.feedback, value)

    async def _await_feedback(self, device: LiveDevice, written: LiveTag, name: str, value: Value) -> None:
        loop = asyncio.get_running_loop()
        operated, timeout = loop.time(), device.config.feedback_timeout
        live = device.tags[name]
        while not (live.read_at >= operated and _shows(live, value, written)):
            if loop.time() - operated > timeout:
                raise Unknown(f"the device took the command, but {name} has not followed within {timeout:g} s")
            await asyncio.sleep(_FEEDBACK_POLL_INTERVAL)

    async def _run(
        self, command: Command, draft: Result, job: Job, scope: Scope, answer: asyncio.Future[Result]
    ) -> None:
        loop = asyncio.get_running_loop()
        device = self._devices.get(draft.device)
        spec = device.actions.get(draft.action or "") if device else None
        changes_device = spec is None or spec.changes_device
        deadline = loop.time() + MAX_WAIT
        attempt = Attempt(partial(self._check_may_act, command, scope, deadline, changes_device=changes_device))
        ended: asyncio.Future[None] = loop.create_future()
        if changes_device:
            self._acting[ended] = scope.also | {draft.device}, attempt
        stored = False
        try:
            async with asyncio.timeout(scope.max_time), self._turn(draft, command.expires):
                await self._store_intent(command, draft)
                stored = True
                result = replace(draft, outcome=Outcome.DONE, values=await job(attempt))
        except (Exception, asyncio.CancelledError) as error:
            failure = _as_command_error(error, attempt, scope.max_time)
            result = replace(draft, outcome=failure.outcome, reason=str(failure), cause=failure.cause)
        self._acting.pop(ended, None)
        ended.set_result(None)
        result = replace(result, time=self._clock())
        self._log.close(_logged(result), use_id=command.id is not None and stored)
        if not answer.done():
            answer.set_result(result)

    @asynccontextmanager
    async def _turn(self, draft: Result, expires: float | None) -> AsyncIterator[None]:
        """Waits for the device's earlier commands. Refuses as soon as this one expires, even if they still run."""
        device = draft.device
        spec = self._device(device).actions.get(draft.action or "")
        # A job of the gateway's own device is for a device that is not listed, which may be on any line.
        takes_turns = spec.takes_turns if spec else device != GATEWAY_DEVICE
        turn = self._queues[device].turn if takes_turns else asyncio.Lock()
        timeout = MAX_WAIT if expires is None else min(MAX_WAIT, expires - self._clock())
        try:
            async with asyncio.timeout(timeout):
                await turn.acquire()
        except TimeoutError:
            raise Refused(f"its time ran out while {device} was busy with earlier commands", Cause.EXPIRED) from None
        try:
            yield
        finally:
            turn.release()

    def _check_tag_outs(self, name: str, scope: Scope = ONE_DEVICE) -> None:
        """It looks the devices up again, since a reload may have replaced them while a command waited."""
        self._device(name).refuse_if_tagged_out()
        for other in sorted(scope.also):
            self._operating.refuse_if_tagged_out(other)

    def _check_may_act(self, command: Command, scope: Scope, deadline: float, *, changes_device: bool) -> None:
        """Runs with the line held, just before the frame that acts."""
        if changes_device:
            self._check_tag_outs(command.device, scope)
        self._check_expiry(command)
        if asyncio.get_running_loop().time() > deadline:
            raise Refused(f"the command could not be sent within {MAX_WAIT:g} s", Cause.EXPIRED)

    async def _store_intent(self, command: Command, draft: Result) -> None:
        try:
            await self._log.open(draft)
        except StoreError as error:
            # A bad disk must not block commands. But a command with an id is refused: its repeat could not be detected.
            if command.id is not None:
                reason = f"{error}, so the id could not be kept; a command with no id would be sent"
                raise Refused(reason, Cause.GATEWAY) from None


def _convert(device: LiveDevice, write: Write) -> tuple[LiveTag, Value, Value | None]:
    """The tag, the value that its feedback must show, and the raw value to send. That is None for a released button."""
    live = device.tags.get(write.tag)
    if live is None:
        raise Refused(f"{device.name} has no tag {write.tag[:_MAX_NAME_LENGTH]!r}", Cause.NO_SUCH_TARGET)
    if not live.tag.writable:
        raise Refused(f"{write.tag} is not writable", Cause.NOT_WRITABLE)
    value = written_value(live.tag, live.type, write.value)
    if (sends := live.tag.conversion.sends) is not None:
        return live, sends, sends if value else None
    return live, value, to_raw(live.tag, value)


def _seconds(value: object) -> float:
    try:
        return parse_duration(value)
    except ValueError as error:
        raise UnfitValue(str(error)) from None


async def _do_nothing(attempt: Attempt) -> None:
    pass


def _shows(feedback: LiveTag, value: Value, written: LiveTag) -> bool:
    """Whether the feedback tag shows the value, as nearly as the two points can hold it."""
    shown = feedback.last_reading
    is_sound = feedback.sample.quality is Quality.GOOD or feedback.sample.code is ReasonCode.CLOCK
    if not is_sound or shown is None:
        return False
    if isinstance(shown, str | bool) or isinstance(value, str | bool):
        return shown == value
    return abs(shown - value) <= max(resolution(live.tag, live.raw) for live in (feedback, written))


def _as_command_error(error: BaseException, attempt: Attempt, max_time: float) -> CommandError:
    if isinstance(error, CommandError):
        return error
    kind = Unknown if attempt.begun else Failed
    if isinstance(error, LineError):
        return kind(str(error), Cause.UNREACHABLE)
    if isinstance(error, asyncio.CancelledError):
        return kind("the gateway stopped", Cause.GATEWAY)
    if isinstance(error, TimeoutError | StoreError):
        return kind(str(error) or f"the command was given up after {max_time:g} s", Cause.GATEWAY)
    log.error("a driver crashed in a command", exc_info=error)
    return kind(f"the driver crashed with {error!r}", Cause.GATEWAY)


def _logged(result: Result) -> Result:
    reason = f" ({result.reason})" if result.reason else ""
    target = f"{result.device}/{result.tag or result.action}"
    log.info("command %r %s from %s: %s%s", target, result.request, result.who, result.outcome, reason)
    return result
