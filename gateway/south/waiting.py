"""Small forms of asyncio's Event and Queue, for the parts of which each device has its own.

An Event takes 0.9 kB and a Queue 3 kB, even while nobody waits. A BSAP device needs a dozen, and a site may have
thousands of devices.
"""

import asyncio
import math
from typing import Generic, TypeVar

T = TypeVar("T")


class Flag:
    """Works as asyncio.Event does, but a wait can have a time limit."""

    __slots__ = ("_is_set", "_waiters")

    def __init__(self) -> None:
        self._is_set = False
        self._waiters: list[asyncio.Future[None]] = []

    def is_set(self) -> bool:
        return self._is_set

    def set(self) -> None:
        self._is_set = True
        for waiter in self._waiters:
            _wake(waiter)

    def clear(self) -> None:
        self._is_set = False

    async def wait(self, until: float = math.inf) -> None:
        """Returns once the flag is set, or at that time on the event loop's clock.

        asyncio.timeout would raise twice each time, and leave a cycle for the garbage collector.
        """
        if self._is_set:
            return
        loop = asyncio.get_running_loop()
        self._waiters.append(waiter := loop.create_future())
        timer = loop.call_at(until, _wake, waiter) if until < math.inf else None
        try:
            await waiter
        finally:
            self._waiters.remove(waiter)
            if timer:
                timer.cancel()


def _wake(waiter: asyncio.Future[None]) -> None:
    if not waiter.done():
        waiter.set_result(None)


class ShortQueue(Generic[T]):
    """It drops what is put while it is full."""

    __slots__ = ("_arrived", "_items", "_max_items")

    def __init__(self, max_items: int) -> None:
        self._max_items = max_items
        self._items: list[T] = []
        self._arrived = Flag()

    def put(self, item: T) -> None:
        if len(self._items) < self._max_items:
            self._items.append(item)
            self._arrived.set()

    async def get(self) -> T:
        while not self._items:
            self._arrived.clear()
            await self._arrived.wait()
        return self._items.pop(0)
