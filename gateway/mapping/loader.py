"""Reads a site file, with its profiles and tag tables, into a `Site`."""

import logging
from pathlib import Path

from gateway.mapping.clashes import check_clashes, check_unique
from gateway.mapping.devices import DeviceReader
from gateway.mapping.document import Branch, Entry
from gateway.mapping.files import read_yaml
from gateway.mapping.keys import SiteKeys
from gateway.mapping.lines import LineReader, PlacedLine
from gateway.mapping.problems import Place, Problems
from gateway.mapping.references import check_references
from gateway.mapping.rules import Catalogue, NorthRules, Objection
from gateway.mapping.sections import Entries, S, Sections, keys_of
from gateway.mapping.settings import Settings
from gateway.mapping.site import Site
from gateway.mapping.site_folder import SiteFolder
from gateway.mapping.users import User

MAX_LINES = 256
EXTENSION_PREFIX = "x-"
"""A top-level key that starts so is ignored. It gives YAML anchors a place to stand."""

log = logging.getLogger(__name__)


def load_site(path: Path, catalogue: Catalogue) -> Site:
    """Logs its warnings. Raises SiteError, with every problem that was found."""
    problems = Problems()
    try:
        return load_through(SiteFolder(path.absolute().parent), path, catalogue, problems)
    finally:
        for note in problems.notes:
            log.warning("%s", note)


def load_through(files: SiteFolder, path: Path, catalogue: Catalogue, problems: Problems) -> Site:
    """The site file, and all that its lines name, come from `files`. Warnings stay in `problems`. Raises SiteError."""
    of_lines = Sections(files.path, problems, files)
    entries = read_yaml(path, of_lines, "the site file")
    site = None if entries is None else _read_site(path, entries, catalogue, Sections(files.path, problems), of_lines)
    if site is None or problems:
        raise problems.error()
    return site


def load_data_dir(path: Path, files: SiteFolder | None = None) -> Path:
    """Reads only `site` and `data_dir`, so it works while a tag table is broken or a password's variable is unset.

    Raises SiteError.
    """
    problems = Problems()
    sections = Sections(path.absolute().parent, problems, files)
    entries = read_yaml(path, sections, "the site file")
    if entries is None:
        raise problems.error()
    needed = {key: entry for key, entry in entries.items() if key in ("site", "data_dir")}
    keys = sections.read(SiteKeys, needed, Place(str(path)), "the site file")
    faulty = {problem.place for problem in problems.error().problems}
    if keys is None or any(entry.place in faulty for entry in needed.values()):
        raise problems.error()
    return keys.data_dir


def _read_site(path: Path, entries: Entries, catalogue: Catalogue, sections: Sections, of_lines: Sections) -> Site:
    """What it returns is complete only if no problem was found."""
    entries = {key: entry for key, entry in entries.items() if not key.startswith(EXTENSION_PREFIX)}
    sections.refuse_unknown(entries, [*keys_of(SiteKeys), "lines", "users", *catalogue.northbounds], "the site file")
    keys = sections.read(SiteKeys, entries, Place(str(path)), "the site file") or SiteKeys(site="unnamed")
    lines = _read_lines(
        entries, LineReader(DeviceReader(path, keys.encoding, catalogue, of_lines), catalogue, of_lines), sections
    )
    check_clashes(lines, sections.problems)
    check_references(lines, sections.problems)

    problems_before = len(sections.problems)
    users = _read_users(entries, sections)
    northbounds = {
        name: _read_northbound(name, entries[name], catalogue.northbounds[name], sections)
        for name in catalogue.northbounds
        if name in entries
    }
    site = Site(
        name=keys.site,
        path=path.absolute(),
        data_dir=keys.data_dir,
        journal_limit=keys.journal_limit,
        journal_sync=keys.journal_sync,
        lines=tuple(placed.line for placed in lines if placed.line),
        users=users,
        northbounds=northbounds,
    )
    if len(sections.problems) == problems_before:
        for name in northbounds:
            for objection in catalogue.northbounds[name].review(site):
                report = sections.problems.note if objection.warning else sections.problems.add
                report(_place_of(objection, entries[name], lines), objection.message)
    return site


def _read_lines(entries: Entries, reader: LineReader, sections: Sections) -> list[PlacedLine]:
    items = sections.listed(entries.get("lines"), "lines")
    if len(items) > MAX_LINES:
        sections.problems.add(entries["lines"].place, f"the site has more lines than the limit of {MAX_LINES}.")
        return []
    return [placed for item in items if (placed := reader.read(item))]


def _read_whole(kind: type[S], item: Entry, what: str, sections: Sections) -> S | None:
    entries = {} if item.value is None else sections.group(item, what)
    if entries is None:
        return None
    sections.refuse_unknown(entries, keys_of(kind), what)
    return sections.read(kind, entries, item.place, what)


def _read_users(entries: Entries, sections: Sections) -> tuple[User, ...]:
    items = sections.listed(entries.get("users"), "users")
    users = [(user, item.place) for item in items if (user := _read_whole(User, item, "the user", sections))]
    check_unique("user", ((user.name, place) for user, place in users), sections.problems)
    return tuple(user for user, _ in users)


def _read_northbound(name: str, entry: Entry, rules: NorthRules, sections: Sections) -> tuple[Settings, ...]:
    is_list = rules.many and isinstance(entry.value, Branch) and entry.value.keys is None
    items = sections.listed(entry, name) if is_list else [entry]
    return tuple(settings for item in items if (settings := _read_whole(rules.keys, item, name, sections)))


def _place_of(objection: Objection, northbound: Entry, lines: list[PlacedLine]) -> Place:
    """A northbound objects to a device, to a line (by its name, as `device`) or to one of its own keys."""
    for line in lines:
        if any(placed.device.name == objection.device for placed in (*line.devices, line.defaults)):
            return line.place_of(objection)
    own = northbound.value.entries() if isinstance(northbound.value, Branch) and northbound.value.keys else {}
    return own.get(objection.key or "", northbound).place
