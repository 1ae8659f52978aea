"""Report by exception for one device: runs its RBE Manager, publishes the reports, and slows the scan to suit."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import asdict
from datetime import tzinfo
from functools import partial
from typing import NoReturn, TypeVar

from gateway.core.command_handler import Attempt, Failed, LineError, Refused, Unknown
from gateway.core.feed import Feed
from gateway.core.journal.journal import StoreError
from gateway.model import ActionSpec, Cause, Severity, TagType, Value
from gateway.model.local_time import live_time
from gateway.protocols.bsap.codes import Function
from gateway.protocols.bsap.frames import Message
from gateway.protocols.bsap.julian import JulianTime
from gateway.protocols.bsap.rbe.requests import (
    ACTIVATE,
    DEACTIVATE,
    ActivateRequest,
    ReportAck,
    Request,
    Scope,
    StatusRequest,
    Switch,
)
from gateway.protocols.bsap.rbe.responses import (
    ActivateResponse,
    ErrorResponse,
    Report,
    ReportElement,
    Response,
    Status,
    StatusKind,
    WaitingInit,
    decode_response,
    describe_state,
)
from gateway.protocols.bsap.rbe.session import ANSWER_TIMEOUT, Phase, RbeManager
from gateway.protocols.bsap.rdb.elements import Element, Select
from gateway.south.bsap.node import Node
from gateway.south.bsap.rdb.blocks import publish_elements
from gateway.south.bsap.rdb.scan import Scan
from gateway.south.bsap.service_keys import RbeKeys
from gateway.south.bsap.settings import DeviceKeys
from gateway.south.bsap.undecoded import decode_or_keep
from gateway.south.commands import Action, Values
from gateway.south.schedule import CLOCK_GRAIN, RETRY_PAUSE
from gateway.south.scheduler import Priority
from gateway.south.waiting import Flag

RBE_ALARM = "rbe"
MAX_ANSWERS = 16
HELD = "the node may have held this report while it was out of reach"

_SIGNALS = {"signals": TagType.STRING}
ACTIVATE_ACTION = ActionSpec("rbe-activate", "Have a tag, or all, analogs or logicals, reported by exception", _SIGNALS)
DEACTIVATE_ACTION = ActionSpec("rbe-deactivate", "Stop the reports of a tag, or all, analogs or logicals", _SIGNALS)
STATUS_ACTION = ActionSpec("rbe-status", "Ask the node's RBE task for its state and its counts", changes_device=False)
_GROUPS = {"all": Scope.ALL, "analogs": Scope.ANALOGS, "logicals": Scope.LOGICALS}

R = TypeVar("R", Status, ActivateResponse)


def publish_exception(
    feed: Feed, name: str, element: ReportElement, time: float | None, typed: bool = True, doubt: str | None = None
) -> None:
    as_read = Element(0, element.type, element.flags, {Select.VALUE: element.value})
    publish_elements(feed, [(name, as_read)], typed=typed, time=time, doubt=doubt)


def event_time(stamp: JulianTime | None, zone: tzinfo, now: float) -> float | None:
    return live_time(stamp.to_datetime(zone), now) if stamp and stamp.valid else None


class ExceptionReports:
    def __init__(self, node: Node, feed: Feed, scan: Scan, keys: RbeKeys, clock: Callable[[], float]) -> None:
        self._node = node
        self._feed = feed
        self._scan = scan
        self._table = scan.table
        self._keys = keys
        self._report_delay = keys.scan + node.session.device.own(DeviceKeys).poll_period + node.session.device.timeout
        """How long after a change its report has usually arrived."""
        self._load_version: int | None = None
        """In the RBE task's last message."""
        self._msd_version: int | None = None
        """The MSD version that goes with that load. The addresses in reports mean nothing under another."""
        self._clock = clock
        self._loop = asyncio.get_running_loop()
        self._manager = RbeManager(keys.parameters)
        self._covered: frozenset[int] | None = None
        self._may_be_held = True
        """From the node's return until its task's status, which is queued behind the reports that it held."""
        self._resumed_at = node.session.resumed_at
        self._published_held = False
        self._wake = Flag()
        self._answers: asyncio.Queue[Response] | None = None
        self.actions = [
            Action(ACTIVATE_ACTION, partial(self._switch, ACTIVATE)),
            Action(DEACTIVATE_ACTION, partial(self._switch, DEACTIVATE)),
            Action(STATUS_ACTION, self._ask_status),
        ]

    async def take(self, message: Message) -> None:
        response = await decode_or_keep(decode_response, message, self._feed, self._clock())
        if self._resumed_at != self._node.session.resumed_at:  # A node also holds its reports while it is not polled.
            self._resumed_at = self._node.session.resumed_at
            self.came_online()
        if isinstance(response, WaitingInit | Report | Status):
            self._note_load(response)
        if isinstance(response, Report) and self._addresses_match:
            self._publish(response)
        elif self._answers and not self._answers.full():
            self._answers.put_nowait(response)
        if isinstance(response, Status):
            self._caught_up()
        gaps = self._manager.gaps
        self._manager.receive(response, self._loop.time())
        if self._manager.gaps > gaps:
            self._node.session.errors["rbe_gap"] += 1
        self._wake.set()

    def _note_load(self, response: WaitingInit | Report | Status) -> None:
        """Names are resolved again for a new load, unless the MSD version shows that they are of that load."""
        new_load = response.version != self._load_version
        if new_load or (isinstance(response, Status) and response.kind is StatusKind.REPORTS_FOLLOW):
            self._load_version, self._msd_version = response.version, None
            if new_load and self._table.version not in (None, response.version):
                self._table.forget()
            self._msd_version = self._table.version

    @property
    def _addresses_match(self) -> bool:
        return self._msd_version is not None and self._msd_version == self._table.version

    def _publish(self, report: Report) -> None:
        time = event_time(report.stamp, self._node.session.device.timezone, self._clock())
        self._published_held |= self._may_be_held
        for element in report.elements:
            if signal := self._table.by_address.get(element.address):
                self._scan.note_reported(signal.name)
                publish_exception(self._feed, signal.name, element, time, doubt=HELD if self._may_be_held else None)

    def _caught_up(self) -> None:
        if self._published_held:
            self._scan.start_over()
        self._may_be_held = self._published_held = False

    async def run(self) -> NoReturn:
        while True:
            self._wake.clear()
            # The first reports wait for the names. Nothing else may, or a task that awaits its ACK would fall silent.
            resolving = bool(self._table.unresolved) and self._manager.phase is Phase.INITIALISING
            request = None if resolving else self._manager.next_request(self._loop.time() + CLOCK_GRAIN)
            self._follow_manager()
            if request:
                await self._deliver(request)
            else:
                await self._wake.wait(until=self._loop.time() + RETRY_PAUSE if resolving else self._manager.deadline)

    async def _deliver(self, request: Request) -> None:
        try:
            if isinstance(request, ReportAck):
                await self._feed.store()
            await self._send(request, Priority.POLL)
            if self._may_be_held and isinstance(request, ReportAck):
                self._manager.undelivered()  # An acknowledgement has no answer, so ask for one.
        except (LineError, StoreError):
            self._manager.undelivered()
            await asyncio.sleep(RETRY_PAUSE)

    async def _send(self, request: Request, priority: Priority, attempt: Attempt | None = None) -> None:
        node = self._node
        data, sender = request.encode(), Function.RBE_MANAGER
        await node.send(Function.RBE_TASK, data, priority=priority, attempt=attempt, sender=sender, force_global=True)
        node.station.poll_soon()

    def _follow_manager(self) -> None:
        """Whatever is not sure to be reported is scanned at its own interval."""
        manager = self._manager
        covered = manager.covered if self._addresses_match else frozenset()
        if covered != self._covered:
            self._covered = covered
            names = [signal.name for address, signal in self._table.by_address.items() if address in covered]
            self._scan.slow_down(names, self._keys.integrity, self._report_delay)
        failing = bool(manager.problem and not covered and self._node.session.online)
        if failing or manager.phase is Phase.ACTIVE:
            message = f"{manager.problem}, so its signals are scanned" if failing else "exceptions are being reported"
            self._feed.set_alarm(RBE_ALARM, active=failing, severity=Severity.LOW, message=message)

    def signals_changed(self) -> None:
        if self._msd_version is None:
            self._msd_version = self._table.version
        elif self._table.version not in (None, self._msd_version):
            self._manager.restart()  # The scan has found a new load first. The task's answer gives its load version.
        self._covered = None
        self._wake.set()

    def came_online(self) -> None:
        self._may_be_held = True
        self._manager.undelivered()
        self._wake.set()

    async def _ask_status(self, _arguments: Mapping[str, Value], _attempt: Attempt) -> Values:
        status = await self._ask(StatusRequest(), Status, None)
        counts = {name: value for name, value in asdict(status).items() if name not in ("kind", "parameters")}
        return counts | asdict(status.parameters) | {"state": describe_state(status.state)}

    async def _switch(self, operation: int, arguments: Mapping[str, Value], attempt: Attempt) -> None:
        request = self._switch_request(operation, str(arguments["signals"]))
        response = await self._ask(request, ActivateResponse, attempt)
        self._manager.switched(request, response)
        self._wake.set()
        if response.error:
            raise Refused(describe_state(response.error))

    def _switch_request(self, operation: int, chosen: str) -> ActivateRequest:
        tag = next((tag for tag in self._node.session.device.tags if tag.name == chosen), None)
        if tag is None and chosen in _GROUPS:
            return ActivateRequest(_GROUPS[chosen], (Switch(operation),))
        if tag and (signal := self._table.by_name.get(tag.source)):
            return ActivateRequest(Scope.SELECTED, (Switch(operation, signal.address),))
        raise Refused(f"{chosen!r} is not a signal's tag, nor one of {', '.join(_GROUPS)}", Cause.NO_SUCH_TARGET)

    async def _ask(self, request: Request, wanted: type[R], attempt: Attempt | None) -> R:
        """A task that is busy answers a switch with its status, which cannot be told from one that was on its way."""
        answers = self._answers = asyncio.Queue[Response](MAX_ANSWERS)
        try:
            await self._send(request, Priority.COMMAND, attempt)
            async with asyncio.timeout(ANSWER_TIMEOUT):
                while not isinstance(answer := await answers.get(), wanted):
                    if isinstance(answer, ErrorResponse) and answer.request.startswith(request.encode()[:1]):
                        raise Refused(describe_state(answer.error))
        except TimeoutError:
            raise (Unknown if attempt else Failed)(f"the RBE task has not answered in {ANSWER_TIMEOUT:g} s") from None
        finally:
            self._answers = None
        return answer
