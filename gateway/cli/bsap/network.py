"""`oldwire bsap routing`, `sync-time`, `send-table` and `group`."""

from typing import Annotated

import typer

from gateway.cli.arguments import AsJson, Yes, checked_zone, require_yes
from gateway.cli.bsap.target import Target
from gateway.cli.line_options import fail
from gateway.cli.maintenance import only_reads
from gateway.cli.output import show

ZONE_HELP = "The zone that the node's clock keeps, such as America/Chicago or UTC."


@only_reads
async def routing(target: Target, as_json: AsJson = False) -> None:
    """Show the routing table that a node holds. Its levels and version are what a site file needs.

    Example: oldwire bsap routing /dev/ttyUSB0 --address 3
    """
    from gateway.protocols.bsap.maintenance import inquiries
    from gateway.south.bsap.maintenance import reports

    async with target.connect() as node:
        show(await reports.ask(node, inquiries.ROUTING), as_json)


async def sync_time(
    target: Target,
    timezone: Annotated[str, typer.Option(help=ZONE_HELP)],
    table_version: Annotated[int | None, typer.Option(min=1, max=255, help="Goes with --levels. Default: 1.")] = None,
    yes: Yes = False,
) -> None:
    """Set the clock of a node and of all below it. They keep its routing table, unless --netfile or --levels is given.

    Example: oldwire bsap sync-time /dev/ttyUSB0 --address 3 --timezone America/Chicago --yes
    """
    from gateway.south.bsap.maintenance import clock

    zone = checked_zone(timezone)
    target.require_local("A time sync goes to a node on the line, which passes it down")
    if table_version and not target.levels:
        fail("--table-version goes with --levels.", 2)
    new_table = bool(target.netfile or target.levels)
    require_yes(yes, f"sets the clock{' and the routing table' * new_table} of the node and of all nodes below it")
    async with target.connect() as node:
        table = node.table if new_table else await clock.table_to_keep(node)
        sync = await clock.sync_time(node, zone, table, table_version)
    print(f"done: {sync.time.as_text()}, with routing table version {sync.table.version}")


async def send_table(
    target: Target,
    table_version: Annotated[int | None, typer.Option(min=1, max=255, help="Goes with --levels. Default: 1.")] = None,
    yes: Yes = False,
) -> None:
    """Give a node a routing table, and keep its clock. The node must be able to give its time, as a GFC 3308 does.

    Example: oldwire bsap send-table /dev/ttyUSB0 --address 3 --levels 127,31,7 --yes
    """
    from gateway.south.bsap.maintenance import clock

    target.require_local("A routing table goes to a node on the line, which passes it down")
    if not (target.netfile or target.levels) or (table_version and not target.levels):
        fail("Give the table: --netfile, or --levels with an optional --table-version.", 2)
    require_yes(yes, "sets the routing table of the node and of all below it, and gives those below the node's time")
    async with target.connect() as node:
        sync = await clock.send_table(node, node.table, table_version)
    print(f"done: routing table version {sync.table.version}, with the node's own time {sync.time.as_text()}")


@only_reads
async def group(
    target: Target,
    number: Annotated[int | None, typer.Argument(min=0, max=127, help="A new group; 0 is standard BSAP.")] = None,
    yes: Yes = False,
) -> None:
    """Show or change a node's group in expanded BSAP. A change holds from the node's next reset.

    Example: oldwire bsap group /dev/ttyUSB0 2 --address 3 --yes
    """
    from gateway.protocols.bsap.maintenance import inquiries
    from gateway.south.bsap.maintenance import reports

    if number is None:
        async with target.connect() as node:
            print(await reports.group(node))
        return
    require_yes(yes, f"moves the node to group {number}")
    change, arguments = (inquiries.SET_GROUP, (number,)) if number else (inquiries.CLEAR_GROUP, ())
    async with target.connect() as node:
        await reports.order(node, change, *arguments)
    print(f"done: the node will be in group {number} once it has been reset, reloaded or switched off and on")
