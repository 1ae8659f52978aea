"""Serves the maintenance commands that connect to one line."""

import asyncio
import logging
from contextlib import AsyncExitStack

import msgpack
from pydantic import ValidationError

from gateway.core.command_handler import CommandError, Failed, LineError, Refused
from gateway.core.journal.journal import StoreError
from gateway.core.maintenance import DONE, MaintenanceClient, pack, pack_error
from gateway.core.supervision import stop
from gateway.protocols.errors import ProtocolError
from gateway.south.driver import Driver
from gateway.south.line import Line
from gateway.south.maintenance.maintainer import Maintainer
from gateway.south.maintenance.technician import Technician

MAX_SILENCE = 600.0
"""A command that makes no request for this long is dropped, to make room for another. It never holds the line."""
MAX_ITEMS = 16

log = logging.getLogger(__name__)


async def serve(kind: type[Maintainer], protocol: str, driver: Driver, line: Line, client: MaintenanceClient) -> None:
    """Returns once the client has gone, and its last request has ended."""
    log.info("%s: %s has connected", line.config.name, client.who)
    async with AsyncExitStack() as cleanup:
        cleanup.callback(log.info, "%s: %s has gone", line.config.name, client.who)
        technician = Technician(line, client, cleanup)
        maintainer = kind(protocol, driver, technician)
        client.answers.put_nowait(pack(DONE, None, False))
        while (message := await _next_request(client)) is not None:
            technician.has_begun = False
            try:
                answer = pack(DONE, await _answer(maintainer, message), technician.has_begun)
            except (CommandError, LineError, ProtocolError) as error:
                answer = pack_error(error, begun=technician.has_begun)
            client.answers.put_nowait(answer)


async def _next_request(client: MaintenanceClient) -> bytes | None:
    request, gone = asyncio.create_task(client.requests.get()), asyncio.create_task(client.gone.wait())
    try:
        await asyncio.wait([request, gone], timeout=MAX_SILENCE, return_when=asyncio.FIRST_COMPLETED)
        return request.result() if request.done() and not gone.done() else None
    finally:
        await stop(request, gone)


async def _answer(maintainer: Maintainer, message: bytes) -> object:
    try:
        items = msgpack.unpackb(message, max_array_len=MAX_ITEMS, max_map_len=0)
    except ValueError:
        items = None
    if not (isinstance(items, list) and items and isinstance(items[0], str)):
        raise Refused("the gateway cannot read the request")
    try:
        return await maintainer.answer(items[0], items[1:])
    except ValidationError as error:  # Its own text would show the values, and so perhaps a password.
        raise Refused(f"the gateway cannot take the request {items[0]}: {error.errors()[0]['msg']}") from None
    except StoreError as error:
        raise LineError(f"the gateway could not store what the device gave: {error}") from None
    except TimeoutError:
        raise Failed("the gateway gave the request up, since it took too long") from None
