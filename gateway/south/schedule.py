"""Waiting until something is due."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import NoReturn

from gateway.core.command_handler import LineError
from gateway.core.journal.journal import StoreError
from gateway.south.waiting import Flag

RETRY_PAUSE = 1.0
CLOCK_GRAIN = 0.001
"""A timer may fire this much before the loop's clock shows its time."""


def is_due(time: float) -> bool:
    return time <= asyncio.get_running_loop().time() + CLOCK_GRAIN


class Schedule:
    """An interval that does not drift, and does not rush to catch up after a delay."""

    def __init__(self, interval: float) -> None:
        self._interval = interval
        self._due: float | None = None
        self._hurry = Flag()

    async def repeat(self, work: Callable[[], Awaitable[object]]) -> NoReturn:
        """Work that a silent device or a full disk breaks off is tried again soon, and not a whole interval later."""
        while True:
            await self.wait()
            try:
                await work()
            except (LineError, StoreError):
                await asyncio.sleep(RETRY_PAUSE)
                self.hurry()

    async def wait(self) -> None:
        """Returns at once the first time, and whenever a round is already due."""
        loop = asyncio.get_running_loop()
        now = loop.time()
        if self._due is None or self._due <= now:
            self._due = now + self._interval
        elif not self._hurry.is_set():
            timer = loop.call_at(self._due, self._tick)
            try:
                await self._hurry.wait()
            finally:
                timer.cancel()
        self._hurry.clear()

    def hurry(self) -> None:
        """Asks for an extra round now, as after a write."""
        self._hurry.set()

    def _tick(self) -> None:
        assert self._due is not None
        self._due += self._interval
        self._hurry.set()
