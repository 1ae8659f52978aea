"""Saving a container's trip log: the raw dump, a CSV file and a page for a cargo claim."""

import csv
import hashlib
import io
import math
import re
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.arguments import read_file
from gateway.cli.export import WHEN, data_dir_of, moment
from gateway.cli.iso10368.target import Profile, Target, Timezone, profile_device
from gateway.cli.line_options import fail
from gateway.cli.maintenance import only_reads
from gateway.cli.output import note, progress_bar, write_file
from gateway.cli.site_argument import SitePath
from gateway.model import Record
from gateway.model.text import printable, spreadsheet_cell
from gateway.protocols.errors import DecodeError
from gateway.protocols.iso10368.address import check_digit_ok, container_number

if TYPE_CHECKING:
    from gateway.protocols.iso10368.triplog.conventions import Conventions
    from gateway.protocols.iso10368.triplog.dump import TripLog

Output = Annotated[Path | None, typer.Option("--output", "-o", help="The files' name, before .csv and .html.")]
SUFFIXES = (".csv", ".html", ".bin")
_DATE_ORDERS = {"ymd": "year, month, day", "dmy": "day, month, year", "mdy": "month, day, year"}
_LEADING_COLUMNS = (
    "time",
    "kind",
    "set_point",
    "control_temperature",
    "other_temperature",
    "auxiliary_a",
    "auxiliary_b",
)


@only_reads
async def trip(
    target: Target,
    output: Output = None,
    voyage: Annotated[bool, typer.Option("--voyage", help="Only the present voyage, which is quicker.")] = False,
    profile: Profile = None,
    timezone: Timezone = None,
) -> None:
    """Save a container's log as CSV, as a page with a chart, and as the raw dump.

    Example: oldwire iso10368 trip /dev/ttyUSB0 CSQU3054383
    """
    from gateway.protocols.iso10368.triplog.directory import stamped
    from gateway.south.iso10368.log_dump import download
    from gateway.south.iso10368.settings import conventions_of

    conventions, now = conventions_of(profile_device(profile, timezone)), datetime.now(UTC)
    stem = _stem(output or Path(f"{target.number or 'controller'}-{now:%Y%m%d-%H%M%S}"), SUFFIXES)
    with progress_bar("bytes") as show_progress:
        async with target.connect() as route:
            dump = await download(route, conventions, show_progress, voyage_only=voyage)
    dump = stamped(dump, now)
    _write(Path(f"{stem}.bin"), dump)
    _save(dump, conventions, stem, target.number)


def report(
    dump: Annotated[Path, typer.Argument(help="A log that `trip` saved: block 0, then the ring.")],
    output: Output = None,
    profile: Profile = None,
    timezone: Timezone = None,
) -> None:
    """Make the CSV file and the page from a saved dump, as with another time zone.

    Example: oldwire iso10368 report CSQU3054383.bin --timezone America/Guayaquil -o claim
    """
    from gateway.protocols.iso10368.explain import MAX_DUMP
    from gateway.south.iso10368.settings import conventions_of

    data = read_file(dump, MAX_DUMP)
    stem = _stem(output or dump.with_suffix(""), SUFFIXES[:2])
    _save(data, conventions_of(profile_device(profile, timezone)), stem, None)


def stored_trip(
    site: SitePath,
    container: Annotated[str, typer.Argument(help="Its number, or the name of a controller on its own port.")],
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The page's name, before .html.")] = None,
    since: Annotated[str | None, typer.Option(help=WHEN)] = None,
    until: Annotated[str | None, typer.Option(help="Likewise. A day means its end.")] = None,
) -> None:
    """Make the page from the records in a site's journal. The gateway may be running, and the container gone.

    Example: oldwire iso10368 stored-trip site.yaml CSQU3054383 -o claim
    """
    from gateway.core.journal.folder import JOURNAL_NAME, DataFolderError
    from gateway.core.journal.history import History
    from gateway.core.trip_report.stored import NoReport, stored_trip_page

    start = moment("--since", since, "00:00:00") if since else -math.inf
    end = moment("--until", until, "23:59:59.999") if until else math.inf
    if start > end:
        fail("--since is later than --until.", 2)
    device, now = _device_name(container), datetime.now(UTC)
    file_name = re.sub(r"[^\w-]", "_", device)
    stem = _stem(output or Path(f"{file_name}-{now:%Y%m%d-%H%M%S}"), (".html",))
    try:
        page = stored_trip_page(History(data_dir_of(site) / JOURNAL_NAME), device, now.timestamp(), start, end)
    except (DataFolderError, NoReport) as error:
        fail(printable(str(error)))
    _write(Path(f"{stem}.html"), page.encode(errors="replace"))


def _device_name(text: str) -> str:
    """A container's number may be written as on its door. A name that fails the check digit is taken as it is."""
    with suppress(ValueError):
        if check_digit_ok(number := container_number(text)):
            return number
    return text


def _stem(output: Path, suffixes: tuple[str, ...]) -> Path:
    """Checked before the download, which takes minutes. A log is evidence, so no file is ever replaced."""
    stem = output.with_suffix("") if output.suffix.lower() in SUFFIXES else output
    if not stem.parent.is_dir():
        fail(f"There is no folder {printable(str(stem.parent))}.", 2)
    for suffix in suffixes:
        if Path(f"{stem}{suffix}").exists():
            fail(f"{printable(str(stem))}{suffix} is there already. Choose another name with --output.", 2)
    return stem


def _save(dump: bytes, conventions: "Conventions", stem: Path, number: str | None) -> None:
    from gateway.protocols.iso10368.triplog.dump import TripLog
    from gateway.protocols.iso10368.triplog.entries import Gap
    from gateway.protocols.iso10368.triplog.reading import Reading

    try:
        log = TripLog.decode(dump, conventions)
    except DecodeError as error:
        fail(f"This is not a log that can be read: {error}.", 2)
    _write(Path(f"{stem}.csv"), _table(log).encode("utf-8-sig"))
    _write(Path(f"{stem}.html"), _page(log, dump, conventions, number).encode())
    readings, gaps = (sum(isinstance(entry, kind) for entry in log.entries) for kind in (Reading, Gap))
    note(f"Readings: {readings:,}. Gaps: {gaps:,}.")


def _page(log: "TripLog", dump: bytes, conventions: "Conventions", number: str | None) -> str:
    from gateway.core.trip_report.page import trip_page
    from gateway.protocols.iso10368.triplog.entries import Header
    from gateway.protocols.iso10368.triplog.values import entry_values

    logger, headers = log.directory, [entry for entry in log.entries if isinstance(entry, Header)]
    name = number or (headers[-1].fields["container"] if headers else "") or f"Logger {logger.serial}"
    records = (
        Record(str(entry.offset), name, "trip", entry.time.timestamp() if entry.time else None, entry_values(entry))
        for entry in log.entries
    )
    facts = {
        "Logger": f"{logger.equipment} {logger.serial}",
        "Logger version": logger.version,
        "Extracted (UTC)": logger.extracted,
    }
    first = "at that time" if conventions.first_reading == "at_mark" else "one interval later"
    counting = (
        "The log follows ISO 10368, clause 3.3. Its readings carry no time. Each is counted from the last header or "
        f"event mark, taking the first reading as made {first}, each extended report as {conventions.extended_report}, "
        f"the header's date as {_DATE_ORDERS[conventions.date_order]}, "
        f"and the logger's clock as {conventions.timezone}."
    )
    digest = f"SHA-256 of the dump that this page was made from: {hashlib.sha256(dump).hexdigest()}"
    return trip_page(name, records, facts, [counting, digest])


def _table(log: "TripLog") -> str:
    from gateway.protocols.iso10368.triplog.values import entry_values

    rows = [
        entry_values(entry) | {"time": f"{entry.time:%Y-%m-%dT%H:%M:%SZ}" if entry.time else None}
        for entry in log.entries
    ]
    in_order = sorted(rows, key=lambda row: row["kind"] != "reading")
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys([*_LEADING_COLUMNS, *(name for row in in_order for name in row)])))
    writer.writeheader()
    writer.writerows({name: spreadsheet_cell(value) for name, value in row.items()} for row in rows)
    return text.getvalue()


def _write(path: Path, content: bytes) -> None:
    write_file(path, content)
    print(printable(str(path)))
