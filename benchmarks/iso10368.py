"""A yard of 1,024 low-rate containers, in simulated time: the real driver and journal, the standard's line timing.

The MDCU's cable runs at 4,800 baud and the power line at 1,200. Every figure is in simulated time, so none depends
on the machine.
"""

import asyncio
import logging
import tempfile
from itertools import pairwise
from pathlib import Path

import looptime

from benchmarks.report import QUICK, figure
from gateway.model import Record
from gateway.protocols.iso10368 import controller, low_rate, rcd
from gateway.protocols.iso10368.address import Address, Rate
from gateway.protocols.iso10368.mdcu import Command, Job, Session, Target
from gateway.protocols.iso10368.rcd import Memory
from gateway.sim.iso10368.yard import Yard, numbered
from tests.rig.iso10368 import HOUR, Terminal, eventually

CONTAINERS = 128 if QUICK else 1024
HOURS_OF_LOG = 48
LATE_ARRIVALS = CONTAINERS // 16
"""They bring a month of log each, so that downloads go on while the temperature round is measured."""
ADDRESS = Address(Rate.LOW, numbered(1))


def fastest_rounds():
    """The power line time of the fewest sessions that give the answer, with never a pause between them."""

    def asking(target, message, reply):
        return low_rate.job_time(Job(target, Session.INTERACTIVE1, ADDRESS, message.encode()), bytes(reply))

    poll = low_rate.job_time(Job(Target.DEVICE, Session.POLL, ADDRESS), bytes(rcd.QUICK_STATUS_SIZE))
    # The reading pointer, then one reading.
    new_bytes = 2 * asking(Target.RCD, rcd.read_memory(Memory.DATALOG, 0, 4), rcd.READ_OVERHEAD + 4)
    blocks = 2 * asking(Target.DEVICE, controller.read_block(controller.Function.DATALOG_READ, 1), 129)
    return (CONTAINERS * seconds / 60 for seconds in (poll, new_bytes, blocks))


class Visits:
    """When the yard saw each container's log pointer read."""

    def __init__(self, terminal, rcds):
        self.times = {each.address.number: [] for each in rcds}
        self._clock = terminal.clock
        terminal.line.tamper = self._note

    def _note(self, direction, frame):
        if direction == ">" and frame[4] == Command.RCD_INTERACTIVE1 and frame[-7:-2] == bytes.fromhex("3600200008"):
            self.times.get(frame[6:17].decode(), []).append(self._clock())
        return frame

    def longest_round(self):
        return max(later - earlier for times in self.times.values() for earlier, later in pairwise(times)) / 60


async def cold_start(terminal, plant):
    started, yard = terminal.clock(), terminal.yard
    await eventually(lambda: all(each.polled_at for each in yard.rcds), 3 * HOUR)
    minutes, maps = (terminal.clock() - started) / 60, yard.jobs[Rate.LOW, Command.RCD_MAP]
    figure(f"Containers found from a cold start, of {CONTAINERS:,}", CONTAINERS / minutes, "a minute", at_least=15)
    figure("Map commands", maps / CONTAINERS, "a container", at_most=4)
    current = set()
    plant.watch(lambda event: isinstance(event, Record) and note_if_current(event, terminal, current))
    await eventually(lambda: len(current) == CONTAINERS, 24 * HOUR)
    figure(f"Until each has given {HOURS_OF_LOG} h of log and a temperature", (terminal.clock() - started) / HOUR, "h")
    longest = max(each.longest_wait for each in yard.rcds) / 60
    figure("Longest wait for a device poll, during discovery and downloads", longest, "min", at_most=60)


def note_if_current(record, terminal, current):
    if record.time and terminal.clock() - record.time < HOUR + 60:
        current.add(record.device)


async def steady(terminal):
    residents = list(terminal.yard.rcds)
    for each in residents[:LATE_ARRIVALS]:
        terminal.yard.unplug(each)
    for index in range(LATE_ARRIVALS):
        terminal.plug(numbered(500_000 + index), hours=30 * 24)
    await asyncio.sleep(HOUR / 2)
    visits, modem = Visits(terminal, residents[LATE_ARRIVALS:]), terminal.yard.modems[Rate.LOW]
    busy = modem.busy_time
    await asyncio.sleep(2.25 * HOUR)
    figure("Temperature round, ours, while new logs download", visits.longest_round(), "min", at_most=60)
    longest = max(each.longest_wait for each in terminal.yard.rcds) / 60
    figure("Status round, ours, in the same hours", longest, "min", at_most=60)
    figure("Power line in use", 100 * (modem.busy_time - busy) / (2.25 * HOUR), "%")


async def restart(terminal, plant):
    """After a restart every container is due at once, which shows how fast a round can be."""
    started = terminal.clock()
    await eventually(lambda: all(each.polled_at > started for each in terminal.yard.rcds))
    figure("Status round, ours, after a restart", (terminal.clock() - started) / 60, "min")


def fast_loop():
    return looptime.new_event_loop(noop_cycles=0)


async def main(folder):
    terminal = Terminal(folder, Yard(), baud=4800, tick=0.05)
    for index in range(CONTAINERS):
        terminal.plug(numbered(index + 1), hours=HOURS_OF_LOG)
    async with terminal.gateway() as plant:
        await cold_start(terminal, plant)
        await steady(terminal)
    async with terminal.gateway() as plant:
        await restart(terminal, plant)
    poll, new_bytes, blocks = fastest_rounds()
    figure("Status round, fastest that the line allows", poll, "min")
    figure("Temperature round by datalog reads, fastest that the line allows", new_bytes, "min")
    figure("Temperature round by whole blocks, fastest that the line allows", blocks, "min")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    # The journal is kept in memory: its many syncs take no simulated time, and would only slow the run.
    with tempfile.TemporaryDirectory(dir="/dev/shm") as scratch, asyncio.Runner(loop_factory=fast_loop) as runner:
        runner.run(main(Path(scratch)))
