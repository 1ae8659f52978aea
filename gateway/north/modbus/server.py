"""Runs the Modbus server, and keeps its register map in step with the plant."""

import asyncio
import logging
from collections import defaultdict
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import NoReturn

from gateway.core.health import NorthHealth
from gateway.core.live import DeviceChanged, LiveDevice
from gateway.core.plant import Plant
from gateway.core.supervision import stop, supervise
from gateway.model import DeviceStatus, Event, Retired, Tag
from gateway.model.text import printable
from gateway.north.modbus.allocation import settle
from gateway.north.modbus.assignments import Owner
from gateway.north.modbus.image import Image
from gateway.north.modbus.keys import ModbusKeys
from gateway.north.modbus.layout import Layout
from gateway.north.modbus.log_windows import LogWindows
from gateway.north.modbus.responder import Responder
from gateway.north.modbus.rtu import serve_rtu
from gateway.north.modbus.tcp import serving_tcp
from gateway.transport.link import PortSettings
from gateway.transport.ports import open_link

SETTLING_TIME = 0.2
"""Tags are learned one by one. Those within this time share a new layout."""
RETRY_TIME = 60.0
MAX_LEARNED = 20_000
MAX_FILL_WAIT = 2.0
"""How long the start waits for the windows of logs. One that is still being filled then reads as busy."""

log = logging.getLogger(__name__)


class _LayoutUpdater:
    """Makes a new layout after a reload, and when tags are learned. That takes a thread, as it may sync a file."""

    def __init__(self, keys: ModbusKeys, plant: Plant, health: NorthHealth, windows: LogWindows) -> None:
        self.image = Image(plant, Layout(keys), windows)
        self._keys = keys
        self._plant = plant
        self._name = health.name
        self._site = plant.site
        self._learned: dict[Owner, dict[str, Tag]] = defaultdict(dict)
        self._changed_devices = dict.fromkeys(plant.devices)
        self._due = asyncio.Event()
        self._warnings: list[str] = []
        for device in plant.devices.values():
            self.image.note_slot(device)

    def handle_event(self, event: Event | DeviceChanged) -> None:
        if isinstance(event, DeviceStatus):
            self.image.forget()
        elif isinstance(event, (DeviceChanged, Retired)):
            self.image.forget()
            if device := self._plant.devices.get(event.device):
                self.image.note_slot(device)
            self._changed_devices[event.device] = None
            self._due.set()

    async def update(self, *, force: bool = False) -> None:
        if self._site is not self._plant.site:
            self._site, force = self._plant.site, True
            self._learned.clear()
            self._changed_devices = dict.fromkeys(self._plant.devices)
        site = self._site
        while self._changed_devices:
            del self._changed_devices[name := next(iter(self._changed_devices))]
            if (device := self._plant.devices.get(name)) and len(device.tags) > _written_tags(device):
                force |= self._learn(device)
                await asyncio.sleep(0)  # Only after work: on a busy site, each turn of the loop is long.
        if force:
            learned = {owner: list(tags.values()) for owner, tags in self._learned.items()}
            layout, warnings = await asyncio.to_thread(settle, site, self._keys, learned)
            self.image.adopt(layout)
            for warning in warnings if warnings != self._warnings else ():
                log.warning("%s: %s", self._name, printable(warning))
            self._warnings = warnings

    async def run(self) -> NoReturn:
        while True:
            try:
                async with asyncio.timeout(RETRY_TIME if self._warnings else None):
                    await self._due.wait()
            except TimeoutError:
                await self.update(force=True)
                continue
            await asyncio.sleep(SETTLING_TIME)
            self._due.clear()
            await self.update()

    def _learn(self, device: LiveDevice) -> bool:
        """Notes the device's tags that the site file does not have, and tells whether any is new."""
        known = self._learned[Owner("device", device.name) if device.slot is None else Owner("line", device.line)]
        others = list(device.tags)[_written_tags(device) :]
        new = [name for name in others if name not in known][: MAX_LEARNED - len(known)]
        known.update((name, device.tags[name].tag) for name in new)
        return bool(new)


def _written_tags(device: LiveDevice) -> int:
    """How many of its tags, from the first, the site file gives to this very device."""
    return len(device.config.all_tags) if device.slot is None else 0


async def serve(settings: ModbusKeys, plant: Plant, health: NorthHealth) -> None:
    windows = LogWindows(plant)
    updater = _LayoutUpdater(settings, plant, health, windows)
    responder = Responder(plant, updater.image, health.counters)
    health.address = " and ".join(map(str, filter(None, (settings.endpoint, settings.serial and settings.serial.port))))
    health.register(locate=updater.image.locate)

    def report(fault: str | None = None) -> None:
        health.up, health.reason = fault is None, fault

    async with AsyncExitStack() as stack:
        stack.callback(plant.watch(updater.handle_event))
        stack.callback(plant.watch(windows.handle_event))
        stack.push_async_callback(stop, following := asyncio.create_task(windows.run(), name="modbus logs"))
        await updater.update(force=True)
        with suppress(TimeoutError):
            await asyncio.wait_for(windows.caught_up.wait(), MAX_FILL_WAIT)
        if not updater.image.layout.units:
            log.warning("%s: no tag has a register. Give tags a `register`, or add `allocate: true`", health.name)
        if settings.endpoint:
            await stack.enter_async_context(serving_tcp(settings.endpoint, responder, health))
        if settings.serial:
            # It has a supervisor of its own, so that a missing adapter does not stop TCP.
            rtu = partial(serve_rtu, PortSettings(**dict(settings.serial)), responder, open_link, report)
            stack.push_async_callback(stop, asyncio.create_task(supervise(health.name, rtu, report), name="modbus rtu"))
        else:
            report()
        log.info("%s: serving on %s", health.name, health.address)
        stack.push_async_callback(stop, updating := asyncio.create_task(updater.run(), name="modbus map"))
        await asyncio.gather(following, updating)
