"""`share`: another master connects by TCP, and its requests take turns with the gateway's own.

This module accepts the connections and decides what may pass. A protocol's `Sharer` knows the frames.
"""

import asyncio
import logging
import math
import re
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv6Address, ip_address
from typing import NoReturn

from gateway.core.command_handler import Attempt, CommandError, LineError
from gateway.core.gate import CommandGate
from gateway.core.journal.journal import StoreError
from gateway.core.router import Scope
from gateway.core.supervision import stop
from gateway.mapping.link_keys import Share
from gateway.model import Action, Cause, Outcome, Sender
from gateway.south.driver import Driver
from gateway.south.line import Line
from gateway.south.session import Session
from gateway.transport.dial import describe_failure
from gateway.transport.tcp import tune

ACTION = "share"
"""What the audit log calls a request of another master."""
MAX_MASTERS = 4
MAX_UNSENT = 64 * 1024
MAX_COMMAND_WAIT = 5.0
"""By then the other master has given up, so its command must not act."""
READ_SIZE = 512
READ_PAUSE = 0.001
REFUSAL_PAUSE = 0.1
"""These two keep a flood of bytes from holding up the lines, or from filling the audit log."""
MIN_WARNING_INTERVAL = 60.0
_HTTP = re.compile(rb"(GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS) /")

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class SharedRequest:
    """One request of another master, as its protocol has understood it."""

    session: Session
    """Of the device in the site file that it is for."""
    words: str
    """For the audit log. They must hold no password."""
    run: Callable[[Attempt], Awaitable[None]]
    """Sends it, and returns when its exchange is over. It ends as a command does, and calls `begin` before it acts."""
    changes_device: bool = True
    """Leave it true for a request that the protocol does not know."""
    also: Sequence[Session] = ()
    """Of the other devices that it may change. A tag-out of any of them stops it."""


class OtherMaster:
    """One connection to the share port."""

    def __init__(
        self, line: Line, gate: CommandGate, address: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self.line = line
        self._gate = gate
        self._sender = Sender(address=address)
        self._reader = reader
        self._writer = writer
        self._has_spoken = False
        self._warned_at = -math.inf

    async def receive(self) -> bytes:
        """The next bytes, cut anywhere. Raises EOFError when the connection has ended."""
        await asyncio.sleep(READ_PAUSE)
        try:
            data = await self._reader.read(READ_SIZE)
        except OSError:
            raise EOFError from None
        # Any web page can make a browser post bytes to a loopback port, and a framer would skip the headers as noise.
        if not data or (not self._has_spoken and _HTTP.match(data)):
            raise EOFError
        self._has_spoken = True
        return data

    def reply(self, data: bytes) -> None:
        if self._writer.transport.get_write_buffer_size() > MAX_UNSENT:
            self._writer.transport.abort()
        elif not self._writer.is_closing():
            self._writer.write(data)

    async def carry(self, request: SharedRequest) -> Outcome:
        """Runs a request, unless it is refused. One that changes the device is a command, and is audited."""
        if not request.changes_device:
            try:
                await request.run(Attempt())
            except (LineError, StoreError, CommandError):
                return Outcome.FAILED
            return Outcome.DONE
        if not self._gate.may_write(self._sender):
            await self.refuse(request.session, request.words, "the line's settings lack `share_writes: true`")
            return Outcome.REFUSED
        scope = Scope(frozenset(session.device.name for session in request.also))
        result = await self._gate.submit(
            self._command(request.session, request.words), self._sender, request.run, scope
        )
        if result.outcome is Outcome.REFUSED:
            await asyncio.sleep(REFUSAL_PAUSE)
        return result.outcome

    async def refuse(self, session: Session, words: str, reason: str) -> None:
        """Records a request that is not passed on."""
        self._gate.refuse(self._command(session, words), reason, Cause.FORBIDDEN)
        await asyncio.sleep(REFUSAL_PAUSE)

    def note_unlisted(self, address: object) -> None:
        """A request is not passed on, since it is not for exactly one of the line's devices."""
        self.line.health.errors["share_unlisted"] += 1
        if (now := asyncio.get_running_loop().time()) > self._warned_at + MIN_WARNING_INTERVAL:
            self._warned_at = now
            hint = "%s: the other master at %s asks for address %s. Exactly one device must have it."
            log.warning(hint, self.line.config.name, self._sender.address, address)

    def _command(self, session: Session, words: str) -> Action:
        who, expires = f"{ACTION}:{self._sender.address}", self.line.clock() + MAX_COMMAND_WAIT
        return Action(device=session.device.name, who=who, action=ACTION, arguments={"request": words}, expires=expires)


Sharer = Callable[[Driver, OtherMaster], Awaitable[None]]
"""A protocol's part. Given its running driver, it finds the other master's requests, and has each one carried."""


class ShareServer:
    def __init__(self, share: Share, line: Line, gate: CommandGate, serve: Callable[[OtherMaster], Awaitable[None]]):
        self._share = share
        self._line = line
        self._gate = gate
        self._serve = serve
        self._masters: set[asyncio.Task[None]] = set()
        self._warned_at = -math.inf

    async def run(self) -> NoReturn:
        try:
            server = await asyncio.start_server(self._accept, *self._share.listen)
        except OSError as error:
            raise OSError(f"cannot listen on {self._share.listen}: {describe_failure(error)}") from None
        try:
            await asyncio.get_running_loop().create_future()
            raise AssertionError
        finally:
            server.close()
            await stop(*self._masters)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        caller = ip_address((writer.get_extra_info("peername") or ("0.0.0.0",))[0])
        if isinstance(caller, IPv6Address):
            caller = caller.ipv4_mapped or caller
        if not any(caller in network for network in self._share.allowed):
            self._turn_away(writer, f"{caller} is not in `share_from`")
        elif len(self._masters) >= MAX_MASTERS:
            self._turn_away(writer, f"{MAX_MASTERS} other masters are connected already")
        else:
            tune(writer.get_extra_info("socket"))
            task = asyncio.create_task(self._attend(str(caller), reader, writer), name="other master")
            self._masters.add(task)
            task.add_done_callback(self._masters.discard)
            task.add_done_callback(lambda _: writer.close())

    def _turn_away(self, writer: asyncio.StreamWriter, reason: str) -> None:
        writer.transport.abort()
        if (now := asyncio.get_running_loop().time()) > self._warned_at + MIN_WARNING_INTERVAL:
            self._warned_at = now
            log.warning("%s: refused a connection to its share port: %s", self._line.config.name, reason)

    async def _attend(self, address: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        health = self._line.health
        log.info("%s: another master has connected from %s", health.name, address)
        health.other_masters += 1
        try:
            with suppress(EOFError):
                await self._serve(OtherMaster(self._line, self._gate, address, reader, writer))
        except Exception:  # A fault in serving another master must not stop the polling.
            log.exception("%s: serving the other master at %s has failed", health.name, address)
        finally:
            health.other_masters -= 1
            log.info("%s: the other master at %s has gone", health.name, address)
