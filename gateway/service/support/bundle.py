"""Gathers the support bundle. A part that cannot be had is named in its summary, and never stops the others."""

import json
import platform
import re
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from importlib.metadata import distributions, version
from pathlib import Path
from typing import Any, NamedTuple

from gateway.mapping.secrets import hider
from gateway.model import rfc3339
from gateway.service.catalogue import CATALOGUE
from gateway.service.support.site_files import SiteFiles
from gateway.service.support.snapshots import EARLIER_RUN, FOLDER, LATEST_RUN, ask_gateway, unpacked, with_hidden
from gateway.service.support.traffic import as_trace


class Bundle(NamedTuple):
    summary: list[str]
    members: dict[str, str]


def gather(path: Path) -> Bundle:
    """Raises Unreadable if the site file cannot be read at all."""
    site = SiteFiles(path.absolute(), CATALOGUE)
    hide = hider(site.secret_values)
    summary = [site.findings[0].replace(":", ": see check.txt.")]
    texts = {f"site/{name}": text for name, text in site.members.items()}
    texts |= {"versions.txt": _as_lines(_versions()), "check.txt": _as_lines(site.findings)}
    recorded: dict[str, str] = {}
    if (data_dir := site.data_dir()) is None:
        summary.append("The data folder is not known, so there is no status, log or traffic.")
    else:
        texts["data-folder.txt"] = _as_lines(_listing(data_dir))
        for name, snapshot in _snapshots(data_dir / FOLDER, summary):
            recorded |= {f"{name}/{member}": text for member, text in _members(snapshot, hide)}
    summary = [*map(hide, summary)]
    texts = {name: "".join(map(hide, text.splitlines(keepends=True))) for name, text in texts.items()}
    return Bundle(
        summary, {"summary.txt": _as_lines([f"Made at {rfc3339(time.time())}.", *summary])} | texts | recorded
    )


def _snapshots(folder: Path, summary: list[str]) -> Iterator[tuple[str, dict[str, Any]]]:
    sources: dict[str, Callable[[], bytes]] = {
        "running": partial(ask_gateway, folder),
        "saved": (folder / LATEST_RUN).read_bytes,
        "saved-earlier": (folder / EARLIER_RUN).read_bytes,
    }
    for name, read in sources.items():
        try:
            snapshot = unpacked(read())
        except (FileNotFoundError, ConnectionRefusedError):
            if name == "running":
                summary.append(f"No gateway is running on {folder.parent}.")
        except PermissionError:
            summary.append(f"There is no status, log or traffic. Run this as the user who owns {folder}.")
            return
        except TimeoutError:
            summary.append("The gateway is running, but does not answer.")
        except (OSError, ValueError) as error:
            summary.append(f"{name}/ is left out: {error}")
        else:
            summary.append(f"{name}/ has the status, log and traffic of {snapshot['status']['time']}.")
            yield name, snapshot


def _members(snapshot: dict[str, Any], hide: Callable[[str], str]) -> Iterator[tuple[str, str]]:
    yield "status.json", json.dumps(with_hidden(snapshot["status"], hide), indent=1, ensure_ascii=False)
    yield "log.txt", _as_lines([*map(hide, snapshot["log"])])
    marks = _secret_marks()
    for number, (line, (packed, concealed)) in enumerate(snapshot["traffic"].items(), 1):
        name = re.sub(r"[^\w-]+", "_", line)
        yield f"traffic/{number}-{name}.trace", as_trace(packed, {*marks, *concealed})


def _secret_marks() -> set[bytes]:
    """Of every protocol, since a line that listens, or a radio, may carry any."""
    marks: set[bytes] = set()
    for name in CATALOGUE.protocols:
        with suppress(ImportError):
            marks.update(CATALOGUE.protocols[name].secret_marks)
    return marks


def _versions() -> list[str]:
    python = f"{platform.python_implementation()} {platform.python_version()}"
    system = [platform.platform()]
    with suppress(OSError):
        system.append(platform.freedesktop_os_release()["PRETTY_NAME"])
    packages = sorted({f"{each.name} {each.version}" for each in distributions()}, key=str.lower)
    return [f"oldwire {version('oldwire')}", python, *system, "", *packages]


def _listing(data_dir: Path) -> list[str]:
    try:
        disk = shutil.disk_usage(data_dir)
        lines = [f"{data_dir}: {disk.free:,} of {disk.total:,} bytes are free"]
        for path in sorted(data_dir.iterdir()):
            with suppress(FileNotFoundError):
                files = [file for file in (path, *path.glob("*")) if file.is_file()]
                lines.append(f"{sum(file.stat().st_size for file in files):>15,} {path.name}")
    except OSError as error:
        return [f"{data_dir}: {error.strerror}"]
    return lines


def _as_lines(lines: list[str]) -> str:
    return "".join(f"{line}\n" for line in lines)
