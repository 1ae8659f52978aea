"""What a message from another master, or from a maintenance command, does beyond its own exchange."""

import struct
from contextlib import AbstractContextManager, nullcontext

from gateway.core.command_handler import Attempt, Failed, Refused, Unknown
from gateway.core.health import LineHealth
from gateway.mapping.site import Log
from gateway.protocols.bsap.codes import Function
from gateway.protocols.bsap.describers import describe_rdb, describe_task
from gateway.protocols.bsap.frames import Message
from gateway.protocols.bsap.logs.audit import AUDIT_ERROR, Ses
from gateway.protocols.bsap.maintenance.memory import Combine, ReadMemory
from gateway.protocols.bsap.rdb.describe import some_of
from gateway.protocols.bsap.rdb.directory import Directory
from gateway.protocols.bsap.rdb.status import Rer
from gateway.protocols.bsap.read_only import deletes_audit_records, is_sign_on
from gateway.protocols.bsap.routing import Path
from gateway.south.bsap.branch import Branch
from gateway.south.bsap.logs.keys import parse_log_source
from gateway.south.bsap.rtu import Rtu
from gateway.south.logs import COLLECT
from gateway.south.session import DeviceSession

_MEMORY = (ReadMemory.FUNCTION, *Combine)
_FEWER_RECORDS = struct.pack("bb", AUDIT_ERROR, Ses.FEWER_RECORDS)
"""Only a warning: the records have been deleted (Appendix B, 8.1.1)."""


def rtus_from(branch: Branch, path: Path) -> list[Rtu]:
    """The listed node at this path, and those below it."""
    return [rtu for rtu in branch.rtus if rtu.node.path[: len(path)] == path]


def may_pass_down(function: int) -> bool:
    """A node passes a time sync or a download to those below it. Only RDB is known to stay in the node."""
    return function != Function.RDB


def audit_words(message: Message) -> str:
    """Text that is written to a signal is left out, since nodes keep their passwords in such signals."""
    if message.function != Function.RDB:
        return describe_task(message, None)[0]
    if signals := _signals_given_text(message):
        return f"write {some_of(signals)}, with text that is not shown"
    return describe_rdb(message, None, Directory())[0]


def concealed_if_secret(line: LineHealth, message: Message) -> AbstractContextManager[None]:
    """Hides the line's traffic during a sign-on, a write of text, and a read or write of memory."""
    if message.function != Function.RDB or not message.data:
        return nullcontext()
    is_secret = is_sign_on(message) or message.data[0] in _MEMORY or _signals_given_text(message)
    return line.concealed() if is_secret else nullcontext()


def _signals_given_text(message: Message) -> list[str]:
    """All the signals of a write, if it gives any of them text."""
    changes = describe_rdb(message, None, Directory())[1].get("changes")
    if isinstance(changes, list) and any(isinstance(change["value"], str) for change in changes):
        return [change["signal"] for change in changes]
    return []


def check_rdb_response(request: Message, response: bytes) -> None:
    """Gives a change its outcome in the audit log."""
    if response[:1] in (b"", b"\0") or (deletes_audit_records(request) and response.startswith(_FEWER_RECORDS)):
        return
    if response[0] == Rer.ERROR and 0 in response[2:]:  # Each element has its own error code.
        raise Unknown("the node has obeyed only a part of the request")
    raise Refused(f"the node answered with the error code {response[0]:02X}h")


async def store_logs(session: DeviceSession, kind: str) -> None:
    """Records that a message is about to delete must be stored first. `kind` is `audit` or `archive`."""
    for log in session.device.logs:
        if parse_log_source(log.source).kind == kind:
            await store_log(session, log)


async def store_log(session: DeviceSession, log: Log) -> None:
    handler = session.feed.device.handler
    if handler is None or session.offline or session.suspended:  # Collecting would wait for the node.
        raise Failed(f"the log {log.name} cannot be collected at present")
    await handler.act(COLLECT.name, {"log": log.name}, Attempt())
