"""Small forms of asyncio's Event and Queue, for the parts of which each device has its own.

An Event takes 0.9 kB and a Queue 3 kB, even while nobody waits. A BSAP device needs a dozen, and a site may have
thousands of devices.
"""

import asyncio
from typing import Generic, TypeVar

T = TypeVar("T")


class Flag:
    """Works as asyncio.Event does."""

    __slots__ = ("_is_set", "_waiters")

    def __init__(self) -> None:
        self._is_set = False
        self._waiters: list[asyncio.Future[None]] = []

    def is_set(self) -> bool:
        return self._is_set

    def set(self) -> None:
        self._is_set = True
        for waiter in self._waiters:
            if not waiter.done():
                waiter.set_result(None)

    def clear(self) -> None:
        self._is_set = False

    async def wait(self) -> None:
        if self._is_set:
            return
        self._waiters.append(waiter := asyncio.get_running_loop().create_future())
        try:
            await waiter
        finally:
            self._waiters.remove(waiter)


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
