"""When a line's port is opened, closed and opened again, and whether `port` or `backup_port` is in use.

DOWN, REOPENING -> OPEN       a path opens
OPEN            -> REOPENING  the other end hangs up; all devices are silent; or the link fails, and there is a backup
OPEN            -> ON_DEMAND  the other end closes each idle connection; all devices are suspended; or a pause
ON_DEMAND       -> REOPENING  an exchange needs the port
OPEN, REOPENING -> DOWN       the link fails, or no path opens

Devices go offline with their port only in DOWN. A link is never replaced while an exchange is using the port.
"""

import asyncio
import logging
import math
from collections import Counter
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from enum import Enum, auto
from typing import NoReturn, Protocol

from gateway.core.health import LineHealth
from gateway.core.supervision import Backoff, drop_traceback, together
from gateway.south.path import Path
from gateway.south.schedule import is_due
from gateway.south.waiting import Flag
from gateway.transport.link import HungUp, NoCall, Opener, PortError, PortSettings

MAX_RECONNECT_DELAY = 10.0
STABLE_AFTER = 10.0
"""A terminal server that accepts and then hangs up has not come back: a link must last this long to count."""
MIN_IDLE_TIME = 0.5
"""A server that hangs up sooner than this, before any device has answered, is refusing us and is not just idle."""
MAX_IDLE_MARGIN = 0.5
"""No exchange starts this close to the time at which the server is expected to hang up."""
MAX_LISTENING_GAP = 0.25
"""In listen mode a longer reconnection could hide a whole exchange, so it counts as a loss of the port."""
MAX_SILENCE = 30.0
"""The line is silent if nothing answers for this long after a device went offline. Others may be asked only rarely."""
MAX_CALL_WAIT = 600.0
"""For a maintenance command. A modem whose call was refused may pause for minutes before it calls again."""
MIN_REOPEN_DELAY, MAX_REOPEN_DELAY = 5.0, 120.0
MIN_FALLBACK_DELAY, MAX_FALLBACK_DELAY = 10.0, 120.0

log = logging.getLogger(__name__)


class State(Enum):
    DOWN = auto()
    OPEN = auto()
    REOPENING = auto()
    ON_DEMAND = auto()


class PortUser(Protocol):
    """The line that a connection serves."""

    def port_changed(self) -> None:
        """The port has opened, has been lost, or has failed to open."""

    def all_silent(self) -> bool:
        """Whether every device that may be asked has failed to answer."""

    def all_suspended(self) -> bool:
        """Whether there are devices, and nothing may be sent to any of them."""


class Connection:
    def __init__(
        self,
        paths: Sequence[PortSettings],
        health: LineHealth,
        opener: Opener,
        user: PortUser,
        received: Callable[[bytes], None],
        closed: Callable[[], None],
    ) -> None:
        """`paths` are the port and, if there is one, its backup. `closed` is called when a link goes out of use."""
        self.state = State.DOWN
        self.path: Path | None = None
        self.reason = health.reason
        """Why there is no `path`."""
        self._paths = paths
        self._health = health
        self._opener = opener
        self._user = user
        self._received = received
        self._closed = closed
        self._loop = asyncio.get_running_loop()
        self._news = Flag()
        self._users: Counter[asyncio.Task[object] | None] = Counter()
        self._chosen = 0
        """The place in `paths` of the one that is in use, or is tried first."""
        self._spare: Path | None = None
        """On the backup: the main port, open but not yet tried. During that trial: the backup."""
        self._loss: PortError | None = None
        self._reported: str | None = None
        self._retry_at = 0.0
        self._retries = Backoff(0.25, MAX_RECONNECT_DELAY)
        self._idle_limit: float | None = None
        self._silent_since = math.inf
        self._reopen_delay = MIN_REOPEN_DELAY
        self._reopen_timer: asyncio.TimerHandle | None = None
        self._is_kept_open = False
        self.opened_at = 0.0

    @property
    def settings(self) -> PortSettings:
        return self._paths[0 if self.on_trial else self._chosen]

    @property
    def on_trial(self) -> bool:
        """The main port carries this one exchange, to show whether the line can leave its backup."""
        return self._spare is not None and self._spare.settings is not self._paths[0]

    async def keep_open(self) -> None:
        """Until it is cancelled."""
        self._is_kept_open = True
        if self.settings.waits_for_call:
            self.reason = self._health.reason = f"Waiting for a call on {self.settings.port}."
        elif self._may_rest():
            self._enter(State.ON_DEMAND)
        try:
            await together([self._open_when_needed(), self._offer_main_port()])
        finally:
            self._is_kept_open = False
            self.close()

    async def open_once(self) -> None:
        """Raises PortError. For a modem that dials in, it waits up to MAX_CALL_WAIT."""
        give_up = self._loop.time() + MAX_CALL_WAIT
        while True:
            try:
                self._use(await self._open(self._paths[0]))
                return
            except NoCall as error:
                if is_due(give_up):
                    raise
                log.warning("%s", error)

    def close(self, reason: str = "the line has been stopped") -> None:
        self._drop_spare()
        self._drop(reason)
        self._enter(State.DOWN)

    async def available(self) -> None:
        await self._until(lambda: self.state is not State.DOWN)

    @asynccontextmanager
    async def in_use(self, *, expendable: bool = False) -> AsyncIterator[None]:
        """Keeps the link from being replaced. It first opens a link that was closed for being idle.

        An `expendable` exchange is one that may be lost, and should get an answer: it may be used to try the main port.
        """
        task = asyncio.current_task()
        if task not in self._users:
            await self._prepare()
            if expendable and self._spare and self.path and not self._users:
                self._swap()
        self._users[task] += 1
        try:
            yield
        finally:
            self._users[task] -= 1
            if not self._users[task]:
                del self._users[task]
            if not self._users:
                self._end_trial()
                if self.state is not State.OPEN or self._health.on_backup:  # Otherwise nothing waits for this.
                    self._tell()
                self._review_link()

    def answered(self) -> None:
        """A device has given a valid answer."""
        self._silent_since, self._reopen_delay = math.inf, MIN_REOPEN_DELAY
        if self.path:
            self.path.answered = True
            if self.on_trial:
                self._drop_spare()
                self._choose(0)

    def fell_silent(self) -> None:
        """A device has gone offline on an open port."""
        self._silent_since = min(self._silent_since, self._loop.time())
        self.review()

    def review(self) -> None:
        """Closes a link that is not needed, or that passes nothing. Call it when a device is suspended or resumed."""
        self._tell()
        self._review_link()

    def _review_link(self) -> None:
        if self._users or not self._is_kept_open or not (path := self.path):
            return
        if self._may_rest():
            self._drop_spare()
            self._drop("nothing may be sent to its devices now")
            self._enter(State.ON_DEMAND)
        elif not self._user.all_suspended() and self._is_silent(path):
            self._reopen_when_due(path)
        if self.path and path.settings.waits_for_call:
            path.keep_alive(not self._user.all_suspended())

    async def follow_pause(self) -> None:
        """Call it when the line is paused or resumed. After a pause it returns once the port is closed."""
        self.review()
        if self.state is State.ON_DEMAND and not self._may_rest():
            self._reopen(self._chosen)
        await self._until(lambda: not (self._health.paused and self.path and self._is_kept_open))

    def _may_rest(self) -> bool:
        if self._health.paused:
            return True
        return self.settings.is_dialled and not self.settings.read_only and self._user.all_suspended()

    def _is_silent(self, path: Path) -> bool:
        if path.settings.read_only:  # Opening a local port raises RTS for an instant, on another master's line.
            return (path.settings.is_dialled or path.settings.waits_for_call) and self._user.all_silent()
        return path.asked and (is_due(self._silent_since + MAX_SILENCE) or self._user.all_silent())

    def _reopen_when_due(self, path: Path) -> None:
        if self._reopen_timer:
            self._reopen_timer.cancel()
        if not is_due(due := path.opened_at + self._reopen_delay):
            self._reopen_timer = self._loop.call_at(due, self.review)
            return
        if self._reopen_delay == MIN_REOPEN_DELAY or len(self._paths) > 1:
            log.warning("%s: no device answers on %s, so it is closed and opened again", self._health.name, path.name)
        self._reopen_delay = min(2 * self._reopen_delay, MAX_REOPEN_DELAY)
        self._health.errors["reopened"] += 1
        self._drop(f"no device answers on {path.name}")
        self._reopen((self._chosen + 1) % len(self._paths))

    async def _prepare(self) -> None:
        if (path := self.path) and (limit := self._idle_limit):
            hang_up, margin = path.active_at + limit, _margin(limit)
            if is_due(hang_up - margin) and not self._users:  # A request now could cross the server's closing.
                await self._until(lambda: self.path is not path, hang_up + margin)
                if self.path is path:
                    self._idle_limit = None
        while self.state in (State.ON_DEMAND, State.REOPENING) or self.on_trial:
            if self.state is State.ON_DEMAND:
                self._reopen(self._chosen)
            await self._news.wait()

    def _reopen(self, first: int, loss: PortError | None = None) -> None:
        self._chosen, self._loss = first, loss
        self._enter(State.REOPENING)

    async def _open_when_needed(self) -> NoReturn:
        while True:
            await self._until(lambda: self.state in (State.DOWN, State.REOPENING) and not self._users)
            if self.state is State.DOWN:
                await asyncio.sleep(self._retry_at - self._loop.time())
                await self._until(lambda: not self._may_rest())
            loss = self._loss
            timer = loss and self.settings.read_only and self._loop.call_later(MAX_LISTENING_GAP, self._go_down, loss)
            try:
                await self._open_any()
            finally:
                if timer:
                    timer.cancel()

    async def _open_any(self) -> None:
        first = 0 if self._spare else self._chosen
        self._drop_spare()
        errors: list[PortError] = []
        for place in (*range(first, len(self._paths)), *range(first)):
            try:
                path = await self._open(self._paths[place])
            except PortError as error:
                drop_traceback(error)
                errors.append(error)
                continue
            try:
                await self._until(lambda: not self._users)
            except asyncio.CancelledError:
                path.close()
                raise
            self._use(path, why=errors[0] if errors else self._loss)
            return
        self._chosen = 0
        self._go_down(self._loss or (errors[0] if len(errors) == 1 else PortError(" ".join(map(str, errors)))))

    async def _open(self, settings: PortSettings) -> Path:
        path = Path(settings, self._heard, self._lost)
        await path.open(self._opener)
        return path

    def _use(self, path: Path, why: PortError | None = None) -> None:
        place = self._paths.index(path.settings)
        is_news = self.state is State.DOWN or bool(place) != self._health.on_backup or self._user.all_silent()
        if self.state is State.DOWN:
            log.info("%s: %s is open", self._health.name, path.name)
        self.path, self.opened_at, self._loss = path, self._loop.time(), None
        self._choose(place, str(why or self.reason))
        self._enter(State.OPEN)
        if path.error:
            self._lost(path, path.error)
        elif is_news:
            self._user.port_changed()
        self.review()

    def _choose(self, place: int, why: str = "") -> None:
        health = self._health
        if place and not health.on_backup:
            log.warning("%s: the backup port %s is in use: %s", health.name, self._paths[place].port, why)
        elif health.on_backup and not place:
            log.info("%s: %s is in use again", health.name, self._paths[place].port)
        self._chosen, health.on_backup = place, bool(place)

    def _heard(self, path: Path, data: bytes) -> None:
        if path is self.path or (self.path is None and path is not self._spare):
            self._received(data)

    def _lost(self, path: Path, error: PortError) -> None:
        if path is self._spare and not self.on_trial:
            self._drop_spare()
        if path is not self.path:
            return
        self._drop(str(error))
        if self.on_trial:
            return
        now = self._loop.time()
        if now - path.opened_at >= STABLE_AFTER:
            self._retries.reset()
            self._reported = None
        has_worked = path.answered or now - path.opened_at >= MIN_IDLE_TIME
        if isinstance(error, HungUp) and has_worked and self._is_kept_open:
            self._hung_up(error, now - path.active_at)
        elif len(self._paths) > 1 and has_worked:
            self._health.errors["port"] += 1
            self._reopen(1 - self._chosen, error)
        else:
            self._chosen = (self._chosen + 1) % len(self._paths)
            self._go_down(error)

    def _hung_up(self, error: PortError, idle: float) -> None:
        if self._users:  # Closing an idle connection is no fault.
            self._health.errors["hung_up"] += 1
        limit, self._idle_limit = self._idle_limit, idle if idle >= MIN_IDLE_TIME and not self._users else None
        as_expected = limit and self._idle_limit and abs(idle - limit) < _margin(limit)
        if as_expected and self.settings.is_dialled and not self.settings.read_only:
            self._enter(State.ON_DEMAND)
        else:
            self._reopen(self._chosen, error)

    def _go_down(self, error: PortError) -> None:
        if isinstance(error, NoCall):  # The attempt has waited already, and the next call must be taken at once.
            self._retries.reset()
        else:
            self._health.errors["port"] += 1
        if str(error) != self._reported:
            self._reported = str(error)
            log.log(logging.WARNING if isinstance(error, NoCall) else logging.ERROR, "%s: %s", self._health.name, error)
        self._loss, self._retry_at = None, self._loop.time() + self._retries.next()
        self.close(str(error))
        self._user.port_changed()

    async def _offer_main_port(self) -> NoReturn:
        """While the backup is in use, opens the main port beside it, so that a trial costs one exchange at most."""
        while True:
            await self._until(lambda: self._health.on_backup)
            delays = Backoff(MIN_FALLBACK_DELAY, MAX_FALLBACK_DELAY)
            delay = delays.next()
            while self._health.on_backup:
                await asyncio.sleep(delay)
                await self._until(lambda: self.state is State.OPEN and not self._user.all_suspended())
                delay = 0 if self._health.on_backup and await self._offer_once() else delays.next()

    async def _offer_once(self) -> bool:
        """Returns whether the main port was closed for being idle before an exchange came to try it."""
        try:
            path = await self._open(self._paths[0])
        except PortError:
            return False
        if path.error or not self._health.on_backup or self.state not in (State.OPEN, State.ON_DEMAND):
            path.close()
            return False
        self._spare = path
        await self._until(lambda: self._spare is None)
        return isinstance(path.error, HungUp) and not path.asked and is_due(path.opened_at + MIN_IDLE_TIME)

    def _swap(self) -> None:
        self.path, self._spare = self._spare, self.path
        self._closed()

    def _end_trial(self) -> None:
        """The main port has brought no answer, so the line stays on its backup."""
        if self.on_trial:
            self._swap()
            if self._spare and self._spare.asked:
                self._drop_spare()
            if self.path and self.path.error:
                self._lost(self.path, self.path.error)

    def _drop(self, reason: str) -> None:
        if self._reopen_timer:
            self._reopen_timer.cancel()
        if self.path:
            self.path.close()
        self.path, self.reason = None, reason
        self._closed()

    def _drop_spare(self) -> None:
        if self._spare:
            self._spare.close()
            self._spare = None
            self._tell()

    def _enter(self, state: State) -> None:
        self.state = state
        self._health.connected = state is not State.DOWN
        self._health.reason = self.reason if state is State.DOWN else None
        self._tell()

    def _tell(self) -> None:
        """Wakes all that wait for a change."""
        self._news.set()
        self._news.clear()

    async def _until(self, condition: Callable[[], object], deadline: float = math.inf) -> None:
        while not condition() and not is_due(deadline):
            await self._news.wait(until=deadline)


def _margin(idle_limit: float) -> float:
    return min(MAX_IDLE_MARGIN, idle_limit / 4)
