"""The entry point. Each command imports what it needs when it runs, to keep start-up quick."""

import atexit
import gc
import os
import sys
from collections.abc import Callable

import typer

from gateway.cli.run import run
from gateway.service.plugins import PROTOCOLS, PluginError


def build(wanted: str | None = None) -> typer.Typer:
    """Of the protocols' maintenance commands, only those that `wanted` may name are loaded."""
    app = typer.Typer(
        name="oldwire",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(oldwire)
    # A running gateway would keep the code of the other commands in memory for good.
    own_commands = (run,) if wanted == "run" else _commands()
    for command in own_commands:
        app.command()(command)
    if wanted in [command.__name__ for command in own_commands]:
        return app
    if wanted and wanted in PROTOCOLS:
        groups = {wanted: PROTOCOLS[wanted].commands()}
    else:
        groups = {**PROTOCOLS.offering(lambda plugin: plugin.commands())}
    for name, commands in groups.items():
        if commands:
            app.add_typer(commands, name=name)
    return app


def _commands() -> tuple[Callable[..., None], ...]:
    from gateway.cli.backup import backup
    from gateway.cli.check import check
    from gateway.cli.decode import decode
    from gateway.cli.demo import demo
    from gateway.cli.export import export
    from gateway.cli.gaps import gaps
    from gateway.cli.password import password
    from gateway.cli.scan import scan
    from gateway.cli.sim import sim
    from gateway.cli.support import support

    return demo, run, check, scan, decode, sim, export, backup, gaps, support, password


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"oldwire {version('oldwire')}")
        raise typer.Exit


def oldwire(
    version: bool = typer.Option(False, "--version", callback=_show_version, help="Print the version."),
) -> None:
    """An edge gateway from BSAP, Cooper 2179, ISO 10368 and RDS92 lines to MQTT, OPC UA and Modbus.

    Example: oldwire demo
    """


def main() -> None:
    # These take a third off a short command: no collections while importing or exiting, and no pydantic plug-ins.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")
    try:
        build(next(iter(sys.argv[1:]), None))()
    except PluginError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
