"""Cooper 2179 on a paced 9600-baud line of 30 RTUs, scanned flat out in real time."""

import asyncio
import logging
import random
import tempfile
from pathlib import Path

from benchmarks.report import QUICK, figure
from gateway.model import Outcome
from gateway.protocols.cooper2179.frames import Function
from gateway.sim.cooper2179.rtu import Rtu
from tests.rig.cooper import cable, device_keys, gateway, line_keys, load, tag
from tests.rig.machine import until

RTUS = 30
OFFLINE = 5
SECONDS = 12 if QUICK else 30
SELECTS = 20 if QUICK else 200
TAGS = "status:30.1", "counter:40", "analog:82", tag("control:00", name="breaker", writable=True)


async def scans_a_second(rtus: list[Rtu]) -> float:
    """For each of these RTUs."""
    loop = asyncio.get_running_loop()
    for rtu in rtus:
        rtu.ledger.messages.clear()
    start = loop.time()
    await asyncio.sleep(SECONDS)
    return sum(len(rtu.ledger.messages) for rtu in rtus) / len(rtus) / (loop.time() - start)


async def exchanges_for_a_scan(running, rtus: list[Rtu]) -> float:
    """How many requests an RTU gets before a change of all three kinds of point has been published."""
    most = 0
    for value, rtu in enumerate(rtus[:3], 1):
        rtu.ledger.messages.clear()
        rtu.words |= {0x30: 0b10, 0x40: value, 0x82: value}
        for name, expected in (("status:30.1", True), ("counter:40", value), ("analog:82", value)):
            await running.shows(name, expected, f"r{rtu.address}")
        most = max(most, len(rtu.ledger.messages))
    return most


async def selects(running) -> tuple[int, float, float]:
    """The most exchanges begun before a select since its command came, the longest wait, and the slowest intent.

    The line is kept free for only 50 ms while the intent is stored. So a slower intent may let an exchange go first.
    """
    chance, loop, health = random.Random(1), asyncio.get_running_loop(), running.plant.lines["feeders"]
    scheduler, turns, results = running.plant.running_lines["feeders"].channel.scheduler, [], []
    health.taps.append(lambda sent: sent.direction == ">" and turns.append((scheduler.held_since, sent.data[2])))
    commit, stored = running.plant.journal.commit, []

    async def timed_commit(*arguments, **keys):
        await commit(*arguments, **keys)
        stored.append(loop.time())

    running.plant.journal.commit = timed_commit
    for _ in range(SELECTS):
        await asyncio.sleep(chance.random() / 5)
        device = running.plant.devices[f"r{chance.randint(1, RTUS)}"]
        turns.clear()
        stored.clear()
        came = loop.time()
        assert (await running.write("breaker", True, device.name)).outcome is Outcome.DONE
        selected = next(began for began, function in turns if function == Function.CONTROL)
        results.append((sum(came < began < selected for began, _ in turns), selected - came, stored[0] - came))
    health.taps.clear()
    return tuple(map(max, zip(*results, strict=True)))


async def main(folder: Path) -> None:
    rtus = [Rtu(address) for address in range(1, RTUS + 1)]
    devices = [device_keys(*TAGS, name=f"r{rtu.address}", address=rtu.address) for rtu in rtus]
    site = load(folder, line_keys(*devices, interval="0s"))
    async with cable(*rtus) as line, gateway(site, line) as running:
        await running.shows("analog:82", 0, f"r{RTUS}")
        steady = await exchanges_for_a_scan(running, rtus)
        figure("2179: exchanges for one scan of status, counters and analogs", steady, "", at_most=1)

        ahead, longest, slowest_intent = await selects(running)
        figure("2179: most exchanges begun between a command and its select", ahead, "", at_most=0)
        figure("2179: longest wait from command to select", 1000 * longest, "ms")
        figure("2179: longest time to store a command's intent", 1000 * slowest_intent, "ms")

        busy = line.busy_time
        healthy = await scans_a_second(rtus[OFFLINE:])
        figure("2179: scans of each of 30 RTUs", healthy, "a second")
        figure("2179: line busy", 100 * (line.busy_time - busy) / SECONDS, "%")
        for rtu in rtus[:OFFLINE]:
            rtu.dead = True
        await until(lambda: all(running.plant.devices[f"r{rtu.address}"].online is False for rtu in rtus[:OFFLINE]))
        kept = await scans_a_second(rtus[OFFLINE:]) / healthy
        figure("2179: scan rate of the online RTUs once 5 of 30 are offline", 100 * kept, "%", at_least=85)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(main(Path(scratch)))
