"""Hands the gateway's status, recent log and recent traffic to `oldwire support`.

They are kept in memory, and given out on a socket in the data folder. To spare flash they are saved only when the
gateway stops, and at most once an hour after a warning, for a gateway that is then killed or loses its power.
"""

import asyncio
import gzip
import logging
import math
from collections.abc import Awaitable, Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

import msgpack

from gateway.core.plant import Plant
from gateway.mapping.atomic_write import write_atomically
from gateway.mapping.secrets import hider, secrets_of
from gateway.mapping.site import Site
from gateway.service.logs import Note, as_text
from gateway.service.support.snapshots import EARLIER_RUN, FOLDER, LATEST_RUN, socket_in, with_hidden
from gateway.service.support.status import status_of
from gateway.service.support.traffic import RecentTraffic

REVIEW_INTERVAL = 60.0
MIN_SAVE_INTERVAL = 3600.0
MAX_ANSWER_TIME = 30.0

log = logging.getLogger(__name__)


class Recorder:
    def __init__(self, plant: Plant, notes: Collection[Note], traffic: Mapping[str, RecentTraffic]) -> None:
        self._plant = plant
        self._notes = notes
        self._traffic = traffic
        self._folder = plant.data_dir / FOLDER
        self._busy = asyncio.Lock()
        self._has_saved = False

    async def run(self) -> None:
        """Until it is cancelled."""
        server = None
        try:
            self._folder.mkdir(mode=0o700, exist_ok=True)
            with socket_in(self._folder) as address:
                server = await asyncio.start_unix_server(self._answer, address)
        except OSError as error:
            log.info("`oldwire support` will get only what is saved: no socket in %s (%s)", self._folder, error)
        try:
            await self._save_after_warnings()
        finally:
            if server:
                server.close()

    async def save(self) -> None:
        await asyncio.to_thread(self._write, await self._snapshot())

    async def save_around(self, close: Callable[[], Awaitable[None]]) -> None:
        """Takes the status while the lines still run, and writes it once the journal has had the disk's last room."""
        try:
            snapshot = await self._snapshot()
        finally:
            await close()
        await asyncio.to_thread(self._write, snapshot)

    async def _save_after_warnings(self) -> None:
        loop, saved_at, saved = asyncio.get_running_loop(), -math.inf, None
        while True:
            await asyncio.sleep(REVIEW_INTERVAL)
            warning = next((note for note in reversed([*self._notes]) if note.level not in ("debug", "info")), saved)
            if warning is not saved and loop.time() - saved_at >= MIN_SAVE_INTERVAL:
                saved_at, saved = loop.time(), warning
                await self.save()

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            async with asyncio.timeout(MAX_ANSWER_TIME), self._busy:
                writer.write(await self._snapshot())
                writer.close()
                await writer.wait_closed()
        except OSError:
            writer.transport.abort()

    async def _snapshot(self) -> bytes:
        lines = self._plant.lines
        traffic = {
            name: [kept.packed(), [*lines[name].secrets]] for name, kept in self._traffic.items() if name in lines
        }
        return await asyncio.to_thread(_packed, self._plant.site, status_of(self._plant), [*self._notes], traffic)

    def _write(self, snapshot: bytes) -> None:
        with suppress(OSError):  # The journal reports a full or broken disk.
            if not self._has_saved and (self._folder / LATEST_RUN).exists():
                (self._folder / LATEST_RUN).replace(self._folder / EARLIER_RUN)
            self._has_saved = True
            write_atomically(self._folder / LATEST_RUN, snapshot, 0o600)


def _packed(site: Site, status: dict[str, object], notes: list[Note], traffic: dict[str, Any]) -> bytes:
    """Only this process knows the secrets that came from its environment, so it hides those itself."""
    texts = with_hidden({"status": status, "log": [*map(as_text, notes)]}, hider(secrets_of(site)))
    return gzip.compress(msgpack.packb(texts | {"traffic": traffic}, unicode_errors="replace"), compresslevel=1)
