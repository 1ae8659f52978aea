"""Keeps one broker connected, for as long as the gateway runs."""

import asyncio
import logging
from contextlib import AsyncExitStack, suppress
from typing import NoReturn, Protocol

from gateway.core.health import NorthHealth
from gateway.core.plant import Plant
from gateway.core.supervision import Backoff, drop_traceback, stop
from gateway.model import stable_id
from gateway.north.mqtt.codec import Codec
from gateway.north.mqtt.connection import Connection, NoAnswer
from gateway.north.mqtt.cursors import identity
from gateway.north.mqtt.packets import Delivery, MalformedPacket, Message, Version
from gateway.north.mqtt.reasons import BrokerError, Code
from gateway.north.mqtt.refusals import Refusals
from gateway.north.mqtt.settings import MqttKeys
from gateway.north.mqtt.streams import in_words, open_stream
from gateway.north.mqtt.takeover import TakeoverAlarm

CONNECT_TIMEOUT = 20.0
MIN_BACKOFF, MAX_BACKOFF = 0.25, 8.0
SHORT_OUTAGE = 300.0
SHORT_OUTAGE_BACKOFF = 1.0
"""The longest wait in the first SHORT_OUTAGE seconds without a connection, unless the broker itself says no."""
SETTLED_AFTER = 10.0
DRAIN_TIME = 1.5
LEAVE_TIME = 1.5
_MAX_REASONS = 16
_VERSIONS = {None: (Version.V5, Version.V5, Version.V3_1_1), "5": (Version.V5,), "3.1.1": (Version.V3_1_1,)}
"""In the order of trying. 5 gets a second try, since a link that breaks looks like an old broker that hangs up."""
_OUTAGE_CODES = (None, Code.UNAVAILABLE, Code.SHUTTING_DOWN)

log = logging.getLogger(__name__)


class Publisher(Protocol):
    def locate(self, device: str, tag: str) -> str: ...

    async def will(self) -> Message:
        """For the next connection."""

    def take(self, delivery: Delivery) -> None:
        """Gets each message from the broker."""

    async def run(self, connection: Connection) -> None:
        """Returns only to ask for a new connection."""

    async def leave(self, connection: Connection) -> None:
        """Says what the will would have said, and disconnects."""


class Client:
    def __init__(self, keys: MqttKeys, plant: Plant, publisher: Publisher, health: NorthHealth) -> None:
        self._keys = keys
        self._client_id = keys.client_id or f"oldwire-{plant.site.name}-{stable_id(identity(keys))[:6]}"
        self._publisher = publisher
        self._health = health
        self._refusals = Refusals(plant, health)
        self._takeover = TakeoverAlarm(plant, health, self._client_id)
        self._clock = asyncio.get_running_loop().time
        self._backoff = Backoff(MIN_BACKOFF, MAX_BACKOFF)
        self._outage_start = self._clock()
        self._retains = keys.retain
        self._reported: set[str] = set()
        self._said_connected = False

    async def run(self) -> NoReturn:
        try:
            while True:
                code = await self._connect_and_publish()
                delay = self._backoff.next()
                is_short = self._clock() - self._outage_start < SHORT_OUTAGE
                if is_short and code in _OUTAGE_CODES and not self._takeover.is_likely:
                    delay = min(delay, SHORT_OUTAGE_BACKOFF)
                await asyncio.sleep(delay)
        finally:
            self._health.up = False
            self._refusals.close()

    async def _connect_and_publish(self) -> int | None:
        """The life of one connection. Returns the reason code that ended it, if the broker gave one."""
        connected_at = code = reason = None
        try:
            async with AsyncExitStack() as stack:
                connection = await self._connect(stack)
                connected_at = self._clock()
                await self._use(connection)
        except OSError as error:
            reason = in_words(error)
            code = error.code if isinstance(error, BrokerError) else None
            drop_traceback(error)
        except MalformedPacket as error:
            reason = f"it does not speak MQTT ({error}); check the scheme and the port"
            drop_traceback(error)
        if code == Code.TAKEN_OVER:
            self._takeover.note_takeover()
        elif code == Code.NO_RETAIN:
            self._retains = False
        if connected_at is None:
            self._takeover.note_other_failure()
        else:
            self._outage_start = self._clock()
            if self._clock() - connected_at > SETTLED_AFTER:
                self._backoff.reset()
                self._reported.clear()
            elif reason is None or (self._refusals.is_wary and not self._takeover.is_likely):
                self._backoff.reset()  # Finding a refused message takes several connections.
        self._health.up, self._health.reason = False, reason or "connecting again"
        if reason:
            self._report(reason)
        return code

    async def _connect(self, stack: AsyncExitStack) -> Connection:
        """Tries each version, and then without a retained will if the broker says that it has no such thing."""
        versions, retains = list(_VERSIONS[self._keys.version]), self._retains
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT):
                while True:
                    try:
                        return await self._open(versions[0], stack, retains=retains)
                    except (NoAnswer, BrokerError) as error:
                        code = error.code if isinstance(error, BrokerError) else Code.UNSUPPORTED_VERSION
                        if code == Code.NO_RETAIN and retains:
                            retains = False
                        elif code == Code.UNSUPPORTED_VERSION and len(versions) > 1:
                            del versions[0]
                        else:
                            raise
                        drop_traceback(error)
                    await stack.aclose()
        except TimeoutError:
            raise OSError(f"it did not answer within {CONNECT_TIMEOUT:g} s") from None

    async def _open(self, version: Version, stack: AsyncExitStack, *, retains: bool) -> Connection:
        keys = self._keys
        stream = await stack.enter_async_context(open_stream(keys))
        connection = Connection(stream, Codec(version, self._client_id), keys, self._refusals, self._publisher.take)
        stack.callback(connection.close)
        await connection.open(await self._publisher.will(), retains=retains)
        self._health.counters["connections"] += 1
        if not self._said_connected:
            self._said_connected = True
            log.info(
                "%s: connected to %r with MQTT %s", self._health.name, keys.url, version.name[1:].replace("_", ".")
            )
        return connection

    async def _use(self, connection: Connection) -> None:
        started = self._clock()
        publishing = asyncio.create_task(self._publisher.run(connection), name="mqtt publish")
        listening = asyncio.create_task(connection.listen(), name="mqtt listen")
        watching = asyncio.create_task(connection.watch(), name="mqtt watch")
        clearing = asyncio.create_task(self._takeover.clear_later(), name="mqtt takeover")
        try:
            ended, _ = await asyncio.wait((publishing, listening, watching), return_when=asyncio.FIRST_COMPLETED)
            (listening if listening in ended else ended.pop()).result()
            await self._leave(connection)
        except ConnectionError:
            if connection.has_suspect_in_flight:
                self._takeover.note_other_failure()
            else:
                self._takeover.note_hang_up(self._clock() - started)
            connection.note_hang_up()
            raise
        except asyncio.CancelledError:
            await self._drain()
            await stop(publishing)
            await self._leave(connection)
            raise
        finally:
            await stop(publishing, listening, watching, clearing)

    async def _drain(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(DRAIN_TIME):
                while self._health.up and self._health.backlog and self._health.backlog():
                    await asyncio.sleep(0.01)

    async def _leave(self, connection: Connection) -> None:
        """If this fails, the will says the same."""
        with suppress(OSError):
            async with asyncio.timeout(LEAVE_TIME):
                await self._publisher.leave(connection)

    def _report(self, reason: str) -> None:
        """Logs each reason once, until a connection has lasted."""
        if reason not in self._reported and len(self._reported) < _MAX_REASONS:
            self._reported.add(reason)
            self._said_connected = False
            log.warning("%s: no connection to %r: %s. Data is being stored", self._health.name, self._keys.url, reason)
