"""The ISO 10368 driver: a yard behind an MDCU, or one controller on its own serial port."""

import asyncio
import math
from typing import NoReturn

from gateway.core.supervision import Backoff, together
from gateway.protocols.iso10368.frames import Dialect
from gateway.south.driver import Driver
from gateway.south.iso10368.commands import ContainerCommands
from gateway.south.iso10368.container import Container
from gateway.south.iso10368.direct_route import DirectRoute
from gateway.south.iso10368.settings import NAME, LineKeys, is_direct
from gateway.south.iso10368.yard import Yard
from gateway.south.line import Line
from gateway.south.schedule import Schedule


def driver_for(line: Line) -> Driver:
    return ControllerDriver(line) if is_direct(line.config.defaults) else Yard(line)


class ControllerDriver:
    """With no device listed, the controller is named after its line."""

    def __init__(self, line: Line) -> None:
        config = line.config
        session = line.found(config.devices[0].name if config.devices else config.name)
        if session is None:
            raise OSError(f"another device is called {config.name}. List this line's controller under `devices`")
        dialect = config.own(NAME, LineKeys).dialect
        route = DirectRoute(session, Dialect.named(dialect).crc if dialect else None)
        self._session = session
        self.container = Container(line, session, route, asyncio.Lock())
        self.schedule = Schedule(session.device.interval)
        session.feed.set_handler(ContainerCommands(self.container, line.clock, self.schedule.hurry))

    async def run(self) -> None:
        await together([self.schedule.repeat(self._read), self._retry_while_offline()])

    async def _read(self) -> None:
        container = self.container
        await self._session.resumed()
        await self._session.port.opened()
        await container.read_controller()
        while not self._session.offline and await container.read_log() and container.trip.backlog:
            pass

    async def _retry_while_offline(self) -> NoReturn:
        """A controller that has gone offline, perhaps only with its port, must not wait for the next interval."""
        while True:
            await self._session.sleep_while_online(math.inf)
            backoff = Backoff(1, 30)
            while self._session.offline:
                await self._session.port.opened()
                await asyncio.sleep(backoff.next())
                if self._session.offline:
                    self.schedule.hurry()
