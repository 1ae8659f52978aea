"""From starting the gateway's process to a device's first value at an MQTT subscriber.

Each site has all four northbounds, a line paced at 9600 baud, and an empty data folder. The broker is mosquitto, and
the subscriber is mosquitto_sub.
"""

import statistics
import tempfile
import time
from contextlib import asynccontextmanager
from pathlib import Path

import uvloop
import yaml

from benchmarks.report import QUICK, figure
from benchmarks.scale import DEVICES_A_LINE, SCAN_INTERVAL, TAGS_A_DEVICE, field
from gateway.sim.bsap.network import Network
from gateway.sim.bsap.node import Node
from gateway.sim.bsap.signals import Signal
from gateway.sim.line import SimulatedLine
from tests.rig.broker import Broker
from tests.rig.machine import free_port, until
from tests.rig.process import GatewayProcess, write_site

BAUD = 9600
STARTS = 1 if QUICK else 5


@asynccontextmanager
async def readme_site():
    """The README's first site file, on free ports."""
    with tempfile.TemporaryDirectory() as name:
        network = Network([Node(1, [Signal("@GV.AS2.", 42.0)])])
        async with Broker(Path(name)) as broker, SimulatedLine(network, baud=BAUD) as cable:
            tag = {"name": "level", "source": "@GV.AS2.", "unit": "%", "high": 90, "register": 40001}
            line = {"name": "wells", "port": await cable.serve_pty(), "protocol": "bsap", "timezone": "America/Chicago"}
            line["devices"] = [{"name": "rtu1", "address": 1, "tags": [tag]}]
            servers = {server: {"listen": free_port()} for server in ("opcua", "modbus", "web")}
            yield write_site(Path(name), lines=[line], mqtt={"url": broker.url}, **servers), broker


@asynccontextmanager
async def large_site():
    async with field(1, DEVICES_A_LINE, TAGS_A_DEVICE, SCAN_INTERVAL, baud=BAUD, alike=False) as (site, _, _):
        keys = yaml.safe_load(site.read_text())
        async with Broker(Path(tempfile.mkdtemp(dir=site.parent))) as broker:
            site.write_text(yaml.safe_dump(keys | {"mqtt": {"url": broker.url}, "opcua": {"listen": free_port()}}))
            yield site, broker


async def seconds_to_first_value(make_site):
    async with make_site() as (site, broker):
        subscriber, gateway = await broker.subscribe("oldwire/+/+/tags/+"), GatewayProcess(site)
        start = time.monotonic()
        try:
            await gateway.start()
            await until(lambda: any(message.json["quality"] == "good" for message in subscriber.messages))
            return time.monotonic() - start
        finally:
            await gateway.kill()


async def main():
    small = [await seconds_to_first_value(readme_site) for _ in range(STARTS)]
    figure(f"First value, the README's site: median of {STARTS} starts", statistics.median(small), "s", at_most=1)
    figure("  the slowest", max(small), "s")
    large = [await seconds_to_first_value(large_site) for _ in range(STARTS)]
    figure(f"First value, 10,000 tags: median of {STARTS} starts", statistics.median(large), "s")


if __name__ == "__main__":
    uvloop.run(main())
