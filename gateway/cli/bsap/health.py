"""`oldwire bsap version`, `statistics` and `crashes`."""

from typing import Annotated

import typer

from gateway.cli.arguments import AsJson, Yes, require_yes
from gateway.cli.bsap.rdb_target import RdbTarget
from gateway.cli.line_options import fail
from gateway.cli.maintenance import only_reads
from gateway.cli.output import note, show


@only_reads
async def version(target: RdbTarget, as_json: AsJson = False) -> None:
    """Show the versions of a node's load and firmware, and its boards, as far as it can tell them.

    Example: oldwire bsap version /dev/ttyUSB0 --address 3
    """
    from gateway.south.bsap.maintenance import reports

    async with target.connect() as node:
        show(await reports.describe(node), as_json)


@only_reads
async def statistics(
    target: RdbTarget,
    subject: Annotated[str, typer.Argument(help="ports, the letter of one port, buffers, or ip.")] = "ports",
    reset: Annotated[bool, typer.Option("--reset", help="Show the counters, and then set them to zero.")] = False,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Show a node's communication statistics.

    Example: oldwire bsap statistics /dev/ttyUSB0 A --address 3
    """
    from gateway.protocols.bsap.maintenance import inquiries
    from gateway.protocols.bsap.maintenance.counters import PORT_LETTERS
    from gateway.south.bsap.maintenance import reports

    subjects = {
        "ports": (inquiries.PORT_SUMMARY, None, ()),
        "buffers": (inquiries.BUFFERS, inquiries.RESET_BUFFERS, ()),
        "ip": (None, inquiries.RESET_IP_STACK, ()),
        **{letter: (inquiries.PORT, inquiries.RESET_PORT, (n,)) for n, letter in enumerate(PORT_LETTERS.lower(), 1)},
    }
    if subject.lower() not in subjects:
        fail(f"There are no statistics of {subject!r}. Give ports, a port's letter from A to P, buffers, or ip.", 2)
    reading, resetting, port = subjects[subject.lower()]
    if reset:
        if resetting is None:
            fail("Ports are reset one at a time: give a port's letter.", 2)
        require_yes(yes, "sets the node's counters to zero")

    async with target.connect() as node:
        show(await (reports.ask(node, reading, *port) if reading else reports.ip_stack(node)), as_json)
        if reset and resetting:
            await reports.order(node, resetting, *port)
            note("The counters have been reset.")


@only_reads
async def crashes(
    target: RdbTarget,
    clear: Annotated[bool, typer.Option("--clear", help="Show them, and then erase them.")] = False,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Show a node's crash blocks, with times as its clock had them.

    Example: oldwire bsap crashes /dev/ttyUSB0 --address 3
    """
    from gateway.protocols.bsap.maintenance import inquiries
    from gateway.south.bsap.maintenance import reports

    if clear:
        require_yes(yes, "erases the node's crash blocks")

    async with target.connect() as node:
        show(await reports.crashes(node), as_json)
        if clear:
            await reports.order(node, inquiries.RESET_CRASHES)
            note("The crash blocks have been erased.")
