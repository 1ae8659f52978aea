"""`oldwire rds92` in the gateway. Both of its requests only read."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Annotated, TypeVar

from pydantic import Field

from gateway.protocols.rds92.packets import MAX_STATION
from gateway.south.maintenance.maintainer import Maintainer, request
from gateway.south.rds92.radio import modem_of
from gateway.south.scheduler import Priority

T = TypeVar("T")


class Rds92Maintainer(Maintainer):
    @request
    async def state(self) -> tuple[int, int]:
        state = await self._read(modem_of(self.line.channel).state)
        return state.station, int(state.activity)

    @request
    async def statistics(self, station: Annotated[int, Field(ge=0, le=MAX_STATION)]) -> bytes:
        config = self.line.config
        timeouts = [device.timeout for device in config.devices if device.station == station]
        timeout = max(timeouts, default=config.defaults.timeout)
        return (await self._read(partial(modem_of(self.line.channel).statistics, station, timeout))).encode()

    async def _read(self, ask: Callable[[], Awaitable[T]]) -> T:
        async def in_turn() -> T:
            async with self.line.turn(Priority.COMMAND):
                return await ask()

        return await self.technician.read(in_turn)
