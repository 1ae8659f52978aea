"""The running gateway: starts the core, the northbounds and the lines, and restarts only what a reload changes."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from gateway.core.health import LineHealth, NorthHealth, Traffic
from gateway.core.journal.journal import Journal, StoreError
from gateway.core.plant import Plant, ReloadError
from gateway.core.supervision import stop, supervise
from gateway.mapping.loader import load_site
from gateway.mapping.problems import SiteError
from gateway.mapping.settings import Settings
from gateway.mapping.site import LineConfig, Site
from gateway.service.catalogue import CATALOGUE
from gateway.service.lines import LineRunner, drivers_of
from gateway.service.logs import TRAFFIC_LOGGER
from gateway.service.plugins import NORTHBOUNDS
from gateway.service.support.traffic import RecentTraffic

if TYPE_CHECKING:
    from gateway.service.scan.scanner import SiteScanner

REDISCOVERY_TIME = 60.0
"""How long a line that has just started gets to claim the devices that it had discovered before."""
CLOSING_TIME = 5.0
START_GAP = 0.0005
"""For each device, before its line starts. The intervals of lines that start together would end together for good."""

log = logging.getLogger(__name__)


class _RunningLine(NamedTuple):
    runner: LineRunner
    task: asyncio.Task[None]


class _Northbound(NamedTuple):
    kind: str
    settings: Settings


def _northbounds(site: Site) -> dict[str, _Northbound]:
    """By the name that logs and health give it: its key, then its own name or its place in a list."""
    named = {}
    for kind, several in site.northbounds.items():
        for place, settings in enumerate(several, 1):
            name = getattr(settings, "name", None)
            label = f"{kind}:{name}" if name else kind if place == 1 else f"{kind}#{place}"
            named[label] = _Northbound(kind, settings)
    return named


def _differing(site: Site, other: Site) -> dict[str, _Northbound]:
    """The northbounds of `site` that cannot run on through a reload from one site to the other."""
    others = _northbounds(other)
    return {
        name: server
        for name, server in _northbounds(site).items()
        if others.get(name) != server or (NORTHBOUNDS[server.kind].signs_in and site.users != other.users)
    }


class Gateway:
    def __init__(self, site: Site, log_traffic: Collection[str] = ()) -> None:
        """Raises DataFolderError if the site's data folder cannot be used."""
        journal = Journal(site.data_dir, site.journal_limit, site.name, sync_interval=site.journal_sync)
        self._scanner: SiteScanner | None = None
        self.plant: Plant = Plant(
            site, journal, reload=self.reload, switch=self.switch, catalogue=CATALOGUE, scanner=self._load_scanner
        )
        self.plant.journal.awaits_consumers = True
        self.recent_traffic: dict[str, RecentTraffic] = {}
        self._log_traffic = log_traffic
        self._lines: dict[str, _RunningLine] = {}
        self._servers: dict[str, asyncio.Task[None]] = {}
        self._changing = asyncio.Lock()
        self._closed = False
        self._rediscovery: asyncio.TimerHandle | None = None

    async def start(self) -> None:
        async with self._changing:
            site = self.plant.site
            last = {name: server for name, server in _northbounds(site).items() if NORTHBOUNDS[server.kind].starts_last}
            await asyncio.to_thread(_import_parts, site, {server.kind for server in last.values()})
            self.plant.outages.start()
            await self._start_missing(but=last)
            self.plant.journal.awaits_consumers = False
            await asyncio.to_thread(_import_parts, site)
            for name, server in last.items():
                await self._start_server(name, server)

    async def reload(self) -> list[str]:
        # Shielded, because the console that asks for a reload may be one of the things that it restarts.
        return await asyncio.shield(self._reload())

    async def close(self) -> None:
        async with self._changing:
            self._closed = True
            if self._rediscovery:
                self._rediscovery.cancel()
            if self._scanner:
                await self._scanner.close()
            await stop(*(line.task for line in self._lines.values()))
            self.plant.outages.close()
            await self.plant.stop_commands()
            await self._stop_servers(list(self._servers))
            await self.plant.close()

    async def _reload(self) -> list[str]:
        async with self._changing:
            self._refuse_if_closed()
            try:
                site = await asyncio.to_thread(_read_again, self.plant.site)
            except ReloadError as error:
                log.error("the site file was not reloaded, and the old one still runs: %s", error)
                raise
            return await self._run(site)

    async def switch(self, site: Site, save: Callable[[], Awaitable[None]]) -> list[str]:
        async with self._changing:
            self._refuse_if_closed()
            site = await asyncio.to_thread(_checked_for_reload, site, self.plant.site)
            await save()
            return await self._run(site)

    def _refuse_if_closed(self) -> None:
        if self._closed:
            raise ReloadError("the gateway is stopping")

    async def _run(self, site: Site) -> list[str]:
        old = self.plant.site
        lines = {line.name: line for line in site.lines}
        stale_lines = [line.name for line in old.lines if lines.get(line.name) is not line]
        stale_servers = list(_differing(old, site))
        await self._stop_servers(stale_servers)
        await stop(*(self._lines.pop(name).task for name in stale_lines))
        if any(self.plant.journal.awaiting_sync()):  # An alarm on its way to the disk would outlive its device.
            with suppress(StoreError):
                await self.plant.journal.commit()
        for name in stale_lines:
            del self.plant.lines[name], self.recent_traffic[name]
        for kind in old.northbounds.keys() - site.northbounds.keys():
            self.plant.journal.release(kind)
        self.plant.site, self.plant.journal.limit = site, site.journal_limit
        self.plant.journal.sync_interval = site.journal_sync
        for kind in site.northbounds:
            NORTHBOUNDS[kind].reloaded(self.plant)
        if self._scanner:
            await self._scanner.make_way(stale_lines)
        changes = _describe([*(f"line {name}" for name in stale_lines), *stale_servers], await self._start_missing())
        log.info("reloaded %s: %s", site.path, "; ".join(changes) or "nothing needed a restart")
        return changes

    async def _start_missing(self, but: Collection[str] = ()) -> list[str]:
        """Devices come first, so that northbounds find them; then northbounds, so that they miss nothing."""
        site = self.plant.site
        runners = [self._build(line) for line in site.lines if line.name not in self._lines]
        configured = {device.name for line in site.lines for device in line.devices}
        for name, listing in list(self.plant.known_devices.listings.items()):
            if listing.line not in self.plant.lines or (listing.slot is None and name not in configured):
                self.plant.retire(name)
        servers = {name: server for name, server in _northbounds(site).items() if name not in (*self._servers, *but)}
        for name, server in servers.items():
            await self._start_server(name, server)
        self.plant.end_orphaned_alarms()
        for runner in runners:
            if runner is not runners[0]:
                await asyncio.sleep(START_GAP * len(runner.line.config.devices))
            task = asyncio.create_task(runner.run(), name=f"line {runner.line.config.name}")
            self._lines[runner.line.config.name] = _RunningLine(runner, task)
        if self._rediscovery:
            self._rediscovery.cancel()
        self._rediscovery = asyncio.get_running_loop().call_later(REDISCOVERY_TIME, self._retire_unclaimed)
        return [*(f"line {runner.line.config.name}" for runner in runners), *servers]

    def _build(self, line: LineConfig) -> LineRunner:
        runner = LineRunner(line, self.plant)
        self.recent_traffic[line.name] = RecentTraffic()
        runner.line.health.taps.append(self.recent_traffic[line.name])
        if line.name in self._log_traffic:
            runner.line.health.taps.append(partial(_log_traffic, runner.line.health))
        return runner

    def _load_scanner(self) -> "SiteScanner":
        """Most sites leave commissioning off, and need not hold its code in memory."""
        from gateway.service.scan.scanner import SiteScanner

        self._scanner = self._scanner or SiteScanner(lambda: self.plant.site, self._runner_of)
        return self._scanner

    def _runner_of(self, line: str) -> LineRunner | None:
        return self._lines[line].runner if line in self._lines else None

    def _retire_unclaimed(self) -> None:
        if self._changing.locked():
            self._rediscovery = asyncio.get_running_loop().call_later(1, self._retire_unclaimed)
            return
        claimed = {session.device.name for line in self._lines.values() for session in line.runner.line.sessions()}
        for name in self.plant.known_devices.listings.keys() - claimed:
            self.plant.retire(name)

    async def _start_server(self, name: str, server: _Northbound) -> None:
        health = self.plant.northbounds[name] = NorthHealth(name)

        def failed(reason: str) -> None:
            health.up, health.reason = False, reason

        serve = partial(NORTHBOUNDS[server.kind].server(), server.settings, self.plant, health)
        self._servers[name] = asyncio.create_task(supervise(name, serve, failed), name=name)
        for _ in range(2):  # Its supervisor starts, and then it takes its cursor.
            await asyncio.sleep(0)

    async def _stop_servers(self, names: list[str]) -> None:
        tasks = [self._servers.pop(name) for name in names]
        for _ in range(2):  # The second cancellation ends a farewell that takes too long.
            if unfinished := [task for task in tasks if task.cancel()]:
                await asyncio.wait(unfinished, timeout=CLOSING_TIME)
        for name in names:
            del self.plant.northbounds[name]


def _import_parts(site: Site, but: Collection[str] = ()) -> None:
    """Runs on a thread, since importing would hold up the lines; and before anything is stopped, since it may fail."""
    for kind in site.northbounds:
        if kind not in but:
            NORTHBOUNDS[kind].server()
    for line in site.lines:
        drivers_of(line)


def _read_again(old: Site) -> Site:
    try:
        site = load_site(old.path, CATALOGUE)
    except (SiteError, ImportError) as error:
        raise ReloadError(str(error)) from None
    return _checked_for_reload(site, old)


def _checked_for_reload(site: Site, old: Site) -> Site:
    """Checks the new site. In the result, each line that has not changed is the very object that the old site had."""
    if (site.name, site.data_dir) != (old.name, old.data_dir):
        raise ReloadError(f"{old.path}: a change of `site` or `data_dir` needs a restart of the gateway")
    try:
        _import_parts(site)
    except ImportError as error:
        raise ReloadError(f"{old.path} needs a part of oldwire that cannot be loaded ({error})") from None
    for name, server in _differing(site, old).items():
        try:
            NORTHBOUNDS[server.kind].check(server.settings, old)
        except OSError as error:
            raise ReloadError(f"{old.path}: {name} could not start: {error}") from None
    before = {line.name: line for line in old.lines}
    return replace(
        site, lines=tuple(before[line.name] if before.get(line.name) == line else line for line in site.lines)
    )


def _describe(stopped: list[str], started: list[str]) -> list[str]:
    return [
        *(f"{name} was {'restarted' if name in started else 'stopped'}" for name in stopped),
        *(f"{name} was started" for name in started if name not in stopped),
    ]


def _log_traffic(line: LineHealth, traffic: Traffic) -> None:
    shown = "(a frame with a password)" if line.is_secret(traffic) else traffic.data.hex(" ")
    logging.getLogger(TRAFFIC_LOGGER).info("%s %s %s", line.name, traffic.direction or "?", shown)
