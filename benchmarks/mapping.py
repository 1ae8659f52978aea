"""What 1,000 calculated tags and 1,000 alarm rules add to the processor time of 10,000 tags that change at every scan.

The gateway is a real process with its journal on, which polls simulated RTUs and publishes to mosquitto.
"""

import asyncio

import uvloop
import yaml

from benchmarks.report import QUICK, figure
from benchmarks.scale import field, started

DEVICES, TAGS, CALCULATED, RULES = 20, 500, 50, 50
INTERVAL = 2
SECONDS = 4 if QUICK else 6
ROUNDS = 1 if QUICK else 2
"""The fastest of them counts."""


async def cores(calculated, rules):
    async with field(1, DEVICES, TAGS, INTERVAL) as (site, (cable,), _):
        rows = "".join(f"mean_{n},,kPa,(pressure_{2 * n} + pressure_{2 * n + 1}) / 2\n" for n in range(calculated))
        for table in site.parent.glob("*.csv"):
            table.write_text(table.read_text().replace("unit\n", "unit,calc\n", 1) + rows)
        keys = yaml.safe_load(site.read_text())
        # Each rule reads a calculated tag and a polled one, which change at every scan.
        conditions = [f"mean_{n} > 1e9 or pressure_{100 + n} < -1e9" for n in range(rules)]
        keys["lines"][0]["alarms"] = [{"name": f"rule_{n}", "when": when} for n, when in enumerate(conditions)]
        site.write_text(yaml.safe_dump(keys))
        async with started(site) as process:
            await asyncio.sleep(4 * INTERVAL)  # Names are being resolved.
            cpu, asked = sum(process.cpu_times()[:2]), cable.request_bytes
            await asyncio.sleep(SECONDS)
            return (sum(process.cpu_times()[:2]) - cpu) / SECONDS, cable.request_bytes - asked


async def main():
    rounds = [[await cores(*counts) for counts in ((0, 0), (CALCULATED, RULES))] for _ in range(ROUNDS)]
    (without, asked), (with_them, asked_with) = map(min, zip(*rounds, strict=True))
    figure(f"{DEVICES * TAGS:,} tags that change every {INTERVAL} s", without, "cores")
    added = f"{DEVICES * CALCULATED:,} calculated tags and {DEVICES * RULES:,} rules"
    figure(f"  with {added}", with_them / without, "times", at_most=1.25)
    figure("  bytes of requests with them, which should be as many", asked_with / asked, "times")


if __name__ == "__main__":
    uvloop.run(main())
