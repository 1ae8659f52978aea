"""The records that the deliveries have left in files and in PostgreSQL, read with none of the gateway's code."""

import asyncio
import json
from datetime import UTC

from tests.campaign.evidence import FILES, POSTGRES, Delivery


class Stores:
    def __init__(self, evidence, folder, database):
        self._evidence = evidence
        self._folder = folder
        self._database = database
        self.keys = {
            "files": {"folder": str(folder), "every": "10s", "delay": "0s", "format": "jsonl"},
            "postgres": {"url": database.url, "send": ["records", "alarms", "samples"]},
        }

    def read(self):
        """Takes all that they hold now as evidence. It blocks."""
        self._evidence.stored = {FILES: list(self._in_files()), POSTGRES: list(self._in_database())}

    async def crash_database(self, random, seconds):
        await self._database.crash()
        await asyncio.sleep(seconds)
        await self._database.start()

    def _in_files(self):
        for file in self._folder.glob("[!.]*/*/*.jsonl"):
            for row in map(json.loads, file.read_text().splitlines()):
                yield Delivery(FILES, row["device"], row["log"], row)

    def _in_database(self):
        query = "SELECT device, log, id, time, fields FROM oldwire_records"
        for device, log, identity, time, fields in self._database.rows(query):
            stamp = time and time.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
            yield Delivery(POSTGRES, device, log, fields | {"id": identity, "time": stamp})
