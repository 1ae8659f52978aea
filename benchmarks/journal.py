"""The journal: one tag's day on small and large sites, start-up, bytes for a change, flash wear, and kills.

Name parts to run only those, as in `python -m benchmarks.journal wear kills`. `history` first builds journals of up to
500 MB, which takes some minutes. They are kept for the next run if OLDWIRE_JOURNALS names a folder, and the
part `build` then builds them and measures nothing.
"""

import asyncio
import os
import statistics
import tempfile
import time
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path
from random import Random

import aiohttp
import looptime
import psutil
from asyncua import Client, ua

from benchmarks.report import QUICK, figure, run_parts
from gateway.core.journal import sample_file
from gateway.core.journal.batches import Batch, name_key
from gateway.core.journal.rows import pack
from gateway.core.journal.samples import SampleFolder
from gateway.model import Quality, Sample, Samples, rfc3339, shortest_float32
from gateway.sim.bsap.network import Network
from gateway.sim.bsap.node import Node
from gateway.sim.bsap.signals import Signal
from gateway.sim.line import SimulatedLine
from tests.rig.journal import history, opened, record, size_on_disk
from tests.rig.machine import free_port, is_listening, until
from tests.rig.process import GatewayProcess, oldwire, write_site

DAY = 86_400
END = 1_700_000_000
LIMIT = 550 * 10**6
TAGS = [f"tag{number}" for number in range(100)]
SLOWER = 10 if QUICK else 1
PAIRS = (((1000, 160, 10), (10_000, 160, 1)), ((1000, 16, 1), (10_000, 16, 1)))
"""Tags, seconds between a tag's changes, and days. Only the last is 500 MB, and the others are 50 MB."""
SITES = {"1 change a second": (1, 1, 7200), "100 a second": (5, 20, 1800), "1,000 a second": (20, 50, 1800)}
"""Replies a second, changes in each, and seconds to simulate."""


async def build(data_dir, tags, interval, days):
    """Writes sample files as sealing does, of random doubles, and lets the journal merge them."""
    async with opened(data_dir, LIMIT):
        files = SampleFolder(data_dir / "journal.sqlite")
    files.path.mkdir(exist_ok=True)
    random, style, devices = Random(0), pack(["good", None, "kPa"]), tags // len(TAGS)
    replies, per_file = days * DAY // interval * devices, sample_file.MAX_CHUNK_CHANGES // len(TAGS)

    def batch(number):
        device, learned = f"rtu{number % devices}", (END - days * DAY + number * interval / devices) * 1000
        body = pack([device, round(learned) + random.randrange(20), TAGS, [random.random() for _ in TAGS], 0, style])
        return Batch(number + 1, name_key(device), len(TAGS), body)

    for first in range(0, replies, per_file):
        batches = list(map(batch, range(first, min(first + per_file, replies))))
        files.replace(sample_file.write(files.draft, first + 1, batches, lambda: None), [])
    async with opened(data_dir, LIMIT) as journal:
        while journal._store.tidy(starts_check=False):
            pass


async def site_folder(root, tags, interval, days):
    """The folder of the site with such a journal, which is built unless an earlier run has left it."""
    folder = root / f"{tags}-{interval * SLOWER}-{days}"
    if not folder.exists():
        await build(root / "building" / "data", tags, interval * SLOWER, days)
        (root / "building").rename(folder)
    return folder


async def build_ahead():
    """Without a folder to keep the journals in, `history` builds them itself."""
    if root := os.environ.get("OLDWIRE_JOURNALS"):
        for site in chain(*PAIRS):
            await site_folder(Path(root), *site)


async def median_ms(work, times=7):
    durations = []
    for _ in range(times):
        start = time.perf_counter()
        await work()
        durations.append(time.perf_counter() - start)
    return statistics.median(durations) * 1000


async def measure_site(root, tags, interval, days):
    """A real gateway process on that journal, asked for one tag's day as users ask."""
    folder = await site_folder(root, tags, interval, days)
    interval *= SLOWER
    web, opcua, expected = free_port(), free_port(), DAY // interval
    device = {"name": "rtu7", "address": 1, "tags": [{"name": "tag7", "source": "A.B."}]}
    line = {"name": "line", "port": f"tcp://127.0.0.1:{free_port()}", "protocol": "bsap", "devices": [device]}
    servers = {"web": {"listen": f"127.0.0.1:{web}"}, "opcua": {"listen": f"127.0.0.1:{opcua}"}}
    site = write_site(folder, journal_limit=LIMIT, lines=[line], **servers)
    span = {"since": rfc3339(END - DAY), "until": rfc3339(END)}
    size = size_on_disk(folder / "data" / "samples")
    print(f"{tags:,} tags, each changing every {interval} s, in {size / 1e6:.0f} MB")
    figure("  disk for each change", size / (days * expected * tags), "bytes", at_most=12)

    async def trend():
        async with http.get(f"http://127.0.0.1:{web}/api/trend", params={"device": "rtu7", "tag": "tag7", **span}) as r:
            assert (await r.json())["complete"]

    async def history_read():
        times = (datetime.fromtimestamp(moment, UTC) for moment in (END - DAY, END))
        asked = ua.HistoryReadParameters(
            ua.ReadRawModifiedDetails(False, *times, 0, True), ua.TimestampsToReturn.Both, False
        )
        count, point = 0, None
        while point or not count:
            asked.NodesToRead = [ua.HistoryReadValueId(ua.NodeId("rtu7/tag7", 2), ContinuationPoint=point)]
            (result,) = await client.uaclient.history_read(asked)
            result.StatusCode.check()
            count, point = count + len(result.HistoryData.DataValues), result.ContinuationPoint
        assert count >= expected

    async def export():
        options = ("--device", "rtu7", "--tag", "tag7", "--since", span["since"], "--until", span["until"])
        assert (await oldwire("export", site, *options)).stdout.count("\n") > expected

    gateway, start = GatewayProcess(site), time.perf_counter()
    await gateway.start()
    try:
        figures = {"start-up": (time.perf_counter() - start) * 1000}
        await until(lambda: is_listening(web) and is_listening(opcua))
        process = psutil.Process(gateway.process.pid)
        await until(lambda: process.cpu_percent(0.3) < 10)  # It has checked its files for damage.
        async with aiohttp.ClientSession() as http, Client(f"opc.tcp://127.0.0.1:{opcua}") as client:
            figures["trend"], figures["HistoryRead"] = await median_ms(trend), await median_ms(history_read, 5)
        figures["export"] = await median_ms(export, 3)
        figures["memory"] = process.memory_info().rss / 1e6
    finally:
        await gateway.kill()
    for name, value in figures.items():
        figure(f"  {name}", value, "MB" if name == "memory" else "ms")
    return figures


async def one_tags_day():
    with tempfile.TemporaryDirectory() as name:
        root = Path(os.environ.get("OLDWIRE_JOURNALS", name))
        for pair in PAIRS:
            small, large = [await measure_site(root, *site) for site in pair]
            for name in small:
                most = 1.2 if name in ("start-up", "memory") else 2
                figure(f"10,000 tags against 1,000: {name}", large[name] / small[name], "times", at_most=most)


async def wear_of(replies, changes, seconds, sync_interval):
    """Bytes a day that are written, and that are kept. A broker confirms all, and a record comes every 15 minutes."""
    loop, random, process = asyncio.get_running_loop(), Random(0), psutil.Process()
    with tempfile.TemporaryDirectory(dir=".") as name:  # /tmp may be in memory, where nothing is counted.
        async with opened(
            Path(name), 500 * 10**6, clock=lambda: END + loop.time(), sync_interval=sync_interval
        ) as journal:
            cursor = journal.cursor("mqtt")
            await journal.commit()
            written = process.io_counters().write_bytes
            for number in range(replies * seconds):
                now, tags = END + loop.time(), TAGS[:changes]
                samples = (Sample(tag, shortest_float32(random.uniform(0, 100)), Quality.GOOD, now) for tag in tags)
                journal.append(Samples(f"rtu{number % 10}", tuple(samples)))
                cursor.confirm(journal.head)
                if number % (replies * 900) == 0:
                    await journal.commit([record(number)], {"pointer": number})
                await asyncio.sleep(random.uniform(0.98, 1.02) / replies)
        written = process.io_counters().write_bytes - written
        return written * DAY / seconds, size_on_disk(Path(name) / "samples") * DAY / seconds


def simulate(work):
    with asyncio.Runner(loop_factory=lambda: looptime.new_event_loop(noop_cycles=0)) as runner:
        return runner.run(work)


def sparse_bytes(rounded):
    """One full sample file of 10,000 tags, of which a random tenth change in each reply. So few share their times."""
    random, style, batches = Random(0), pack(["good", None, "kPa"]), []
    for number in range(10 * sample_file.MAX_CHUNK_CHANGES // len(TAGS)):
        device, learned = f"rtu{number % 100}", END * 1000 + number * 160 + random.randrange(20)
        tags = random.sample(TAGS, len(TAGS) // 10)
        body = pack([device, learned, sorted(tags), [rounded(random.random()) for _ in tags], 0, style])
        batches.append(Batch(number + 1, name_key(device), len(tags), body))
    with tempfile.TemporaryDirectory() as name:
        sample_file.write(path := Path(name) / "draft", 1, batches, lambda: None)
        return path.stat().st_size / sample_file.MAX_CHUNK_CHANGES


async def wear():
    for name, (replies, changes, seconds) in SITES.items():
        for interval, most in ((1, 500), (30, 50)):
            written, kept = await asyncio.to_thread(simulate, wear_of(replies, changes, seconds // SLOWER, interval))
            target = most if replies == 1 else None
            figure(f"{name}, journal_sync: {interval}s: written", written / 1e6, "MB a day", at_most=target)
        figure("  kept", kept / 1e6, "MB a day")
    for name, rounded in (("32-bit floats", shortest_float32), ("doubles", float)):
        figure(f"Disk for each change, sparse {name}", sparse_bytes(rounded), "bytes", at_most=12)


async def kills():
    """An RTU gives 25 changes in each of 40 replies a second. All its signals count its replies."""
    signals, random, lost = [Signal(f"PT.{number}.", 0.0) for number in range(25)], Random(0), []
    sent = [0.0]

    def count(direction, frame):
        if direction == "<" and len(frame) > 100:
            sent.append(signals[0].value)
            for signal in signals:
                signal.value += 1
        return frame

    with tempfile.TemporaryDirectory(dir=".") as name:
        async with SimulatedLine(Network([Node(1, signals)])) as cable:
            cable.tamper = count
            tags = [{"name": f"tag{number}", "source": signal.name} for number, signal in enumerate(signals)]
            device = {"name": "rtu", "address": 1, "interval": "25ms", "tags": tags}
            line = {"name": "line", "port": await cable.serve_tcp(), "protocol": "bsap", "devices": [device]}
            gateway = GatewayProcess(write_site(Path(name).absolute(), lines=[line]))
            for _ in range(20 // SLOWER):
                await gateway.start()
                enough = len(sent) + 10
                await until(lambda enough=enough: len(sent) > enough)
                await asyncio.sleep(random.random())
                await gateway.kill()
                newest = next(history(Path(name) / "data").changes("rtu", "tag0", newest_first=True))
                lost.append(sent[-1] - newest.sample.value)
    figure(f"Replies lost to SIGKILL at 1,000 changes a second, most in {len(lost)} kills", max(lost), at_most=1)
    figure("  in all", sum(lost))


PARTS = {"build": build_ahead, "history": one_tags_day, "wear": wear, "kills": kills}


if __name__ == "__main__":
    asyncio.run(run_parts(PARTS))
