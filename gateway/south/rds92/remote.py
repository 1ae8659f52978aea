"""The local modem, as a maintenance command reaches it through the gateway. `maintainer.py` is the gateway's end."""

from gateway.protocols.rds92.packets import Activity, State
from gateway.protocols.rds92.statistics import Statistics
from gateway.south.maintenance.remote import Remote


class RemoteModem:
    def __init__(self, remote: Remote) -> None:
        self._remote = remote

    async def state(self) -> State:
        station, activity = await self._remote.call("state")
        return State(station, Activity(activity))

    async def statistics(self, station: int, timeout: float) -> Statistics:
        """The line's own timeout applies."""
        return Statistics.decode(await self._remote.call("statistics", station))
