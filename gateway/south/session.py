"""The master's session with one device: turns on the line, retries, and whether the device is online.

UNKNOWN, OFFLINE, PORT_LOST -> ONLINE     the device answers
UNKNOWN, ONLINE             -> OFFLINE    its tries are used up, or it is silent for too long in listen mode
UNKNOWN, ONLINE             -> PORT_LOST  the port closes
PORT_LOST                   -> OFFLINE    the port is open again, and the first probe gets no answer

A suspended device, such as one that is asleep, is sent nothing and keeps its state.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from enum import Enum, auto
from typing import TypeVar

from gateway.core.command_handler import Attempt
from gateway.core.feed import MIN_LIFETIME, Feed
from gateway.core.health import DeviceHealth
from gateway.core.supervision import Backoff
from gateway.mapping.site import Device
from gateway.model.reasons import Reason, ReasonCode, code_of
from gateway.south.awake import WakeTimer
from gateway.south.connection import State as PortState
from gateway.south.exchange import Exchange, NoReply, Undelivered
from gateway.south.port import NotSent, Port
from gateway.south.scheduler import Priority, Scheduler
from gateway.south.turnaround import PacedExchange
from gateway.south.waiting import Flag

MIN_PROBE_INTERVAL = 1.0
MAX_PROBE_INTERVAL = 30.0

T = TypeVar("T")

log = logging.getLogger(__name__)


class State(Enum):
    UNKNOWN = auto()
    ONLINE = auto()
    OFFLINE = auto()
    PORT_LOST = auto()


class Session:
    """Any number of tasks may share it. While the device is offline they wait, and one at a time goes as its probe."""

    def __init__(self, device: Device, port: Port, scheduler: Scheduler, exchange: PacedExchange) -> None:
        self.device = device
        self.label = device.name
        """How messages name the device. A driver adds the address: `rtu1 (address 1)`."""
        self.state = State.UNKNOWN
        self.reason: str | None = None
        self.health = DeviceHealth()
        self.errors = port.health.errors
        """The line's error counters, for the driver to add to."""
        self.port = port
        self._scheduler = scheduler
        self._exchange = exchange
        self._loop = asyncio.get_running_loop()
        self._went_offline = Flag()
        self._backoff = Backoff(MIN_PROBE_INTERVAL, MAX_PROBE_INTERVAL)
        self._next_probe = 0.0
        self._prober = asyncio.Lock()
        self._probe_wanted = Flag()
        self._silence: asyncio.TimerHandle | None = None
        self._silence_timeout: float | None = None
        self._suspensions: dict[ReasonCode, Reason] = {}
        self._resumed = Flag()
        self._wake_timer: WakeTimer | None = None
        self.suspended: Reason | None = None
        """Why nothing may be sent to the device now."""
        self.resumed_at = 0.0

    @property
    def online(self) -> bool:
        return self.state is State.ONLINE

    @property
    def offline(self) -> bool:
        """Not the opposite of `online`: a device that has not been asked yet is neither."""
        return self.state in (State.OFFLINE, State.PORT_LOST)

    async def ask(
        self, request: Callable[[Exchange], Awaitable[T]], priority: Priority = Priority.SCAN, tries: int | None = None
    ) -> T:
        """Runs `request` until it does not raise NoReply, each try in a turn of its own.

        Raises LineError once the tries are used up or the port is lost, with the device marked offline. An offline
        device gets one try, when its probe is due, so a loop around this call cannot spin.
        """
        tried = noise = 0
        line, connection = self.port.health, self.port.connection
        excused = False
        while True:
            async with self.turn(priority) as exchange:
                tried += 1
                received = line.bytes_received
                try:
                    return await self.try_once(request, exchange)
                except (NoReply, NotSent) as error:
                    if not excused and (connection.on_trial or connection.state is PortState.REOPENING):
                        tried, excused = tried - 1, True  # The link has failed, and not the device.
                        continue
                    if isinstance(error, Undelivered | NotSent):
                        raise
                    noise += line.bytes_received - received
                    if self.offline or tried >= (tries or self.device.retries + 1):
                        reason = self._explain(error, tried, noise)
                        self.mark_offline(Reason(ReasonCode.NO_REPLY, reason))
                        raise NoReply(reason) from None

    async def act(self, request: Callable[[Exchange], Awaitable[T]], attempt: Attempt) -> T:
        """Runs a request that changes the device, once and ahead of all others. No reply means `unknown`."""
        async with self.turn(Priority.COMMAND) as exchange:
            attempt.begin()
            try:
                return await self.try_once(request, exchange)
            except NoReply as error:
                raise NoReply(str(error) or f"the command was sent once, and {self.label} did not reply") from None

    async def try_once(self, request: Callable[[Exchange], Awaitable[T]], exchange: Exchange) -> T:
        """One try in a turn that the caller holds. It is counted, but silence does not mark the device offline."""
        started = self._loop.time()
        self.health.requests += 1
        try:
            answer = await request(exchange)
        except NoReply as error:
            self.health.failures += 1
            self.errors["undelivered" if isinstance(error, Undelivered) else "timeout"] += 1
            if isinstance(error, Undelivered):
                self.mark_offline(str(error))
            raise
        self.health.reply_time = self._loop.time() - started
        self._exchange.note_answer()
        self.health.turnaround = self._exchange.turnaround
        self.mark_online()
        return answer

    def turn(self, priority: Priority = Priority.SCAN) -> AbstractAsyncContextManager[Exchange]:
        """Holds the line for as many frames as the caller likes. The first of them can leave at once.

        A command never waits for a lost port, for a suspended device, or for the next probe of an offline one.
        """
        return self.turn_or_fail(priority) if priority is Priority.COMMAND else self._routine_turn(priority)

    @asynccontextmanager
    async def turn_or_fail(self, priority: Priority) -> AsyncIterator[Exchange]:
        """A turn that waits for nothing but the line. Raises NotSent for a lost port or a suspended device."""
        async with self._scheduler.turn(priority):
            if self.suspended:
                raise NotSent(self.suspended)
            async with self.port.connection.in_use():
                await self._exchange.wait_for_turnaround()
                if not self.port.health.connected:
                    raise NotSent(self.port.health.reason)
                yield self._exchange

    @asynccontextmanager
    async def _routine_turn(self, priority: Priority) -> AsyncIterator[Exchange]:
        while True:
            await self.resumed()
            await self.port.opened()
            if not self.offline:
                async with self._scheduler.turn(priority):
                    if not (self.offline or self.suspended):  # That may have changed while this turn was queued.
                        async with self.port.connection.in_use(expendable=self.online):
                            await self._exchange.wait_for_turnaround()
                            yield self._exchange
                        return
                continue
            async with self._prober:
                if await self._probe_is_due():
                    # Probes are rate-limited. Skip that limit for a device that is offline only as its port closed.
                    async with self._scheduler.turn(Priority.SCAN if self.state is State.PORT_LOST else Priority.PROBE):
                        if self.suspended:
                            continue
                        async with self.port.connection.in_use():
                            started = self._loop.time()
                            try:
                                await self._exchange.wait_for_turnaround()
                                yield self._exchange
                            finally:
                                self._after_probe(self._loop.time() - started)
                        return

    async def _probe_is_due(self) -> bool:
        if self.offline and self._next_probe > self._loop.time():
            self._probe_wanted.clear()
            await self._probe_wanted.wait(until=self._next_probe)
        return self.offline and self.port.health.connected

    def _after_probe(self, seconds: float) -> None:
        if self.offline and self.port.health.connected:
            self.state = State.OFFLINE
            self._next_probe = self._loop.time() + self._backoff.next()
            self._scheduler.charge_probe(seconds)

    def probe_soon(self) -> None:
        self._backoff.reset()
        self._next_probe = 0.0
        self._probe_wanted.set()

    def suspend(self, reason: Reason) -> None:
        """Nothing is sent to the device until `resume` is called with this reason's code. A turn under way goes on."""
        self._suspensions[reason.code] = reason
        self._suspensions_changed()

    def resume(self, code: ReasonCode) -> None:
        if self._suspensions.pop(code, None):
            self.resumed_at = self._loop.time()
            self._suspensions_changed()
            self.probe_soon()
            if self._silence_timeout is not None:
                self.expect_within(self._silence_timeout)

    async def resumed(self) -> None:
        """Returns once the device is not suspended."""
        while self.suspended:
            self._resumed.clear()
            await self._resumed.wait()

    def keep_awake_windows(self, clock: Callable[[], float]) -> None:
        if self.device.awake:
            self._wake_timer = WakeTimer(self.device, clock, self.suspend, self.resume)

    def _suspensions_changed(self) -> None:
        self.suspended = next(iter(self._suspensions.values()), None)
        self._resumed.set()
        self.port.connection.review()

    def mark_online(self) -> None:
        self.port.connection.answered()
        self.port.health.answered_at = self._loop.time()
        if not self.online:
            log.info("%s: %s is online", self.port.health.name, self.label)
            self._went_offline.clear()
            self.probe_soon()
            self._enter(State.ONLINE, None)

    def mark_offline(self, reason: str) -> None:
        """One reason that only tells of silence does not replace another."""
        if self.suspended or self.port.connection.on_trial:
            return
        if self.offline and (reason == self.reason or code_of(reason) is code_of(self.reason) is ReasonCode.NO_REPLY):
            return
        connected = self.port.health.connected
        if connected:  # else the port has logged it once, for all of its devices
            log.warning("%s: %s", self.port.health.name, reason)
        self._went_offline.set()
        falls_silent = connected and not self.offline
        self._enter(self.state if self.offline else State.OFFLINE if connected else State.PORT_LOST, reason)
        if falls_silent:
            self.port.connection.fell_silent()

    def _enter(self, state: State, reason: str | None) -> None:
        self.state, self.reason = state, reason

    async def sleep_while_online(self, seconds: float) -> None:
        """Returns early, or at once, if the device is offline."""
        await self._went_offline.wait(until=self._loop.time() + seconds)

    def expect_within(self, seconds: float) -> None:
        """In listen mode: the device goes offline if it is silent for this long."""
        if self._silence:
            self._silence.cancel()
        self._silence_timeout = seconds
        self._silence = self._loop.call_later(seconds, self._fell_silent)

    def _fell_silent(self) -> None:
        if self.port.health.connected:
            self.mark_offline(f"nothing has been heard from {self.label} for {self._silence_timeout:g} s")
        else:
            self.port_changed()

    def port_changed(self) -> None:
        if not self.port.health.connected:
            self.mark_offline(Reason(ReasonCode.PORT_CLOSED, self.port.health.reason or "the port is closed"))
            return
        self.probe_soon()
        if self._silence_timeout is not None:
            self.expect_within(self._silence_timeout)

    def refuse_if_tagged_out(self) -> None:
        """Call it before changing the device other than on command, as in setting its clock. Raises Refused."""

    def conceal(self, request: bytes) -> None:
        """Keeps each frame that holds these bytes out of the traffic log and the monitor."""
        self.port.health.secrets.add(request)

    def close(self) -> None:
        if self._silence:
            self._silence.cancel()
        if self._wake_timer:
            self._wake_timer.cancel()

    def _explain(self, error: NoReply, tries: int, noise: int) -> str:
        silence = f"no reply from {self.label} after {tries} {'try' if tries == 1 else 'tries'}"
        if str(error):
            return f"{silence}: {error}"
        if noise and self.device.station is None:
            return f"{silence}, but {noise} bytes of noise arrived. Check baud ({self.port.settings.baud}) and parity."
        return silence


class DeviceSession(Session):
    """A session in the running gateway. It has the device's feed, and keeps the device's status up to date."""

    def __init__(self, feed: Feed, port: Port, scheduler: Scheduler, exchange: PacedExchange) -> None:
        super().__init__(feed.device.config, port, scheduler, exchange)
        self.feed = feed
        self.health = feed.device.health

    @property
    def silence_timeout(self) -> float:
        """In listen mode, how long the device may usually be silent."""
        return self.device.stale_after or max(3 * self.device.interval, MIN_LIFETIME)

    def refuse_if_tagged_out(self) -> None:
        self.feed.device.refuse_if_tagged_out()

    def heard(self, silence_timeout: float | None = None) -> None:
        """In listen mode: the device has just spoken."""
        self.mark_online()
        self.expect_within(silence_timeout or self.silence_timeout)

    def _enter(self, state: State, reason: str | None) -> None:
        super()._enter(state, reason)
        self.feed.set_status(self.online, reason)

    def _suspensions_changed(self) -> None:
        super()._suspensions_changed()
        self.feed.set_suspended(self.suspended)
