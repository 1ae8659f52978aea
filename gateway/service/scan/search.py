"""The scan itself: listen, try addresses, browse. What it has learned stays in the object, so it may be cancelled."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from gateway.core.command_handler import LineError
from gateway.core.health import Traffic
from gateway.mapping.site import Device
from gateway.service.scan.listening import Listener, open_at
from gateway.service.scan.plan import Plan, Step
from gateway.service.scan.scope import Scope, probes
from gateway.service.scan.traffic import has_request
from gateway.south.channel import Channel
from gateway.south.exchange import NoReply
from gateway.south.probing import Finding
from gateway.south.session import Session
from gateway.transport.link import Opener
from gateway.transport.ports import open_link

MIN_STRAYS = 5
"""Fewer bytes are the glitch of a line driver, or a modem's NAK."""
MAX_STRAYS = 4096
QUIET_TIME = 3.0
RECENT_STEPS = 4
RECENT_FRAMES = 64
BURSTS_TOLERATED = 1
UNFINISHED = "The scan ended before its points had all been listed."


class Find(NamedTuple):
    step: Step
    finding: Finding

    def describe(self, scope: Scope) -> str:
        step, finding = self
        if step.station is None:
            place = f" at {step.baud} baud" if scope.sets_baud else ""
        else:
            place = "" if probes()[step.protocol].survey else f" at radio station {step.station}"
        count = len(finding.tags)
        return finding.label + place + (f", with {count} point{'s' * (count > 1)}" if count else "")


class _AnotherMaster(Exception):
    """Something else has begun to talk."""


class Search:
    def __init__(
        self, scope: Scope, say: Callable[[str], None], opener: Opener = open_link, *, lists_points: bool = True
    ) -> None:
        """`say` is told of each find as it is made."""
        self.scope = scope
        self.plan = Plan(scope)
        self.listener = Listener(scope, opener, self._tell)
        self.doing = "Opening the port"
        self.finds: list[Find] = []
        self.modem: Find | None = None
        self.stations: list[Find] = []
        self.is_busy = False
        """Something else talks on the line."""
        self.bytes_sent = self.bytes_received = 0
        self.garbled: list[Step] = []
        """Requests that twice brought bytes, but no reply that could be read."""
        self._say = say
        self._opener = opener
        self._lists_points = lists_points
        self._strays = b""
        self._ours: deque[bytes] = deque(maxlen=RECENT_FRAMES)
        self._bursts = 0

    @property
    def time_left(self) -> float:
        """Seconds that the scan will still take if nothing more answers."""
        return 0.0 if self.is_busy else self.listener.time_left + self.plan.time_left

    async def run(self) -> None:
        """Raises LineError if the port cannot be opened, or is lost."""
        try:
            if await self.listener.hears_anything():
                raise _AnotherMaster
            if self.scope.scheme != "replay":
                await self._search_line()
            if self.modem:
                await self._search_radio(self.modem.step)
        except _AnotherMaster:
            self.is_busy = True
            self.plan.steps.clear()
            await self.listener.name_the_talker()

    def _tell(self, doing: str) -> None:
        self.doing = doing

    async def _search_line(self) -> None:
        plan = self.plan
        while plan.steps:
            baud, same_local_port = settings = plan.steps[0].port_settings
            recent = deque[Step](maxlen=RECENT_STEPS)
            async with open_at(self.scope, self._opener, baud, same_local_port=same_local_port) as channel:
                channel.health.taps.append(self._tap)
                while plan.steps and plan.steps[0].port_settings == settings:
                    recent.append(plan.take())
                    if await self._try(channel, recent[-1]):
                        recent.clear()
                    elif self._take_strays():
                        await self._look_into_strays(channel, list(recent))
                        recent.clear()

    async def _search_radio(self, modem: Step) -> None:
        survey = probes()[modem.protocol].survey
        assert survey
        async with open_at(self.scope, self._opener, modem.baud, radio=modem.protocol) as channel:
            stations = []
            async for station in survey(channel, self.scope.stations, self._tell):
                self._say(f"Found {station.finding.label}.")
                self.stations.append(Find(modem._replace(station=station.number), station.finding))
                stations.append(station)
            for station in stations:
                self.plan.add_station(modem.baud, station.number, await station.time_round_trip())
            while self.plan.steps:
                await self._try(channel, self.plan.take())

    async def _try(self, channel: Channel, step: Step) -> bool:
        probe, finding = probes()[step.protocol], None
        self._tell(f"Trying {step}")
        with suppress(NoReply):
            finding = await probe.identify(_session(channel, step, step.timeout), step.address)
        if finding is None:
            return False
        self.plan.found(step)
        if probe.survey:
            self.modem = Find(step, finding)
        else:
            self.finds.append(Find(step, finding))
        if probe.browse and self._lists_points:
            self._tell(f"Listing the points of {finding.label}")
            finding.notes.append(UNFINISHED)
            await probe.browse(channel, _session(channel, step, step.browse_timeout), finding)
            finding.notes.remove(UNFINISHED)
        self._say(f"Found {Find(step, finding).describe(self.scope)}.")
        self._strays = b""
        return True

    async def _look_into_strays(self, channel: Channel, recent: list[Step]) -> None:
        """Unexpected bytes are a damaged reply, a late one to any of the last few requests, or another talker."""
        self._tell("Listening, as bytes came that were no reply")
        await asyncio.sleep(self.plan.slowly(recent[-1]).timeout)
        self._take_strays()
        await asyncio.sleep(QUIET_TIME)
        if self._take_strays() and self.scope.listen:
            raise _AnotherMaster
        explained = False
        for step in map(self.plan.slowly, recent):
            if await self._try(channel, step):
                explained = True
                if not probes()[step.protocol].addresses:
                    return
            elif self._take_strays():
                explained = True
                self.garbled.append(step)
        self._bursts += not explained
        if self._bursts > BURSTS_TOLERATED and self.scope.listen:
            raise _AnotherMaster

    def _take_strays(self) -> bool:
        strays, self._strays = self._strays, b""
        if len(strays) < MIN_STRAYS:
            return False
        if has_request(strays, self._ours, self.scope.possible):
            raise _AnotherMaster
        return True

    def _tap(self, traffic: Traffic) -> None:
        if traffic.direction == ">":
            self.bytes_sent += len(traffic.data)
            self._ours.append(traffic.data)
        else:
            self.bytes_received += len(traffic.data)
            self._strays = (self._strays + traffic.data)[-MAX_STRAYS:]


def _session(channel: Channel, step: Step, timeout: float) -> Session:
    if not channel.health.connected:
        raise LineError(channel.health.reason)
    return channel.loose_session(Device(str(step), step.protocol, timeout=timeout, station=step.station))
