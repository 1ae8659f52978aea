"""The console with 5,000 devices and 100,000 tags: how long each page takes to open, and whether one delays a line.

The gateway runs as a user runs it. Each page is opened in Chromium with an empty cache. Its time lasts until it has
drawn its data. Meanwhile every device is scanned, and thousands of alarms stand.
"""

import asyncio
import json
import os
import statistics
import tempfile
import time
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from urllib.parse import urlencode, urlsplit

import aiohttp
import psutil

from benchmarks.quiet_line import QuietLine, in_process, quiet_line
from benchmarks.report import QUICK, figure
from benchmarks.scale import peak_megabytes
from gateway.mapping.loader import load_site
from gateway.service.catalogue import CATALOGUE
from gateway.service.memory import OLD_INTERVAL
from gateway.service.simulation import build_simulator
from gateway.sim.line import SimulatedLine
from tests.rig.machine import free_port, is_listening, until
from tests.rig.process import GatewayProcess, write_site
from tests.rig.web import basic, chromium, password_hash

LINES, DEVICES_A_LINE, TAGS_A_DEVICE = (5 if QUICK else 50), 100, 20
SCAN_INTERVAL = "30s"
"""About what a line of 100 such RTUs allows at 9600 baud."""
ROUNDS = 1 if QUICK else 6
"""The slowest of them counts. They take about a minute, in which the journal seals a file of samples."""
IDLE_SECONDS = 5 if QUICK else 60
DEVICE = "well0-1"
PAGES = {
    # Each has its address, and an element that is there only once its data is drawn.
    "Overview": ("overview", ".devices td"),
    "Devices": ("devices", ".like td"),
    "One device": (f"devices?device={DEVICE}", ".device-tags td"),
    "Tags": ("tags", ".tags td"),
    "Tags, searched": ("tags?search=flow_7+well4", ".tags td"),
    "One tag": (f"tags?of={DEVICE}&tag=flow_1", ".detail .reading"),
    "Trends, with six pens": (
        "trends?" + urlencode({"pens": json.dumps([[DEVICE, f"flow_{n}"] for n in range(6)])}),
        ".charts h2",
    ),
    "Alarms": ("alarms", "[aria-label='Standing alarms'] td"),
    "Records": ("records", "td"),
    "One log": (f"records?device={DEVICE}&log=hourly", "td"),
    "Commands": ("commands", "td"),
    "Monitor": ("monitor?line=clock", ".frames td"),
}
TIME_OF_DRAWING = """async (selector) => {
  while (!document.querySelector(selector)) await new Promise((done) => setTimeout(done, 10));
  await new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
  return performance.now();
}"""


def write_lines(folder: Path) -> list[dict]:
    """The simulator keeps a value near the middle of its tag's range, so the first tag often passes its limit."""
    tags = [{"name": f"flow_{n}", "source": f"FT{n}.PV.", "unit": "m3/h"} for n in range(TAGS_A_DEVICE)]
    tags[0] |= {"min": 0, "max": 100, "high": 45}
    (folder / "well.yaml").write_text(json.dumps({"tags": tags}))
    lines = []
    for line in range(LINES):
        devices = [
            {"name": f"well{line}-{n}", "address": n, "path": f"pad{line}"} for n in range(1, DEVICES_A_LINE + 1)
        ]
        devices[0]["logs"] = [{"name": "hourly", "source": "archive:1", "interval": "10s"}]
        keys = {
            "protocol": "bsap",
            "profile": "well",
            "timezone": "UTC",
            "interval": SCAN_INTERVAL,
            "poll_period": "30s",
        }
        lines.append({"name": f"pad{line}", "port": f"tcp://127.0.0.1:{free_port()}", **keys, "devices": devices})
    lines[-1]["devices"].pop()  # A site may have 5,000 devices, and the quiet line has one.
    return lines


async def play_field(pipe, site_file: Path) -> None:
    """`oldwire sim` would spend half a core on moving 5,000 RTUs ten times a second."""
    async with AsyncExitStack() as stack:
        for seed, line in enumerate(load_site(site_file, CATALOGUE).lines):
            cable = await stack.enter_async_context(SimulatedLine(build_simulator(line, seed), tick=5))
            await cable.serve_tcp(urlsplit(line.port.port).port)
        pipe.send(None)
        await asyncio.Future()


async def settle(url: str) -> dict:
    """Waits until every tag has been read, and gives the status."""
    async with aiohttp.ClientSession(url) as client:

        async def status() -> dict:
            async with client.get("/api/status") as answer:
                return await answer.json()

        while (await status())["tags"]["good"] < (LINES * DEVICES_A_LINE - 1) * TAGS_A_DEVICE:
            await asyncio.sleep(2)
        poll = {"device": DEVICE, "action": "poll"}  # The Commands page needs a row.
        await client.post("/api/action", json=poll, headers=basic("olga"), raise_for_status=True)
        return await status()


async def seconds_to_open(browser, url: str, selector: str) -> float:
    page = await browser.new_page()
    try:
        await page.goto(url, wait_until="commit")
        return await asyncio.wait_for(page.evaluate(TIME_OF_DRAWING, selector), 60) / 1000
    finally:
        await page.close()


def lower_the_browser() -> None:
    """In a plant it has a computer of its own. Here it must at least not take the lines' processor.

    It starts a session of its own, and Linux shares the time between sessions before it looks at any process's `nice`.
    """
    for process in psutil.Process().children(recursive=True):
        with suppress(OSError, psutil.Error):
            if os.getsid(process.pid) == process.pid and "chrom" in process.name():
                Path(f"/proc/{process.pid}/autogroup").write_text("19")


async def measure(url: str, quiet: QuietLine) -> None:
    began = time.monotonic()
    status = await settle(url)
    devices, tags, alarms = status["devices"]["total"], status["tags"]["good"], status["alarms"]["unacknowledged"]
    print(f"The console, with {devices:,} devices, {tags:,} tags and {alarms:,} alarms")
    collected = time.monotonic() if QUICK else began + OLD_INTERVAL + 5
    await asyncio.sleep(max(1, collected - time.monotonic()))
    collection = quiet.most_milliseconds_late(collected - 10)
    os.nice(19)  # The browser inherits this.
    async with chromium() as blank:
        lower_the_browser()
        await asyncio.sleep(2)  # Chromium is still starting.
        began = time.monotonic()
        await asyncio.sleep(IDLE_SECONDS)
        without = quiet.most_milliseconds_late(began)
        began = time.monotonic()
        for title, (address, selector) in PAGES.items():
            times = [
                await seconds_to_open(blank.context.browser, f"{url}/#/{address}", selector) for _ in range(ROUNDS)
            ]
            figure(f"  {title} opens in (median {statistics.median(times):.2f} s)", max(times), "s", at_most=1)
        figure(
            "  the latest poll of a quiet line, meanwhile", quiet.most_milliseconds_late(began), "ms late", at_most=20
        )
        figure("  and with no page open", without, "ms late")
        figure("  and at the full garbage collection, a minute after the start", collection, "ms late")


async def run(folder: Path, lines: list[dict], quiet: QuietLine) -> None:
    port = free_port()
    users = [{"name": "olga", "password_hash": password_hash(), "role": "operator"}]
    web = {"listen": port, "writes": True}
    gateway = GatewayProcess(write_site(folder, lines=[*lines, quiet.keys], users=users, web=web))
    try:
        await gateway.start()
        await until(lambda: is_listening(port))
        await measure(f"http://127.0.0.1:{port}", quiet)
        figure("  the gateway's most memory", peak_megabytes(gateway.process), "MB")
    finally:
        if gateway.process:
            await gateway.kill()


def main() -> None:
    with tempfile.TemporaryDirectory() as temporary, quiet_line() as quiet:
        lines = write_lines(folder := Path(temporary))
        with in_process(play_field, write_site(folder, "field.yaml", lines=lines)) as field:
            field.recv()
            asyncio.run(run(folder, lines, quiet))


if __name__ == "__main__":
    main()
