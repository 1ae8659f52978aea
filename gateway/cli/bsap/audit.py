"""`oldwire bsap audit`, `audit-note` and `audit-pointer`."""

from datetime import datetime
from enum import StrEnum
from typing import Annotated

import typer

from gateway.cli.arguments import Yes, require_yes
from gateway.cli.bsap.dump import SEQUENCE_NUMBERS, dumping
from gateway.cli.bsap.rdb_target import RdbTarget
from gateway.cli.line_options import fail
from gateway.cli.maintenance import only_reads
from gateway.protocols.errors import EncodeError

_CHANGE = ("new", "old", "priority", "note")
_AUDIT_COLUMNS = {
    "names": ("time", "signal", "event", *_CHANGE, "units", *SEQUENCE_NUMBERS),
    "addresses": ("time", "address", "event", *_CHANGE, *SEQUENCE_NUMBERS),
    "text": ("text", *SEQUENCE_NUMBERS),
}


class AuditFormat(StrEnum):
    NAMES = "names"
    ADDRESSES = "addresses"
    TEXT = "text"


class AuditLog(StrEnum):
    EVENTS = "events"
    ALARMS = "alarms"


@only_reads
async def audit(
    target: RdbTarget,
    layout: Annotated[
        AuditFormat, typer.Option("--format", help="How the node sets out a record.")
    ] = AuditFormat.NAMES,
    only: Annotated[AuditLog | None, typer.Option(help="One of a ControlWave's two logs, from firmware 05.20.")] = None,
    since: Annotated[
        datetime | None,
        typer.Option(formats=["%Y-%m-%d"], help="Start on this day. For a ControlWave, from firmware 04.62."),
    ] = None,
) -> None:
    """Print a node's audit trail as CSV, oldest first, with times as the node's clock had them. It deletes nothing.

    Example: oldwire bsap audit /dev/ttyUSB0 --address 3 > audit.csv
    """
    from gateway.protocols.bsap.logs.audit import Selection
    from gateway.protocols.bsap.logs.audit_records import Content
    from gateway.south.bsap.logs.audit import AuditReader

    if only and layout is AuditFormat.TEXT:
        fail("--only goes with --format names or addresses: a node does not select records as text.", 2)
    if since and layout is not AuditFormat.NAMES:
        fail("--since goes with --format names: a node reads by date in no other format.", 2)
    selection = Selection[only.name] if only else Selection.BOTH

    async with target.connect() as node:
        reader = AuditReader(node.rdb, Content(layout))
        count = await reader.count()
        if since:
            batches = reader.read_by_date(selection, since.date())
        else:
            batches = reader.read_selected(selection) if only else reader.read(None)
        with dumping(_AUDIT_COLUMNS[layout]) as dump:
            async for batch in batches:
                rest = batch.remaining
                dump.add_entries(batch.entries, count if rest is None else dump.rows + len(batch.entries) + rest)


async def audit_note(
    target: RdbTarget, text: Annotated[str, typer.Argument(help="Up to 48 characters.")], yes: Yes = False
) -> None:
    """Add a note to a node's audit trail. The request is sent once: if its response is lost, the outcome is unknown.

    Example: oldwire bsap audit-note /dev/ttyUSB0 'ORIFICE PLATE CHANGED' --yes
    """
    from gateway.protocols.bsap.logs.audit import WriteNote
    from gateway.protocols.bsap.rdb.extended import ExtendedResponse
    from gateway.south.commands import one_attempt

    message = WriteNote(text)
    try:
        request = message.request().encode()
    except EncodeError as error:
        fail(f"The note cannot be sent: {error}.", 2)
    require_yes(yes, "adds records that cannot be taken back, and overwrites the oldest if the audit trail is full")
    async with target.connect() as node:
        with one_attempt("Read the audit trail before you add the note again.") as attempt:
            message.decode_response(ExtendedResponse.decode(await node.rdb(request, attempt=attempt)))
    print("done")


async def audit_pointer(
    target: RdbTarget,
    sequence: Annotated[int, typer.Argument(min=0, max=65535, help="A record's sequence number.")],
    yes: Yes = False,
) -> None:
    """Set the pointer of a node's audit trail. The manual does not say what the node does with it.

    Example: oldwire bsap audit-pointer /dev/ttyUSB0 1200 --address 3 --yes
    """
    from gateway.protocols.bsap.logs.audit import SetPointer
    from gateway.protocols.bsap.rdb.extended import ExtendedResponse
    from gateway.south.commands import one_attempt

    message = SetPointer(sequence)
    require_yes(yes, "moves the audit pointer, which may change the records that other hosts collect")
    async with target.connect() as node:
        with one_attempt("It is safe to try again.") as attempt:
            message.decode_response(
                ExtendedResponse.decode(await node.rdb(message.request().encode(), attempt=attempt))
            )
    print("done")
