"""A yard: the MDCU, and the containers that come and go behind it."""

import asyncio
import logging
from contextlib import ExitStack, suppress
from functools import partial
from typing import NoReturn

from gateway.core.command_handler import LineError
from gateway.core.supervision import Backoff, together
from gateway.model import Severity, Value
from gateway.protocols.iso10368.address import NUMBER_SIZE, Address, Rate
from gateway.protocols.iso10368.frames import Dialect
from gateway.protocols.iso10368.mdcu import self_test_faults
from gateway.south.iso10368.commands import ContainerCommands
from gateway.south.iso10368.container import Container
from gateway.south.iso10368.mapper import Mapper
from gateway.south.iso10368.mdcu import Mdcu
from gateway.south.iso10368.power_line import MAX_PROBE_INTERVAL, Member, PowerLine
from gateway.south.iso10368.rcd_route import RcdRoute
from gateway.south.iso10368.settings import NAME, LineKeys
from gateway.south.iso10368.sources import MDCU_TAGS
from gateway.south.line import Line
from gateway.south.session import DeviceSession

MDCU_CHECK_INTERVAL = 20.0
NO_ADDRESS_HOLD = 2 * 3600.0
"""An RCD with no valid address answers a map once an hour. When none has for this long, its alarm clears."""
MAX_WAITING = 1024
ROUTING, OFFLINE_SINCE, DIALECT, LINK_ADDRESS = "routing", "offline_since", "dialect", "link_address"

log = logging.getLogger(__name__)


def mdcu_name(line: Line) -> str:
    return f"{line.config.name}-mdcu"


class Yard:
    def __init__(self, line: Line) -> None:
        self._line = line
        self._keys = line.config.own(NAME, LineKeys)
        self._now = asyncio.get_running_loop().time
        self._listed = {device.name for device in line.config.devices}
        session = line.found(
            mdcu_name(line),
            MDCU_TAGS,
            inherit=False,
            logs=(),
            interval=MDCU_CHECK_INTERVAL,
            description="The yard's MDCU",
        )
        if session is None:
            raise OSError(f"another device is called {mdcu_name(line)}, the name of this line's MDCU. Rename it")
        self._mdcu_feed = session.feed
        fixed_dialect = Dialect.named(self._keys.dialect) if self._keys.dialect else None
        self.mdcu = Mdcu(session, fixed_dialect, self._publish, self._map_high_rate_again)
        if not self._keys.dialect and (dialect := line.state(DIALECT)):
            self.mdcu.dialect = Dialect.named(dialect)
        self._containers: dict[str, Member] = {}
        self._offline_since: dict[str, float] = {}
        self._waiting: dict[str, Address] = {}
        """Containers that answered here, but are not yet offline on the line where they were before."""
        self._no_address_heard_at = self._now()
        self._without_address: Address | None = None
        self._address_table_in_doubt = False
        """The MDCU may have been reset while the gateway was not connected, and no high-rate RCD has answered since."""
        known = [name for name in line.remembered() if len(name) == NUMBER_SIZE and name.isalnum()]
        mappers = {rate: Mapper(self.mdcu, rate, from_scratch=not known) for rate in Rate}
        self._link_addresses = mappers[Rate.HIGH].link_addresses
        self._lines = {rate: self._power_line(rate, mapper) for rate, mapper in mappers.items()}
        for name in dict.fromkeys([*known, *self._listed]):
            self._recall(name)

    async def run(self) -> None:
        await together(
            [self.mdcu.read_replies(), self._watch_mdcu(), *(line.schedule.run() for line in self._lines.values())]
        )

    def member(self, number: str) -> Member | None:
        return self._containers.get(number)

    def plugged_in(self) -> list[Address]:
        online = (member.route.address for member in self._containers.values() if member.container.session.online)
        return [*online, *self._waiting.values(), *filter(None, [self._without_address])]

    def refresh(self, member: Member) -> None:
        self._lines[member.route.address.rate].refresh(member)

    async def addressed(self, address: Address) -> None:
        """A maintenance command has addressed this RCD, which therefore answers no map for an hour."""
        if address.names_a_container and address.rate.name.lower() in self._keys.rates:
            with suppress(LineError):
                if not await self._admit(address) and len(self._waiting) < MAX_WAITING:
                    self._waiting[address.number] = address

    async def line_resumed(self) -> None:
        await self.mdcu.session.resumed()

    async def mapped(self, mapper: Mapper, found: Address | None) -> None:
        if found and not found.names_a_container:
            self._no_address_heard_at, self._without_address = self._now(), found
            message = f"an RCD has no valid address (it gives {found.number!a}). Find it, and set its address"
            self._mdcu_feed.set_alarm("no_valid_address", active=True, severity=Severity.HIGH, message=message)
            await mapper.silence(found)
        elif found and not await self._admit(found):
            if len(self._waiting) < MAX_WAITING:
                self._waiting[found.number] = found
            await mapper.silence(found)
        elif not found and self._waiting:
            address = self._waiting.pop(next(iter(self._waiting)))
            if not await self._admit(address):
                self._waiting[address.number] = address

    def answered(self, member: Member) -> None:
        session = member.container.session
        if member.route.address.rate is Rate.HIGH:
            self._address_table_in_doubt = False
        if self._line.found(session.device.name) is not session:  # It has been on another line meanwhile.
            self._drop(member)
            self._waiting[session.device.name] = member.route.address
        elif self._offline_since.pop(session.device.name, None) is not None:
            session.feed.remember({OFFLINE_SINCE: None})
        self._publish()

    def missed(self, member: Member) -> float:
        session, name = member.container.session, member.container.session.device.name
        if not self.mdcu.session.online:
            return MAX_PROBE_INTERVAL
        if name not in self._offline_since:
            if self._address_table_in_doubt and member.route.address.rate is Rate.HIGH:
                self._map_high_rate_again()
            self._offline_since[name] = self._now()
            session.feed.remember({OFFLINE_SINCE: self._line.clock()})
        left = self._offline_since[name] + self._keys.retire_after - self._now()
        if left <= 0 and name not in self._listed:
            log.info("%s: %s has been offline for too long, and is retired", self._line.config.name, name)
            self._drop(member)
            self._link_addresses.pop(name, None)
            self._line.retire(session)
        self._publish()
        return left if left > 0 else MAX_PROBE_INTERVAL

    def _map_high_rate_again(self) -> None:
        """A reset may empty the MDCU's table of link addresses (3.2.3.1.1.1). Only a map fills it again."""
        self._address_table_in_doubt = False
        self._lines[Rate.HIGH].map_again()

    def _power_line(self, rate: Rate, mapper: Mapper) -> PowerLine:
        wanted = rate.name.lower() in self._keys.rates
        return PowerLine(self, mapper if wanted else None, self._keys.map_interval, self._line.config.defaults.interval)

    def _recall(self, name: str) -> None:
        if session := self._line.found(name):
            usual = Rate[self._keys.rates[0].upper()]
            self._add(session, Address(session.feed.state(ROUTING) or usual, name))
            if link_address := session.feed.state(LINK_ADDRESS):
                self._link_addresses[name] = link_address
            if since := session.feed.state(OFFLINE_SINCE):
                self._offline_since[name] = self._now() - max(self._line.clock() - since, 0)

    async def _admit(self, address: Address) -> bool:
        session = self._line.found(address.number)
        if session is None:
            return False
        self._waiting.pop(address.number, None)
        if link_address := self._link_addresses.get(address.number):
            session.feed.remember({LINK_ADDRESS: link_address})
        member = self._containers.get(address.number)
        if member is None or member.container.session is not session or member.route.address != address:
            if member:
                self._drop(member)
            session.feed.remember({ROUTING: address.routing})
            member = self._add(session, address)
        await self._lines[address.rate].poll_mapped(member)
        return True

    def _add(self, session: DeviceSession, address: Address) -> Member:
        route, line = RcdRoute(self.mdcu, session, address), self._lines[address.rate]
        container = Container(self._line, session, route, line.collect_turn)
        container.allow_for_slow_rounds()
        member = self._containers[address.number] = Member(container, route)
        refresh = partial(line.refresh, member)
        session.feed.set_handler(
            ContainerCommands(container, self._line.clock, refresh, line.schedule.command_priority)
        )
        return member

    def _drop(self, member: Member) -> None:
        self._lines[member.route.address.rate].remove(member)
        self._containers.pop(member.route.address.number, None)
        self._offline_since.pop(member.route.address.number, None)

    async def _watch_mdcu(self) -> NoReturn:
        session = self.mdcu.session
        while True:
            await self._connect()
            while not session.offline:
                await session.sleep_while_online(MDCU_CHECK_INTERVAL)
                if not session.offline:
                    with suppress(LineError):
                        await self.mdcu.check()
            self._mark_containers_offline()

    def _mark_containers_offline(self) -> None:
        for member in self._containers.values():
            member.container.session.mark_offline(self.mdcu.session.reason or "the MDCU is offline")

    async def _connect(self) -> None:
        backoff = Backoff(1, 30)
        with ExitStack() as pauses:
            for line in self._lines.values():
                pauses.enter_context(line.schedule.paused())
            while True:
                await self._line.channel.port.opened()
                with suppress(LineError):
                    await self.mdcu.connect()
                    break
                self._mark_containers_offline()
                await asyncio.sleep(backoff.next())
        self._address_table_in_doubt = True
        self._line.remember({DIALECT: str(self.mdcu.dialect)})
        for name, member in self._containers.items():
            self._lines[member.route.address.rate].expect(member, was_offline=name in self._offline_since)

    def _publish(self) -> None:
        status, feed = self.mdcu.status, self._mdcu_feed
        online = sum(member.container.session.online for member in self._containers.values())
        values: dict[str, Value] = {
            "version": f"{status.version}.{status.subversion}",
            "dialect": str(self.mdcu.dialect),
        }
        feed.publish((values | {"containers": len(self._containers), "containers_online": online}).items())
        faults = ", ".join(self_test_faults(status.state))
        message = f"the MDCU failed its self-test: {faults}" if faults else "the MDCU passed its self-test"
        feed.set_alarm("self_test", active=bool(faults), severity=Severity.HIGH, message=message)
        if self._now() - self._no_address_heard_at > NO_ADDRESS_HOLD:
            self._without_address = None
            message = "no RCD without a valid address has been heard for two hours"
            feed.set_alarm("no_valid_address", active=False, severity=Severity.HIGH, message=message)
