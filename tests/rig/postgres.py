"""A real PostgreSQL server, on a free loopback port."""

import asyncio
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import psycopg
import pytest

from tests.rig.machine import free_port, until

NOBODY = 65534


class Postgres:
    def __init__(self):
        found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [shutil.which("initdb")]
        if not found[-1]:
            pytest.skip("PostgreSQL is not installed")
        self._programs = Path(found[-1]).parent
        self._user = {} if os.geteuid() else {"user": NOBODY, "group": NOBODY, "extra_groups": []}  # It refuses root.
        self._folder = tempfile.mkdtemp()
        self._port = free_port()
        self.url = f"postgresql://scada:secret-word@127.0.0.1:{self._port}/postgres"

    async def __aenter__(self):
        if self._user:
            os.chown(self._folder, NOBODY, NOBODY)
        command = [self._programs / "initdb", "--no-sync", "-U", "scada", "-A", "trust", "-E", "UTF8", "--no-locale"]
        subprocess.run([*command, self._folder], check=True, capture_output=True, cwd="/", **self._user)
        await self.start()
        return self

    async def __aexit__(self, *error):
        await self.crash()
        shutil.rmtree(self._folder)

    async def start(self):
        options = ["-D", self._folder, "-p", str(self._port), "-h", "127.0.0.1", "-k", "", "--log_min_messages=panic"]
        self._process = await asyncio.create_subprocess_exec(
            self._programs / "postgres", *options, cwd="/", **self._user
        )
        await until(lambda: self.rows("SELECT 1"))

    async def crash(self):
        if self._process.returncode is None:
            self._process.send_signal(3)  # SIGQUIT: it stops at once, and recovers at its next start.
        await self._process.wait()

    def rows(self, query):
        """Nothing while the server, or the table, is not there."""
        try:
            with psycopg.connect(self.url) as connection:
                cursor = connection.execute(query)
                return cursor.fetchall() if cursor.description else []
        except (psycopg.OperationalError, psycopg.errors.UndefinedTable):
            return []
