"""A gateway and simulated 2179 controls, joined in memory by ports that can each be unplugged or made silent."""

import asyncio
from collections import Counter, defaultdict
from contextlib import AsyncExitStack, asynccontextmanager

from gateway.model import Write
from gateway.protocols.cooper2179.frames import Request
from gateway.protocols.cooper2179.requests import read_request
from gateway.sim.cooper2179.bus import Bus
from gateway.sim.cooper2179.rtu import Rtu
from gateway.sim.faults import Faults
from gateway.sim.line import SimulatedLine
from gateway.transport.link import PortError
from tests.rig.cooper import ADDRESS, device_keys, line_keys, load, tag
from tests.rig.plant import running_plant

MAIN, BACKUP = "tcp://127.0.0.1:4179", "tcp://127.0.0.1:4180"
"""Only names: no socket is opened."""
BAUD = 9600


class Field:
    def __init__(self, line):
        self.line = line
        self.rtus = line.simulator.rtus
        self.rtu = self.rtus[ADDRESS]
        self.opened = Counter()
        self.links = {}
        self.unplugged, self.silent = set(), set()
        self._sent = defaultdict(list)

    async def open(self, settings, receiver):
        port = settings.port
        if port in self.unplugged:
            raise PortError(f"Cannot connect to {port}.")
        self.opened[port] += 1
        link = self.links[port] = await self.line.open(settings, receiver)
        if port in self.silent:
            self.line.frozen.add(link)
        send = link.send

        async def record(data, pause=None):
            self._sent[port].append(type(read_request(Request.decode(data))).__name__)
            await send(data, pause)

        link.send = record
        return link

    def unplug(self, port):
        self.unplugged.add(port)
        if self.links.get(port) in self.line.ends:
            self.links[port].unplug()

    def silence(self, port):
        self.silent.add(port)
        self.line.frozen.add(self.links[port])

    def sent(self, port):
        """The kinds of message that have left by this port."""
        return self._sent[port]

    async def has_sent(self, kind, port=MAIN):
        """Returns within a millisecond of the next such message."""
        count = self.sent(port).count(kind)
        async with asyncio.timeout(60):
            while self.sent(port).count(kind) == count:
                await asyncio.sleep(0.001)

    def operate(self):
        return self.plant.commands.submit(Write(device="r", who="test", tag="breaker", value=False))

    @property
    def operations(self):
        return len(self.rtu.ledger.operations)


@asynccontextmanager
async def field(folder, *, line=None, idle_close=0, others=(), tags=("analog:82",), own=None, clock=None, **keys):
    """The device `r` has a breaker and the keys `own`. Each of `others` is the keys of one more device."""
    devices = [device_keys(tag("control:00", name="breaker", writable=True), *tags, **own or {})]
    devices += [device_keys(*tags, name=f"other{n}", address=n, **each) for n, each in enumerate(others, 1)]
    async with AsyncExitStack() as stack:
        if line is None:
            bus = Bus([Rtu(device["address"]) for device in devices], 10 / BAUD)
            line = SimulatedLine(bus, baud=BAUD, tick=3600, faults=Faults(idle_close=idle_close), clock=clock)
            await stack.enter_async_context(line)
        site = Field(line)
        config = load(folder, line_keys(*devices, **{"port": MAIN, **keys}))
        site.plant = await stack.enter_async_context(running_plant(config, site.open, line.clock))
        site.seen, site.health = site.plant.seen, site.plant.lines["feeders"]
        yield site
        assert not site.health.errors["driver_crash"]
