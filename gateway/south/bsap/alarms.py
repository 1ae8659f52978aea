"""Collects the alarms of one station and of all nodes below it, and takes acknowledgements back to them.

Some reports need a look-up before they can be stored: the station's routing table, or a signal's full name. The poll
loop cannot wait for that, because it also fetches the responses. So the station keeps the report for a moment:

READY ── a report needs a look-up: no UP-ACK ──> LOOKING_UP ── it ends or times out ──> READY, and the report is taken
"""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NoReturn

from gateway.core.command_handler import Attempt, LineError, Refused
from gateway.core.live import ACKNOWLEDGE
from gateway.core.supervision import together
from gateway.model import Value, stable_id
from gateway.protocols.bsap.alarms.messages import AlarmElement, AlarmReport
from gateway.protocols.bsap.errors import BsapError
from gateway.protocols.bsap.frames import Message
from gateway.protocols.bsap.routing import format_path
from gateway.south.bsap.alarm_check import AlarmCheck
from gateway.south.bsap.alarm_events import Origin, Translation, address_key, split_name
from gateway.south.bsap.alarm_names import AlarmNames, read_full_name
from gateway.south.bsap.alarm_requests import acknowledge
from gateway.south.bsap.routes import Routes
from gateway.south.bsap.rtu import Rtu
from gateway.south.bsap.undecoded import readable_alarms
from gateway.south.commands import Action
from gateway.south.waiting import Flag

LAST_REPORT = "alarm-report"
MAX_LOOKUP_TIME = 10.0
"""The longest that a report is held up. After that it is stored with what is known."""


class AlarmCollector:
    def __init__(self, members: Sequence[Rtu], routes: Routes, clock: Callable[[], float]) -> None:
        """`members` are the devices that the station leads to, from the top down."""
        self._members = members
        self._feed = members[0].feed
        self._routes = routes
        self._names = AlarmNames(self._feed)
        self._clock = clock
        self._stored_before_the_start = self._feed.state(LAST_REPORT)
        self._storing = asyncio.Lock()
        self._looking_up = Flag()
        self._held_back: tuple[str, Sequence[AlarmElement]] = "", ()
        """The identity and elements of the last report that needed a look-up."""

    @property
    def is_ready(self) -> bool:
        """While it is not, the station is polled with PRI 10h, and keeps its alarms."""
        return self._feed.can_store and not self._looking_up.is_set()

    def acknowledge_action(self, rtu: Rtu) -> Action:
        return Action(ACKNOWLEDGE, partial(self._acknowledge, rtu))

    async def run(self) -> None:
        checks = (AlarmCheck(rtu, self._routes, self._feed, self._storing) for rtu in self._members)
        await together([self._look_up_when_needed(), *(check.run() for check in checks)])

    async def take(self, message: Message) -> None:
        """The UP-ACK follows."""
        identity = stable_id(message.sequence, message.data)
        if identity != self._stored_before_the_start:
            self._hold_back_if_needed(identity, AlarmReport.decode_readable(message.data)[0].elements)
            translation = Translation(message, self._clock())
            state: dict[str, object] = {LAST_REPORT: identity}
            for element in await readable_alarms(message, self._members[0].session, self._clock()):
                origin = self._origin(element.node)
                named = replace(element, name=self._names.choose(self._node_name(element.node), element))
                for alarm in translation.add(named, origin):
                    wanted = origin.held_by_device and not alarm.acknowledged
                    state[address_key(alarm.device, alarm.name)] = (
                        [element.version, element.address] if wanted else None
                    )
            async with self._storing:
                await self._feed.store(translation.alarms, state)
        self._stored_before_the_start = None

    def _hold_back_if_needed(self, identity: str, elements: Sequence[AlarmElement]) -> None:
        if not self._looking_up.is_set() and identity != self._held_back[0] and any(map(self._needs_lookup, elements)):
            self._held_back = identity, elements
            self._looking_up.set()
        if self._looking_up.is_set():
            raise LineError("the alarm report waits for a look-up")

    def _needs_lookup(self, element: AlarmElement) -> bool:
        if self._routes.path(element.node) is None:
            return self._routes.table is None
        return self._names.known(self._node_name(element.node), element) is None

    async def _look_up_when_needed(self) -> NoReturn:
        while True:
            await self._looking_up.wait()
            with suppress(TimeoutError):
                async with asyncio.timeout(MAX_LOOKUP_TIME):
                    await self._look_up(self._held_back[1])
            self._looking_up.clear()
            self._members[0].node.station.poll_soon()

    async def _look_up(self, elements: Sequence[AlarmElement]) -> None:
        if any(self._routes.path(element.node) is None for element in elements):
            await self._members[0].node.station.routable.wait()  # The gateway's own table may be on its way.
            with suppress(LineError):
                await self._routes.read_table()
        for element in elements:
            if (path := self._routes.path(element.node)) and self._needs_lookup(element):
                name = None
                if not self._stands_under_cut_name(element):
                    with suppress(LineError, BsapError):
                        name = await read_full_name(await self._routes.node(path), element)
                self._names.choose(format_path(path), element, name)

    def _stands_under_cut_name(self, element: AlarmElement) -> bool:
        """Such an alarm must keep that name, or its return to normal would not end it."""
        origin = self._origin(element.node)
        return any(
            split_name(alarm.name).signal == element.name
            and list(self._feed.state(address_key(alarm.device, alarm.name)) or ())
            == [element.version, element.address]
            for alarm in origin.feed.alarms
        )

    def _node_name(self, global_address: int) -> str:
        path = self._routes.path(global_address)
        return format_path(path) if path else f"{global_address:04X}h"

    def _origin(self, global_address: int) -> Origin:
        """An alarm whose node is not known stays in the gateway, so that no other node is asked about it."""
        path, top = self._routes.path(global_address), self._members[0]
        for rtu in self._members:
            if rtu.node.path == path:
                return Origin(rtu.feed, rtu.device.timezone, held_by_device=True)
        return Origin(top.feed, top.device.timezone, path is not None, prefix=f"{self._node_name(global_address)}:")

    async def _acknowledge(self, rtu: Rtu, arguments: Mapping[str, Value], attempt: Attempt) -> None:
        name = str(arguments["name"])
        if not (place := self._feed.state(address_key(rtu.device.name, name))):
            raise Refused(f"{rtu.device.name} has not reported the alarm {name!r} through this station")
        version, address = place
        path = split_name(name).path
        await acknowledge(await self._routes.node(path) if path else rtu.node, version, address, attempt)
