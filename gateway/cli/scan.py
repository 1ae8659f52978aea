"""`oldwire scan`: from an unknown line to a site file."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.line_options import Parity, ParityOption, Rts, fail, one_off_line
from gateway.model.text import printable
from gateway.service.plugins import PROTOCOLS

if TYPE_CHECKING:
    from rich.console import Console

    from gateway.service.scan.scope import Scope
    from gateway.service.scan.search import Search

BAR_WIDTH = 16
REDRAW_EVERY = 0.25
PLAIN_PROGRESS_EVERY = 15.0
SHOWN_IN_SECONDS = 100
INTERRUPTED = 130


def scan(
    port: Annotated[
        str | None, typer.Argument(help="A serial device, or tcp://, udp:// or rfc2217://host:port.")
    ] = None,
    protocol: Annotated[list[str] | None, typer.Option(metavar="NAME", help=f"Of {', '.join(PROTOCOLS)}.")] = None,
    baud: Annotated[list[str] | None, typer.Option(metavar="LIST", help="Such as 1200,9600.")] = None,
    address: Annotated[
        list[str] | None, typer.Option("--address", "-a", metavar="LIST", help="Such as 1-20,99.")
    ] = None,
    station: Annotated[list[str] | None, typer.Option(metavar="LIST", help="RDS92 stations, such as 5,9.")] = None,
    parity: ParityOption = Parity.NONE,
    timeout: Annotated[str | None, typer.Option(help="For each reply to begin. By default, 250ms or so.")] = None,
    listen: Annotated[str, typer.Option(help="How long the line must be silent before anything is sent.")] = "10s",
    rts: Rts = None,
) -> None:
    """Find what is on a line, and print a site file for it. With no port, list the serial ports.

    It listens first, and stays silent if anything else is talking. Its requests change nothing in a device. The
    options narrow the search, and Ctrl-C ends it with what has been found.

    Example: oldwire scan /dev/ttyUSB0 > site.yaml
    """
    if port is None:
        _list_ports()
        return
    from gateway.service.scan.options import BadOption, scope_of

    lists = {"protocol": protocol, "baud": baud, "address": address, "station": station}
    options = {name: ",".join(given) for name, given in lists.items() if given} | {"listen": listen}
    if timeout is not None:
        options["timeout"] = timeout
    try:
        scope = scope_of(one_off_line("", port, parity=parity, rts=rts).port, options)
    except BadOption as error:
        fail(f"--{error}", 2)
    raise typer.Exit(_scan(scope))


def _list_ports() -> None:
    from gateway.service.scan.serial_ports import serial_ports

    ports = serial_ports()
    for name, description in ports:
        typer.echo(printable(f"{name:<16} {description}".rstrip()), err=True)
    if ports:
        typer.echo(printable(f"Name one of these: oldwire scan {ports[0][0]} > site.yaml"), err=True)
    else:
        typer.echo("There is no serial port. Plug the adapter in, or name a terminal server: tcp://HOST:PORT", err=True)


def _scan(scope: "Scope") -> int:
    """Returns the exit status."""
    import asyncio
    import logging

    from rich.console import Console

    from gateway.core.command_handler import LineError
    from gateway.service.scan.search import Search
    from gateway.service.scan.site_file import site_file
    from gateway.service.scan.verdict import verdict

    logging.getLogger("gateway").addHandler(logging.NullHandler())
    console = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)
    search = Search(scope, lambda text: console.print(printable(text)))
    failure, interrupted = None, False
    try:
        asyncio.run(_watch(search, console))
    except KeyboardInterrupt:
        interrupted = True
    except LineError as error:
        failure = str(error)
    if text := site_file(search):
        sys.stdout.buffer.write(text.encode())
        sys.stdout.flush()
    for line in ["Stopped."] * interrupted + ([failure] if failure else verdict(search)):
        console.print(printable(line))
    if text and sys.stdout.isatty():
        console.print("Save the lines above as site.yaml, then: oldwire run site.yaml")
    if text and not failure:
        return 0
    return INTERRUPTED if interrupted else 1


async def _watch(search: "Search", console: "Console") -> None:
    import asyncio

    from gateway.core.supervision import stop

    progress = asyncio.create_task((_draw_bar if console.is_interactive else _print_progress)(search, console))
    try:
        await search.run()
    finally:
        await stop(progress)


async def _draw_bar(search: "Search", console: "Console") -> None:
    import asyncio

    from rich.progress import BarColumn, Progress, TextColumn

    columns = BarColumn(BAR_WIDTH), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=console, transient=True, auto_refresh=False, redirect_stdout=False) as progress:
        bar, spent = progress.add_task(""), 0.0
        while True:
            left = search.time_left
            progress.update(bar, description=_status(search), completed=spent, total=spent + left + 1, refresh=True)
            await asyncio.sleep(REDRAW_EVERY)
            spent += REDRAW_EVERY


async def _print_progress(search: "Search", console: "Console") -> None:
    import asyncio

    while True:
        console.print(_status(search))
        await asyncio.sleep(PLAIN_PROGRESS_EVERY)


def _status(search: "Search") -> str:
    seconds = round(search.time_left)
    left = f"{seconds} s" if seconds < SHOWN_IN_SECONDS else f"{round(seconds / 60)} min"
    return f"Up to {left} left. {search.doing}" if seconds else search.doing
