"""The state of the site, its lines and its northbounds."""

import asyncio
from collections import deque
from importlib.metadata import version
from typing import NamedTuple, NoReturn

from aiohttp import web

from gateway.core.health import LineHealth, NorthHealth
from gateway.core.plant import Plant
from gateway.model import rfc3339
from gateway.north.web.access import user_of
from gateway.north.web.counts import SiteCounter
from gateway.north.web.messages import answer, hold_or_none, time_or_none
from gateway.north.web.settings import WebSettings

VERSION = version("oldwire")
SAMPLE_INTERVAL = 2.0
SAMPLES_KEPT = 30
"""Line use and recent errors are over this many intervals: the last minute."""


class _Reading(NamedTuple):
    time: float
    busy: float
    errors: int

    @classmethod
    def of(cls, line: LineHealth) -> "_Reading":
        return cls(asyncio.get_running_loop().time(), line.busy_seconds, _error_count(line))


def _error_count(line: LineHealth) -> int:
    return sum(line.errors.values())


class Overview:
    def __init__(self, settings: WebSettings, plant: Plant, counter: SiteCounter) -> None:
        self._settings = settings
        self._plant = plant
        self._counter = counter
        self._line_samples: dict[str, tuple[LineHealth, deque[_Reading]]] = {}

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/status", self._status),
            web.get("/api/lines", self._lines),
            web.get("/api/northbounds", self._northbounds),
        ]

    async def sample_lines(self) -> NoReturn:
        while True:
            self._line_samples = {name: (line, self._readings(line)) for name, line in self._plant.lines.items()}
            for line, readings in self._line_samples.values():
                readings.append(_Reading.of(line))
            await asyncio.sleep(SAMPLE_INTERVAL)

    def _readings(self, line: LineHealth) -> deque[_Reading]:
        """The line's recent counters. They start again when a reload has restarted the line."""
        sampled, readings = self._line_samples.get(line.name, (None, deque()))
        return readings if sampled is line else deque([_Reading.of(line)], SAMPLES_KEPT)

    async def _status(self, request: web.Request) -> web.Response:
        plant, user, counts = self._plant, user_of(request), await self._counter.counts()
        states = [device.online for device in plant.devices.values() if device.line]
        journal = plant.journal
        return answer(
            {
                "site": plant.site.name,
                "version": VERSION,
                "time": rfc3339(plant.clock()),
                "stalled": plant.stalled(),
                "user": user and {"name": user.name, "role": user.role},
                "has_users": bool(plant.site.users),
                "writes": self._settings.writes,
                "commissioning": self._settings.commissioning,
                "devices": {"online": states.count(True), "offline": states.count(False), "total": len(states)},
                **counts.site.as_document(),
                "journal": {
                    "used": journal.used,
                    "limit": journal.limit,
                    "dropped": journal.dropped,
                    "fault": journal.fault,
                    "samples_since": time_or_none(journal.samples_since),
                    "events_since": time_or_none(journal.events_since),
                    "migrating": journal.migrating,
                },
            }
        )

    async def _lines(self, request: web.Request) -> web.Response:
        return answer({"lines": [self._line(line) for line in self._plant.lines.values()]})

    def _line(self, line: LineHealth) -> dict[str, object]:
        then, now = self._readings(line)[0], _Reading.of(line)
        span = now.time - then.time
        return {
            "name": line.name,
            "port": line.port,
            "backup_port": line.backup_port,
            "on_backup": line.on_backup,
            "protocol": line.protocol,
            "listens": line.listens,
            "connected": line.connected,
            "reason": line.reason,
            "paused": hold_or_none(line.paused),
            "stalled": line.stalled(),
            "use": min(1.0, (now.busy - then.busy) / span) if span >= SAMPLE_INTERVAL / 2 else None,
            "bytes_sent": line.bytes_sent,
            "bytes_received": line.bytes_received,
            "errors": dict(+line.errors),
            "recent_errors": now.errors - then.errors,
        }

    async def _northbounds(self, request: web.Request) -> web.Response:
        return answer({"northbounds": [_northbound(health) for health in self._plant.northbounds.values()]})


def _northbound(health: NorthHealth) -> dict[str, object]:
    return {
        "name": health.name,
        "address": health.address,
        "up": health.up,
        "reason": health.reason,
        "clients": health.clients,
        "backlog": health.backlog() if health.backlog else None,
        "counters": dict(health.counters),
    }
