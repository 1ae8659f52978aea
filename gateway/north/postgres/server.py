"""Fills each table over a connection of its own, so that records and alarms never wait behind samples."""

import asyncio
import re
from contextlib import suppress
from functools import partial
from typing import Any

import orjson
import psycopg
from psycopg import sql
from psycopg.conninfo import conninfo_to_dict

from gateway.core.health import NorthHealth
from gateway.core.journal.rows import Entry
from gateway.core.plant import Plant
from gateway.core.supervision import drop_traceback, together
from gateway.north.delivery import Delivery, parameters_of
from gateway.north.postgres.settings import PostgresKeys
from gateway.north.postgres.tables import TABLES

TIMEOUT = 60.0
_CONNECTION_DEFAULTS = {"connect_timeout": 10, "application_name": "oldwire", "client_encoding": "utf8"}
_NUL = re.compile(rb"(?<!\\)((?:\\\\)*)\\u0000")
"""In JSON. PostgreSQL cannot store that character, and one in a device's text must not hold up the table."""


async def serve(keys: PostgresKeys, plant: Plant, health: NorthHealth) -> None:
    options = _CONNECTION_DEFAULTS | conninfo_to_dict(keys.url.get_secret_value())
    health.address = f"{options.get('host', 'localhost')}:{options.get('port', 5432)}/{options.get('dbname', '')}"
    for name in TABLES.keys() - set(keys.send):
        plant.journal.release(f"postgres:{name}")
    delivery = Delivery(plant, health)
    writers = [_TableWriter(name, options, keys, plant, delivery) for name in dict.fromkeys(keys.send)]
    await together(writer.run() for writer in writers)


class _TableWriter:
    def __init__(
        self, name: str, options: dict[str, Any], keys: PostgresKeys, plant: Plant, delivery: Delivery
    ) -> None:
        self._name = f"oldwire_{name}"
        self._table = TABLES[name]
        self._options = options
        self._parameters = keys.parameters if name == "records" else ()
        self._columns = {**self._table.columns, **dict.fromkeys(self._parameters, "text")}
        self._plant = plant
        self._delivery = delivery
        self._cursor = delivery.cursor(f"postgres:{name}", self._table.kind)
        self._connection: psycopg.AsyncConnection | None = None

    async def run(self) -> None:
        try:
            await self._delivery.retry(self._name, partial(self._insert, []))
            await self._delivery.follow(self._name, self._cursor, self._insert)
        finally:
            await self._close()

    async def _insert(self, entries: list[Entry]) -> None:
        table, columns = sql.Identifier(self._name), sql.SQL(", ").join(map(sql.Identifier, self._columns))
        statement = sql.SQL(
            "INSERT INTO {0} ({1}) SELECT {1} FROM jsonb_populate_recordset(NULL::{0}, %s::jsonb)"
            " ON CONFLICT DO NOTHING"
        ).format(table, columns)
        try:
            async with asyncio.timeout(TIMEOUT):
                connection = self._connection or await self._connect()
                await connection.execute(statement, [self._as_json(entries)])
        except (psycopg.Error, TimeoutError) as error:
            drop_traceback(error)
            await self._close()
            raise OSError(str(error).partition("\n")[0] or f"PostgreSQL did not answer within {TIMEOUT:g} s") from None

    def _as_json(self, entries: list[Entry]) -> str:
        rows = []
        for entry in entries:
            device = entry.event.device
            common = {"site": self._plant.site.name, "device": device}
            parameters = parameters_of(self._plant, device, self._parameters)
            rows += [common | parameters | row for row in self._table.rows(entry)]
        return _NUL.sub(rb"\1\\ufffd", orjson.dumps(rows)).decode()

    async def _connect(self) -> psycopg.AsyncConnection:
        """It makes only what is missing, so an account that may just insert works once the tables are there."""
        connection = self._connection = await psycopg.AsyncConnection.connect(**self._options, autocommit=True)
        query = "SELECT attname FROM pg_attribute WHERE attrelid = to_regclass(%s)"
        present = {name for (name,) in await (await connection.execute(query, [self._name])).fetchall()}
        table = sql.Identifier(self._name)
        missing = [
            sql.SQL("{} {}").format(sql.Identifier(name), sql.SQL(kind))
            for name, kind in self._columns.items()
            if name not in present
        ]
        if not present:
            key = sql.SQL(", ").join(map(sql.Identifier, self._table.key))
            create = sql.SQL("CREATE TABLE IF NOT EXISTS {} ({}, PRIMARY KEY ({}))")
            await connection.execute(create.format(table, sql.SQL(", ").join(missing), key))
        for column in missing if present else ():
            await connection.execute(sql.SQL("ALTER TABLE {} ADD COLUMN IF NOT EXISTS {}").format(table, column))
        return connection

    async def _close(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            with suppress(psycopg.Error):
                await connection.close()
