"""The faults. Each thing that can go wrong has a track, and the tracks run side by side, so that faults overlap."""

import asyncio
import os
import signal
import time
from collections import Counter
from collections.abc import Callable
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass
from functools import partial
from random import Random

from gateway.sim.faults import Faults
from tests.campaign.checker import NOTICE_DEATH, NOTICE_STALENESS
from tests.campaign.clients import CUT_OFF
from tests.campaign.control_room import ControlRoom
from tests.campaign.evidence import BROKERED, DAMAGE, MQTT, SPARKPLUG, Span
from tests.campaign.field import TIMEOUT
from tests.campaign.links import faults_of, other_master_of
from tests.campaign.stuck import stuck_modbus, stuck_opc_ua, stuck_web
from tests.campaign.uplink import UPLINK, degrade
from tests.rig.journal import fill, zero

BRIEF = (3.0, 8.0)
LONG = (NOTICE_DEATH + 5, NOTICE_STALENESS + 20)
LONG_SHARE = 0.15
FULL_PACE = 600.0
"""A run that is shorter than this has shorter pauses, and fewer long faults."""
GRAIN = 0.25
CLOCK_STEPS = (2.0, 90.0, 3600.0, 40 * 86_400.0, 12 * 365 * 86_400.0)


@dataclass
class Track:
    name: str
    longest_pause: float
    faults: dict[str, Callable]
    """Each takes a Random, and the seconds that it is to last."""


class Storm:
    def __init__(self, evidence, field, subject, brokers, relays, ports, stores):
        """`brokers` has one for MQTT and one for Sparkplug, and `relays` one for each subscriber."""
        self._evidence = evidence
        self._field = field
        self._subject = subject
        self._brokers = brokers
        self._relays = relays
        self._ports = ports
        self._stores = stores
        self._people = ControlRoom(evidence, ports)
        self._holders = Counter()

    @property
    def kills(self):
        faults = {"SIGKILL": self._kill, "SIGKILL with no broker and no disk": self._kill_at_worst}
        return Track("process", 40, faults)

    @property
    def storage(self):
        """These restart the gateway too, so they must not overlap with `kills`."""
        full = {"full disk, with a start on it": self._fill_disk} if self._subject.has_own_disk else {}
        return Track("storage", 40, {DAMAGE: self._damage, **full})

    @property
    def others(self):
        for via in BROKERED:
            faults = {"silent broker link": partial(self._silence, via), "stuck broker": partial(self._freeze, via)}
            # Sparkplug data is QoS 0, so what a broker holds for a subscriber does not outlive that broker.
            yield Track(via, 90, faults | ({} if via == SPARKPLUG else {"broker restart": self._restart_broker}))
        for via in self._relays:
            yield Track(
                f"{via} uplink", 10, {name: partial(self._degrade, via, fault) for name, fault in UPLINK.items()}
            )
        for line in self._field.lines:
            faults = {"vanished port": self._unplug, "noise": _noise, "echo": _echo, "late replies": _late_replies}
            faults["paused line"] = self._people.pause_line
            for track, kinds in ((line.name, faults | faults_of(line)), (f"{line.name} share", other_master_of(line))):
                if kinds:
                    yield Track(track, 40, {name: partial(fault, line) for name, fault in kinds.items()})
        for device in self._field.devices:
            faults = {"device reset": self._reset, "dead device": self._cut_off}
            faults |= {"tag-out": self._people.tag_out, "stopped scan": self._people.stop_scan}
            yield Track(device.name, 120, {name: partial(fault, device) for name, fault in faults.items()})
        steps = {"clock step forward": partial(self._step_clock, 1), "clock step back": partial(self._step_clock, -1)}
        yield Track("clock", 40, steps)
        yield Track("disk", 100, {"failing disk": self._fail_disk})
        yield Track("database", 100, {"database crash": self._stores.crash_database})
        yield Track("site file", 100, {"reload": self._reload})
        for name, client in (("Modbus", stuck_modbus), ("OPC UA", stuck_opc_ua), ("web", stuck_web)):
            yield Track(name, 100, {f"stuck {name} client": partial(self._stick, client)})

    async def run(self, track, seed, seconds, diary):
        """Deals the track's faults in a new order each round. The first round is finished, however long it takes."""
        random, pace = Random(f"{seed}/{track.name}"), min(1, seconds / FULL_PACE)
        deadline, is_first = time.monotonic() + seconds, True
        self._evidence.faults.update(dict.fromkeys(track.faults, 0))
        while True:
            for name in random.sample(list(track.faults), len(track.faults)):
                pause = random.uniform(0, track.longest_pause * max(pace, 0.15))
                lasts = random.uniform(*(LONG if random.random() < LONG_SHARE * pace else BRIEF))
                if not is_first and time.monotonic() + pause + lasts > deadline:
                    return
                await self._wait(pause)
                print(f"{time.monotonic():.1f} {track.name}: {name}, {lasts:.1f} s", file=diary)
                await track.faults[name](Random(random.random()), lasts)
                self._evidence.faults[name] += 1
            is_first = False

    async def _wait(self, seconds):
        """Only while the gateway runs: on a slow machine most faults would otherwise strike while it starts."""
        while seconds > 0 or not self._subject.is_running:
            assert not any(self._evidence.exits), "\n".join(["the gateway has exited:", *self._evidence.log[-20:]])
            await asyncio.sleep(GRAIN)
            seconds -= GRAIN * self._subject.is_running

    @contextmanager
    def outage(self, devices):
        with _noted(self._evidence.outages, [device.name for device in devices]):
            yield

    async def _kill(self, random, seconds):
        with _noted(self._evidence.breaks, BROKERED):
            await self._subject.kill()
            await self._subject.start()
        await asyncio.sleep(min(seconds, BRIEF[1]))

    async def _kill_at_worst(self, random, seconds):
        """Whatever has been acknowledged meanwhile can only be in memory."""
        with _noted(self._evidence.breaks, BROKERED):
            async with AsyncExitStack() as stack:
                for via in self._relays:
                    await stack.enter_async_context(self._silent(via))
                with self._failing_disk():
                    await asyncio.sleep(BRIEF[1])
                    await self._subject.kill()
            await self._subject.start()

    async def _silence(self, via, random, seconds):
        async with self._silent(via):
            await asyncio.sleep(seconds)

    @asynccontextmanager
    async def _silent(self, via):
        """A connection that has lost bytes is not let go on."""
        relay = self._relays[via]
        with _noted(self._evidence.breaks, [via]), self._held(relay, partial(setattr, relay, "is_silent")):
            yield
            await relay.cut()
            relay.connections.clear()

    async def _degrade(self, via, settings, random, seconds):
        with _noted(self._evidence.breaks, [via]):
            await degrade(self._relays[via], settings, random, seconds)

    async def _freeze(self, via, random, seconds):
        """For less than the keepalive of the subscribers, which are not on trial."""
        pid = self._brokers[via].pid
        with _noted(self._evidence.breaks, [via]):
            os.kill(pid, signal.SIGSTOP)
            try:
                await asyncio.sleep(min(seconds, LONG[0]))
            finally:
                os.kill(pid, signal.SIGCONT)

    async def _restart_broker(self, random, seconds):
        with _noted(self._evidence.breaks, [MQTT]):
            await self._brokers[MQTT].stop()
            await asyncio.sleep(seconds)
            await self._brokers[MQTT].start()

    async def _unplug(self, line, random, seconds):
        line.cable.unplug()
        with self.outage(line.devices):
            await asyncio.sleep(seconds)
        await line.cable.plug()

    async def _reset(self, device, random, seconds):
        device.reset(self._field.now())

    async def _cut_off(self, device, random, seconds):
        device.set_dead(True)
        with self.outage([device, *device.below]):
            await asyncio.sleep(seconds)
        device.set_dead(False)

    async def _reload(self, random, seconds):
        self._subject.reload()

    async def _step_clock(self, direction, random, seconds):
        self._subject.step_clock(direction * random.choice(CLOCK_STEPS))
        await asyncio.sleep(seconds)
        self._subject.step_clock(0)

    async def _damage(self, random, seconds):
        """A clean stop seals the samples, unless the disk is failing just then."""
        files = []
        with _noted(self._evidence.breaks, BROKERED):
            while not files:
                await self._subject.stop()
                if files := sorted(self._subject.data_dir.glob("samples/*[0-9].sqlite")):
                    file = random.choice(files)
                    zero(file, random.randrange(0, file.stat().st_size - 1024, 1024))
                await self._subject.start()
                await asyncio.sleep(BRIEF[0])

    async def _fill_disk(self, random, seconds):
        """Another program takes every free byte, and again each time that the gateway has made room."""
        other = self._subject.data_dir / "other"
        for _ in range(round(min(seconds, BRIEF[1]))):
            fill(other)
            await asyncio.sleep(1)
        with _noted(self._evidence.breaks, BROKERED):
            await self._subject.kill()
            await self._subject.start()
        await asyncio.sleep(BRIEF[0])
        other.unlink()

    async def _fail_disk(self, random, seconds):
        with self._failing_disk():
            await asyncio.sleep(seconds)

    def _failing_disk(self):
        return self._held("disk", self._subject.fail_disk)

    async def _stick(self, client, random, seconds):
        """The gateway may be down just now, so it tries until it has got in."""
        for _ in range(300):
            try:
                return await client(self._ports, self._field.devices, seconds)
            except CUT_OFF:
                await asyncio.sleep(1)
        raise AssertionError(f"{client.__name__} was not let in in 300 tries")

    @contextmanager
    def _held(self, thing, switch):
        """Two tracks may want the same fault. It lasts until both are done."""
        self._holders[thing] += 1
        switch(True)
        try:
            yield
        finally:
            self._holders[thing] -= 1
            switch(self._holders[thing] > 0)


@contextmanager
def _noted(spans, names):
    span = Span(time.monotonic())
    for name in names:
        spans[name].append(span)
    yield
    span.end = time.monotonic()


async def _noise(line, random, seconds):
    await _disturb(line, seconds, noise=0.4, split=0.3, corrupt=random.uniform(0, 0.15), drop=random.uniform(0, 0.15))


async def _echo(line, random, seconds):
    await _disturb(line, seconds, echo=True, split=0.3)


async def _late_replies(line, random, seconds):
    await _disturb(line, seconds, delay=0.2, delay_time=TIMEOUT * random.uniform(1, 6))


async def _disturb(line, seconds, **faults):
    line.cable.faults = Faults(**faults)
    await asyncio.sleep(seconds)
    line.cable.faults = Faults()
