"""A session with a device that is not in the site file, on a line that may be running."""

from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from gateway.mapping.site import Device
from gateway.south.channel import Channel
from gateway.south.exchange import Exchange
from gateway.south.port import NotSent
from gateway.south.scheduler import Priority
from gateway.south.session import Session


class GuestSession(Session):
    """It takes its turns after all other work, and leaves the line's counters and its judgement of the port alone."""

    def __init__(self, channel: Channel, device: Device) -> None:
        super().__init__(device, channel.port, channel.scheduler, channel.exchange(device))
        self.errors = Counter()
        self.seconds_on_line = 0.0
        self._channel = channel

    @asynccontextmanager
    async def turn(self, priority: Priority = Priority.SCAN) -> AsyncIterator[Exchange]:
        """It has the lowest priority, whichever is asked for. Raises NotSent if the line may send nothing."""
        async with self._scheduler.turn(Priority.BACKFILL):
            started = self._loop.time()
            if self._channel.all_suspended():
                raise NotSent("the line is paused, or nothing may be sent to any of its devices")
            try:
                async with self.port.connection.in_use():
                    if not self.port.health.connected:
                        raise NotSent(self.port.health.reason)
                    await self._exchange.wait_for_turnaround()
                    yield self._exchange
            finally:
                self.seconds_on_line += self._loop.time() - started

    def mark_online(self) -> None:
        """A guest has no state."""

    def mark_offline(self, reason: str) -> None:
        """Most addresses that a scan tries are silent, which is no fault."""
