"""Puts a line together from its protocols' plug-ins, and keeps a supervised driver running for each of them."""

import asyncio
from collections.abc import Callable, Coroutine, Mapping
from contextlib import AbstractAsyncContextManager
from dataclasses import replace
from functools import partial
from typing import Any

from gateway.core.command_handler import Refused
from gateway.core.health import Interpreter
from gateway.core.maintenance import MaintenanceClient
from gateway.core.plant import Plant
from gateway.core.supervision import stop, supervise, together
from gateway.mapping.site import LineConfig
from gateway.model import WritePolicy
from gateway.model.text import brief
from gateway.protocols.explanation import Direction, Explainer, Explanation
from gateway.service.plugins import PROTOCOLS, ProtocolPlugin, radios
from gateway.south.channel import Channel, RadioFactory, health_of
from gateway.south.driver import Driver, DriverFactory, ExplainingDriver
from gateway.south.line import Line
from gateway.south.share import ShareServer
from gateway.transport.link import Opener
from gateway.transport.ports import open_link

STALLED_AFTER = 300.0
MAX_MAINTENANCE_COMMANDS = 8


def dial(config: LineConfig, opener: Opener = open_link) -> AbstractAsyncContextManager[Channel]:
    """A channel for a scan or a maintenance command. Line keys that `config` lacks take their defaults."""
    defaults = {name: PROTOCOLS[name].rules().line_keys() for name in (config.protocol, config.radio) if name}
    config = replace(config, options={**defaults, **config.options})
    return Channel(config, opener, _radio_of(config)).opened_once()


def drivers_of(config: LineConfig, protocols: Mapping[str, ProtocolPlugin] = PROTOCOLS) -> dict[str, DriverFactory]:
    plugins = {name: protocols[name] for name in filter(None, [*config.protocols, config.radio])}
    drivers = {name: plugin.listener() if config.listens else plugin.driver() for name, plugin in plugins.items()}
    return {name: driver for name, driver in drivers.items() if driver}


def _radio_of(config: LineConfig) -> RadioFactory | None:
    return radios()[config.radio].radio() if config.radio else None


def _maintenance_server(
    protocol: str, plugin: ProtocolPlugin
) -> Callable[[Driver, Line, MaintenanceClient], Coroutine[Any, Any, None]]:
    """Runs on a thread, since importing would hold up the lines. Most gateways never need this code."""
    from gateway.south.maintenance.maintainer import FrameMaintainer
    from gateway.south.maintenance.server import serve

    return partial(serve, plugin.maintainer() or FrameMaintainer, protocol)


class LineRunner:
    def __init__(
        self,
        config: LineConfig,
        plant: Plant,
        opener: Opener = open_link,
        protocols: Mapping[str, ProtocolPlugin] = PROTOCOLS,
    ) -> None:
        health = replace(health_of(config), stalled=self._stalled, interpreter=self._interpreter)
        self.line = Line(Channel(config, opener, _radio_of(config), plant.clock, health), plant)
        self._protocols = protocols
        writes = config.share is not None and config.share.writes
        self._share_gate = plant.gate(WritePolicy(writes=writes, needs_operator=False))
        self._drivers: dict[str, Driver] = {}
        self._plant = plant
        self._maintenance: dict[asyncio.Task[None], Driver] = {}

    async def run(self) -> None:
        """Until it is cancelled."""
        config, channel = self.line.config, self.line.channel
        jobs = [
            supervise(f"{config.name}: {name}", partial(self._drive, name, driver), partial(self._crashed, name))
            for name, driver in drivers_of(config, self._protocols).items()
        ]
        if channel.radio:
            jobs.append(supervise(f"{config.name}: radio", channel.radio.run))
        elif config.listens:
            jobs.append(supervise(f"{config.name}: tap", self._pass_on_traffic))
        self._plant.maintenance[config.name] = self._maintain
        try:
            await together([*jobs, supervise(config.name, channel.port.keep_open)])
        finally:
            del self._plant.maintenance[config.name]
            self.line.close()

    def driver(self, protocol: str) -> Driver | None:
        return self._drivers.get(protocol)

    async def _drive(self, protocol: str, make_driver: DriverFactory) -> None:
        driver = self._drivers[protocol] = make_driver(self.line)
        config = self.line.config
        try:
            if config.share and protocol == config.protocol and (sharer := self._protocols[protocol].sharer()):
                server = ShareServer(config.share, self.line, self._share_gate, partial(sharer, driver))
                await together([driver.run(), supervise(f"{config.name}: share", server.run)])
            else:
                await driver.run()
        finally:
            del self._drivers[protocol]
            await stop(*(task for task, used in self._maintenance.items() if used is driver))

    async def _maintain(self, client: MaintenanceClient) -> None:
        """The work is a task of the line's, so it ends with the driver that it uses, and not with the console."""
        config, protocol = self.line.config, client.protocol
        if config.listens:
            raise Refused(f"line {config.name} only listens, so the gateway sends nothing on it")
        if protocol not in (*config.protocols, config.radio):
            raise Refused(f"line {config.name} has {' and '.join(config.protocols)}, and not {brief(protocol)}")
        serve = await asyncio.to_thread(_maintenance_server, protocol, self._protocols[protocol])
        if (driver := self.driver(protocol)) is None:
            raise Refused(f"the driver of line {config.name} is being started. Try again")
        if len(self._maintenance) >= MAX_MAINTENANCE_COMMANDS:
            raise Refused(f"{MAX_MAINTENANCE_COMMANDS} maintenance commands are running on line {config.name} already")
        task = asyncio.create_task(serve(driver, self.line, client), name="maintenance")
        self._maintenance[task] = driver
        task.add_done_callback(self._maintenance.pop)
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()

    async def _pass_on_traffic(self) -> None:
        async for data in self.line.channel.port.stream():
            if data:
                self.line.overheard(None, data)

    def _crashed(self, protocol: str, reason: str) -> None:
        self.line.health.errors["driver_crash"] += 1
        for session in self.line.sessions(protocol):
            session.feed.set_handler(None)
            session.mark_offline(f"the driver is being restarted: {reason}")

    def _stalled(self) -> str | None:
        now, channel = asyncio.get_running_loop().time(), self.line.channel
        if channel.scheduler.held_since is not None:
            held = now - channel.scheduler.held_since
            return f"one exchange has held the line for {held:.0f} s" if held > STALLED_AFTER else None
        sessions = [session for session in self.line.sessions() if not session.suspended]
        resumed_at = max((session.resumed_at for session in sessions), default=0.0)
        idle = now - max(channel.scheduler.free_since, channel.port.connection.opened_at, resumed_at)
        if channel.config.listens or not channel.health.connected or idle < STALLED_AFTER:
            return None
        lifetimes = (
            max(live.lifetime, 1.5 * (live.tag.interval or session.device.interval))
            for session in sessions
            for live in session.feed.device.tags.values()
            if live.tag.readable and not live.tag.is_calculated
        )
        return f"nothing has been sent for {idle:.0f} s" if idle > max(lifetimes, default=idle) else None

    def _interpreter(self) -> Interpreter:
        config = self.line.config
        if config.radio:
            explainer = radios()[config.radio].carrying_explainer(self._explainer)
        else:
            explainer = self._explainer(config.protocol, None)
        return lambda traffic: list(explainer.feed(traffic.data, traffic.direction))

    def _explainer(self, protocol: str, station: int | None) -> Explainer:
        if isinstance(driver := self._drivers.get(protocol), ExplainingDriver):
            return driver.explainer(station)
        return self._protocols[protocol].explainer() or _BytesOnly()


class _BytesOnly:
    """Lets the monitor show the traffic of a protocol that has no explainer."""

    def feed(self, data: bytes, direction: Direction | None = None) -> list[Explanation]:
        return [Explanation(data, True, f"{len(data)} bytes", direction)]

    def finish(self) -> list[Explanation]:
        return []
