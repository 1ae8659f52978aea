"""`oldwire bsap gfc`: what only a GFC 3308 flow computer does."""

from typing import Annotated

import typer

from gateway.cli.arguments import Yes, checked_zone, require_yes
from gateway.cli.bsap.network import ZONE_HELP
from gateway.cli.bsap.target import Target
from gateway.cli.maintenance import command_group, only_reads


async def reset(
    target: Target,
    diagnostics: Annotated[bool, typer.Option("--diagnostics", help="Come up ready to run diagnostics.")] = False,
    yes: Yes = False,
) -> None:
    """Reset a GFC, as its reset switch does. Unless its load is in EPROM, it then waits for a download.

    Example: oldwire bsap gfc reset /dev/ttyUSB0 --address 3 --yes
    """
    from gateway.south.bsap.maintenance import gfc

    require_yes(yes, "resets the node, which loses a load that is in RAM")
    async with target.connect() as node:
        await gfc.reset(node, diagnostics=diagnostics)
    print("sent, and not refused: a GFC that resets does not answer")


@only_reads
async def clock(target: Target) -> None:
    """Show a GFC's clock.

    Example: oldwire bsap gfc clock /dev/ttyUSB0 --address 3
    """
    from gateway.south.bsap.maintenance import gfc

    async with target.connect() as node:
        print((await gfc.read_clock(node)).isoformat())


async def set_clock(target: Target, timezone: Annotated[str, typer.Option(help=ZONE_HELP)], yes: Yes = False) -> None:
    """Set a GFC's clock from this computer's, and read it back. Its routing table is left alone.

    Example: oldwire bsap gfc set-clock /dev/ttyUSB0 --address 3 --timezone America/Chicago --yes
    """
    from gateway.south.bsap.maintenance import gfc

    zone = checked_zone(timezone)
    require_yes(yes, "sets the node's clock")
    async with target.connect() as node:
        time = await gfc.set_clock(node, zone)
    print(f"done: {time.isoformat()}")


async def set_address(
    target: Target, new: Annotated[int, typer.Argument(min=1, max=126, help="Its new local address.")], yes: Yes = False
) -> None:
    """Change a GFC's local address, at once. A new GFC has address 127.

    Example: oldwire bsap gfc set-address /dev/ttyUSB0 3 --address 127 --yes
    """
    from gateway.south.bsap.maintenance import gfc

    require_yes(yes, f"moves the node to local address {new}")
    async with target.connect() as node:
        await gfc.change_address(node, new)
    print(f"done: the node now has local address {new}")


app = command_group(
    "Reset a GFC 3308, or change its clock or address.\n\nExample: oldwire bsap gfc clock /dev/ttyUSB0",
    *(reset, clock, set_clock, set_address),
)
