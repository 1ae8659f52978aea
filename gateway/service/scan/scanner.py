"""The running gateway's scans and browses, and who may have which port or line."""

import asyncio
from collections.abc import AsyncIterator, Callable, Collection, Mapping
from contextlib import asynccontextmanager
from functools import partial
from typing import TypeVar

from gateway.core.scanning import Browsed, Place, ProtocolChoice, ScanRefused, ScanReport, SerialPort
from gateway.mapping.site import Site
from gateway.model.text import brief
from gateway.service.lines import LineRunner
from gateway.service.plugins import radios
from gateway.service.scan.browsing import Browse, Reach
from gateway.service.scan.job import STOP_TIMEOUT
from gateway.service.scan.line_search import LineSearch, guest, scope_on
from gateway.service.scan.listening import open_at
from gateway.service.scan.options import port_of, scope_of
from gateway.service.scan.plan import Step
from gateway.service.scan.report import Scan
from gateway.service.scan.scope import Scope, probes
from gateway.service.scan.search import Search
from gateway.service.scan.serial_ports import lasting_name, serial_ports
from gateway.south.channel import Channel
from gateway.south.probing import PointBrowser
from gateway.south.session import DeviceSession
from gateway.transport.address import port_identity
from gateway.transport.link import Opener
from gateway.transport.ports import open_link

MAX_STEPS = 20_000
MAX_KEPT = 8
"""Of scans, and of browses. The oldest that has ended makes room for a new one."""

K = TypeVar("K")
W = TypeVar("W", Scan, Browse)


class SiteScanner:
    """A `Scanner`."""

    def __init__(
        self, site: Callable[[], Site], runner_of: Callable[[str], LineRunner | None], opener: Opener = open_link
    ) -> None:
        self._site = site
        self._runner_of = runner_of
        self._opener = opener
        self._scans: dict[Place, Scan] = {}
        self._browses: dict[Browsed, Browse] = {}
        self._starting = asyncio.Lock()

    async def protocols(self) -> list[ProtocolChoice]:
        known = await asyncio.to_thread(probes)  # The first call imports them.
        return [
            ProtocolChoice(name, bool(probe.addresses), name in radios(), bool(probe.browser))
            for name, probe in known.items()
        ]

    async def serial_ports(self) -> list[SerialPort]:
        return await asyncio.to_thread(
            lambda: [SerialPort(lasting_name(port), about, self._owner_of(port)) for port, about in serial_ports()]
        )

    async def scan(self, place: Place, options: Mapping[str, str]) -> None:
        async with self._starting:
            await asyncio.to_thread(probes)
            channel = self._sending_line(place.line).line.channel if place.line else None
            search = await asyncio.to_thread(self._search_of, channel or place.port, options)
            if place in self._scans and self._scans[place].is_busy:
                raise ScanRefused("a scan is under way there. Stop it first.")
            if place.port:
                await self._stop_all(place)
                self._refuse_port_in_use(place.port)
            _make_room(self._scans, place)
            self._scans[place] = Scan(search, channel.config.protocol if channel else None)

    def report(self, place: Place) -> ScanReport | None:
        return self._scans[place].report() if place in self._scans else None

    async def stop_scan(self, place: Place) -> None:
        if place in self._scans:
            await self._scans[place].stop()

    async def browse(self, browsed: Browsed) -> None:
        async with self._starting:
            await asyncio.to_thread(probes)
            protocol, reach = self._way_to(browsed)
            if why := self._hindrance(browsed):
                raise ScanRefused(why)
            await (self._stop_all(browsed.place) if browsed.place.port else self.stop_browse(browsed))
            _make_room(self._browses, browsed)
            self._browses[browsed] = Browse(protocol, reach, lambda: self._hindrance(browsed) or self._rival(browsed))

    def listing(self, browsed: Browsed) -> Browse | None:
        return self._browses.get(browsed)

    async def stop_browse(self, browsed: Browsed) -> None:
        if browsed in self._browses:
            await self._browses[browsed].stop()

    async def make_way(self, stopped_lines: Collection[str]) -> None:
        """For a reload, before the new lines start. What was found on their ports is out of date."""
        for place in self._places():
            if place.line in stopped_lines:
                await self._stop_all(place, timeout=0)
            elif place.port and self._owner_of(place.port):
                await self._stop_all(place)
            else:
                continue
            self._scans.pop(place, None)
            self._browses = {key: each for key, each in self._browses.items() if key.device or key.place != place}

    async def close(self) -> None:
        for place in self._places():
            await self._stop_all(place, timeout=0)

    def _places(self) -> set[Place]:
        return {*self._scans, *(browsed.place for browsed in self._browses)}

    def _work_at(self, place: Place) -> list[Scan | Browse]:
        scans = [self._scans[place]] if place in self._scans else []
        return [*scans, *(each for browsed, each in self._browses.items() if browsed.place == place)]

    async def _stop_all(self, place: Place, timeout: float = STOP_TIMEOUT) -> None:
        await asyncio.gather(*(work.stop(timeout) for work in self._work_at(place)))

    def _search_of(self, where: Channel | str, options: Mapping[str, str]) -> Search | LineSearch:
        """It runs on a thread, as a wide plan takes a while to make."""
        if isinstance(where, Channel):
            search: Search | LineSearch = LineSearch(where, scope_on(where, options))
        else:
            search = Search(
                scope_of(port_of(where, options), options), lambda _: None, self._opener, lists_points=False
            )
        if len(search.plan.steps) > MAX_STEPS:
            raise ValueError(f"that is over {MAX_STEPS:,} requests. Give fewer addresses, rates or stations.")
        return search

    def _owner_of(self, port: str) -> str | None:
        """The line that has this port or backup, even if it is paused and has let go of it."""
        wanted = port_identity(port)
        paths = ((line.name, path) for line in self._site().lines for path in (line.port, line.backup) if path)
        return next((name for name, path in paths if wanted and port_identity(path.port) == wanted), None)

    def _refuse_port_in_use(self, port: str) -> None:
        if line := self._owner_of(port):
            raise ScanRefused(f"{port} belongs to line {line}. Scan that line instead.")

    def _line(self, name: str) -> LineRunner:
        if (runner := self._runner_of(name)) is None:
            raise ScanRefused(f"no line {brief(name)} is running.")
        return runner

    def _sending_line(self, name: str) -> LineRunner:
        runner = self._line(name)
        line = runner.line
        if line.config.listens:
            raise ScanRefused(f"line {name} only listens, so nothing is sent on it.")
        if line.health.paused:
            raise ScanRefused(f"line {name} was paused by {line.health.paused.by}.")
        if not line.health.connected:
            raise ScanRefused(f"the port of line {name} is not open: {line.health.reason}")
        return runner

    def _session(self, line: str, device: str) -> DeviceSession:
        for session in self._line(line).line.sessions():
            if session.device.name == device:
                return session
        raise ScanRefused(f"line {line} has no device {brief(device)}.")

    def _hindrance(self, browsed: Browsed) -> str | None:
        """Why nothing may be sent to the device now."""
        place, device, _ = browsed
        try:
            if place.port:
                self._refuse_port_in_use(place.port)
            else:
                self._sending_line(place.line)
            session = self._session(place.line, device) if device else None
        except ScanRefused as refusal:
            return str(refusal)
        if session is None:
            return None
        return session.suspended or (f"{device} is offline: {session.reason}" if session.offline else None)

    def _rival(self, browsed: Browsed) -> str | None:
        """A port that no line has is opened for one piece of work at a time."""
        others = (work for work in self._work_at(browsed.place) if work is not self._browses.get(browsed))
        if browsed.place.port and any(work.is_busy for work in others):
            return "the port is in use, by a scan or for another device's points."
        return None

    def _way_to(self, browsed: Browsed) -> tuple[str, Reach]:
        place, device, found = browsed
        if device:
            protocol = self._session(place.line, device).device.protocol
            if protocol in probes() and probes()[protocol].running_browser:
                return protocol, partial(self._through_driver, place.line, device)
        elif place in self._scans and (find := self._scans[place].finds.get(found)):
            protocol = find.step.protocol
            if probes()[protocol].browser:
                return protocol, partial(self._as_guest, place, self._scans[place].search.scope, find.step)
        else:
            raise ScanRefused(f"the latest scan there has not found {brief(found)}. Scan again.")
        raise ScanRefused(f"{protocol} devices cannot list their points. Give the device a profile or a sheet.")

    @asynccontextmanager
    async def _through_driver(self, line: str, device: str) -> AsyncIterator[PointBrowser]:
        session = self._session(line, device)
        protocol = session.device.protocol
        browser, driver = probes()[protocol].running_browser, self._line(line).driver(protocol)
        if not (browser and driver):
            raise ScanRefused(f"the driver of {device} is not running.")
        yield browser(driver, session)

    @asynccontextmanager
    async def _as_guest(self, place: Place, scope: Scope, step: Step) -> AsyncIterator[PointBrowser]:
        browser = probes()[step.protocol].browser
        assert browser
        if place.line:
            channel = self._line(place.line).line.channel
            yield browser(guest(channel, step, max(step.timeout, channel.config.defaults.timeout)), step.address)
            return
        baud, same_local_port = step.port_settings
        radio = None if step.station is None else scope.radios[0]
        async with open_at(scope, self._opener, baud, same_local_port=same_local_port, radio=radio) as channel:
            yield browser(guest(channel, step, step.browse_timeout), step.address)


def _make_room(kept: dict[K, W], key: K) -> None:
    kept.pop(key, None)
    if len(kept) >= MAX_KEPT:
        if (oldest := next((other for other, work in kept.items() if not work.is_busy), None)) is None:
            raise ScanRefused(f"{MAX_KEPT} of these are under way already. Stop one first.")
        del kept[oldest]
