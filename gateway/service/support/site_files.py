"""The site file, its profiles and its tables, without their secrets. The site need not load."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from gateway.mapping.headings import letters_of
from gateway.mapping.loader import load_data_dir, load_through
from gateway.mapping.problems import Problems, SiteError, Unreadable
from gateway.mapping.rules import Catalogue
from gateway.mapping.secrets import HIDDEN, Secrets, secrets_of
from gateway.mapping.site_folder import MAPPINGS, PROFILE, TABLE, SiteFolder
from gateway.mapping.tables import Table, TableKind, open_table
from gateway.mapping.tags import TAG_TABLE
from gateway.mapping.text import Verbatim, read_bytes
from gateway.mapping.workbooks import is_workbook, read_sheets
from gateway.model.text import spreadsheet_cell

_ANY_TABLE = TableKind(
    "tags or devices",
    lambda row: TAG_TABLE.is_header(row) or not {"name", "device", "devicename"}.isdisjoint(map(letters_of, row)),
    "a column of names",
)


class SiteFiles:
    def __init__(self, path: Path, catalogue: Catalogue) -> None:
        """Raises Unreadable if the site file cannot be read at all."""
        self._path = path
        self._text = Verbatim.of(read_bytes(path)).text
        self.secret_values: set[str] = set()
        self.members: dict[str, str] = {}
        """Texts, by a name that is relative to the site's folder."""
        folder, problems = SiteFolder(path.parent), Problems()
        try:
            self.secret_values.update(secrets_of(load_through(folder, path, catalogue, problems)))
            self.findings = ["The site file loads."]
        except (SiteError, ImportError) as error:
            self.findings = ["The site file does not load:", str(error)]
        self.findings += (f"warning: {note}" for note in problems.notes)
        self._gather(sorted(folder.named), catalogue)

    def data_dir(self) -> Path | None:
        """If the file is not valid YAML, its `data_dir` line is read alone."""
        line = re.search(r"(?m)^data_dir:.*", self._text)
        alone = f"site: unknown\n{line[0] if line else ''}".encode()
        for unsaved in ({}, {self._path: alone}):
            with suppress(SiteError):
                return load_data_dir(self._path, SiteFolder(self._path.parent, unsaved))
        return None

    def _gather(self, named: list[tuple[str, Path]], catalogue: Catalogue) -> None:
        texts, tables = {self._path: self._text}, {}
        for use, path in named:
            with suppress(Unreadable):  # The findings say why.
                if use == PROFILE and not path.is_relative_to(MAPPINGS / "profiles"):
                    texts[path] = Verbatim.of(read_bytes(path)).text
                elif use == TABLE and not path.is_relative_to(MAPPINGS / "profiles"):
                    tables[path] = read_bytes(path)
        secrets = Secrets(self._path, texts.values(), catalogue)
        self.secret_values.update(secrets.values())
        for path, text in texts.items():
            self.members[self._name_of(path)] = secrets.hide_in_yaml(text)
        for path, data in tables.items():
            found = {f"{self._name_of(path)}{end}": self._as_csv(table, secrets) for end, table in _tables(data, path)}
            self.members |= {name: text for name, text in found.items() if text}
            if not any(found.values()):
                self.findings.append(f"{path} is left out: it cannot be read, so a secret in it could not be found.")

    def _name_of(self, path: Path) -> str:
        is_inside = path.is_relative_to(self._path.parent) and ".." not in path.parts[len(self._path.parent.parts) :]
        return str(path.relative_to(self._path.parent)) if is_inside else f"elsewhere/{len(self.members)}-{path.name}"

    def _as_csv(self, table: Table, secrets: Secrets) -> str | None:
        """A row with too many cells is hidden whole, since its password may have moved to another column."""
        secret = {at for at, heading in enumerate(table.headings) if secrets.is_secret_key(heading)}
        writer = csv.writer(text := io.StringIO())
        try:
            for line, row in table.rows():
                if line < table.header_line:
                    row = []
                elif line > table.header_line and secret:
                    hidden = range(len(row)) if any(row[len(table.headings) :]) else secret
                    self.secret_values.update(row[at] for at in secret if at < len(row))
                    row = [HIDDEN if cell and at in hidden else cell for at, cell in enumerate(row)]
                writer.writerow(map(spreadsheet_cell, row))
        except Unreadable:
            return None
        return text.getvalue()


def _tables(data: bytes, path: Path) -> Iterator[tuple[str, Table]]:
    """Each with the end of its name in the bundle. A workbook's sheets become CSV files."""
    with suppress(Unreadable):
        for number, sheet in enumerate([*read_sheets(data)] if is_workbook(data) else [None], 1):
            with suppress(Unreadable):
                table = open_table(data, str(path), sheet, _ANY_TABLE, "latin-1", Problems())
                yield "" if sheet is None else f".{number}.csv", table
