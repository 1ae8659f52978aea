"""oldwire run"""

import signal
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.line_options import fail
from gateway.cli.site_argument import SitePath, read_site


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


def run(
    path: SitePath,
    log_format: Annotated[LogFormat, typer.Option(envvar="OLDWIRE_LOG_FORMAT")] = LogFormat.TEXT,
    log_level: Annotated[LogLevel, typer.Option(envvar="OLDWIRE_LOG_LEVEL")] = LogLevel.INFO,
    traffic: Annotated[
        list[str] | None, typer.Option(metavar="LINE", help="Log every byte on this line. May be repeated.")
    ] = None,
    heartbeat: Annotated[
        Path | None,
        typer.Option(envvar="OLDWIRE_HEARTBEAT", help="Touch this file every 10 s while the lines make progress."),
    ] = None,
) -> None:
    """Run the gateway. SIGHUP reloads the site file, and SIGTERM stops it.

    Example: oldwire run site.yaml --traffic wells
    """
    # These handlers serve until the event loop sets its own. Until then there is nothing to close.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)

    import uvloop

    from gateway.core.journal.folder import DataFolderError
    from gateway.service.logs import as_json, as_text, logging_to
    from gateway.service.process import serve

    try:
        with logging_to(sys.stderr, as_json if log_format is LogFormat.JSON else as_text, log_level) as notes:
            site = read_site(path)  # in here, so that its warnings have the log's format
            names = [line.name for line in site.lines]
            if unknown := [name for name in traffic or () if name not in names]:
                fail(f"{path} has no line {unknown[0]!r} for --traffic. It has: {', '.join(names)}.", 2)
            uvloop.run(serve(site, traffic or (), heartbeat, recent_log=notes))
    except DataFolderError as error:
        fail(str(error))
