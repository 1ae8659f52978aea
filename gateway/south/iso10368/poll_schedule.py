"""Shares a power line's time among the kinds of visit to containers.

A full low-rate yard has more work than the line can carry. Each kind of visit then gets time in proportion to its
weight, and the time that one kind leaves unused goes to the others.
"""

import asyncio
import heapq
import itertools
import math
from collections.abc import Awaitable, Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, NamedTuple, NoReturn, TypeVar

from gateway.south.schedule import CLOCK_GRAIN
from gateway.south.waiting import Flag

MAX_VISITS = 3
"""At the same time. The MDCU then has a job to do while another waits for its response. More would delay commands."""
MIN_COST = 0.1
COMMAND_SLICE = 15.0
"""Commands that come without a pause have the line alone for this many seconds, and then share it for as many."""

T = TypeVar("T", bound=Hashable)


class Urgency(NamedTuple):
    """An urgent queue has this weight in place of its own, and keeps the line between its visits."""

    weight: float
    applies: Callable[[float], bool]
    """Given the seconds by which the queue's first visit is overdue."""


class VisitQueue(Generic[T]):
    """One kind of visit, and when each subject is due for it. A visit returns the line time that it took."""

    def __init__(
        self,
        visit: Callable[[T], Awaitable[float]],
        weight: float,
        max_visits: int,
        urgency: Urgency | None,
        wake: Callable[[], None],
    ) -> None:
        self.visit = visit
        self.max_visits = max_visits
        self.visiting: set[T] = set()
        self.spent = 0.0
        """Line time divided by weight. The queue that has spent least goes next."""
        self._weight = weight
        self._urgency = urgency
        self._wake = wake
        self._due: dict[T, float] = {}
        self._heap: list[tuple[float, int, T]] = []
        self._order = itertools.count()

    def add(self, subject: T, due: float) -> None:
        """Makes the subject due at this time on the event loop's clock, unless it is due sooner already."""
        if due < self._due.get(subject, math.inf):
            self._due[subject] = due
            heapq.heappush(self._heap, (due, next(self._order), subject))
            self._wake()

    def drop(self, subject: T) -> None:
        self._due.pop(subject, None)

    @property
    def next_due(self) -> float:
        while self._heap and self._due.get(self._heap[0][2]) != self._heap[0][0]:
            heapq.heappop(self._heap)
        return self._heap[0][0] if self._heap else math.inf

    def take(self) -> T:
        """Removes and returns the first subject. Read `next_due` first, which clears dropped subjects away."""
        subject = heapq.heappop(self._heap)[2]
        del self._due[subject]
        return subject

    def is_urgent(self, now: float) -> bool:
        return self._urgency is not None and self._urgency.applies(now - self.next_due)

    def weight(self, now: float) -> float:
        return self._urgency.weight if self._urgency and self.is_urgent(now) else self._weight


class PollSchedule:
    def __init__(self) -> None:
        self._queues: list[VisitQueue[Any]] = []
        self._changed = Flag()
        self._commands = self._pauses = 0
        self._commands_since: float | None = None
        self._min_spent = 0.0

    def queue(
        self,
        visit: Callable[[T], Awaitable[float]],
        weight: float,
        max_visits: int = MAX_VISITS,
        urgency: Urgency | None = None,
    ) -> VisitQueue[T]:
        queue = VisitQueue(visit, weight, max_visits, urgency, self._changed.set)
        self._queues.append(queue)
        return queue

    @contextmanager
    def command_priority(self) -> Iterator[None]:
        """Holds back new visits, so that a command's jobs do not queue behind routine ones in the MDCU."""
        self._commands += 1
        try:
            yield
        finally:
            self._commands -= 1
            self._changed.set()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """No visit starts meanwhile, however long that is."""
        self._pauses += 1
        try:
            yield
        finally:
            self._pauses -= 1
            self._changed.set()

    async def run(self) -> NoReturn:
        loop = asyncio.get_running_loop()
        async with asyncio.TaskGroup() as visits:
            while True:
                now = loop.time()
                while queue := self._choose(now):
                    subject = queue.take()
                    if subject not in queue.visiting:  # Otherwise the visit in progress serves for this one too.
                        queue.visiting.add(subject)
                        visits.create_task(self._visit(queue, subject))
                self._changed.clear()
                due = min((queue.next_due for queue in self._queues if queue.next_due > now), default=math.inf)
                await self._changed.wait(until=due + CLOCK_GRAIN)

    def _commands_have_the_line(self, now: float) -> bool:
        if not self._commands:
            self._commands_since = None
            return False
        if self._commands_since is None:
            self._commands_since = now
        return (now - self._commands_since) % (2 * COMMAND_SLICE) < COMMAND_SLICE

    def _choose(self, now: float) -> VisitQueue[Any] | None:
        visits = sum(len(queue.visiting) for queue in self._queues)
        if self._pauses or self._commands_have_the_line(now) or visits >= MAX_VISITS:
            return None
        active = [queue for queue in self._queues if queue.visiting or queue.next_due <= now]
        for queue in active:
            queue.spent = max(queue.spent, self._min_spent)  # A queue earns no credit for the time that it was idle.
        for queue in sorted(active, key=lambda queue: (queue.spent, not queue.is_urgent(now))):
            if queue.next_due <= now and len(queue.visiting) < queue.max_visits:
                self._min_spent = queue.spent
                return queue
            if queue.is_urgent(now):
                return None
        return None

    async def _visit(self, queue: VisitQueue[T], subject: T) -> None:
        weight = queue.weight(asyncio.get_running_loop().time())
        try:
            cost = await queue.visit(subject)
            queue.spent += max(cost, MIN_COST) / weight
        finally:
            queue.visiting.discard(subject)
            self._changed.set()
