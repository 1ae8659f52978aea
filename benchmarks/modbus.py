"""Modbus reads from the gateway against a bare pymodbus server, and how long a flood of them holds the lines' loop.

Each server has a process of its own and 10,000 float32 values. The client asks for 124 registers at a time. The gateway
encodes only what changed since a range was last read, so its worst case is measured too: ranges it has never seen.
"""

import asyncio
import multiprocessing
import socket
import struct
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import uvloop
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from benchmarks.report import QUICK, figure
from tests.rig.machine import free_port
from tests.rig.modbus import framed, modbus_bench
from tests.rig.sites import one_meter

TAGS = 10_000
REGISTERS = 124
ROUNDS = 3 if QUICK else 7
SECONDS = 0.5
FLOODERS, FLOOD_REQUESTS = 32, 100
TICK = 0.001

SCAN = range(0, 2 * TAGS - REGISTERS, REGISTERS)
EVER_NEW = range(0, 2 * TAGS - REGISTERS, 2)
REPLY_SIZE = 9 + 2 * REGISTERS


async def gateway(pipe) -> None:
    """Tells its port, and then, whenever asked, the longest that its loop was held since it was last asked."""
    tags = (f"  - {{name: t{n}, source: any:{n}, register: {400_001 + 2 * n}}}" for n in range(TAGS))
    site = one_meter("modbus_unit: 1", "stale_after: 1h", "tags:", *tags)
    with tempfile.TemporaryDirectory() as folder:
        async with modbus_bench(Path(folder), site) as bench:
            bench.publish(**{f"t{n}": float(n) for n in range(TAGS)})
            await bench.plant.journal.commit()
            pipe.send(bench.port)
            while await asyncio.to_thread(pipe.recv):
                longest = 0.0
                while not pipe.poll():
                    before = time.perf_counter()
                    await asyncio.sleep(TICK)
                    longest = max(longest, time.perf_counter() - before - TICK)
                pipe.recv()
                pipe.send(longest)


async def bare(pipe) -> None:
    values = SimData(0, values=[float(n) for n in range(TAGS)], datatype=DataType.FLOAT32)
    server = ModbusTcpServer(SimDevice(1, simdata=[values]), address=("127.0.0.1", port := free_port()))
    await server.serve_forever(background=True)
    pipe.send(port)
    await asyncio.to_thread(pipe.recv)
    await server.shutdown()


@contextmanager
def running(server):
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=lambda: uvloop.run(server(theirs)))
    process.start()
    theirs.close()
    try:
        yield ours.recv(), ours
    finally:
        ours.send(False)
        process.join()


def reads_a_second(port: int, starts: range) -> float:
    requests = [framed(f"03 {start:04x} {REGISTERS:04x}") for start in starts]
    with socket.create_connection(("127.0.0.1", port)) as client:
        count, began = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - began) < SECONDS:
            client.sendall(requests[at := count % len(requests)])
            reply = client.recv(REPLY_SIZE, socket.MSG_WAITALL)
            assert struct.unpack_from(">f", reply, 9)[0] == starts[at] // 2
            count += 1
    return count / elapsed


def flood(port: int) -> None:
    clients = [socket.create_connection(("127.0.0.1", port)) for _ in range(FLOODERS)]
    for client in clients:
        client.sendall(framed(f"03 0000 {REGISTERS:04x}") * FLOOD_REQUESTS)
    for client in clients:
        with client:
            client.recv(REPLY_SIZE * FLOOD_REQUESTS, socket.MSG_WAITALL)


def main() -> None:
    with running(gateway) as (our_port, pipe), running(bare) as (bare_port, _):
        trials = ((bare_port, SCAN), (our_port, SCAN), (our_port, EVER_NEW))
        rounds = [[reads_a_second(*trial) for trial in trials] for _ in range(ROUNDS)]
        pipe.send(True)
        flood(our_port)
        pipe.send(True)
        held = pipe.recv()
    theirs, plain, fresh = map(max, zip(*rounds, strict=True))
    figure("Modbus reads of 124 registers, bare pymodbus", theirs, "a second")
    figure("Modbus reads of 124 registers, gateway", plain, "a second")
    figure("Modbus reads, gateway over bare pymodbus", plain / theirs, "times", at_least=0.8)
    figure("  when every value has to be encoded afresh", fresh / theirs, "times")
    figure(f"Longest delay of a timer while {FLOODERS} clients flood the server", held * 1000, "ms", at_most=20)


if __name__ == "__main__":
    main()
