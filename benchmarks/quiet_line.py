"""A line with one RTU that is read every 50 ms. How late those reads come shows what holds up the gateway's lines."""

import asyncio
import contextlib
import multiprocessing
import time
from collections.abc import Callable, Iterator
from itertools import pairwise

from gateway.sim.bsap.network import Network
from gateway.sim.bsap.node import Node
from gateway.sim.bsap.signals import Signal
from gateway.sim.line import SimulatedLine

INTERVAL = 0.05
FORK = multiprocessing.get_context("fork")


@contextlib.contextmanager
def in_process(work: Callable, *arguments: object) -> Iterator:
    """Runs a coroutine function in another process, and gives this end of a pipe to it."""
    ours, theirs = FORK.Pipe()
    process = FORK.Process(target=lambda: asyncio.run(work(theirs, *arguments)), daemon=True)
    process.start()
    try:
        yield ours
    finally:
        process.kill()
        process.join()


class QuietLine:
    def __init__(self, pipe) -> None:
        self._pipe = pipe
        device = {"name": "clock", "address": 1, "interval": f"{INTERVAL}s", "tags": [{"name": "a", "source": "AI0.."}]}
        self.keys = {"name": "clock", "port": pipe.recv(), "protocol": "bsap", "devices": [device]}
        """The line, for a site file."""

    def most_milliseconds_late(self, since: float) -> float:
        """Of the reads after that `time.monotonic()`."""
        self._pipe.send(None)
        reads = [arrival for arrival in self._pipe.recv() if arrival > since]
        return 1000 * (max(later - earlier for earlier, later in pairwise(reads)) - INTERVAL)


@contextlib.contextmanager
def quiet_line() -> Iterator[QuietLine]:
    """The RTU has a process of its own, so that the benchmark's work does not delay it."""
    with in_process(_play) as pipe:
        yield QuietLine(pipe)


async def _play(pipe) -> None:
    arrivals = []

    def note(direction: str, frame: bytes) -> bytes:
        if direction == ">" and len(frame) > 12:  # longer than a poll
            arrivals.append(time.monotonic())
        return frame

    async with SimulatedLine(Network([Node(1, [Signal("AI0..", 1.0)])])) as line:
        line.tamper = note
        pipe.send(await line.serve_tcp())
        while True:
            await asyncio.to_thread(pipe.recv)
            pipe.send(arrivals)
