"""Samples come back exactly, by every way of reading, from the spool and from sealed and merged files."""

import asyncio
import itertools
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.core.journal import batches, blocks, sample_file
from gateway.core.journal.history import History
from gateway.core.journal.query import Query
from gateway.core.journal.rows import Entry, Kind, pack
from gateway.core.journal.samples import SampleFolder
from gateway.model import Quality, Reason, ReasonCode, Sample, Samples
from tests.rig.journal import T, drain, heavy_reply, history, opened, record, reply, size_on_disk
from tests.rig.machine import until

names = st.sampled_from(["a", "b", "plumless", "buckeroo", "Ö"])  # Two of them have the same CRC-32.
times = st.integers(0, 2**42).map(lambda milliseconds: milliseconds / 1000)
decimals = st.decimals(-1000, 1000, places=3).map(float)
values = decimals | st.none() | st.booleans() | st.integers(-(2**63), 2**63) | st.floats() | st.text(max_size=4)
reasons = st.sampled_from([None, "plain", Reason(ReasonCode.STALE, "old")])
samples = st.builds(Sample, names, values, st.sampled_from(Quality), times, reasons, st.none() | names)
replies = st.builds(Samples, names, st.lists(samples, min_size=1, max_size=6).map(tuple))


def exactly(entries, device=None, tag=None):
    """Tells 1 from 1.0 and True, 0.0 from -0.0, and a reason with a code from one without."""
    return [
        (seq, learned, event.device, pack(sample), sample.code, type(sample.quality))
        for seq, learned, event in entries
        for sample in event.samples
        if device in (None, event.device) and tag in (None, sample.tag)
    ]


@settings(max_examples=60, deadline=None)
@given(st.lists(st.tuples(times, replies), min_size=1, max_size=12), st.none() | names, st.none() | names)
def test_every_sample_comes_back_as_it_went_in(learned, device, tag):
    entries = [Entry(3 * seq + 1, time, event) for seq, (time, event) in enumerate(learned)]
    spooled = list(map(batches.to_batch, entries))
    assert exactly(map(batches.from_batch, spooled)) == exactly(entries)
    with TemporaryDirectory() as name, pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "BLOCK_CHANGES", 4)
        files = SampleFolder(Path(name) / "journal.sqlite")
        files.path.mkdir()
        files.replace(sample_file.write(files.draft, 1, spooled, lambda: None), [])
        runs = files.runs(Query(pytest.fail, device=device, tag=tag), released=False)
        assert exactly(entry for run in runs for entry in run.entries) == exactly(entries, device, tag)


@given(st.lists(decimals | st.sampled_from([-0.0, 1e-300, 1e300, 2, True]), min_size=4, max_size=6))
def test_the_short_form_of_decimals_changes_no_value(numbers):
    entries = [Entry(seq, 0, Samples("d", (Sample("t", value, Quality.GOOD, 0),))) for seq, value in enumerate(numbers)]
    (block,) = blocks.to_blocks(list(map(batches.to_batch, entries)), lambda: None)
    assert pack(blocks.from_block(block.body)[0].values) == pack(numbers)


async def store(data_dir, count, limit=4_000_000):
    events = []
    async with opened(data_dir, limit) as journal:
        journal.cursor("mqtt")
        for number in range(count):
            journal.append(reply(number))
            events.append(reply(number))
            if number % 50 == 0:
                await journal.commit([record(number)])
                events.append(record(number))
    return events


@pytest.mark.parametrize("changes", [1, 350, 10**6])
async def test_one_order_holds_across_all_files(tmp_path, changes):
    events = await store(tmp_path, 600)
    assert len(list((tmp_path / "samples").iterdir())) > 2
    async with opened(tmp_path) as journal:
        journal.append(reply(600))
        found, after = [], 0
        while after < journal.head:
            await journal.read(after, 200)  # a read whose result is never used, as after a lost connection
            entries, after = await journal.read(after, changes)
            found += (entry.event for entry in entries)
        assert found == [*events, reply(600)]


async def test_a_tag_is_read_without_the_data_of_the_others(tmp_path):
    await store(tmp_path, 600)

    def blocks_read(*names):
        pauses = []
        found = list(History(tmp_path / "journal.sqlite", lambda: pauses.append(1)).changes(*names))
        return len(pauses), [change.sample for change in found]

    every, _ = blocks_read()
    some, found = blocks_read("rtu1", "t7")
    assert found == [reply(number).samples[7] for number in range(1, 600, 3)]
    assert some < every / 10
    some, found = blocks_read(None, "t7")
    assert found == [reply(number).samples[7] for number in range(600)]
    assert some < every / 4
    backwards = history(tmp_path).changes("rtu1", "t0", T + 100, T + 400, newest_first=True)
    assert [change.sample.value for change in backwards] == list(range(400, 99, -3))


@pytest.mark.parametrize("newest_first", [False, True])
async def test_a_reader_misses_and_repeats_nothing_while_files_are_merged(tmp_path, newest_first):
    for number in range(7):
        async with opened(tmp_path) as journal:
            journal.append(reply(number))
    async with opened(tmp_path) as journal:
        journal.append(reply(7))
        await journal.commit()
        reader = history(tmp_path).changes(tag="t0", newest_first=newest_first)
        found = [next(reader), next(reader)]
    async with opened(tmp_path):
        await until(lambda: len(list((tmp_path / "samples").iterdir())) == 1)
    assert [change.sample.value for change in (*found, *reader)] == sorted(range(8), reverse=newest_first)


async def test_a_change_takes_at_most_12_bytes(tmp_path):
    await store(tmp_path, 600, limit=10**8)
    assert size_on_disk(tmp_path / "samples") / 60_000 <= 12


@pytest.mark.looptime
async def test_the_journal_says_how_far_it_reaches(tmp_path):
    now = T
    async with opened(tmp_path, 1_000_000, clock=lambda: now) as journal:
        assert (journal.samples_since, journal.events_since) == (None, None)
        await journal.commit([record(0)])
        for number in range(150):
            now = T + number
            journal.append(heavy_reply(number))
            await asyncio.sleep(0.1)
        await asyncio.sleep(2)
        assert journal.events_since == T
        assert T < journal.samples_since == next(history(tmp_path).changes()).time


@pytest.mark.looptime
async def test_with_a_long_sync_interval_only_samples_wait_and_a_kill_still_loses_none(tmp_path):
    async with opened(tmp_path / "data", sync_interval=30) as journal:
        journal.cursor("mqtt")
        await asyncio.sleep(1)
        syncs = []
        journal.watch_syncs(lambda: syncs.append(1))
        for number in range(65):
            journal.append(reply(number), state={"total": number})
            await asyncio.sleep(1)
        assert len(syncs) == 2
        shutil.copytree(tmp_path / "data", tmp_path / "killed")
        journal.append(record(1))
        await asyncio.sleep(1.1)
        assert len(list(history(tmp_path / "data").events([Kind.RECORD]))) == 1
    async with opened(tmp_path / "killed") as journal:
        assert await drain(journal.cursor("mqtt")) == list(map(reply, range(65)))
        assert journal.state("total") == 64


async def test_one_devices_samples_are_found_in_the_spool_although_values_look_like_its_key(tmp_path):
    lookalike = int.from_bytes(batches.name_key("a").to_bytes(4, "little"))
    async with opened(tmp_path) as journal:
        for number in range(20):
            journal.append(Samples("ab"[number % 2], (Sample("t", lookalike, Quality.GOOD, T + number),)))
        await journal.commit()
        assert [change.time - T for change in History(journal.path).changes("a")] == list(range(0, 20, 2))


async def test_a_spool_of_small_replies_is_read_and_sealed_without_an_object_for_each(tmp_path):
    """So many objects at once would leave the heap in fragments, and the process larger for good."""
    replies, objects = 10_000, []
    async with opened(tmp_path) as journal:
        for number in range(replies):
            journal.append(reply(number, tags=1)._replace(device=f"rtu{number % 100}"), state={"pointer": number})
        files = SampleFolder(journal.path)
        (spool,) = files.files()

        def count_objects():
            if next(calls) % 100 == 0:
                objects.append(sys.getallocatedblocks())

        calls = itertools.count()
        count_objects()
        (run,) = spool.runs(Query(pytest.fail, count_objects))
        assert sum(1 for _ in run.entries) == replies
        name = sample_file.write(tmp_path / "sealed", 1, spool.read(count_objects).batches, count_objects)
    assert f"_{replies}_" in name
    assert max(objects) - objects[0] < replies
