"""Many lines and many tags: how busy 64 lines stay, and the memory and start time of 10,000 and 100,000 tags.

The gateway is a real process with its journal on. It serves MQTT to mosquitto, Modbus and the console throughout.

Name parts to run only those, as in `python -m benchmarks.scale lines`.
"""

import asyncio
import tempfile
import time
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from statistics import median

import aiohttp
import psutil
import uvloop

from benchmarks.report import QUICK, figure, run_parts
from gateway.sim.bsap.network import Network
from gateway.sim.bsap.node import Node
from gateway.sim.bsap.signals import Signal
from gateway.sim.line import SimulatedLine
from tests.rig.broker import Broker
from tests.rig.machine import free_port, is_listening, until
from tests.rig.mqtt import Relay
from tests.rig.process import GatewayProcess, write_site

SECONDS = 5 if QUICK else 40
"""Long enough for the journal to seal a file of samples."""
MEMORY_SECONDS = 10 if QUICK else 60
LINES, TAGS_A_LINE = 64, 200
TAGS_A_DEVICE, DEVICES_A_LINE = 500, 20
CUTS = 4 if QUICK else 40
SCAN_INTERVAL = "10s"
NAMES = {True: "the same names in each RTU", False: "no name twice"}


@asynccontextmanager
async def field(lines, devices, tags, interval, baud=None, alike=True, **mqtt):
    """Lines of RTUs in which every value changes at every read, and the site file for them.

    RTUs that are `alike` have the same names for their tags and signals, which the gateway then holds only once.
    """
    async with AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = await stack.enter_async_context(Broker(folder, "persistence false"))
        cables, described = [], []
        for line in range(lines):
            nodes, listed = [], []
            for address in range(1, devices + 1):
                first = 0 if alike else (line * devices + address - 1) * tags
                numbers = range(first, first + tags)
                nodes.append(Node(address, [Signal(f"PT.{n}.", 50.0, swing=30) for n in numbers], period=0))
                rows = "".join(f"pressure_{n},PT.{n}.,kPa\n" for n in numbers)
                (folder / f"{line}-{address}.csv").write_text(f"name,source,unit\n{rows}")
                listed.append({"name": f"rtu{line}-{address}", "address": address, "tags": f"{line}-{address}.csv"})
            cables.append(await stack.enter_async_context(SimulatedLine(Network(nodes), baud=baud, tick=1)))
            port = await cables[-1].serve_pty()
            described.append({"name": f"line{line}", "port": port, "protocol": "bsap", "interval": interval})
            described[-1]["devices"] = listed
        ports = {"modbus": free_port(), "web": free_port()}
        northbounds = {
            "mqtt": {"url": broker.url, **mqtt},
            "modbus": {"listen": ports["modbus"], "allocate": True},
            "web": {"listen": ports["web"]},
        }
        yield write_site(folder, lines=described, **northbounds), cables, ports.values()


@asynccontextmanager
async def started(site):
    gateway = GatewayProcess(site)
    await gateway.start()
    try:
        yield psutil.Process(gateway.process.pid)
    finally:
        await gateway.kill()


def peak_megabytes(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


async def mqtt_backlog(web_port):
    async with aiohttp.ClientSession() as http, http.get(f"http://127.0.0.1:{web_port}/metrics") as response:
        lines = (await response.text()).splitlines()
    (line,) = (line for line in lines if line.startswith("oldwire_northbound_backlog{"))
    return float(line.split()[-1])


async def many_lines():
    await busy_lines("a topic for each tag")
    await busy_lines("layout: batch", layout="batch")


async def busy_lines(title, **mqtt):
    async with (
        field(LINES, 1, TAGS_A_LINE, "0s", baud=9600, **mqtt) as (site, cables, (_, web)),
        started(site) as process,
    ):
        await asyncio.sleep(8)  # Names are being resolved.
        start, cpu, before = time.monotonic(), sum(process.cpu_times()[:2]), [cable.busy_time for cable in cables]
        await asyncio.sleep(SECONDS)
        seconds, cpu = time.monotonic() - start, sum(process.cpu_times()[:2]) - cpu
        least = min(cable.busy_time - busy for cable, busy in zip(cables, before, strict=True))
        backlog = await mqtt_backlog(web)
    figure(f"{LINES} lines at 9600 baud, {title}: the least busy one", 100 * least / seconds, "%", at_least=95)
    figure(f"  the gateway's processor time, {title}", cpu / seconds, "cores", at_most=0.5)
    # Each line gives two or three replies a second, so this allows MQTT to be about a second behind.
    figure("  replies that MQTT had not yet delivered at the end", backlog, at_most=2 * LINES)


async def start_and_memory(tags, alike, watched):
    """The seconds until every line has been sent a request and every server listens, and the peak memory."""
    lines = tags // TAGS_A_DEVICE // DEVICES_A_LINE
    async with field(lines, DEVICES_A_LINE, TAGS_A_DEVICE, SCAN_INTERVAL, alike=alike) as (site, cables, ports):
        start = time.monotonic()
        async with started(site) as process:
            await until(lambda: all(cable.request_bytes for cable in cables) and all(map(is_listening, ports)))
            seconds = time.monotonic() - start
            await asyncio.sleep(watched)
            return seconds, peak_megabytes(process)


async def ten_thousand_tags():
    for alike, names in NAMES.items():
        _, megabytes = await start_and_memory(10_000, alike, MEMORY_SECONDS)
        figure(f"10,000 tags, {names}: most memory", megabytes, "MB", at_most=90)


async def hundred_thousand_tags():
    for alike, names in NAMES.items():
        few, _ = await start_and_memory(10_000, alike, 0)
        many, megabytes = await start_and_memory(100_000, alike, MEMORY_SECONDS)
        figure(f"100,000 tags, {names}: most memory", megabytes, "MB", at_most=200)
        figure("  start", many, "s")
        figure("  start of 10,000 tags", few, "s")
        figure("  start time against 10,000 tags", many / few, "times", at_most=11)


async def lost_connections():
    """Sparkplug holds the most for each connection: a table of every tag."""
    with tempfile.TemporaryDirectory() as folder:
        async with (
            Broker(Path(folder), "persistence false") as broker,
            Relay(broker) as relay,
            field(1, DEVICES_A_LINE, TAGS_A_DEVICE, SCAN_INTERVAL, url=relay.url, payload="sparkplug") as (site, _, _),
            started(site) as process,
        ):
            megabytes = []
            for _ in range(CUTS):
                await until(lambda: relay.connections and relay.connections[-1].count(b"/DBIRTH/") >= DEVICES_A_LINE)
                megabytes.append(process.memory_info().rss / 1e6)
                relay.connections.clear()
                await relay.cut()
    _, early, _, late = (median(megabytes[n * CUTS // 4 : (n + 1) * CUTS // 4]) for n in range(4))
    figure(f"10,000 tags with Sparkplug, on a link that is cut {CUTS} times: memory", late, "MB")
    figure("  the last quarter of the cuts against the second", late / early, "times", at_most=1.02)


PARTS = {
    "lines": many_lines,
    "ten-thousand": ten_thousand_tags,
    "hundred-thousand": hundred_thousand_tags,
    "lost-connections": lost_connections,
}

if __name__ == "__main__":
    uvloop.run(run_parts(PARTS))
