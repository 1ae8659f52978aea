"""On a small tmpfs where the user may mount one. The stand-in only says how much is free, and checks that it held."""

import asyncio
import shutil
from contextlib import nullcontext

import pytest

from gateway.core.journal import folder
from gateway.core.journal.journal import StoreError
from gateway.core.journal.rows import Kind
from gateway.model import Record
from tests.rig.journal import (
    drain,
    fill,
    heavy_reply,
    history,
    opened,
    record,
    reply,
    size_on_disk,
    small_disk,
    write_schema_1,
)

pytestmark = [pytest.mark.looptime, pytest.mark.slow]

SIZE = 4 * 2**20


@pytest.fixture
def real_disk(tmp_path):
    with small_disk(tmp_path / "disk", SIZE) as is_mounted:
        if not is_mounted:
            pytest.skip("this user cannot mount a tmpfs")
        yield tmp_path / "disk"


@pytest.fixture(params=["tmpfs", "stand-in"])
def disk(request, tmp_path, monkeypatch):
    if request.param == "tmpfs":
        return request.getfixturevalue("real_disk")

    def free_bytes(_):
        free = SIZE - size_on_disk(tmp_path)
        assert free >= 0
        return free

    monkeypatch.setattr(folder, "free_bytes", free_bytes)
    return tmp_path


async def flood(journal, numbers):
    cursor = journal.cursor("samples", [Kind.SAMPLES])
    for number in numbers:
        journal.append(heavy_reply(number))
        await asyncio.sleep(0.3)
        cursor.confirm(journal.head)


def numbers(data):
    return [change.sample.value for change in history(data).changes(tag="t0")]


async def test_a_disk_that_fills_with_delivered_samples_makes_room_and_keeps_its_reserve(disk):
    async with opened(data := disk / "data") as journal:
        records = journal.cursor("records", [Kind.RECORD])
        for start in range(0, 600, 100):
            await flood(journal, range(start, start + 100))
            await journal.commit([record(start)])
        assert len(await drain(records)) == 6
        assert (journal.dropped, journal.fault) == (0, None)
        assert (data / "reserve").stat().st_size == 10**6
    kept = numbers(data)
    assert len(kept) > 150
    assert kept == list(range(600 - len(kept), 600))


async def test_lowering_the_limit_gives_room_back_with_little_free(disk):
    async with opened(data := disk / "data") as journal:
        await flood(journal, range(200))
        fill(disk / "other", leave=200_000)
        journal.limit = 1_000_000
        await flood(journal, range(200, 210))
        await journal.commit([record(1)])
        assert size_on_disk(data) <= 1_000_000
    assert numbers(data)[-1] == 209


@pytest.mark.parametrize("stop", ["clean", "killed"])
async def test_it_starts_and_stores_on_a_disk_that_another_program_has_filled(real_disk, tmp_path, stop):
    data = real_disk / "data"
    async with opened(tmp_path / "running") as journal:
        journal.cursor("records", [Kind.RECORD])
        await flood(journal, range(50))
        await journal.commit([record(0)], {"pointer": 0})
        if stop == "killed":
            shutil.copytree(tmp_path / "running", data)
    if stop == "clean":
        shutil.copytree(tmp_path / "running", data)
    fill(real_disk / "other")
    async with opened(data) as journal:
        assert journal.state("pointer") == 0
        await journal.commit([record(1)])
        assert await drain(journal.cursor("records", [Kind.RECORD])) == [record(0), record(1)]
    assert numbers(data) == list(range(50))


async def test_while_another_program_takes_every_free_byte_no_acknowledged_record_is_lost(real_disk):
    acknowledged = []
    async with opened(data := real_disk / "data") as journal:
        cursor = journal.cursor("records", [Kind.RECORD])
        await flood(journal, range(100))
        for number in range(100, 160):
            fill(real_disk / "other")
            await flood(journal, [number])
            try:
                await journal.commit([record(number)])
                acknowledged.append(record(number))
            except StoreError:
                assert journal.fault
        assert acknowledged[:5] == list(map(record, range(100, 105)))
        (real_disk / "other").unlink()
        await flood(journal, range(160, 170))
        await journal.commit([record(170)])
        assert await drain(cursor) == [*acknowledged, record(170)]
        assert (data / "reserve").exists()
    assert numbers(data)[-10:] == list(range(160, 170))


@pytest.mark.parametrize("journal_exists", [True, False])
async def test_with_nothing_to_drop_it_starts_all_the_same_and_recovers_when_there_is_room(real_disk, journal_exists):
    (data := real_disk / "data").mkdir()
    stored = [reply(0), record(0)] if journal_exists else []
    if journal_exists:
        write_schema_1(data, stored, {"mqtt": 0})
    fill(real_disk / "other")
    async with opened(data) as journal:
        cursor = journal.cursor("mqtt")
        journal.append(reply(1))
        with pytest.raises(StoreError):
            await journal.commit([record(1)])
        assert await drain(cursor) == [*stored, reply(1)]
        (real_disk / "other").unlink()
        await asyncio.sleep(3)
        assert journal.fault is None
        await journal.commit([record(2)])
    async with opened(data) as journal:
        assert await drain(journal.cursor("mqtt")) == [*stored, reply(1), record(2)]


async def test_a_journal_of_schema_1_is_migrated_whole_on_a_nearly_full_disk(disk, tmp_path_factory):
    events = [record(number) if number % 20 == 0 else heavy_reply(number) for number in range(250)]
    write_schema_1(elsewhere := tmp_path_factory.mktemp("released"), events, {"mqtt": 0})
    shutil.copytree(elsewhere, data := disk / "data")
    fill(disk / "other", leave=500_000)
    async with opened(data) as journal:
        cursor = journal.cursor("mqtt")
        await journal.commit([record(250)])
        await asyncio.sleep(5)
        assert not journal.migrating
        assert await drain(cursor) == [*events, record(250)]
        assert journal.dropped == 0
    assert size_on_disk(data / "samples") > 10 * (data / "journal.sqlite").stat().st_blocks * 512
    assert len([entry for entry in history(data).events([Kind.RECORD]) if isinstance(entry.event, Record)]) == 14


@pytest.mark.parametrize("is_being_read", [False, True])
async def test_after_a_crash_it_starts_with_no_room_for_sqlites_index(real_disk, tmp_path, is_being_read):
    """Where root has filled an ext4 disk, the blocks of the old index and of the reserve do not come back to a user."""
    async with opened(tmp_path / "running") as journal:
        journal.cursor("records", [Kind.RECORD])
        await journal.commit([record(0)], {"pointer": 0})
        gone = shutil.ignore_patterns("*-shm", "reserve", "*.spool")
        data = shutil.copytree(tmp_path / "running", real_disk / "data", ignore=gone)
    fill(real_disk / "other")
    async with opened(data) as journal:
        assert journal.state("pointer") == 0
        cursor = journal.cursor("records", [Kind.RECORD])
        assert await drain(cursor) == [record(0)]
        with pytest.raises(StoreError):
            await journal.commit([record(1)])
        with folder.reading(journal.path) if is_being_read else nullcontext() as db:
            assert not db or db.execute("SELECT count(*) FROM log").fetchall() == [(1,)]
            (real_disk / "other").unlink()
            await asyncio.sleep(3)
        await asyncio.sleep(3)
        assert journal.fault is None
        await journal.commit([record(2)])
        assert await drain(cursor) == [record(2)]
