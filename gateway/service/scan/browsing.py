"""One device's points for the console: listed once, and read only while a page shows them."""

import asyncio
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, suppress

from gateway.core.scanning import PointValue, Progress
from gateway.model import Tag
from gateway.protocols.errors import ProtocolError
from gateway.service.scan.job import STOP_TIMEOUT, Job
from gateway.south.probing import PointBrowser
from gateway.south.schedule import is_due
from gateway.south.waiting import Flag

MAX_POINTS = 65_536
WATCH_TIME = 5.0
"""How long values are read after a page last asked for them."""
MIN_REST = 1.0
MAX_SHARE = 0.25
"""Of the line's time, for reading the same values again."""
RETRY_PAUSE = 3.0

Reach = Callable[[], AbstractAsyncContextManager[PointBrowser]]


class Browse:
    """A `Listing`. A port that no line has is open only while it lists or reads."""

    def __init__(self, protocol: str, reach: Reach, hindrance: Callable[[], str | None]) -> None:
        """`hindrance` says why the device cannot be asked now, if it cannot."""
        self.protocol = protocol
        self.points: list[Tag] = []
        self.notes: list[str] = []
        self._reach = reach
        self._hindrance = hindrance
        self._loop = asyncio.get_running_loop()
        self._values: dict[str, tuple[PointValue, float]] = {}
        self._watched: tuple[str, ...] = ()
        self._watched_until = 0.0
        self._wake = Flag()
        self._is_complete = False
        self._read_problem: str | None = None
        self._listing = self._job = Job(self._list)

    @property
    def progress(self) -> Progress:
        if self._is_complete:
            return Progress.FINISHED
        if self._listing.running:
            return Progress.RUNNING
        return Progress.FAILED if self._listing.problem else Progress.STOPPED

    @property
    def problem(self) -> str | None:
        listing_problem = None if self._is_complete else self._listing.problem
        return self._hindrance() or listing_problem or self._job.problem or self._read_problem

    def watch(self, sources: Sequence[str]) -> Mapping[str, tuple[PointValue, float]]:
        now, job = self._loop.time(), self._job
        if tuple(sources) != self._watched:
            self._wake.set()
        self._watched, self._watched_until = tuple(sources), now + WATCH_TIME
        may_start = job.ended_at is not None and is_due(job.ended_at + (RETRY_PAUSE if job.problem else 0))
        if sources and may_start and job.may_repeat and not self._hindrance():
            self._read_problem, self._job = job.problem, Job(self._read)
        known = ((source, *self._values[source]) for source in sources if source in self._values)
        return {source: (value, now - time) for source, value, time in known}

    @property
    def is_busy(self) -> bool:
        return self._job.running

    async def stop(self, timeout: float = STOP_TIMEOUT) -> None:
        self._watched_until = 0.0
        self._wake.set()
        await self._job.stop(timeout)

    async def _list(self, stopping: Flag) -> None:
        """A long list takes minutes, so the values that are on show are read in between."""
        async with self._reach() as browser:
            self.notes = browser.notes
            due = self._loop.time() + MIN_REST
            async for tag in browser.points():
                if stopping.is_set():
                    return
                if len(self.points) == MAX_POINTS:
                    self.notes.append(f"These are its first {MAX_POINTS:,} points.")
                    break
                self.points.append(tag)
                if is_due(due):
                    due = self._loop.time() + RETRY_PAUSE
                    with suppress(ProtocolError):  # A value that cannot be read must not end the list.
                        due = await self._read_once(browser, stopping)
            self._is_complete = True
            await self._keep_reading(browser, stopping, self._loop.time() + WATCH_TIME)

    async def _read(self, stopping: Flag) -> None:
        async with self._reach() as browser:
            await self._keep_reading(browser, stopping)

    async def _keep_reading(self, browser: PointBrowser, stopping: Flag, at_least_until: float = 0.0) -> None:
        while not (stopping.is_set() or self._hindrance() or is_due(max(self._watched_until, at_least_until))):
            self._wake.clear()
            due = await self._read_once(browser, stopping)
            if not stopping.is_set():
                await self._wake.wait(until=due)

    async def _read_once(self, browser: PointBrowser, stopping: Flag) -> float:
        """Returns when the next round is due."""
        started = self._loop.time()
        if not is_due(self._watched_until):
            async for source, value in browser.values(self._watched):
                self._values[source], self._read_problem = (value, self._loop.time()), None
                if stopping.is_set():
                    return math.inf
        now = self._loop.time()
        return now + max(MIN_REST, (now - started) * (1 / MAX_SHARE - 1))
