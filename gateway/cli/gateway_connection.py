"""Signs a maintenance command in to the gateway's console."""

import getpass
import os
import socket
import sys
from base64 import b64encode
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import cache, partial
from http import HTTPStatus
from typing import Self
from urllib.parse import urlsplit

import aiohttp

from gateway.core.command_handler import LineError, Refused
from gateway.core.maintenance import HEARTBEAT, PATH
from gateway.model.text import printable
from gateway.service.port_notices import Notice
from gateway.south.maintenance.remote import Remote

PASSWORD_VARIABLE = "OLDWIRE_PASSWORD"
MAX_SILENCE = 6 * HEARTBEAT
CLOSING_TIME = 2.0
_REFUSALS: dict[int, str] = {
    HTTPStatus.UNAUTHORIZED: "the user's name or password is wrong",
    HTTPStatus.TOO_MANY_REQUESTS: "there were too many wrong passwords. Try again in a minute",
    HTTPStatus.MISDIRECTED_REQUEST: "the gateway does not know this name of itself. Add it to `hostnames` under `web`",
    HTTPStatus.NOT_FOUND: "this is not the console of a gateway that takes maintenance commands",
}


@dataclass(frozen=True)
class Console:
    url: str
    port: str
    """The line's port, or its name."""
    fingerprint: str | None = None

    @classmethod
    def from_notice(cls, notice: Notice) -> Self:
        """Any local program can leave a notice, so one that would send the password elsewhere is not followed."""
        url = notice.console or ""
        try:
            family, *_, address = socket.getaddrinfo(urlsplit(url).hostname, 0)[0]
            socket.create_server(address, family=family).close()
        except OSError:
            raise LineError(
                printable(f"The gateway's console, {url}, is not on this machine. Add --gateway.")
            ) from None
        return cls(url, notice.line, notice.fingerprint)


@asynccontextmanager
async def connect(console: Console, protocol: str, user: str | None) -> AsyncIterator[Remote]:
    if not user:
        raise Refused("the gateway needs a sign-in. Add --user and the name of one of its users")
    credentials = b64encode(f"{user}:{_password(user)}".encode(errors="replace")).decode()
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=MAX_SILENCE)) as session:
        try:
            link = await session.ws_connect(
                console.url.rstrip("/") + PATH,
                params={"port": console.port, "protocol": protocol},
                headers={"Authorization": f"Basic {credentials}"},
                ssl=aiohttp.Fingerprint(bytes.fromhex(console.fingerprint)) if console.fingerprint else True,
                timeout=aiohttp.ClientWSTimeout(ws_receive=MAX_SILENCE, ws_close=CLOSING_TIME),
            )
        except aiohttp.WSServerHandshakeError as error:
            raise Refused(_REFUSALS.get(error.status, f"{console.url} answers with HTTP {error.status}")) from None
        except aiohttp.ClientConnectorCertificateError as error:
            advice = "Set SSL_CERT_FILE to the file of its certificate, or of the authority that signed it."
            raise LineError(f"{console.url} is not trusted: {error.certificate_error}. {advice}") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            cause = str(error) or "it does not answer"
            raise LineError(printable(f"The gateway at {console.url} cannot be reached: {cause}")) from None
        async with link:
            remote = Remote(link.send_bytes, partial(_receive, link))
            await remote.accepted()
            yield remote


async def _receive(link: aiohttp.ClientWebSocketResponse) -> bytes:
    try:
        message = await link.receive()
    except TimeoutError:
        raise ConnectionError from None
    if message.type is not aiohttp.WSMsgType.BINARY:
        raise ConnectionError
    return bytes(message.data)


def _password(user: str) -> str:
    """It is never an option, since other users of the machine can see a command line."""
    if password := os.environ.get(PASSWORD_VARIABLE):
        return password
    if not sys.stdin.isatty():
        raise Refused(f"there is no terminal at which to ask for the password of {user}. Set {PASSWORD_VARIABLE}")
    return _ask(user)


@cache
def _ask(user: str) -> str:
    """Once, although some commands open their line twice."""
    try:
        return getpass.getpass(f"Password of {user} at the gateway: ")
    except EOFError:
        raise Refused("no password was given") from None
