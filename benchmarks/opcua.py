"""OPC UA with 10,000 tags: time to ready, memory, updates a second beside a bare asyncua server, and late polls.

The gateway runs as a user runs it, on simulated BSAP lines. The subscriber is this process. It counts notifications
without decoding them, so that it is the servers that are measured.
"""

import asyncio
import contextlib
import logging
import struct
import tempfile
import time
from collections.abc import AsyncIterator
from pathlib import Path

import psutil
from asyncua import Client, Server, ua
from asyncua.ua.ua_binary import nodeid_from_binary, struct_from_binary

from benchmarks.quiet_line import QuietLine, in_process, quiet_line
from benchmarks.report import QUICK, figure
from gateway.sim.bsap.network import Network
from gateway.sim.bsap.node import Node
from gateway.sim.bsap.signals import Signal
from gateway.sim.line import SimulatedLine
from tests.rig.machine import free_port, is_listening, until
from tests.rig.opcua import child_of, node_id, sign_in
from tests.rig.process import GatewayProcess, write_site

TAGS = 10_000
SECONDS = 3 if QUICK else 8
NODES_A_LINE = 100


def names(devices: int) -> list[str]:
    return [f"rtu{device}/ai{number}" for device in range(devices) for number in range(TAGS // devices)]


async def play_field(pipe, devices: int) -> None:
    """RTUs in which every value changes at every read."""
    ports = []
    async with contextlib.AsyncExitStack() as lines:
        for first in range(0, devices, NODES_A_LINE):
            nodes = [
                Node(address + 1, [Signal(f"AI{n}..", 50.0, swing=30) for n in range(TAGS // devices)], period=0)
                for address in range(min(NODES_A_LINE, devices - first))
            ]
            ports.append(await (await lines.enter_async_context(SimulatedLine(Network(nodes)))).serve_tcp())
        pipe.send(ports)
        await asyncio.Future()


async def play_bare_server(pipe, port: int) -> None:
    """asyncua as its examples use it, writing as fast as it can."""
    server = Server()
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    await server.register_namespace("urn:bare")
    folders = [await server.nodes.objects.add_folder(2, f"rtu{device}") for device in range(100)]
    ids = [node_id(name) for name in names(100)]
    for count, each in enumerate(ids):
        await folders[count // 100].add_variable(each, f"2:{count}", 0.0)
    async with server:
        pipe.send(None)
        while True:
            for count, each in enumerate(ids):
                await server.write_attribute_value(each, ua.DataValue(time.time()))
                if count % 200 == 0:
                    await asyncio.sleep(0)


def lines_of(ports: list[str], devices: int, interval: str) -> list[dict]:
    lines = [
        {"name": f"line{n}", "port": port, "protocol": "bsap", "timeout": "5s", "devices": []}
        for n, port in enumerate(ports)
    ]
    for device in range(devices):
        entry = {"name": f"rtu{device}", "address": device % NODES_A_LINE + 1, "interval": interval, "tags": "tags.csv"}
        lines[device // NODES_A_LINE]["devices"].append(entry)
    return lines


@contextlib.asynccontextmanager
async def gateway(
    ports: list[str], devices: int, interval: str, *lines: dict, **keys: object
) -> AsyncIterator[GatewayProcess]:
    with tempfile.TemporaryDirectory() as name:
        rows = (f"ai{n},AI{n}..,float,psi,0,100\n" for n in range(TAGS // devices))
        Path(name, "tags.csv").write_text("name,source,type,unit,min,max\n" + "".join(rows))
        running = GatewayProcess(write_site(Path(name), lines=[*lines_of(ports, devices, interval), *lines], **keys))
        running.began = time.monotonic()
        await running.start()
        try:
            yield running
        finally:
            await running.kill()


async def updates_a_second(port: int, tags: list[str]) -> float:
    client = Client(f"opc.tcp://127.0.0.1:{port}", timeout=120)
    await sign_in(client)
    send = client.uaclient.protocol.send_request
    answer = await send(
        ua.CreateSubscriptionRequest(Parameters=ua.CreateSubscriptionParameters(100, 6000, 10, 0, True, 0))
    )
    number = struct_from_binary(ua.CreateSubscriptionResponse, answer).Parameters.SubscriptionId
    for start in range(0, len(tags), 1000):
        items = [
            ua.MonitoredItemCreateRequest(
                ua.ReadValueId(node_id(tag), 13), ua.MonitoringMode.Reporting, ua.MonitoringParameters(QueueSize=10)
            )
            for tag in tags[start : start + 1000]
        ]
        await send(
            ua.CreateMonitoredItemsRequest(
                Parameters=ua.CreateMonitoredItemsParameters(number, ua.TimestampsToReturn.Both, items)
            )
        )
    warm_until, counts, acknowledgements = time.monotonic() + 2, [], []
    while not counts or counts[-1][0] < counts[0][0] + SECONDS:
        sequence, count = count_of(await send(ua.PublishRequest(Parameters=ua.PublishParameters(acknowledgements))))
        acknowledgements = [ua.SubscriptionAcknowledgement(number, sequence)] if count else []
        if time.monotonic() > warm_until:
            counts.append((time.monotonic(), count))
    client.disconnect_socket()
    return sum(count for _, count in counts[1:]) / (counts[-1][0] - counts[0][0])


def count_of(response) -> tuple[int, int]:
    """The sequence number of a PublishResponse, and how many data changes it holds."""
    nodeid_from_binary(response)
    struct_from_binary(ua.ResponseHeader, response)
    _, available = struct.unpack("<Ii", response.read(8))
    response.skip(4 * max(available, 0) + 1)
    sequence, _, parts = struct.unpack("<Iqi", response.read(16))
    if parts <= 0:
        return sequence, 0
    nodeid_from_binary(response)
    return sequence, struct.unpack("<Bii", response.read(9))[2]


async def ready(running: GatewayProcess, port: int) -> float:
    await until(lambda: is_listening(port), timeout=120)
    return time.monotonic() - running.began


def megabytes(process: psutil.Process) -> float:
    return process.memory_info().rss / 1e6


async def start_and_memory(ports: list[str], devices: int) -> None:
    port = free_port()
    async with gateway(ports, devices, "1s", opcua={"listen": port}) as running:
        figure(
            f"OPC UA, {TAGS:,} tags, {TAGS // devices:,} to a device: ready after",
            await ready(running, port),
            "s",
            at_most=10,
        )
        await updates_a_second(port, names(devices))
        child = child_of(running.process.pid)
        both = megabytes(child) + megabytes(psutil.Process(running.process.pid))
        figure("  memory of both processes, with all tags subscribed to", both, "MB", at_most=220)
        figure("  of which the OPC UA process", megabytes(child), "MB")


async def speed(ports: list[str]) -> float:
    port = free_port()
    async with gateway(ports, 100, "0s", opcua={"listen": port}) as running:
        await ready(running, port)
        return await updates_a_second(port, names(100))


async def lateness(ports: list[str], quiet: QuietLine, serving: bool) -> float:
    """The worst over the time from the first read of a quiet line, through the server's start, to the end."""
    port = free_port()
    async with gateway(ports, 100, "1s", quiet.keys, **({"opcua": {"listen": port}} if serving else {})) as running:
        began = time.monotonic()
        if serving:
            await ready(running, port)
            await updates_a_second(port, names(100))
        else:
            await asyncio.sleep(SECONDS + 5)
        return quiet.most_milliseconds_late(began)


def main() -> None:
    logging.getLogger("asyncua").setLevel(logging.ERROR)
    for devices in (1, 1000):
        with in_process(play_field, devices) as field:
            asyncio.run(start_and_memory(field.recv(), devices))
    with in_process(play_bare_server, port := free_port()) as server:
        server.recv()
        bare = asyncio.run(updates_a_second(port, names(100)))
    with in_process(play_field, 100) as field, quiet_line() as quiet:
        ports = field.recv()
        ours = asyncio.run(speed(ports))
        figure("OPC UA updates to one subscriber, from BSAP lines with no pacing", ours, "a second")
        figure("  from a bare asyncua server", bare, "a second")
        figure("  ratio", ours / bare, "times", at_least=0.8)
        late = asyncio.run(lateness(ports, quiet, serving=True))
        figure("The latest poll while OPC UA starts and serves", late, "ms late", at_most=20)
        figure(
            "  on the same site with no OPC UA",
            asyncio.run(lateness(ports, quiet, serving=False)),
            "ms late",
        )


if __name__ == "__main__":
    main()
