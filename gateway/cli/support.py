"""oldwire support"""

from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.line_options import fail
from gateway.cli.site_argument import SitePath


def support(
    path: SitePath, target: Annotated[Path, typer.Argument(metavar="FILE.zip", help="The file to write.")]
) -> None:
    """Pack versions, status, recent log and traffic, and the site's files without their secrets.

    The gateway need not be running, and the site file need not load.

    Example: oldwire support site.yaml support.zip
    """
    import zipfile

    from gateway.mapping.problems import Unreadable
    from gateway.service.support.bundle import gather

    if target.suffix.lower() != ".zip":
        fail(f"The name of the file to write must end in .zip, and {target} does not.", 2)
    try:
        bundle = gather(path)
    except Unreadable as error:
        fail(f"{path}: {error}", 2)
    try:
        with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, text in bundle.members.items():
                archive.writestr(name, text.encode(errors="replace"))
    except OSError as error:
        fail(f"{target} cannot be written: {error.strerror}.")
    typer.echo("\n".join(bundle.summary))
    typer.echo(f"Wrote {target}. It has no passwords, but it has names, addresses and readings.")
