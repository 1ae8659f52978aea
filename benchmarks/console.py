"""The console with 5,000 devices and 100,000 tags: how long each page takes to open, and whether one delays a line.

The gateway and `oldwire sim` run as a user runs them. Each page is opened in Chromium with an empty cache. Its time
lasts until it has drawn its data. Meanwhile every device is scanned, and thousands of alarms stand.
"""

import asyncio
import json
import statistics
import tempfile
import time
from pathlib import Path
from urllib.parse import urlencode

import aiohttp

from benchmarks.quiet_line import QuietLine, quiet_line
from benchmarks.report import QUICK, figure
from tests.rig.machine import free_port, is_listening, until
from tests.rig.process import OLDWIRE, GatewayProcess, write_site
from tests.rig.web import basic, chromium, password_hash

LINES, DEVICES_A_LINE, TAGS_A_DEVICE = (5 if QUICK else 50), 100, 20
SCAN_INTERVAL = "30s"
"""About what a line of 100 such RTUs allows at 9600 baud."""
ROUNDS = 3
"""The slowest of them counts."""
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


async def measure(url: str, quiet: QuietLine) -> None:
    status = await settle(url)
    devices, tags, alarms = status["devices"]["total"], status["tags"]["good"], status["alarms"]["unacknowledged"]
    print(f"The console, with {devices:,} devices, {tags:,} tags and {alarms:,} alarms")
    async with chromium() as blank:
        await asyncio.sleep(2)  # Chromium is still starting.
        began = time.monotonic()
        await asyncio.sleep(15)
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


async def run(folder: Path, quiet: QuietLine) -> None:
    lines, port = write_lines(folder), free_port()
    field = write_site(folder, "field.yaml", lines=lines)
    simulator = await asyncio.create_subprocess_exec(
        *OLDWIRE, "sim", field, "--no-pace", stdout=asyncio.subprocess.PIPE
    )
    users = [{"name": "olga", "password_hash": password_hash(), "role": "operator"}]
    web = {"listen": port, "writes": True}
    gateway = GatewayProcess(write_site(folder, lines=[*lines, quiet.keys], users=users, web=web))
    try:
        await simulator.stdout.readuntil(b"is running")
        await gateway.start()
        await until(lambda: is_listening(port))
        await measure(f"http://127.0.0.1:{port}", quiet)
    finally:
        simulator.kill()
        await simulator.wait()
        if gateway.process:
            await gateway.kill()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary, quiet_line() as line:
        asyncio.run(run(Path(temporary), line))
