"""Splits long work into short slices, because the lines run on the same event loop."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from typing import TypeVar

SLICE = 0.0003
"""A line needs several turns of the event loop for a request, and each turn has a slice of every page that is open."""

T = TypeVar("T")


class TimeSlicer:
    def __init__(self) -> None:
        self._began = time.perf_counter()

    async def pause(self) -> None:
        """Lets the lines run, if they have waited long enough. The live table may have changed afterwards."""
        if time.perf_counter() - self._began > SLICE:
            await asyncio.sleep(0)
            self._began = time.perf_counter()

    async def of(self, items: Sequence[T], size: int) -> AsyncIterator[Sequence[T]]:
        """Starting this costs some microseconds. In a loop over every device, use `batches` and `pause`."""
        for batch in batches(items, size):
            yield batch
            await self.pause()


def batches(items: Sequence[T], size: int) -> Iterator[Sequence[T]]:
    for start in range(0, len(items), size):
        yield items[start : start + size]
