"""`oldwire bsap archive` and `archive-title`."""

import re
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.arguments import Yes, require_yes
from gateway.cli.bsap.dump import MAX_WORD, SEQUENCE_NUMBERS, dumping
from gateway.cli.bsap.rdb_target import RdbTarget
from gateway.cli.line_options import fail
from gateway.cli.maintenance import only_reads
from gateway.protocols.errors import EncodeError

if TYPE_CHECKING:
    from gateway.south.bsap.rdb.node import RdbNode


@only_reads
async def archive(
    target: RdbTarget,
    file: Annotated[str | None, typer.Argument(help="Its number or name. Leave it out to list the archives.")] = None,
    since: Annotated[datetime | None, typer.Option(help="Start at this time on the node's clock.")] = None,
    first_column: Annotated[int, typer.Option(min=0, max=1, help="What the node calls its first column.")] = 1,
) -> None:
    """Print an archive file as CSV, oldest first, with times as the node's clock had them.

    Example: oldwire bsap archive /dev/ttyUSB0 1 --since 2030-01-31 > hourly.csv
    """
    from gateway.protocols.bsap.julian import JulianTime
    from gateway.south.bsap.logs.archive import ArchiveReader

    chosen = None if file is None else _archive_file(file)
    try:
        start = JulianTime.from_unix(since.replace(tzinfo=UTC).timestamp(), UTC) if since else None
    except EncodeError as error:
        fail(f"--since: {error}", 2)

    async with target.connect() as node:
        if chosen is None:
            await _list_archives(node)
            return
        reader = ArchiveReader(node.rdb, chosen, first_column)
        await reader.open()
        with dumping(("time", *SEQUENCE_NUMBERS, *reader.titles)) as dump:
            async for batch in reader.read(None, start):
                dump.add_entries(batch.entries, dump.rows + len(batch.entries) + (batch.remaining or 0))


async def archive_title(
    target: RdbTarget,
    file: Annotated[str, typer.Argument(help="The archive's number or name.")],
    column: Annotated[int, typer.Argument(min=0, max=255, help="The column's number, as the node counts.")],
    title: Annotated[str, typer.Argument(help="Up to 16 characters.")],
    yes: Yes = False,
) -> None:
    """Give an archive's column a new title. The node may then start the file afresh, so save its records first.

    Example: oldwire bsap archive-title /dev/ttyUSB0 1 2 'FLOW RATE' --yes
    """
    from gateway.south.bsap.maintenance.archives import set_title

    chosen = _archive_file(file)
    if not re.fullmatch("[ -~]{1,16}", title):
        fail(f"{title!r} is not a title of 1 to 16 printable ASCII characters.", 2)
    require_yes(yes, "changes the archive's definition, and the manual does not say that its records are kept")
    async with target.connect() as node:
        await set_title(node, chosen, column, title)
    print("done")


def _archive_file(text: str) -> int | str:
    if re.fullmatch("[0-9]{1,5}", text) and 1 <= int(text) <= MAX_WORD:
        return int(text)
    if text.isdigit() or not re.fullmatch("[ -~]{1,8}", text):
        fail(f"{text!r} is neither an archive's number, from 1 to {MAX_WORD}, nor a name of up to 8 characters.", 2)
    return text


async def _list_archives(node: "RdbNode") -> None:
    from dataclasses import asdict

    from gateway.south.bsap.logs.archive import list_archives

    files = await list_archives(node.rdb)
    with dumping(("number", "name", "interval", "capacity", "columns")) as dump:
        dump.add([asdict(file) | {"interval": file.interval_in_words} for file in files], len(files))
