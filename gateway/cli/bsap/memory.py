"""`oldwire bsap io`, `memory` and `memory-write`."""

import re
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.arguments import Yes, hex_bytes, require_yes
from gateway.cli.bsap.rdb_target import RdbTarget
from gateway.cli.line_options import checked, fail
from gateway.cli.maintenance import only_reads
from gateway.cli.output import HEX_ROW, hex_rows

if TYPE_CHECKING:
    from gateway.protocols.bsap.maintenance.memory import Location

Start = Annotated[str, typer.Argument(metavar="SEGMENT:OFFSET", help="In hex, such as 1000:0200.")]
HexBytes = Annotated[str, typer.Argument(metavar="BYTES", help="In hex, such as '01 ff'.")]

MAX_BLOCKS = 47
"""As many as a global request holds."""
_WORD = re.compile("(?:0x)?([0-9a-f]{1,4})h?", re.IGNORECASE)


class Mode(StrEnum):
    WRITE = "write"
    OR = "or"
    AND = "and"


def _word(text: str) -> int:
    if not (digits := _WORD.fullmatch(text)):
        fail(f"{text!r} is not an address: give up to four hex digits, such as 01F0.", 2)
    return int(digits[1], 16)


def _location(text: str, size: int) -> "Location":
    from gateway.protocols.bsap.maintenance.memory import Location

    segment, colon, offset = text.partition(":")
    if not colon:
        fail(f"{text!r} is not a place in memory: give the segment and the offset in hex, such as 1000:0200.", 2)
    start = Location(_word(segment), _word(offset))
    checked(start.check_room, size)
    return start


@only_reads
async def io(target: RdbTarget, addresses: Annotated[list[str], typer.Argument(help="In hex, such as 01F0.")]) -> None:
    """Read a word from each of these I/O addresses. One with no hardware behind it gives any value.

    Example: oldwire bsap io /dev/ttyUSB0 0100 0102 --address 3
    """
    from gateway.south.bsap.maintenance.memory import read_io

    ports = [_word(text) for text in addresses]
    async with target.connect() as node:
        words = await read_io(node, ports)
    for port, word in zip(ports, words, strict=True):
        print(f"{port:04X}  {word:04X}  {word:016b}")


@only_reads
async def memory(
    target: RdbTarget,
    start: Start,
    size: Annotated[int, typer.Argument(min=1, max=65536, help="In bytes, in decimal.")] = 128,
    also: Annotated[
        list[str] | None,
        typer.Option(metavar="SEGMENT:OFFSET", help="Read SIZE bytes here too, in the same message. Repeatable."),
    ] = None,
) -> None:
    """Print SIZE bytes of a node's memory in hex.

    Example: oldwire bsap memory /dev/ttyUSB0 1000:0200 64 --address 3
    """
    from gateway.protocols.bsap.maintenance.memory import LONGEST_GROUPED_READ, Block
    from gateway.south.bsap.maintenance.memory import read_blocks, read_memory

    blocks = [Block(_location(text, size), size) for text in (start, *(also or ()))]
    if also and (size * len(blocks) > LONGEST_GROUPED_READ or len(blocks) > MAX_BLOCKS):
        fail(f"With --also, one read takes {MAX_BLOCKS} blocks and {LONGEST_GROUPED_READ} bytes at most.", 2)
    async with target.connect() as node:
        async for place, content in read_blocks(node, blocks) if also else read_memory(node, *blocks[0]):
            for step, row in hex_rows(content):
                text = re.sub(b"[^ -~]", b".", row).decode()
                print(f"{place.plus(step)}  {row.hex(' '):<{3 * HEX_ROW}} |{text}|")


async def memory_write(
    target: RdbTarget,
    start: Start,
    data: HexBytes,
    mode: Annotated[Mode, typer.Option(help="'or' sets bits, and 'and' clears them.")] = Mode.WRITE,
    yes: Yes = False,
) -> None:
    """Write to a node's memory, in one message. A wrong address can crash it.

    Example: oldwire bsap memory-write /dev/ttyUSB0 1000:0200 '01 ff' --address 3 --yes
    """
    from gateway.protocols.bsap.maintenance.memory import LONGEST_GLOBAL_WRITE, LONGEST_WRITE, Combine
    from gateway.south.bsap.maintenance.memory import write_memory

    content = hex_bytes(data)
    first = _location(start, len(content))
    if len(content) > (most := LONGEST_WRITE if target.is_local else LONGEST_GLOBAL_WRITE):
        fail(f"One write takes {most} bytes at most, not {len(content)}.", 2)
    require_yes(yes, f"overwrites the node's memory at {first}, and may crash it")
    async with target.connect() as node:
        await write_memory(node, first, content, Combine[mode.name])
    print("done")
