"""The running site: the one object that drivers feed and northbounds serve."""

import logging
import time
from collections.abc import Awaitable, Callable, Iterable
from pathlib import Path

from gateway.core.alarm_owners import guess_owner, owner_exists
from gateway.core.alarm_rules import AlarmRules
from gateway.core.alarms import AlarmTable
from gateway.core.annunciator import Annunciator
from gateway.core.calculator import Calculator
from gateway.core.clock import Clock
from gateway.core.feed import Feed, state_prefix
from gateway.core.gap_alarms import GapAlarms
from gateway.core.gate import CommandGate
from gateway.core.health import LineHealth, NorthHealth
from gateway.core.holds import Holds
from gateway.core.journal.journal import Journal
from gateway.core.journal_alarms import JournalAlarms
from gateway.core.known_devices import KnownDevices
from gateway.core.live import DeviceChanged, LiveDevice
from gateway.core.maintenance import MaintenanceServer
from gateway.core.offline_alarms import OfflineAlarms
from gateway.core.operating import Operating
from gateway.core.outages import Outages
from gateway.core.router import Router
from gateway.core.scanning import Scanner
from gateway.core.shelf_timer import ShelfTimer
from gateway.mapping.expressions import parse_expression
from gateway.mapping.rules import Catalogue
from gateway.mapping.site import Device, Site
from gateway.model import GATEWAY_DEVICE, Alarm, DeviceStatus, Event, Record, Retired, Samples, WritePolicy

Watcher = Callable[[Event | DeviceChanged], None]
Switch = Callable[[Site, Callable[[], Awaitable[None]]], Awaitable[list[str]]]
"""Runs a site that is not yet saved, and tells what changed. Raises ReloadError.

It awaits the second argument, which saves the site, after its last check and before it stops anything.
"""

log = logging.getLogger(__name__)


class ReloadError(Exception):
    """The new site file was rejected, and the old one still runs. The text says why."""


class Plant:
    """Use it only from the lines' event loop: it is not thread-safe."""

    def __init__(
        self,
        site: Site,
        journal: Journal,
        clock: Callable[[], float] = time.time,
        *,
        reload: Callable[[], Awaitable[list[str]]] | None = None,
        switch: Switch | None = None,
        catalogue: Catalogue | None = None,
        scanner: Callable[[], Scanner] | None = None,
    ) -> None:
        self.site = site
        """Replaced by a reload."""
        self.journal = journal
        self.devices = {
            GATEWAY_DEVICE: LiveDevice(Device(GATEWAY_DEVICE, protocol="", offline_alarm=None), line="", online=True)
        }
        self.lines: dict[str, LineHealth] = {}
        self.maintenance: dict[str, MaintenanceServer] = {}
        """Of each running line."""
        self.northbounds: dict[str, NorthHealth] = {}
        self.reload = reload
        """Reads the site file again, and tells what changed. Raises ReloadError."""
        self.switch = switch
        self.scanner = scanner
        """The first call imports it, so make that call on a thread."""
        self.catalogue = catalogue or Catalogue({}, (), {})
        self._watchers: tuple[Watcher, ...] = ()
        self._feeds: dict[str, Feed] = {}
        self.known_devices = KnownDevices(journal)
        self.alarms = AlarmTable(journal)
        self.clock = Clock(clock, journal, self.alarms)
        self.outages = Outages(journal, self.clock)
        self._annunciator = Annunciator(self.alarms, journal, self.clock)
        self._offline_alarms = OfflineAlarms(lambda: self.site, self.devices, self.lines, self._annunciator)
        self.calculator = Calculator(self.devices, journal, self.alarms, clock)
        journal.watch_events(self.notify)
        self._gap_alarms = GapAlarms(self.devices, journal, self.alarms, self._annunciator, self.clock)
        self.watch(self._gap_alarms.take)
        self._shelf_timer = ShelfTimer(self.alarms, self.clock)
        JournalAlarms(journal, self.alarms, clock).start()
        self.holds = Holds(journal)
        operating = Operating(self.devices, self._feeds, self.lines, self.holds, journal, clock, self.notify)
        self._router = Router(self.devices, self.lines, journal, self.alarms, operating, clock)

    @property
    def data_dir(self) -> Path:
        return self.journal.path.parent

    def stalled(self) -> str | None:
        """Why the gateway should be restarted, if it should."""
        return next((f"{line.name}: {why}" for line in self.lines.values() if (why := line.stalled())), None)

    def watch(self, watcher: Watcher) -> Callable[[], None]:
        """Calls `watcher` with everything that happens from now on, and returns a function that stops this.

        The live table is updated before the call. The call delays a line, so the watcher must return at once.
        """
        self._watchers += (watcher,)

        def unwatch() -> None:
            self._watchers = tuple(other for other in self._watchers if other is not watcher)

        return unwatch

    def notify(self, event: Event | DeviceChanged) -> None:
        if isinstance(event, Alarm):
            self.alarms.take(event)
            self._shelf_timer.take(event)
        elif isinstance(event, DeviceStatus):
            self._offline_alarms.take(event)
        if isinstance(event, Samples | Alarm | DeviceStatus | Record):
            self.calculator.take(event)
        for watcher in self._watchers:
            try:
                watcher(event)
            except Exception:  # A fault in a northbound must not stop a line.
                log.exception("a northbound failed to handle an event")

    def attach(
        self, line: str, config: Device, *, discovered: bool = False, expect_command: Callable[[], None] = lambda: None
    ) -> Feed:
        """Adds a device, or gives it new settings. Tags whose settings are unchanged keep their state.

        `expect_command` is called when a write is accepted, so that the line can stay free while it is stored.
        """
        name = config.name
        if name in self._feeds:
            self._feeds[name].close()
        earlier = self.devices.get(name)
        slot = self.known_devices.slot_for(name, line) if discovered else None
        device = LiveDevice(config, line, slot, expect_command=expect_command)
        self.holds.show_on(device)
        if earlier:
            device.online, device.reason, device.health = earlier.online, earlier.reason, earlier.health
        earlier_tags = earlier.tags if earlier else {}
        feed = self._feeds[name] = Feed(
            device,
            earlier_tags,
            journal=self.journal,
            alarms=self.alarms,
            annunciator=self._annunciator,
            offline_alarms=self._offline_alarms,
            known_devices=self.known_devices,
            clock=self.clock,
            notify=self.notify,
            after_reading=self.calculator.after_reading,
        )
        self.devices[name] = device
        self.calculator.reset(name)
        expressions = {tag.name: parse_expression(tag.conversion.calc or "") for tag in config.calc_tags}
        self.calculator.follow(name, expressions, feed.publish_calculated, fills_tags=True)
        self._annunciator.configure(config, lambda owner: owner_exists(owner, device, self.northbounds, self.lines))
        if config.alarms:
            rules = AlarmRules(config, self._annunciator)
            self.calculator.follow(name, rules.expressions, rules.take, fills_tags=False)
        if gone := tuple(tag for tag in self.known_devices.tags_of(name) if tag not in device.tags):
            self.journal.append(Retired(name, gone, whole_device=False))
        self.known_devices.save(device)
        self.notify(
            DeviceChanged(name, tuple(tag for tag, live in device.tags.items() if live is not earlier_tags.get(tag)))
        )
        feed.set_held(self.holds.suspension(device))
        self.end_orphaned_alarms(name, gone)
        return feed

    def end_orphaned_alarms(self, name: str = GATEWAY_DEVICE, removed_tags: Iterable[str] = ()) -> None:
        """Ends a device's alarms whose owner has left the site file, because nothing else would clear them.

        `attach` does this for its device. Call it for the gateway's own once `northbounds` is complete.
        """
        device = self.devices[name]
        tags = {*device.tags, *removed_tags}
        for alarm in self.alarms.of(name):
            owner = alarm.owner or guess_owner(alarm, tags)
            if owner and not owner_exists(owner, device, self.northbounds, self.lines):
                self.alarms.withdraw([alarm], self.clock(), f"the {owner.kind} was removed")

    def gate(self, policy: WritePolicy) -> CommandGate:
        """The way for a northbound to send commands."""
        return CommandGate(self._router, policy)

    def retire(self, name: str, *, forget: bool = False) -> None:
        """Takes a device off every northbound. Its driver's state, such as log pointers, stays unless `forget`."""
        self._annunciator.forget(name)
        self.alarms.withdraw(self.alarms.of(name), self.clock(), "the device was retired")
        self.alarms.forget(name)
        if feed := self._feeds.pop(name, None):
            feed.close()
        self.devices.pop(name, None)
        self.calculator.reset(name)
        state = dict.fromkeys(self.journal.keys(state_prefix(name))) if forget else None
        self.journal.append(Retired(name, tuple(self.known_devices.tags_of(name)), whole_device=True), state=state)
        self.known_devices.remove(name)

    async def stop_commands(self) -> None:
        """Ends the commands that are under way. Do it before the northbounds stop, so that each sender is answered."""
        await self._router.close()

    async def close(self) -> None:
        self.clock.close()
        self._gap_alarms.close()
        self._offline_alarms.close()
        self._annunciator.close()
        await self._shelf_timer.close()
        await self.stop_commands()
        self.calculator.close()
        for feed in self._feeds.values():
            feed.close()
        self.known_devices.save_pending()
        await self.journal.close()
