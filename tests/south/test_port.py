"""The inbox's waits, in simulated time. It keeps one timer from wait to wait, which must never end the wrong one."""

import asyncio
import math

import pytest

from gateway.south.port import Inbox

pytestmark = pytest.mark.looptime


@pytest.mark.parametrize("second_wait", [2, 5, 9, math.inf])
async def test_a_wait_ends_at_its_own_time_whatever_the_wait_before_it(second_wait):
    loop, inbox = asyncio.get_running_loop(), Inbox(100)
    start = loop.time()
    loop.call_later(1, inbox.put, b"first")
    loop.call_later(20, inbox.put, b"late")
    assert await inbox.take(start + 5) == b"first"
    assert await inbox.take(start + second_wait) == (b"late" if second_wait == math.inf else b"")
    assert loop.time() - start == pytest.approx(min(second_wait, 20))


async def test_a_cancelled_wait_does_not_cut_the_next_one_short():
    loop, inbox = asyncio.get_running_loop(), Inbox(100)
    start = loop.time()
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(inbox.take(start + 2), 1)
    assert await inbox.take(start + 3) == b""
    assert await inbox.take(start + 4) == b""
    assert loop.time() - start == pytest.approx(4)
