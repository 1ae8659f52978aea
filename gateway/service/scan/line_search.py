"""A scan for new devices on a line that the gateway runs. It takes turns with the line's drivers."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from gateway.core.scanning import ScanRefused
from gateway.mapping.site import Device
from gateway.service.scan.options import BadOption, scope_of
from gateway.service.scan.plan import Plan, Step
from gateway.service.scan.scope import Scope, probes
from gateway.service.scan.search import Find
from gateway.south.channel import Channel
from gateway.south.exchange import NoReply
from gateway.south.guest import GuestSession
from gateway.south.waiting import Flag

MAX_SHARE = 0.25
"""Of the line's time. Each silent address holds the line for a whole timeout."""
MAX_TIMEOUT = 5.0
"""Unless the line's own is longer. A command waits while an address is tried."""
OPTIONS = ("protocol", "address", "station", "timeout")
"""The others are the line's own."""


class LineSearch:
    def __init__(self, channel: Channel, scope: Scope) -> None:
        self.scope = scope
        self.plan = Plan(scope)
        self.doing = "Waiting for the line"
        self.finds: list[Find] = []
        self._channel = channel
        baud = scope.port.baud
        if scope.stations:
            self.plan.steps.clear()
        for station in scope.stations:
            self.plan.add_station(baud, station, 0)
        known = [device for device in channel.config.devices if device.protocol in probes()]
        # The drivers alone speak to these. A poll from here could take an alarm, or reach one whose scan is stopped.
        self.plan.pass_over(
            (device.protocol, baud, address, device.station)
            for device in known
            if (address := probes()[device.protocol].address_of(device)) is not None
        )

    @property
    def time_left(self) -> float:
        return self.plan.time_left / MAX_SHARE

    async def run(self, stopping: Flag) -> None:
        """It stops between two exchanges. Raises LineError if the port is lost, or the line is paused."""
        while self.plan.steps and not stopping.is_set():
            step = self.plan.take()
            self.doing = f"Trying {step}"
            session = guest(self._channel, step, step.timeout)
            with suppress(NoReply):
                if finding := await probes()[step.protocol].identify(session, step.address):
                    self.plan.found(step)
                    self.finds.append(Find(step, finding))
            if self.plan.steps:
                rest = session.seconds_on_line * (1 / MAX_SHARE - 1)
                await stopping.wait(until=asyncio.get_running_loop().time() + rest)


def guest(channel: Channel, step: Step, timeout: float) -> GuestSession:
    return GuestSession(channel, Device(str(step), step.protocol, timeout=timeout, station=step.station))


def scope_on(channel: Channel, options: Mapping[str, str]) -> Scope:
    """The line's own settings and protocols, narrowed by the options. Raises BadOption or ScanRefused."""
    line = channel.config
    if unknown := [option for option in options if option not in OPTIONS]:
        raise BadOption(unknown[0], "a line that runs is scanned with its own settings.")
    own = [name for name in line.protocols if name != line.radio]
    if not all(name in probes() and probes()[name].addresses for name in own):
        why = "finds its devices by itself" if line.discovers else "has no addresses to try"
        raise ScanRefused(f"line {line.name} {why}.")
    scope = scope_of(
        line.port, {"baud": str(line.port.baud), **({"protocol": ",".join(own)} if own else {}), **options}
    )
    if cannot_share := [name for name in scope.protocols if not probes()[name].addresses]:
        raise BadOption("protocol", f"{cannot_share[0]} cannot share a line with other devices.")
    if line.radio and not scope.stations:
        raise BadOption("station", "give the radio station that the new device is behind.")
    if scope.stations and not line.radio:
        raise BadOption("station", f"line {line.name} has no radio.")
    scope = replace(scope, timeout=scope.timeout or _timeout(channel, scope))
    if scope.reply_timeout > max(MAX_TIMEOUT, line.defaults.timeout):
        raise BadOption("timeout", f"the line's other work waits that long too. Give at most {MAX_TIMEOUT:g}s.")
    return scope


def _timeout(channel: Channel, scope: Scope) -> float:
    """Twice what the line's slowest device takes, if that is less than the line's own timeout."""
    own = channel.config.defaults.timeout
    seen = [session.health.reply_time for session in channel.sessions if session.health.reply_time is not None]
    return min(own, max(scope.reply_timeout, 2 * max(seen))) if seen and not channel.radio else own
