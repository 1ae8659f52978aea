"""Who has the line next. One exchange runs at a time, and none is ever cut short for another."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from enum import IntEnum

MAX_PROBE_SHARE = 0.09
"""How much of the line's time unanswered probes may take, while any device on it is online."""
RESERVATION = 0.05
"""How long the line is kept free for a write whose intent is being synced. A slower disk does not hold it up more."""


class Priority(IntEnum):
    COMMAND = 0
    PROBE = 1
    """Of an offline device. It ranks high so that a busy line cannot starve it, and is rate-limited instead."""
    POLL = 2
    """For alarms and exception reports."""
    SCAN = 3
    BACKFILL = 4


_MAX_PASSED_OVER = {Priority.SCAN: 1, Priority.BACKFILL: 4}
"""After being passed over this often, a priority goes next, unless a command waits."""

TakeTurn = Callable[[], Awaitable[None]]
"""A long procedure at Priority.COMMAND awaits this before each step, so that other devices get the line in between."""


async def at_once() -> None:
    """The `TakeTurn` of a procedure that has the line to itself."""


class Scheduler:
    def __init__(self, any_online: Callable[[], bool]) -> None:
        self._any_online = any_online
        self.held_since: float | None = None
        self._loop = asyncio.get_running_loop()
        self.free_since = self._loop.time()
        self._waiting: dict[Priority, deque[asyncio.Future[None]]] = {priority: deque() for priority in Priority}
        self._passed_over = dict.fromkeys(Priority, 0)
        self._next_probe = 0.0
        self._probe_timer: asyncio.TimerHandle | None = None
        self._reservation: asyncio.TimerHandle | None = None

    @asynccontextmanager
    async def turn(self, priority: Priority) -> AsyncIterator[None]:
        granted = self._loop.create_future()
        self._waiting[priority].append(granted)
        self._grant()
        try:
            await granted
            yield
        finally:
            if granted.done() and not granted.cancelled():
                self.held_since, self.free_since = None, self._loop.time()
                # Not at once: whoever had the line gets the chance to queue again, ahead of lower priorities.
                if any(self._waiting.values()):
                    self._loop.call_soon(self._grant)

    def charge_probe(self, seconds: float) -> None:
        """An unanswered probe took this long, so the next must wait until the online devices have had their share."""
        if self._any_online():
            self._next_probe = self._loop.time() + seconds * (1 / MAX_PROBE_SHARE - 1)

    def expect_command(self) -> None:
        """No other exchange starts until a command has had its turn, or the reservation has run out."""
        self._reservation = self._reservation or self._loop.call_later(RESERVATION, self._end_reservation)

    def _end_reservation(self) -> None:
        if self._reservation:
            self._reservation.cancel()
            self._reservation = None
        self._grant()

    def _grant(self) -> None:
        if self.held_since is not None:
            return
        ready = [priority for priority, queue in self._waiting.items() if queue and self._is_ready(priority)]
        if not ready or (self._reservation and ready[0] is not Priority.COMMAND):
            return
        overdue = [
            priority for priority in ready if self._passed_over[priority] >= _MAX_PASSED_OVER.get(priority, 2**31)
        ]
        chosen = overdue[-1] if overdue and ready[0] is not Priority.COMMAND else ready[0]
        for priority in ready:
            self._passed_over[priority] += 1
        self._passed_over[chosen] = 0
        self.held_since = self._loop.time()
        self._waiting[chosen].popleft().set_result(None)
        self._end_reservation()

    def _is_ready(self, priority: Priority) -> bool:
        queue = self._waiting[priority]
        while queue and queue[0].cancelled():
            queue.popleft()
        if queue and priority is Priority.PROBE and self._loop.time() < self._next_probe:
            self._probe_timer = self._probe_timer or self._loop.call_at(self._next_probe + 0.001, self._probe_due)
            return False
        return bool(queue)

    def _probe_due(self) -> None:
        self._probe_timer = None
        self._grant()
