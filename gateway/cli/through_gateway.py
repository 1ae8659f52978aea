"""Chooses how a maintenance command reaches its line: through the gateway that has the port, or by opening the port."""

import os
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path

import typer

from gateway.core.command_handler import LineError, Refused
from gateway.mapping.site import LineConfig
from gateway.model.text import printable
from gateway.service.lines import dial
from gateway.service.port_notices import Notice, notice_for, stored_tag_outs
from gateway.south.channel import Channel

SERVICE_DATA_DIR = Path("/var/lib/oldwire")
"""Of the systemd unit."""
SITE_FILE = Path("site.yaml")


@asynccontextmanager
async def reach_line(
    config: LineConfig, gateway: str | None, user: str | None, *, may_change: bool
) -> AsyncIterator[Channel]:
    """`config.name` is the port as the user wrote it. `may_change` matters only if the port is opened directly."""
    notice = None if gateway else _notice(config.port.port)
    async with AsyncExitStack() as stack:
        if gateway or (notice and notice.console and user and not notice.paused):
            from gateway.cli.gateway_connection import Console, connect
            from gateway.south.maintenance.remote import RemoteChannel

            console = Console.from_notice(notice) if notice else Console(gateway or "", config.name)
            remote = await stack.enter_async_context(connect(console, config.protocol, user))
            yield await stack.enter_async_context(RemoteChannel(config, remote).opened_once())
            return
        if user and notice is None:  # The gateway may be running elsewhere, with tag-outs that cannot be seen here.
            advice = "Add --gateway with its URL, or leave out --user and OLDWIRE_USER to open the port directly."
            raise LineError(printable(f"No gateway that runs on this machine has {config.name}. {advice}"))
        if notice and notice.paused and user:
            typer.echo(printable(f"Line {notice.line} is paused, so the port is opened directly."), err=True)
        elif notice and not notice.paused:
            if not (config.port.is_dialled or config.port.may_reorder):
                raise LineError(_how_to_reach(config, notice))
            # A terminal server or an RTU may take a second client.
            typer.echo(f"{_how_to_reach(config, notice)} Now trying the port directly.", err=True)
        if may_change:
            _refuse_if_tagged_out(config.port.port, notice)
        yield await stack.enter_async_context(dial(config))


def _notice(port: str) -> Notice | None:
    try:
        return notice_for(port)
    except TimeoutError:
        raise LineError(f"A gateway on this machine has {port}, but does not answer.") from None


def _how_to_reach(config: LineConfig, notice: Notice) -> str:
    held = printable(f"{config.name} is in use by the gateway, as line {notice.line}")
    if notice.listens:
        return f"{held}, which only listens: another master has the line."
    if notice.console:
        return f"{held}. To go through the gateway, add --user and the name of one of its users."
    return (
        f"{held}. To go through the gateway, add `web` and `users` to its site file, and then --user to this command."
    )


def _refuse_if_tagged_out(port: str, notice: Notice | None) -> None:
    """Only the gateway knows which address is which device, so one tag-out covers the whole port."""
    if tag_outs := notice.tag_outs if notice else _left_by_stopped_gateways(port):
        first = "Start the gateway, and go" if notice is None else "Resume the line, and go" if notice.paused else "Go"
        advice = f"{first} through the gateway with --user, to change another device of this line."
        raise Refused(printable(f"{'; '.join(tag_outs)}. {advice}"))


def _left_by_stopped_gateways(port: str) -> list[str]:
    folders = [Path(os.environ.get("OLDWIRE_DATA_DIR") or SERVICE_DATA_DIR)]
    if os.access(SITE_FILE, os.R_OK):
        from gateway.mapping.loader import load_data_dir
        from gateway.mapping.problems import SiteError

        with suppress(SiteError):
            folders.append(load_data_dir(SITE_FILE))
    tag_outs: list[str] = []
    for folder in dict.fromkeys(folders):
        try:
            tag_outs += stored_tag_outs(port, folder)
        except (OSError, ValueError) as error:
            typer.echo(f"The gateway's tag-outs in {folder} cannot be read, so they are not checked: {error}", err=True)
    return tag_outs
