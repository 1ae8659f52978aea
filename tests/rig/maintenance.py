"""A gateway process with simulated lines, and the maintenance commands of its users."""

import asyncio
import os
import shlex
import subprocess
from contextlib import AsyncExitStack, asynccontextmanager
from functools import cache

import aiohttp
import msgpack
from typer.testing import CliRunner

from gateway.cli.main import build
from gateway.mapping.loader import load_site
from gateway.mapping.users import hash_password
from gateway.service.catalogue import CATALOGUE
from gateway.service.simulation import play
from tests.rig.machine import free_port, is_listening, until
from tests.rig.process import OLDWIRE, GatewayProcess, write_site

PASSWORD = "correct horse"


@cache
def users():
    hashed = hash_password(PASSWORD)
    return [{"name": "olga", "password_hash": hashed, "role": "operator"}, {"name": "vic", "password_hash": hashed}]


def _headers(user):
    return {"Authorization": aiohttp.encode_basic_auth(user, PASSWORD)}


class Site:
    """It has one line. `port` is that line's, and `simulated` plays it."""

    def __init__(self, port, url, gateway, simulated, http):
        self.port, self.url, self.gateway, self.simulated, self._http = port, url, gateway, simulated, http

    def _words(self, command, user):
        """The port goes where the command has PORT."""
        return [*shlex.split(command.replace("PORT", self.port)), *(["--user", user] if user else [])]

    async def run(self, command, user="olga", status=0, password=PASSWORD):
        """In this process, which is quicker. Returns standard output, or all output after a failure."""
        words = self._words(command, user)
        result = await asyncio.to_thread(
            CliRunner().invoke, build(words[0]), words, env={"OLDWIRE_PASSWORD": password}, catch_exceptions=False
        )
        assert result.exit_code == status, result.output
        return result.output if status else result.stdout

    async def start(self, command, user="olga"):
        """As a process of its own."""
        return await asyncio.create_subprocess_exec(
            *OLDWIRE,
            *self._words(command, user),
            env=os.environ | {"OLDWIRE_PASSWORD": PASSWORD},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )

    async def shell(self, command, user="olga"):
        process = await self.start(command, user)
        output, _ = await process.communicate()
        assert process.returncode == 0, output
        return output.decode()

    async def get(self, path, **parameters):
        async with self._http.get(f"{self.url}/api/{path}", params=parameters, ssl=False) as response:
            return await response.json()

    async def act(self, device, action, **arguments):
        body = {"device": device, "action": action, "arguments": arguments}
        async with self._http.post(f"{self.url}/api/action", json=body) as response:
            assert response.status == 200, await response.text()

    async def device(self, name):
        return next((each for each in (await self.get("devices"))["devices"] if each["name"] == name), {})

    async def online(self, *names):
        async def are_online():
            return all([(await self.device(name)).get("online") for name in names])

        await until(are_online)

    async def shows(self, device, tag, value):
        async def is_shown():
            shown = await self.get("tag", device=device, tag=tag)
            return (shown["value"], shown["quality"]) == (value, "good")

        await until(is_shown, what=f"{tag} to be {value}")

    async def rows(self, subject, count, **parameters):
        """Oldest first, once the journal has that many."""

        async def enough():
            rows = (await self.get(f"history/{subject}", **parameters))["rows"]
            return len(rows) >= count and rows[::-1]

        return await until(enough, what=f"{count} {subject}")

    async def audit(self, count):
        rows = await self.rows("commands", count, name="maintenance")
        return [(row["who"], row["device"], row["words"].replace("request: ", ""), row["outcome"]) for row in rows]

    @asynccontextmanager
    async def connection(self, protocol, user="olga"):
        """For requests that no command makes, and for a client that stops part of the way."""
        place = {"port": self.port, "protocol": protocol}
        async with self._http.ws_connect(f"{self.url}/api/maintenance", params=place, headers=_headers(user)) as link:

            async def call(*request):
                await link.send_bytes(msgpack.packb(request))
                return msgpack.unpackb(await link.receive_bytes())

            call.link, call.greeting = link, msgpack.unpackb(await link.receive_bytes())
            yield call


@asynccontextmanager
async def maintained(folder, line, simulated=None, **web):
    """With no `simulated` line, the site file's devices are played. The port is a pseudo-terminal unless given."""
    web_port = free_port()
    line = {"name": "line", "port": str(folder / "tty"), **line}
    path = write_site(
        folder, lines=[line], users=users(), web={"listen": web_port, "writes": True, "maintenance": True, **web}
    )
    url = f"{'https' if 'certificate' in web else 'http'}://127.0.0.1:{web_port}"
    async with AsyncExitStack() as stack:
        if simulated is None:
            simulated = await stack.enter_async_context(play(load_site(path, CATALOGUE).lines[0], pace=False))
        gateway = await stack.enter_async_context(GatewayProcess(path))
        await until(lambda: is_listening(web_port))
        http = aiohttp.ClientSession(headers=_headers("olga"), connector=aiohttp.TCPConnector(force_close=True))
        yield Site(line["port"], url, gateway, simulated, await stack.enter_async_context(http))
