import asyncio

import pytest

from gateway.core.supervision import stop
from gateway.service.logs import Note
from gateway.service.support.recorder import MIN_SAVE_INTERVAL, REVIEW_INTERVAL, Recorder
from tests.rig.plant import bare_site


@pytest.mark.looptime
async def test_flash_is_written_only_after_a_warning_and_at_most_hourly(tmp_path):
    notes, saves = [Note(0, "info", "running")], []

    class Counting(Recorder):
        async def save(self):
            saves.append(notes[-1].message)

    task = asyncio.create_task(Counting(bare_site(tmp_path), notes, {}).run())
    await asyncio.sleep(2 * MIN_SAVE_INTERVAL + 1)
    for message in ("first", "second", "third"):
        notes.append(Note(0, "warning", message))
        await asyncio.sleep(REVIEW_INTERVAL)
    assert saves == ["first"]
    await asyncio.sleep(5 * MIN_SAVE_INTERVAL)
    assert saves == ["first", "third"]
    await stop(task)
