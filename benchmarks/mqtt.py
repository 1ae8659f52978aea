"""From a device to an MQTT subscriber: throughput, latency, and catching up on a backlog.

The gateway is a real process with its journal on, the broker is mosquitto, and the subscriber is mosquitto_sub at
QoS 1. The baseline is paho, on one thread, sending messages of the same size through the same broker.

Name parts to run only those, as in `python -m benchmarks.mqtt one-line latency`. Each takes under 100 s.
"""

import asyncio
import json
import math
import socket
import statistics
import tempfile
import time
from bisect import bisect_right
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from random import Random

import paho.mqtt.client as paho
import psutil
import uvloop

from benchmarks.report import QUICK, figure, run_parts
from gateway.mapping.loader import load_site
from gateway.model import Alarm, Quality, Sample, Samples, parse_time, shortest_float32
from gateway.north.mqtt.cursors import cursors_for
from gateway.north.mqtt.settings import brokers_of
from gateway.north.mqtt.sparkplug.schema import Payload
from gateway.service.catalogue import CATALOGUE
from gateway.sim.bsap.site import build
from gateway.sim.line import SimulatedLine
from tests.rig.broker import Broker
from tests.rig.machine import free_port, tool, until
from tests.rig.mqtt import Relay, Rtu, backlog_of_samples, plant_in, serving
from tests.rig.plant import running_plant
from tests.rig.process import GatewayProcess, write_site

SECONDS = 3 if QUICK else 5
ALARMS = 3 if QUICK else 10
STORED_CHANGES = 100_000 if QUICK else 500_000
BURST, BURST_INTERVAL = 25, 0.025
WIDE_WINDOW, MOSQUITTO_WINDOW = 500, 20
FORMS = {
    "a topic for each tag": ({}, "oldwire/test/+/tags/+"),
    "layout: batch": ({"layout": "batch"}, "oldwire/test/+/samples"),
    "Sparkplug": ({"payload": "sparkplug"}, "spBv1.0/oldwire/DDATA/test/+"),
}


class Recording:
    """mosquitto_sub writes to a file, which is read afterwards so that reading costs the run nothing."""

    def __init__(self, path):
        self.path = path

    def __iter__(self):
        """The time at which each message arrived, and its payload."""
        data, at = self.path.read_bytes(), 0
        while (end := data.find(b":", at)) > 0:
            arrived, length = data[at:end].split()
            at = end + 1 + int(length) + 1
            if at <= len(data):
                yield float(arrived), data[end + 1 : at - 1]

    def rate(self, count=lambda payload: 1):
        """Over the last SECONDS, which leaves out the start."""
        messages = list(self)
        start = messages[-1][0] - SECONDS
        return sum(count(payload) for arrived, payload in messages if arrived > start) / SECONDS


@asynccontextmanager
async def subscribed(topic, settings=""):
    """A new folder and broker, and what a subscriber gets."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        async with Broker(folder, f"persistence false\n{settings}") as broker:
            with (folder / "received").open("wb") as out:
                options = ("-h", "127.0.0.1", "-p", str(broker.port), "-q", "1", "-t", topic, "-F", "%U %l:%p")
                process = await asyncio.create_subprocess_exec(tool("mosquitto_sub"), *options, "--nodelay", stdout=out)
            try:
                await asyncio.sleep(0.5)
                yield folder, broker, Recording(folder / "received")
            finally:
                process.kill()
                await process.wait()


def site_file(folder, broker, keys, tags, interval, lines=1):
    def line(number):
        table = [{"name": f"tag{point}", "source": f"PT.{point}.", "unit": "kPa"} for point in range(tags)]
        device = {"name": f"rtu{number}", "address": 1, "interval": interval, "tags": table}
        port = f"tcp://127.0.0.1:{free_port()}"
        return {"name": f"line{number}", "port": port, "protocol": "bsap", "devices": [device]}

    return write_site(folder, lines=[line(number) for number in range(lines)], mqtt={"url": broker.url, **keys})


@asynccontextmanager
async def polled(site, baud=None):
    """The gateway, as master of RTUs whose every signal has changed at every read. Gives the last line."""
    async with AsyncExitStack() as stack:
        for line in load_site(site, CATALOGUE).lines:
            network = build(line, [replace(device, interval=0) for device in line.devices], seed=0)
            cable = await stack.enter_async_context(SimulatedLine(network, baud=baud))
            await cable.serve_tcp(int(line.port.port.rpartition(":")[2]))
        gateway = GatewayProcess(site)
        await gateway.start()
        stack.push_async_callback(gateway.kill)
        yield cable, psutil.Process(gateway.process.pid)


def bare_paho(port, paced, window=WIDE_WINDOW):
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.max_inflight_messages = window
    confirmed = []
    client.on_publish = lambda *_: confirmed.append(None)
    client.connect("127.0.0.1", port)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sent, start = 0, time.time()
    while (now := time.time()) < start + SECONDS + 1:
        payload = f'{{"value":51.234567,"quality":"good","time":{now:26.6f},"unit":"kPa"}}'
        for _ in range(BURST if paced else window - sent + len(confirmed)):
            client.publish(f"oldwire/test/rtu/tags/tag{sent % 1000}", payload, qos=1, retain=True)
            sent += 1
        while sent - len(confirmed) > (0 if paced else window // 2):
            client.loop()
        if paced:
            time.sleep(max(0, now + BURST_INTERVAL - time.time()))
    client.disconnect()


def changes_in(payload):
    if payload.startswith((b"{", b"[")):
        return payload.count(b'"quality"')
    return len(Payload.FromString(payload).metrics)


async def bare_rate(window):
    async with subscribed("oldwire/#") as (_, broker, recording):
        await asyncio.to_thread(bare_paho, broker.port, paced=False, window=window)
        return recording.rate()


async def gateway_rate(form, lines, settings=""):
    keys, topic = FORMS[form]
    async with subscribed(topic, settings) as (folder, broker, recording):
        async with polled(site_file(folder, broker, keys, 450, "0s", lines)):
            await until(lambda: recording.path.stat().st_size)
            await asyncio.sleep(SECONDS + 1)
        return recording.rate(changes_in)


async def throughput(lines):
    """Mosquitto tells the gateway its window, which is 20 by default. The bare loop is held to the same one."""
    bare = {window: await bare_rate(window) for window in (MOSQUITTO_WINDOW, WIDE_WINDOW)}
    for window, rate in bare.items():
        figure(f"A bare paho QoS 1 loop, {window} in flight", rate, "messages/s")
    for window in bare:
        rate = await gateway_rate("a topic for each tag", lines, f"max_inflight_messages {window}")
        figure(
            f"Device to subscriber, {lines} unpaced line(s), a topic for each tag, {window} in flight",
            rate,
            "changes/s",
        )
        figure("  against the bare loop with that window", rate / bare[window], "times", at_least=0.7)
    for form in ("layout: batch", "Sparkplug"):
        rate = await gateway_rate(form, lines)
        figure(f"Device to subscriber, {lines} unpaced line(s), {form}", rate, "changes/s")
        figure("  against the faster bare loop", rate / max(bare.values()), "times", at_least=5)


def slowest_percent(delays):
    return statistics.quantiles(delays[len(delays) // 10 :], n=100)[-1] * 1000


async def latency():
    async with subscribed("oldwire/#") as (_, broker, recording):
        await asyncio.to_thread(bare_paho, broker.port, paced=True)
        bare = slowest_percent([arrived - json.loads(payload)["time"] for arrived, payload in recording])
    replies = []
    async with subscribed("oldwire/test/+/tags/+") as (folder, broker, recording):
        async with polled(site_file(folder, broker, {}, BURST, BURST_INTERVAL)) as (cable, _):
            cable.tamper = lambda direction, frame: (direction == "<" and replies.append(time.time())) or frame
            await until(lambda: recording.path.stat().st_size)
            await asyncio.sleep(SECONDS + 1)
        # A sample is stamped, to the nearest millisecond, when its reply has been read.
        stamps = [(arrived, parse_time(json.loads(payload)["time"]) + 0.0005) for arrived, payload in recording]
        delay = slowest_percent([arrived - replies[bisect_right(replies, stamp) - 1] for arrived, stamp in stamps])
        rate = recording.rate()
    figure("A bare publish to the subscriber, 99th percentile", bare, "ms")
    figure(f"Last byte of a reply to the subscriber, at {rate:,.0f} changes a second", delay, "ms")
    figure("  beyond the bare publish", delay - bare, "ms", at_most=10)


async def store_backlog(path):
    """Noisy 32-bit floats, 40 to a reply, as if the broker had been away. Returns the bytes on disk."""
    site, random = load_site(path, CATALOGUE), Random(0)
    async with running_plant(site) as plant:
        cursors_for(brokers_of(site)[0], plant)
        for reply in range(STORED_CHANGES // 40):
            now, names = plant.clock(), (f"tag{(reply * 40 + number) % 200}" for number in range(40))
            samples = (
                Sample(name, shortest_float32(random.random()), Quality.GOOD, now, None, "kPa") for name in names
            )
            plant.journal.append(Samples("away", tuple(samples)))
            if reply % 25 == 24:  # A sync a second, at 1,000 changes a second.
                await plant.journal.commit()
                plant.seen.clear()
    return sum(file.stat().st_size for file in site.data_dir.glob("samples/*"))


async def busy_share(cable, period):
    start, before = time.monotonic(), cable.busy_time
    await period
    return (cable.busy_time - before) / (time.monotonic() - start)


async def catch_up(form):
    keys, topic = FORMS[form]
    async with subscribed(topic.replace("+", "away", 1)) as (folder, broker, recording):
        site = site_file(folder, broker, keys, 200, "0s")
        disk = await store_backlog(site)
        memory = []

        async def until_quiet():
            sizes = [-2, -1]
            while sizes[-1] != sizes[-2] or sizes[-1] != sizes[-3]:
                await asyncio.sleep(0.25)
                sizes.append(recording.path.stat().st_size)
                memory.append(process.memory_info().rss / 1e6)

        async with polled(site, baud=9600) as (cable, process):
            await until(lambda: recording.path.stat().st_size)
            during = await busy_share(cable, until_quiet())
            after = await busy_share(cable, asyncio.sleep(SECONDS))
        messages = list(recording)
    arrived = sum(changes_in(payload) for _, payload in messages)
    figure(f"Catching up, {form}: changes that arrived", arrived, at_least=STORED_CHANGES)
    figure("  speed", arrived / (messages[-1][0] - messages[0][0]), "changes/s")
    figure("  disk for each change", disk / STORED_CHANGES, "bytes", at_most=30)
    figure("  most memory", max(memory), "MB")
    figure("  growth after the first tenth", max(memory) - memory[math.ceil(len(memory) / 10)], "MB", at_most=5)
    figure("  pace of a 9600-baud line, against its pace afterwards", during / after, "times", at_least=0.95)


async def alarm_delay(keys):
    """Seconds from storing an alarm to its arrival, at worst, while a backlog fills a poor cellular link."""
    with tempfile.TemporaryDirectory() as name:
        async with Broker(Path(name)) as broker, plant_in(Path(name)) as plant:
            subscriber, relay, delays = await broker.subscribe(), Relay(broker), []
            relay.bytes_a_second, relay.round_trip = 8000, 0.6
            async with serving(plant, relay.url, wait=False, **keys) as health:
                rtu = Rtu(plant)
                backlog_of_samples(plant, 100_000, "rtu")
                async with relay:
                    await until(lambda: health.up)
                    for number in range(ALARMS):
                        start, text = time.monotonic(), f"door {number} is open"
                        await rtu.feed.store([Alarm(f"a{number}", "rtu", "door", True, False, 700, None, 0, text)])
                        await until(
                            lambda text=text: any(text.encode() in each.payload for each in subscriber.messages)
                        )
                        delays.append(time.monotonic() - start)
                        await asyncio.sleep(0.5)
    return max(delays)


async def time_to_resume():
    """Seconds from a broker's return to the first stored change, at worst."""
    with tempfile.TemporaryDirectory() as name:
        async with Broker(Path(name)) as broker, plant_in(Path(name)) as plant, serving(plant, broker.url) as health:
            rtu, delays = Rtu(plant), []
            for outage in (1.0, 4.3, 8.6):
                await broker.stop()
                rtu.read(level=outage)
                await asyncio.sleep(outage)
                await broker.start()
                start = time.monotonic()
                await until(lambda: not health.backlog())
                delays.append(time.monotonic() - start)
    return max(delays)


async def uplink():
    for form, (keys, _) in FORMS.items():
        figure(f"An alarm in a backlog, at 64 kbit/s and 600 ms, {form}", await alarm_delay(keys), "s", at_most=2)
    figure("From a broker's return to delivery", await time_to_resume(), "s", at_most=2)


PARTS = {
    "one-line": partial(throughput, lines=1),
    "four-lines": partial(throughput, lines=4),
    "latency": latency,
    "uplink": uplink,
    "catch-up-tags": partial(catch_up, "a topic for each tag"),
    "catch-up-sparkplug": partial(catch_up, "Sparkplug"),
}


if __name__ == "__main__":
    uvloop.run(run_parts(PARTS))
