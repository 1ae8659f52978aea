"""Limits the number of connections, and closes those of slow clients. aiohttp by itself does neither."""

import asyncio
import logging
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from aiohttp import web
from aiohttp.http import HttpProcessingError

from gateway.core.health import NorthHealth
from gateway.core.router import MAX_RUN_TIME
from gateway.core.supervision import stop
from gateway.mapping.settings import Endpoint
from gateway.north.web.certificate import Certificate

MAX_CONNECTIONS = 64
CLIENT_TIMEOUT = 30.0
"""Seconds that a client has to read one response and send its next request."""
MAX_REQUEST_TIME = MAX_RUN_TIME + 60
_ACCEPT_INTERVAL = 0.002  # About one TLS handshake, so that a flood of them leaves time for the lines.

log = logging.getLogger(__name__)
_CLIENT_FAULTS = (HttpProcessingError, ConnectionError)
"""aiohttp logs each with a traceback, so any client could fill the log."""
log.addFilter(lambda record: not (record.exc_info and isinstance(record.exc_info[1], _CLIENT_FAULTS)))


class Connection(web.RequestHandler):
    def __init__(self, server: web.Server) -> None:
        self._event_loop = asyncio.get_running_loop()
        super().__init__(
            server,
            loop=self._event_loop,
            access_log=None,  # type: ignore[arg-type]  # aiohttp documents None, but does not declare it
            logger=log,
            auto_decompress=False,
            lingering_time=1,
        )
        self.ended = asyncio.Event()
        self.deadline = self._event_loop.time() + CLIENT_TIMEOUT

    def connection_lost(self, exc: BaseException | None) -> None:
        super().connection_lost(exc)
        self.ended.set()

    @contextmanager
    def answering(self) -> Iterator[None]:
        """Suspends the client's timeout while the gateway works on its request."""
        self.keep_answering()
        try:
            yield
        finally:
            self.deadline = self._event_loop.time() + CLIENT_TIMEOUT

    def keep_answering(self) -> None:
        """A request that may last longer than MAX_REQUEST_TIME calls this while it makes progress."""
        self.deadline = self._event_loop.time() + MAX_REQUEST_TIME

    async def wait_closed_or_timed_out(self) -> None:
        while not self.ended.is_set() and (left := self.deadline - self._event_loop.time()) > 0:
            with suppress(TimeoutError):
                async with asyncio.timeout(min(left, CLIENT_TIMEOUT)):
                    await self.ended.wait()


def bind(endpoint: Endpoint) -> socket.socket:
    """It may look a name up, so call it on a thread."""
    family = socket.AF_INET6 if ":" in endpoint.host else socket.AF_INET
    try:
        port = socket.create_server(endpoint, family=family, dualstack_ipv6=endpoint.host == "::")
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise OSError(f"cannot listen on {endpoint} ({cause}). Free that address, or change `listen`") from None
    port.setblocking(False)
    return port


class Listener:
    def __init__(self, server: web.Server, certificate: Certificate | None, health: NorthHealth) -> None:
        self._server = server
        self._certificate = certificate
        self._health = health
        self._tasks: dict[Connection, asyncio.Task[None]] = {}

    async def accept_forever(self, port: socket.socket) -> NoReturn:
        loop = asyncio.get_running_loop()
        while True:
            with suppress(ConnectionAbortedError):
                client, _ = await loop.sock_accept(port)
                if len(self._tasks) >= MAX_CONNECTIONS:
                    # The one that has been silent longest makes room, so that idle sockets cannot lock people out.
                    self._tasks.pop(min(self._tasks, key=lambda connection: connection.deadline)).cancel()
                connection = Connection(self._server)
                self._tasks[connection] = asyncio.create_task(self._serve(connection, client), name="web client")
                self._health.clients = len(self._tasks)
            await asyncio.sleep(_ACCEPT_INTERVAL)

    async def close(self) -> None:
        await stop(*self._tasks.values())

    async def _serve(self, connection: Connection, client: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        tls = self._certificate.context if self._certificate else None
        transport = None
        try:
            async with asyncio.timeout(CLIENT_TIMEOUT):
                transport, _ = await loop.connect_accepted_socket(lambda: connection, client, ssl=tls)
            await connection.wait_closed_or_timed_out()
        except OSError as error:
            log.debug("a client of the console failed to connect: %r", error)
        finally:
            if transport:
                transport.abort()
            self._tasks.pop(connection, None)
            self._health.clients = len(self._tasks)
