"""Sends the frames of another master or of a maintenance command, and shows the driver each exchange."""

from gateway.protocols.cooper2179 import messages as m
from gateway.protocols.cooper2179.errors import MalformedError
from gateway.protocols.cooper2179.frames import Function, Reply, Request
from gateway.protocols.cooper2179.framing import ReplyFinder
from gateway.protocols.cooper2179.requests import read_request
from gateway.south.cooper2179.client import MAX_REPLY_BYTES, SYNC_PAUSE
from gateway.south.cooper2179.driver import Cooper2179Driver
from gateway.south.cooper2179.sources import parse_history
from gateway.south.exchange import Exchange, NoReply, receive_reply
from gateway.south.session import Session


class Relay:
    """The caller holds the line."""

    def __init__(self, driver: Cooper2179Driver) -> None:
        self._driver = driver

    async def clear_late_replies(self, session: Session, exchange: Exchange, request: Request) -> None:
        """Not before a second step, because any request would cancel the first."""
        message = message_of(request)
        if message and not isinstance(message, m.Operate | m.ExecuteWrite | m.ResetSelect):
            try:
                if client := self._driver.find_client(session):
                    await client.clear_late_replies(exchange, message)
            except NoReply as error:
                raise NoReply(str(error) or f"no reply from {session.label}") from None

    async def transact(self, session: Session, exchange: Exchange, request: Request) -> Reply | None:
        """The reply, once what it holds is stored. Only the beginning of a write has none."""
        message, reply = message_of(request), None
        pause = (m.SYNC_POINT, SYNC_PAUSE) if isinstance(message, m.SetTime) else None
        once = changes_device(session, message) or (isinstance(message, m.ReadHistory) and message.acknowledge)
        await self.clear_late_replies(session, exchange, request)
        await exchange.drain()
        try:
            await exchange.send(request.encode(), reply=MAX_REPLY_BYTES, once=once, pause=pause)
            if not isinstance(message, m.BeginWrite):
                reply = await receive_reply(exchange, ReplyFinder(request).feed, lambda found: found)
        except NoReply as error:
            raise NoReply(str(error) or f"no reply from {session.label}") from None
        finally:
            await self._driver.overheard(session.device.station, request, reply)
        return reply


def message_of(request: Request) -> m.Message | None:
    try:
        return read_request(request)
    except MalformedError:  # Other masters have functions that the manual lacks.
        return None


def changes_device(session: Session, message: m.Message | None) -> bool:
    if isinstance(message, m.ReadHistory) and message.acknowledge:  # It deletes, which is safe if the gateway stores.
        return message.file not in (parse_history(log.source) for log in session.device.logs)
    if message is None:
        return True
    return message.FUNCTION in (Function.CONTROL, Function.INTERNAL) and not isinstance(message, m.ResetSelect)
