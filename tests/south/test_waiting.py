import asyncio

import pytest

from gateway.south.waiting import Flag, ShortQueue


@pytest.mark.parametrize("kind", [Flag, asyncio.Event])
async def test_a_flag_wakes_all_who_still_wait_even_if_it_is_cleared_at_once(kind):
    flag = kind()
    cancelled, *others = (asyncio.create_task(flag.wait()) for _ in range(3))
    await asyncio.sleep(0)
    assert not any(task.done() for task in others)
    cancelled.cancel()
    flag.set()
    flag.set()
    flag.clear()
    late = asyncio.create_task(flag.wait())
    await asyncio.gather(*others)
    assert cancelled.cancelled()
    assert not late.done()
    assert not flag.is_set()
    flag.set()
    await late
    await flag.wait()


async def test_a_short_queue_keeps_its_order_and_drops_what_does_not_fit():
    queue = ShortQueue(2)
    first = asyncio.create_task(queue.get())
    await asyncio.sleep(0)
    for item in "abc":
        queue.put(item)
    assert [await first, await queue.get()] == ["a", "b"]
    queue.put("d")
    assert await queue.get() == "d"


@pytest.mark.looptime
async def test_a_wait_ends_at_its_time_or_when_the_flag_is_set(looptime):
    flag = Flag()
    await flag.wait(until=5)
    assert looptime == 5
    asyncio.get_running_loop().call_later(1, flag.set)
    await flag.wait(until=100)
    assert looptime == 6
