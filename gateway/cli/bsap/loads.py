"""`oldwire bsap download` and `diagnostic`, which both stop the node's load."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.arguments import Yes, hex_bytes, read_file, require_yes
from gateway.cli.bsap.memory import HexBytes
from gateway.cli.bsap.target import Target
from gateway.cli.line_options import fail
from gateway.cli.output import progress_bar
from gateway.protocols.errors import DecodeError

if TYPE_CHECKING:
    from gateway.protocols.bsap.maintenance.download import ByteOrder, LoadRecord


def _read_load(file: Path) -> "tuple[bytes, list[LoadRecord]]":
    from gateway.protocols.bsap.maintenance.hex_file import LARGEST_FILE, read_hex_file

    content = read_file(file, LARGEST_FILE + 1)
    try:
        return content, read_hex_file(content)
    except DecodeError as error:
        fail(f"{file}: {error}. Nothing was sent.", 2)


async def download(
    target: Target,
    file: Annotated[Path, typer.Argument(help="The load, in Intel HEX.")],
    high_byte_first: Annotated[
        bool, typer.Option("--high-byte-first", help="Send addresses as the file has them, not as BSAP has numbers.")
    ] = False,
    erase_time: Annotated[
        float | None, typer.Option(min=0, max=3600, help="Seconds to wait for the flash. Default: as the node asks.")
    ] = None,
    yes: Yes = False,
) -> None:
    """Replace a node's load. With a path, the master above the node passes it on. Without --yes it checks the file.

    Example: oldwire bsap download /dev/ttyUSB0 meter.hex --address 3/12 --yes
    """
    from gateway.south.bsap.maintenance.download import Download
    from gateway.south.bsap.maintenance.remote import RemoteNode

    content, records = _read_load(file)
    size = sum(len(record.data) for record in records)
    require_yes(yes, f"stops node {target.address} and replaces its load with the {size:,} bytes of {file}")
    order: ByteOrder = "big" if high_byte_first else "little"
    async with target.connect() as node:
        with progress_bar("records") as show_progress:
            if isinstance(node, RemoteNode):
                before, after = await node.download(
                    content, order, erase_time, lambda sent: show_progress(sent, len(records))
                )
            else:
                loading, sent = Download(node, order), itertools.count(1)
                before = await loading.running_version()
                after = await loading.run(records, lambda: show_progress(next(sent), len(records)), erase_time)
    if before == after:
        fail(
            f"unknown: all {size:,} bytes were acknowledged, but the node runs load version {after:04X}, as it did "
            "before. Either this is the same load, or the node's is in PROM and was not replaced."
        )
    print(f"done: the node took {size:,} bytes, and runs load version {after:04X}")


async def diagnostic(target: Target, data: HexBytes, yes: Yes = False) -> None:
    """Send a diagnostic command, and print the response in hex. The manual does not give these commands' bytes.

    Example: oldwire bsap diagnostic /dev/ttyUSB0 '01 00' --address 3 --yes
    """
    from gateway.protocols.bsap.codes import Function
    from gateway.south.commands import one_attempt

    command = hex_bytes(data)
    target.require_local("Diagnostics run only on a node that is on the line")
    require_yes(yes, "stops the node's load until the node is cold-started")
    async with target.connect() as node:
        with one_attempt("The node may have stopped its load.") as attempt:
            response = await node.request(Function.DIAGNOSTICS, command, attempt=attempt)
    print(response.hex(" "))
