"""The files of one site: the site file itself, and the profiles and tag tables that it names."""

import os
import re
from pathlib import Path

from gateway.mapping.document import Entry, parse_document
from gateway.mapping.problems import Place, Unreadable, advice, quoted
from gateway.mapping.sections import Sections
from gateway.mapping.site_folder import MAPPINGS as MAPPINGS
from gateway.mapping.site_folder import PROFILE, SUFFIXES, TABLE, SiteFolder
from gateway.mapping.tables import Table, TableKind, open_table
from gateway.mapping.text import decode

_SHEET = re.compile(r"(.+\.xls[xm]?)#(.+)", re.IGNORECASE)


def read_yaml(path: Path, sections: Sections, what: str) -> dict[str, Entry] | None:
    file, problems = str(path), sections.problems
    try:
        root = parse_document(decode(sections.files.read(path), file, problems), file, problems)
    except Unreadable as error:
        problems.add(Place(file, error.line), str(error))
        return None
    if root is None:
        problems.add(Place(file), f"{what} is empty.")
        return None
    return sections.group(Entry(root, Place(file)), what)


def find_profile(name: str, site_file: Path, files: SiteFolder | None = None) -> Path:
    """A profile beside the site file comes before a shipped one of the same name. Raises ValueError."""
    folders = (site_file.parent, site_file.parent / "profiles", MAPPINGS / "profiles")
    name, files = name.replace("\\", "/"), files or SiteFolder(site_file.parent)
    for folder in folders:
        for suffix in ("",) if name.endswith(SUFFIXES[PROFILE]) else SUFFIXES[PROFILE]:
            path = folder / f"{name}{suffix}"
            if files.has(path) and path != site_file and not files.objection(path, PROFILE):
                return path
    known = sorted({path.stem for folder in folders for path in folder.glob("*.y*ml") if path != site_file})
    raise ValueError(f"there is no profile {quoted(name)}, beside the site file or shipped.{advice(name, known)}")


def find_table(entry: Entry, kind: TableKind, code_page: str | None, sections: Sections) -> Table | None:
    """A table's path is relative to the file that names it. `tags.xlsx#Pumps` picks a sheet."""
    name, sheet = match.groups() if (match := _SHEET.fullmatch(str(entry.value))) else (str(entry.value), None)
    path = Path(entry.place.file).parent / name.replace("\\", "/")
    if objection := sections.files.objection(path, TABLE):
        sections.problems.add(entry.place, f"{kind.holds}: {objection}")
        return None
    if not sections.files.has(path):
        others = os.listdir(path.parent) if os.path.isdir(path.parent) else []  # noqa: PTH112, PTH208
        tables = [other for other in others if other.lower().endswith(SUFFIXES[TABLE])]
        sections.problems.add(
            entry.place, f"{kind.holds}: there is no table {quoted(name)}.{advice(path.name, tables)}"
        )
        return None
    try:
        return open_table(sections.files.read(path), str(path), sheet, kind, code_page, sections.problems)
    except Unreadable as error:
        sections.problems.add(Place(str(path), error.line), str(error))
        return None
