"""What a message from another master, or from a maintenance command, does beyond its own exchange."""

import struct

from gateway.core.command_handler import Attempt, Failed, Refused, Unknown
from gateway.mapping.site import Log
from gateway.protocols.bsap.codes import Function
from gateway.protocols.bsap.frames import Message
from gateway.protocols.bsap.logs.audit import AUDIT_ERROR, Ses
from gateway.protocols.bsap.rdb.status import Rer
from gateway.protocols.bsap.read_only import deletes_audit_records
from gateway.protocols.bsap.routing import Path
from gateway.south.bsap.branch import Branch
from gateway.south.bsap.logs.keys import parse_log_source
from gateway.south.bsap.rtu import Rtu
from gateway.south.logs import COLLECT
from gateway.south.session import DeviceSession

_FEWER_RECORDS = struct.pack("bb", AUDIT_ERROR, Ses.FEWER_RECORDS)
"""Only a warning: the records have been deleted (Appendix B, 8.1.1)."""


def rtus_from(branch: Branch, path: Path) -> list[Rtu]:
    """The listed node at this path, and those below it."""
    return [rtu for rtu in branch.rtus if rtu.node.path[: len(path)] == path]


def may_pass_down(function: int) -> bool:
    """A node passes a time sync or a download to those below it. Only RDB is known to stay in the node."""
    return function != Function.RDB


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
