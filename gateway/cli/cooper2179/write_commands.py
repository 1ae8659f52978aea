"""The commands that change an RTU, or the equipment that it controls."""

import time
from enum import StrEnum
from typing import Annotated

import typer

from gateway.cli.arguments import Yes, checked_zone, hex_bytes, require_yes
from gateway.cli.cooper2179.target import Block, Offset, Target, Timezone, check_extent, parse_block
from gateway.cli.line_options import checked, fail
from gateway.protocols.cooper2179 import messages as m

BROADCAST_SENT = "sent to every RTU; none answers a broadcast, so check each with `status`"


class Direction(StrEnum):
    OPEN = "open"
    CLOSE = "close"


async def operate(
    target: Target,
    point: Annotated[str, typer.Argument(help="The control's sequence number, in hex.")],
    direction: Direction,
    yes: Yes = False,
) -> None:
    """Select a control, verify the echo, and operate it once.

    Example: oldwire cooper2179 operate /dev/ttyUSB0 -a 1234 00 open --yes
    """
    select = m.Select(_number("control", point), close=direction is Direction.CLOSE)
    require_yes(yes, f"{direction}s control {select.point:02X}, which may move a breaker or a tap changer")
    async with target.procedures() as rtu:
        await rtu.operate(select)
    print("done")


async def set_time(target: Target, timezone: Timezone = "UTC") -> None:
    """Set the RTU's clock to this computer's. It can be broadcast.

    Example: oldwire cooper2179 set-time /dev/ttyUSB0 -a all --timezone America/Chicago
    """
    from gateway.core.clock import is_doubted

    zone = checked_zone(timezone)
    if is_doubted(time.time):
        fail("This computer's clock has not been set, so the RTU's is left alone. Set this computer's clock first.", 1)
    async with target.procedures(may_broadcast=True) as rtu:
        await rtu.set_time(zone)
    print(BROADCAST_SENT if target.is_everyone else "done")


async def reset_counter(
    target: Target,
    counter: Annotated[str, typer.Argument(help="The accumulator's sequence number, 40 to 5F.")],
    yes: Yes = False,
) -> None:
    """Clear a pulse accumulator. It can be broadcast.

    Example: oldwire cooper2179 reset-counter /dev/ttyUSB0 -a 1234 40 --yes
    """
    message = m.ResetCounter(_number("counter", counter))
    require_yes(yes, f"clears counter {message.number:02X}")
    await _act(target, message)


async def initialise(target: Target, yes: Yes = False) -> None:
    """Send the RTU through its power-up routines. It can be broadcast.

    Example: oldwire cooper2179 initialise /dev/ttyUSB0 -a 1234 --yes
    """
    require_yes(yes, "restarts the RTU, which then needs its scan tables again")
    await _act(target, m.Initialise())


async def write_memory(
    target: Target,
    block: Block,
    content: Annotated[list[str], typer.Argument(help="The bytes, in hex.")],
    offset: Offset = 0,
    yes: Yes = False,
) -> None:
    """Write part of an ordinal block. A pseudo register takes two bytes, low first.

    Example: oldwire cooper2179 write-memory /dev/ttyUSB0 -a 1234 pseudo-registers --offset 4 e8 03 --yes
    """
    ordinal, data = checked(parse_block, block), hex_bytes(" ".join(content))
    check_extent(offset, len(data))
    require_yes(yes, f"overwrites {len(data)} bytes of the RTU's configuration")
    async with target.procedures() as rtu:
        await rtu.write_memory(ordinal, offset, data)
    print("done")


def _number(form: str, text: str) -> int:
    from gateway.south.cooper2179.sources import parse_source

    return checked(parse_source, f"{form}:{text.removeprefix(f'{form}:')}").number


async def _act(target: Target, message: m.Initialise | m.ResetCounter) -> None:
    async with target.procedures(may_broadcast=True) as rtu:
        await rtu.act(message)
    print(BROADCAST_SENT if target.is_everyone else "done")
