"""Tells maintenance commands which ports the gateway has, and their tag-outs. `port_notices.py` says how."""

import asyncio
import hashlib
import json
import logging
import re
import ssl
from collections import defaultdict
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import NoReturn

from gateway.core.health import LineHealth
from gateway.core.live import DeviceChanged
from gateway.core.plant import Plant
from gateway.mapping.atomic_write import write_atomically
from gateway.model import Event
from gateway.model.commands import tagged_out
from gateway.north.web.settings import WebSettings
from gateway.service.port_notices import TAG_OUTS_FILE, Notice, socket_names
from gateway.south.waiting import Flag

CHECK_INTERVAL = 10.0
"""An adapter that is plugged in again may get another name under /dev."""
MIN_INTERVAL = 0.2
MAX_TAG_OUTS_SHOWN = 20
_ANY_ADDRESS = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_CERTIFICATE = re.compile(f"{ssl.PEM_HEADER}.*?{ssl.PEM_FOOTER}", re.DOTALL)

log = logging.getLogger(__name__)


class NoticeBoard:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._lines: dict[str, tuple[str, str]] = {}
        """The port and the line of each socket name."""
        self._servers: dict[str, asyncio.Server] = {}
        self._stored: dict[str, list[str]] | None = None
        self._has_warned = False
        self._changed = Flag()

    async def run(self) -> NoReturn:
        unwatch = self._plant.watch(self._note)
        try:
            while True:
                self._changed.clear()
                await self.update()
                await asyncio.sleep(MIN_INTERVAL)
                await self._changed.wait(until=asyncio.get_running_loop().time() + CHECK_INTERVAL)
        finally:
            unwatch()

    async def update(self) -> None:
        self._lines = {name: (port, line) for port, line in self._ports() for name in socket_names(port)}
        for name in self._servers.keys() - self._lines.keys():
            self._servers.pop(name).close()
        for name in self._lines.keys() - self._servers.keys():
            with suppress(OSError):  # Another gateway lists the port too, or this is not Linux.
                self._servers[name] = await asyncio.start_unix_server(partial(self._tell, name), name)
        await self._store_tag_outs()

    async def close(self) -> None:
        if self._lines:  # A gateway that failed to start may not know its tag-outs.
            await self._store_tag_outs()
        while self._servers:
            self._servers.popitem()[1].close()

    def _note(self, event: Event | DeviceChanged) -> None:
        if isinstance(event, DeviceChanged):
            self._changed.set()

    def _ports(self) -> list[tuple[str, str]]:
        lines = self._plant.site.lines
        return [(port.port, line.name) for line in lines for port in (line.port, line.backup) if port]

    def _tag_outs(self) -> dict[str, list[str]]:
        by_line: dict[str, list[str]] = defaultdict(list)
        for device in self._plant.devices.values():
            if device.tag_out and len(by_line[device.line]) < MAX_TAG_OUTS_SHOWN:
                by_line[device.line].append(tagged_out(device.name, device.tag_out))
        return by_line

    async def _store_tag_outs(self) -> None:
        by_line = self._tag_outs()
        by_port = {port: by_line[line] for port, line in self._ports() if line in by_line}
        if by_port == self._stored:
            return
        try:
            await asyncio.to_thread(_store, self._plant.data_dir / TAG_OUTS_FILE, by_port)
            self._stored, self._has_warned = by_port, False
        except OSError as error:
            if not self._has_warned:
                log.warning("while the gateway is stopped, maintenance commands will not see its tag-outs: %s", error)
            self._has_warned = True

    async def _tell(self, name: str, _reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            if line := self._line_named_by(name):
                url, fingerprint = await self._console()
                notice = Notice(
                    line.name, line.listens, bool(line.paused), self._tag_outs()[line.name], url, fingerprint
                )
                writer.write(json.dumps(asdict(notice)).encode())
        finally:
            writer.close()

    def _line_named_by(self, name: str) -> LineHealth | None:
        """Looks at the port again. Since the last update, its name under /dev may have gone to another adapter."""
        if name not in self._lines:
            return None
        port, line = self._lines[name]
        return self._plant.lines.get(line) if name in socket_names(port) else None

    async def _console(self) -> tuple[str | None, str | None]:
        site = self._plant.site
        for web in site.northbounds.get("web", ()):
            if isinstance(web, WebSettings) and site.users:
                place = web.listen._replace(host=_ANY_ADDRESS.get(web.listen.host, web.listen.host))
                if web.certificate:
                    return f"https://{place}", await asyncio.to_thread(_fingerprint, web.certificate)
                return f"http://{place}", None
        return None, None


def _store(path: Path, tag_outs: dict[str, list[str]]) -> None:
    if tag_outs:
        write_atomically(path, json.dumps(tag_outs, indent=2).encode())
    elif path.exists():
        path.unlink()


def _fingerprint(chain: Path) -> str | None:
    """A certificate rarely names the loopback address, so the command checks it by this."""
    with suppress(OSError, ValueError):
        if first := _CERTIFICATE.search(chain.read_text(errors="replace")):
            return hashlib.sha256(ssl.PEM_cert_to_DER_cert(first[0])).hexdigest()
    return None
