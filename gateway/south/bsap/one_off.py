"""Reaches one node for a maintenance command, with no site and no journal."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from gateway.core.supervision import stop
from gateway.south.bsap.link import Link, Numbering
from gateway.south.bsap.maintenance.routes import confirm_route
from gateway.south.bsap.node import Node, station_session
from gateway.south.bsap.rdb.access import sign_on
from gateway.south.bsap.settings import NAME, DeviceKeys, LineKeys, routing_table
from gateway.south.bsap.station import Station
from gateway.south.channel import Channel
from gateway.south.scheduler import Priority


@asynccontextmanager
async def reach(channel: Channel) -> AsyncIterator[Node]:
    """The node of the line's `defaults`, signed on to if it has a password."""
    session = channel.session(channel.config.defaults)
    keys = session.device.own(DeviceKeys)
    async with own_station(channel, Link(station_session(channel, [session]), keys, Numbering())) as station:
        node = Node(session, station, keys, routing_table(channel.config), Priority.COMMAND)
        if not node.is_station:
            node = await confirm_route(node, table_given=channel.config.own(NAME, LineKeys).gives_table)
        if keys.password:
            await sign_on(node, keys.password.get_secret_value())
        yield node


@asynccontextmanager
async def own_station(channel: Channel, link: Link) -> AsyncIterator[Station]:
    """It is polled only for responses, and keeps its alarms."""
    station = Station(link)
    polling = asyncio.create_task(station.run())
    try:
        yield station
        async with channel.scheduler.turn(Priority.COMMAND):
            pass  # The UP-ACK of the last response may still be on its way.
    finally:
        await stop(polling)
