"""Sorts records into their periods as they are stored, and publishes each period's file when it is due."""

import asyncio
import math
from collections import defaultdict
from contextlib import suppress
from datetime import UTC, time
from pathlib import Path
from typing import NoReturn

from gateway.core.health import NorthHealth
from gateway.core.journal.journal import StoreError
from gateway.core.journal.rows import Entry, Kind
from gateway.core.plant import Plant
from gateway.core.supervision import together
from gateway.model import Record, rfc3339
from gateway.north.delivery import MAX_RETRY_PAUSE, Delivery, parameters_of
from gateway.north.files.folder import Folder, Row, Waiting, folder_name
from gateway.north.files.periods import file_stem, period_of
from gateway.north.files.settings import FilesKeys

CHECK_INTERVAL = 1.0
_MAX_PERIODS_AHEAD = 4
"""The file's own, one for a device whose clock is ahead, one for the default delay, and one for a 25-hour day."""


async def serve(keys: FilesKeys, plant: Plant, health: NorthHealth) -> None:
    health.address = str(keys.folder)
    await _Files(keys, plant, health).run()


class _Files:
    def __init__(self, keys: FilesKeys, plant: Plant, health: NorthHealth) -> None:
        self._keys = keys
        self._plant = plant
        self._health = health
        self._delivery = Delivery(plant, health)
        self._cursor = self._delivery.cursor("files", Kind.RECORD)
        self._folder = Folder(keys.folder)
        self._waiting: set[Waiting] = set()
        self._busy = asyncio.Lock()

    async def run(self) -> None:
        await self._delivery.retry("folder", self._open)
        await together([self._delivery.follow("folder", self._cursor, self._hold), self._keep_publishing()])

    async def _open(self) -> None:
        self._waiting = await asyncio.to_thread(self._folder.open)

    async def _hold(self, entries: list[Entry]) -> None:
        rows: defaultdict[Waiting, list[Row]] = defaultdict(list)
        for _, learned, record in entries:
            assert isinstance(record, Record)
            if self._keys.logs is None or record.log in self._keys.logs:
                rows[self._place(record, learned)].append(self._row(record))
        async with self._busy:
            await asyncio.to_thread(self._folder.hold, rows)
            self._waiting.update(rows)

    def _place(self, record: Record, learned: float) -> Waiting:
        keys, live = self._keys, self._plant.devices.get(record.device)
        zone, logs = (live.config.timezone, live.config.logs) if live else (UTC, ())
        period = period_of(learned if record.time is None else record.time, keys.every, keys.at or time(), zone)
        interval = next((log.interval for log in logs if log.name == record.log), 0)
        due = period.end + (min(interval, keys.every) if keys.delay is None else keys.delay)
        if period.start > learned + keys.every:  # The device's clock is far ahead. Its records must not wait for that.
            due = 0
        file = Path(folder_name(record.device), folder_name(record.log), f"{file_stem(period, zone)}.{keys.format}")
        return Waiting(max(math.ceil(due), 0), file)

    def _row(self, record: Record) -> Row:
        row: Row = {
            "time": None if record.time is None else rfc3339(record.time),
            "device": record.device,
            "log": record.log,
            "id": record.id,
        }
        parameters = parameters_of(self._plant, record.device, self._keys.parameters)
        for group, values in (("parameters", parameters), ("values", record.values)):
            row |= {f"{group}.{name}" if name in row else name: value for name, value in values.items()}
        return row

    async def _keep_publishing(self) -> NoReturn:
        while True:
            await asyncio.sleep(CHECK_INTERVAL)
            if due := sorted(waiting for waiting in self._waiting if self._is_due(waiting)):
                async with self._busy:
                    fault = await self._publish(due)
                self._delivery.report("files", fault)
                await asyncio.sleep(MAX_RETRY_PAUSE if fault else 0)

    def _is_due(self, waiting: Waiting) -> bool:
        """A file that is due too far ahead was begun while the gateway's clock was wrong, and must not wait."""
        clock = self._plant.clock
        wait, max_wait = waiting.due - clock(), _MAX_PERIODS_AHEAD * self._keys.every + (self._keys.delay or 0)
        return wait <= 0 or (wait > max_wait and not clock.doubt())

    async def _publish(self, due: list[Waiting]) -> str | None:
        """One file that cannot be written holds up no other."""
        with suppress(StoreError):  # Saves the cursor first, so that a crash cannot refill a file that was moved away.
            await self._plant.journal.commit()
        fault = None
        for waiting in due:
            try:
                await asyncio.to_thread(self._folder.publish, waiting)
            except OSError as error:
                fault = str(error)
            else:
                self._waiting.remove(waiting)
                self._health.counters["files"] += 1
        return fault
