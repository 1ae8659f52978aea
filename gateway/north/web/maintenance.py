"""The WebSocket through which maintenance commands reach a line. It only signs the user in, and passes messages on."""

import asyncio
from contextlib import suppress
from typing import NoReturn

from aiohttp import WSMsgType, web

from gateway.core.command_handler import Refused
from gateway.core.maintenance import HEARTBEAT, MAX_MESSAGE, PATH, MaintenanceClient, MaintenanceServer, pack_error
from gateway.core.plant import Plant
from gateway.core.supervision import stop
from gateway.model import Sender, WritePolicy
from gateway.model.text import brief
from gateway.north.web.access import signed_in
from gateway.north.web.connections import Connection
from gateway.north.web.messages import required
from gateway.north.web.settings import WebSettings

MAX_UNSENT_ANSWERS = 8
MAX_PORTS_NAMED = 10
CLOSING_TIME = 2.0


class Maintenance:
    def __init__(self, settings: WebSettings, plant: Plant) -> None:
        self._gate = plant.gate(WritePolicy(writes=settings.writes))
        self._is_on = settings.maintenance
        self._plant = plant

    def routes(self) -> list[web.RouteDef]:
        return [web.get(PATH, self._connect)]

    async def _connect(self, request: web.Request) -> web.StreamResponse:
        user, port, protocol = signed_in(request), required(request, "port"), required(request, "protocol")
        client = MaintenanceClient(f"maintenance:{user.name}", Sender(user.role), self._gate, protocol)
        socket = web.WebSocketResponse(timeout=CLOSING_TIME, max_msg_size=MAX_MESSAGE, compress=False)
        await socket.prepare(request)
        assert isinstance(request.protocol, Connection)
        carrying = [
            asyncio.create_task(_take_requests(socket, client)),
            asyncio.create_task(_send_answers(socket, client, request.protocol)),
        ]
        try:
            await self._server_of(port)(client)
        except Refused as refusal:
            client.answers.put_nowait(pack_error(refusal))
        finally:
            client.gone.set()
            await stop(*carrying)
        with suppress(TimeoutError, ConnectionError):
            async with asyncio.timeout(CLOSING_TIME):
                while not client.answers.empty():
                    await socket.send_bytes(client.answers.get_nowait())
                await socket.close()
        return socket

    def _server_of(self, port: str) -> MaintenanceServer:
        if not self._is_on:
            raise Refused("the gateway takes no maintenance commands. Add `maintenance: true` under `web`, and reload")
        lines = list(self._plant.lines.values())
        for line in lines:
            if port in (line.name, line.port, line.backup_port) and line.name in self._plant.maintenance:
                return self._plant.maintenance[line.name]
        ports = ", ".join(line.port for line in lines[:MAX_PORTS_NAMED]) or "none"
        raise Refused(f"the gateway has no line on {brief(port)}. Its ports include: {ports}")


async def _take_requests(socket: web.WebSocketResponse, client: MaintenanceClient) -> None:
    """A client that sends requests without taking their answers is dropped."""
    with suppress(asyncio.QueueFull, ConnectionError):
        async for message in socket:
            if message.type is not WSMsgType.BINARY or client.answers.qsize() > MAX_UNSENT_ANSWERS:
                break
            client.requests.put_nowait(message.data)
    client.gone.set()


async def _send_answers(socket: web.WebSocketResponse, client: MaintenanceClient, connection: Connection) -> NoReturn:
    while True:
        connection.keep_answering()
        try:
            async with asyncio.timeout(HEARTBEAT):
                answer = await client.answers.get()
        except TimeoutError:
            await socket.ping()
        else:
            await socket.send_bytes(answer)
