import asyncio
import gc
import itertools
import sys
import weakref
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest

from gateway.core.supervision import stop
from gateway.service import memory

pytestmark = pytest.mark.looptime


class Connection:
    def __init__(self):
        self.itself = self


@asynccontextmanager
async def only_collected_by(job):
    gc.disable()
    task = asyncio.create_task(job())
    try:
        yield
    finally:
        gc.enable()
        await stop(task)


def old_cycle():
    connection = Connection()
    gc.collect(1)
    return weakref.ref(connection)


@pytest.fixture
def machine(monkeypatch):
    """On it, a full collection takes `seconds` of processor time."""
    machine, calls = SimpleNamespace(seconds=0.001), itertools.count()
    monkeypatch.setattr(memory, "time", SimpleNamespace(thread_time=lambda: next(calls) * machine.seconds))
    return machine


async def test_a_new_cycle_is_freed_at_once_and_an_old_one_is_not_walked():
    async with only_collected_by(memory.collect_young):
        old, new = old_cycle(), weakref.ref(Connection())
        await asyncio.sleep(0.1)
        assert new() is None
        assert old()


@pytest.mark.parametrize(("seconds", "minutes"), [(0.1, 1), (0.355, 30)])
async def test_an_old_cycle_is_freed_within_a_minute_unless_the_pause_is_long(machine, seconds, minutes):
    machine.seconds = seconds
    async with only_collected_by(memory.collect_old):
        await asyncio.sleep(61)
        left = old_cycle()
        await asyncio.sleep(60 * minutes - 2)
        assert left()
        await asyncio.sleep(2)
        assert left() is None


async def test_a_large_site_collects_early_each_time_that_the_same_amount_of_garbage_has_built_up(machine):
    machine.seconds = 0.355
    async with only_collected_by(memory.collect_old):
        await asyncio.sleep(61)
        objects = sys.getallocatedblocks() // 10
        for _ in range(3):
            left = old_cycle()
            left().buffers = [object() for _ in range(objects)]
            await asyncio.sleep(60)
            assert left() is None
