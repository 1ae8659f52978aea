"""The site around a guest. Its devices and its broker run on this machine, so they witness what the guest loses."""

import asyncio
import json
import time
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import yaml

from gateway.sim.bsap.network import Network
from gateway.sim.cooper2179.bus import Bus
from gateway.sim.line import SimulatedLine
from tests.campaign import checker
from tests.campaign.clients import Ports, keep_watching, watch_modbus, watch_opc_ua, watch_web
from tests.campaign.devices import Meter, Recloser
from tests.campaign.evidence import MQTT, Command, Evidence
from tests.campaign.field import Field, Line
from tests.campaign.subscribers import EventFollower, PlainFollower
from tests.lab import disks
from tests.lab.guest import ADAPTER, TIMEOUT, UART, Guest
from tests.lab.manual import commands
from tests.rig.broker import Broker
from tests.rig.machine import free_port, until
from tests.rig.mqtt import Relay

HOST_PACKAGES = (*disks.HOST_PACKAGES, "qemu-system-x86", "mosquitto", "mosquitto-clients")
HISTORIAN = "the historian"
RULES = (
    *(checker.nothing_lost, checker.nothing_invented, checker.one_id_each, checker.in_order),
    *(checker.true_values, checker.at_most_once, checker.true_outcomes),
)
DELIVERY_TIMEOUT = 300


@asynccontextmanager
async def running_site(disk, folder):
    """The guest is not yet booted."""
    evidence = Evidence(subscribers=(MQTT, HISTORIAN))
    meter, recloser = Meter(evidence, "meter", 1, delete=True), Recloser(evidence, "recloser", 2)
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        wells = await enter(SimulatedLine(Network([meter.node])))
        feeders = await enter(SimulatedLine(Bus([recloser.rtu])))
        field = Field([Line("wells", wells, [meter], {}), Line("feeders", feeders, [recloser], {})])
        broker = await enter(Broker(folder))
        uplink = await enter(Relay(broker))
        ports = Ports(free_port(), free_port(), free_port())
        cables = {"uart": await wells.serve_tcp(), "adapter": await feeders.serve_tcp()}
        guest = await enter(Guest(disk, folder, **cables, inward=ports, outward=(broker.port, uplink.port)))
        scada = PlainFollower(evidence, await broker.subscribe("oldwire/#"))
        historian = EventFollower(evidence, await broker.subscribe("historian/#"), HISTORIAN, json.loads)
        for job in (field.live(), scada.follow(), historian.follow()):
            stack.callback(asyncio.create_task(job).cancel)
        yield Site(evidence, field, guest, broker, uplink, ports, scada.awaited)


class Site:
    """A BSAP meter on the UART, a Cooper 2179 recloser on the USB adapter, and two MQTT connections.

    The first connection takes commands. The historian's can be cut, so that all it gets later comes from the journal.
    """

    def __init__(self, evidence, field, guest, broker, uplink, ports, awaited):
        self.evidence, self.field, self.guest, self.ports = evidence, field, guest, ports
        self.meter, self.recloser = field.devices
        self.broker, self._uplink, self._awaited = broker, uplink, awaited

    def file(self, *, servers=False, adapter=ADAPTER):
        """The site file's text. With `servers`, it has Modbus, OPC UA and the console too."""
        timing = {"baud": 9600, "interval": "1s", "timeout": "3s"}
        lines = [
            {"name": "wells", "port": UART, "protocol": "bsap", **timing, "devices": [self.meter.keys]},
            {"name": "feeders", "port": adapter, "protocol": "cooper2179", **timing, "devices": [self.recloser.keys]},
        ]
        brokers = [
            {"name": "scada", "url": self.broker.url, "writes": True},
            {"name": "historian", "url": self._uplink.url, "prefix": "historian", "layout": "batch"},
        ]
        keys = {name: {"listen": port} for name, port in self.ports._asdict().items() if servers}
        return yaml.safe_dump({"site": "test", "lines": lines, "mqtt": brokers, **keys}, sort_keys=False)

    async def start_unit(self, site_file, clone=disks.CLONE):
        """Runs the page's commands for systemd, but the first: the disk was made with that one."""
        await self.guest.write(f"{clone}/site.yaml", site_file)
        await self.guest.run("\n".join([f"cd {clone}", *commands("systemd")[1:]]))
        await self.wait_for_values()

    async def wait_for_values(self, *devices, good=True):
        """Until MQTT shows each device with a value from after this call, or shows it as not good."""
        since, first = time.monotonic(), len(self.evidence.samples)
        for device in devices or self.field.devices:
            await until(lambda each=device: self._shows(self.evidence.samples[first:], each, since, good), TIMEOUT)

    async def wait_for_servers(self):
        """Until Modbus, OPC UA and the console each show both devices with a value from after this call."""
        since = time.monotonic()
        for watch in (watch_modbus, watch_opc_ua, watch_web):
            seen = Evidence(values=self.evidence.values)
            watcher = asyncio.create_task(keep_watching(watch, seen, self.ports, self.field.devices))
            try:
                for device in self.field.devices:
                    await until(lambda: self._shows(seen.views, device, since, True), TIMEOUT, watch.__name__)  # noqa: B023
            finally:
                watcher.cancel()
                await asyncio.gather(watcher, return_exceptions=True)

    async def replug_adapter(self):
        """The recloser must be shown as lost and come back, with the meter's line working meanwhile."""
        await self.guest.pull_adapter()
        await self.wait_for_values(self.recloser, good=False)
        await self.make_events(2)
        await self.wait_for_values(self.meter)
        await self.guest.plug_adapter()
        await self.wait_for_values(self.recloser)

    async def make_events(self, count):
        """Each device makes this many more alarms or records."""
        entries = self.evidence.logs["recloser", "history"].entries
        wanted = len(entries) + count
        self.field.makes_events = True
        await until(lambda: len(entries) >= wanted, TIMEOUT)
        self.field.makes_events = False

    @property
    def has_collected_all(self):
        """Whether the devices have been told that all arrived, and so have forgotten it."""
        return not (self.meter.node.outbox or self.meter._trail.records or len(self.recloser.rtu.history[1]))

    async def set_uplink(self, *, up):
        self._uplink.is_silent = not up
        await self._uplink.cut()

    async def send_command(self, device):
        """Returns the command's id."""
        tag, _, value = next(device.orders)
        command, identity = Command(MQTT, device.name, (tag, value), time.monotonic()), f"c{len(self._awaited)}"
        self.evidence.commands.append(command)
        self._awaited[identity] = command
        await self.send_again(identity)
        return identity

    async def send_again(self, identity):
        command = self._awaited[identity]
        tag, value = command.effect
        await self.broker.publish(f"oldwire/test/{command.device}/set/{tag}", {"value": value, "id": identity})

    async def operate(self):
        """Sends a command to each device, and returns the outcomes."""
        sent = [self._awaited[await self.send_command(device)] for device in self.field.devices]
        await until(lambda: all(command.outcomes for command in sent), TIMEOUT)
        return [command.outcomes[0] for command in sent]

    def alarms(self, name):
        """The changes of this alarm that MQTT has delivered."""
        return [each.fields for each in self.evidence.deliveries if (each.via, each.log) == (MQTT, name)]

    async def violations(self, timeout=DELIVERY_TIMEOUT):
        """Lets the backlog arrive, and holds it against what the devices did."""
        self.field.makes_events = False
        await self.set_uplink(up=True)
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while any(checker.nothing_lost(self.evidence)):
                    await asyncio.sleep(1)
        return {rule.__name__: found for rule in RULES if (found := list(rule(self.evidence)))}

    @property
    def events(self):
        return sum(len(log.entries) for log in self.evidence.logs.values())

    def _shows(self, sightings, device, since, good):
        newer = {value for taken, value in self.evidence.values[device.name, "count"] if taken > since}
        own = (each for each in sightings if (each.device, each.tag, each.good) == (device.name, "count", good))
        return any(not good or each.value in newer for each in own)
