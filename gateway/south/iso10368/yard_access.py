"""A yard as a maintenance command reaches it when it has the MDCU to itself."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace

from gateway.core.supervision import stop
from gateway.protocols.iso10368.address import Address, Rate
from gateway.protocols.iso10368.frames import Dialect
from gateway.protocols.iso10368.mdcu import MdcuStatus
from gateway.south.channel import Channel
from gateway.south.iso10368.mapper import Mapper
from gateway.south.iso10368.mdcu import JobLost, Mdcu
from gateway.south.iso10368.rcd_route import RcdRoute
from gateway.south.iso10368.route import Absent, NotAble

MISSES_AT_THE_END = 8
"""How many more map commands to send after the strategy expects no more containers."""


class YardAccess:
    def __init__(self, channel: Channel, mdcu: Mdcu) -> None:
        self._channel = channel
        self._mdcu = mdcu

    async def find(self) -> AsyncIterator[Address]:
        found: set[Address] = set()
        for rate in (Rate.HIGH, Rate.LOW):
            mapper, misses = Mapper(self._mdcu, rate, from_scratch=True), 0
            while misses < MISSES_AT_THE_END:
                with suppress(JobLost):
                    if address := await mapper.send_map():
                        if address not in found:
                            yield address
                        found.add(address)
                        await mapper.silence(address)
                misses = 0 if mapper.strategy.searching else misses + 1

    async def locate(self, number: str) -> RcdRoute:
        session = self._channel.loose_session(replace(self._channel.config.defaults, name=number))
        for rate in (Rate.HIGH, Rate.LOW):
            route = RcdRoute(self._mdcu, session, Address(rate, number))
            with suppress(Absent, NotAble):
                await route.status()
                return route
        raise Absent(
            f"The MDCU answers, but {number} does not. `oldwire iso10368 find` lists those that are plugged in."
        )

    async def reset_mdcu(self) -> None:
        await self._mdcu.reset()

    async def set_mdcu_parameters(self, parameters: bytes) -> None:
        await self._mdcu.set_parameters(parameters)

    async def mdcu_status(self) -> tuple[str, MdcuStatus]:
        """With its dialect."""
        return str(self._mdcu.dialect), self._mdcu.status


@asynccontextmanager
async def reach_yard(channel: Channel, dialect: Dialect | None) -> AsyncIterator[YardAccess]:
    mdcu = Mdcu(channel.session(channel.config.defaults), dialect)
    reading = asyncio.create_task(mdcu.read_replies())
    try:
        await mdcu.connect()
        yield YardAccess(channel, mdcu)
    finally:
        await stop(reading)
