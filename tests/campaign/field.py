"""The campaign's site: five lines, ten devices and every northbound."""

import asyncio
import itertools
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial

from gateway.mapping.users import hash_password
from gateway.protocols.iso10368.address import Rate
from gateway.sim.bsap.network import Network
from gateway.sim.cooper2179.bus import Bus
from gateway.sim.iso10368.yard import Yard, numbered
from gateway.sim.line import SimulatedLine
from gateway.sim.rds92.network import RadioNetwork
from gateway.sim.rds92.station import Station
from tests.campaign.controlwave import controlwave_line
from tests.campaign.devices import Container, Meter, Recloser
from tests.campaign.evidence import BATCH, MQTT, MSGPACK, SPARKPLUG
from tests.campaign.links import equip
from tests.rig.machine import free_port
from tests.rig.process import write_site

USER, PASSWORD = "olga", "correct horse"
STEP = 0.5
TIMEOUT = 0.3


@dataclass
class Line:
    name: str
    cable: SimulatedLine
    devices: list
    keys: dict


class Field:
    def __init__(self, lines):
        self.lines = lines
        self.devices = [device for line in lines for device in line.devices]
        self.makes_events = False
        for device in self.devices:
            device.step()

    def now(self):
        """The devices' time, which no step of the gateway's clock moves."""
        return self.lines[0].cable.clock()

    async def live(self):
        for step in itertools.count():
            await asyncio.sleep(STEP)
            for device in self.devices:
                device.step()
                if self.makes_events and step % device.steps_an_event == 0:
                    device.make_event(self.now())

    def write_site(self, folder, urls, ports, deliveries):
        """`urls` has a broker's URL for each subscriber."""
        usual = {"baud": 115200, "interval": "500ms", "timeout": f"{TIMEOUT}s"}
        return write_site(
            folder,
            lines=[{"name": line.name, **usual, **line.keys} for line in self.lines],
            users=[{"name": USER, "password_hash": hash_password(PASSWORD), "role": "operator"}],
            mqtt=[
                {"name": "plain", "url": urls[MQTT], "keepalive": "3s", "writes": True},
                {"name": "sparkplug", "url": urls[SPARKPLUG], "keepalive": "3s", "payload": "sparkplug"},
                {"url": urls[MSGPACK], "keepalive": "3s", "prefix": "packed", "payload": "msgpack", "version": "3.1.1"},
                {"url": urls[BATCH], "keepalive": "3s", "prefix": "batched", "layout": "batch", "live_first": True},
            ],
            modbus={"listen": ports.modbus, "writes": True, "write_from": ["127.0.0.1"]},
            opcua={"listen": ports.opcua, "writes": True},
            web={"listen": ports.web, "writes": True},
            **deliveries,
        )


@asynccontextmanager
async def simulated_field(evidence, folder, seed):
    lines = []
    try:
        for build in (_wells, _feeders, _yard, _radio):
            simulator, devices, keys = build(evidence, seed)
            name = build.__name__.lstrip("_")
            cable = SimulatedLine(simulator, tick=0.02, seed=seed + len(lines))
            lines.append(Line(name, cable, devices, {"devices": [device.keys for device in devices], **keys}))
            serial = build in (_wells, _yard)
            by_network = partial(cable.dial_in, free_port()) if build is _radio else cable.serve_tcp
            lines[-1].keys["port"] = await (cable.serve_pty(folder / name) if serial else by_network())
        await equip(*lines[:2])
        lines.append(Line("plant", *await controlwave_line(evidence, seed)))
        yield Field(lines)
    finally:
        for line in lines:
            line.cable.close()


def _wells(evidence, seed):
    top = Meter(evidence, "top", 1, delete=True)
    meters = [top, Meter(evidence, "below", 2, top), Meter(evidence, "reporter", 3, immediate=False, rbe=True)]
    network = Network(meter.node for meter in meters if not meter.node.parent)
    return network, meters, {"protocol": "bsap", "poll_period": "250ms"}


def _feeders(evidence, seed):
    reclosers = [Recloser(evidence, "east", 4), Recloser(evidence, "west", 5)]
    return Bus(recloser.rtu for recloser in reclosers), reclosers, {"protocol": "cooper2179"}


def _yard(evidence, seed):
    yard = Yard(seed=seed)
    containers = [Container(evidence, numbered(unit), unit, yard, Rate.HIGH) for unit in (6, 7)]
    keys = {"protocol": "iso10368", "rates": ["high"], "interval": "2s", "map_interval": "2s", "timeout": "1s"}
    return yard, containers, keys | {"stale_after": "30s", "analog_word": {"type": "int16", "scale": 0.01}}


def _radio(evidence, seed):
    recloser, meter = Recloser(evidence, "ridge", 8), Meter(evidence, "valley", 9)
    meter.steps_an_event = 20  # Any faster, and it makes records sooner than the radio can carry them.
    stations = [Station(recloser.unit, Bus([recloser.rtu])), Station(meter.unit, Network([meter.node]))]
    devices = [device.keys | {"station": device.unit} for device in (recloser, meter)]
    keys = {"protocol": "cooper2179", "radio": "rds92", "interval": "2s", "timeout": "600ms", "devices": devices}
    return RadioNetwork(stations, hop_time=0.01, seed=seed), [recloser, meter], keys
