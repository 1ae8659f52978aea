"""Maintenance commands in the gateway: what serial BSAP and BSAP/IP do alike with a message."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial

from gateway.core.command_handler import Attempt, CommandError, LineError, Refused
from gateway.core.journal.journal import StoreError
from gateway.protocols.bsap.codes import Function
from gateway.protocols.bsap.frames import Message
from gateway.protocols.bsap.logs.archive import WriteDefinition
from gateway.protocols.bsap.logs.audit import SetPointer
from gateway.protocols.bsap.maintenance.gfc import RESET
from gateway.protocols.bsap.maintenance.memory import ReadMemory
from gateway.protocols.bsap.rdb.extended import ExtendedRequest, Xfc
from gateway.protocols.bsap.read_only import deletes_audit_records, is_read_only
from gateway.south.bsap.side_effects import audit_words, check_rdb_response, concealed_if_secret, store_log, store_logs
from gateway.south.maintenance.maintainer import Maintainer
from gateway.south.session import DeviceSession, Session

_SET_POINTER = bytes((ExtendedRequest.FUNCTION, Xfc.AUDIT, SetPointer.SUBFUNCTION))
_WRITE_DEFINITION = tuple(
    bytes((ExtendedRequest.FUNCTION, Xfc.ARCHIVE, WriteDefinition.SUBFUNCTION + by_name)) for by_name in (0, 1)
)
_GFC_ERROR = 0x80
"""Error codes are negative."""


class RdbMaintainer(Maintainer):
    listed: DeviceSession | None = None
    """The node that the command is for, if the site file has it."""
    prefix = ""
    """Names a node that is not listed, in the audit log."""

    async def carry(
        self, message: Message, send: Callable[[Attempt | None], Awaitable[bytes]], also: Sequence[Session] = ()
    ) -> bytes:
        technician, words = self.technician, self.prefix + audit_words(message)

        async def send_unseen(attempt: Attempt | None) -> bytes:
            with concealed_if_secret(self.line.health, message):
                return await send(attempt)

        if is_read_only(message):
            if (
                message.function == Function.RDB
                and message.data[0] == ReadMemory.FUNCTION
                and not technician.is_operator
            ):
                raise Refused("a node's memory holds its passwords, so reading it needs the role operator")
            return await technician.read(partial(send_unseen, None), self.listed)
        await technician.require_permission(words, self.listed)
        if _resets(message):
            await self.store_all_logs()
        elif at_risk := _logs_at_risk(message):
            await self._store_logs(words, at_risk)
        return await technician.change(words, send_unseen, self.listed, also, partial(_judge, message))

    async def store_all_logs(self) -> None:
        """Before a reset or a download. Those repair a node, so a log that cannot be read does not stop them."""
        if session := self.listed:
            for log in session.device.logs:
                with suppress(CommandError, LineError, StoreError):
                    await store_log(session, log)

    async def _store_logs(self, words: str, kind: str) -> None:
        if self.listed:
            try:
                await store_logs(self.listed, kind)
            except (CommandError, LineError, StoreError) as error:
                reason = f"this may discard records, and the gateway cannot store them first: {error}"
                await self.technician.refuse(words, reason, self.listed)


def _resets(message: Message) -> bool:
    is_gfc_reset = message.function == Function.RDB_EXTENSIONS and message.data[0] == RESET
    return is_gfc_reset or message.function in (Function.DIAGNOSTICS, Function.COMMAND_REQUEST)


def _logs_at_risk(message: Message) -> str | None:
    if message.function != Function.RDB:
        return None
    if deletes_audit_records(message) or message.data.startswith(_SET_POINTER):
        return "audit"
    return "archive" if message.data.startswith(_WRITE_DEFINITION) else None


def _judge(request: Message, response: bytes) -> None:
    if request.function == Function.RDB:
        check_rdb_response(request, response)
    elif request.function == Function.RDB_EXTENSIONS and response and response[0] & _GFC_ERROR:
        raise Refused(f"the node answered with the error code {response[0]:02X}h")
