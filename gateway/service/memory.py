"""Keeps the process's memory flat, with as few pauses of the lines as possible.

A garbage collection stops every thread, for a time that grows with the objects that it walks. Python starts one when
the count of objects has grown. A running gateway replaces its objects and adds few, so that rule lets the work pile up
for minutes. Here the clock starts collections instead.
"""

import asyncio
import ctypes
import gc
import sys
import time
from typing import NoReturn

YOUNG_INTERVAL = 0.05
OLD_INTERVAL = 60.0
LONG_PAUSE = 0.15
"""A full collection takes this long only with thousands of devices. The next then waits for LONG_INTERVAL."""
LONG_INTERVAL = 1800.0
MAX_GROWTH = 1.05
"""A full collection comes early once the count of objects has grown by this factor since the last.

The resident size seldom shrinks. As the measure, it would let memory climb by one step at each collection.
"""

_NEVER = 2**31 - 1
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from glibc's malloc.h
_LIBC = ctypes.CDLL(None)


def tune_heap() -> None:
    if mallopt := getattr(_LIBC, "mallopt", None):
        # glibc would give each thread a heap of its own, whose free memory no other thread can use.
        mallopt(_M_ARENA_MAX, 1)
        # glibc raises these two limits when a large buffer is freed, and then keeps the memory of all later ones.
        mallopt(_M_MMAP_THRESHOLD, 2**20)
        mallopt(_M_TRIM_THRESHOLD, 2**20)


def freeze_site() -> None:
    """Call it once the site has started. What exists by then, such as every tag, is never walked again."""
    gc.freeze()
    gc.set_threshold(10_000, _NEVER, _NEVER)
    _trim_heap()


async def collect_young() -> NoReturn:
    """Walks each new object once, while there are few."""
    while True:
        await asyncio.sleep(YOUNG_INTERVAL)
        gc.collect(1)


async def collect_old() -> NoReturn:
    """Frees the cycles that outlived `collect_young`. See `drop_traceback` for how a lost connection leaves few."""
    due, max_objects = 0.0, 0.0
    loop = asyncio.get_running_loop()
    while True:
        await asyncio.sleep(OLD_INTERVAL)
        if loop.time() >= due or sys.getallocatedblocks() > max_objects:
            began = time.thread_time()
            gc.collect()
            due = loop.time() + LONG_INTERVAL if time.thread_time() - began > LONG_PAUSE else 0.0
            max_objects = sys.getallocatedblocks() * MAX_GROWTH
        _trim_heap()


def _trim_heap() -> None:
    """glibc would keep what a backlog once needed."""
    if trim := getattr(_LIBC, "malloc_trim", None):
        trim(0)
