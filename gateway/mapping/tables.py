"""Reads tables as people save them: finds the header in a CSV file or a workbook, then the rows under it."""

import csv
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple, Protocol

from gateway.mapping.columns import TWO_WAYS, decimal_mark, two_readings
from gateway.mapping.problems import Place, Problems, Unreadable, advice, quoted
from gateway.mapping.text import decode
from gateway.mapping.workbooks import Numeral, is_workbook, read_sheets

MAX_ROWS_ABOVE_HEADER = 50
MAX_COLUMNS = 256
MAX_ROWS = 300_000

Rows = Callable[[], Iterator[tuple[int, Sequence[str]]]]
"""Starts a pass over a table. Each row comes with its line."""

_DELIMITERS = ",;\t|"
_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]")
_MARKUP = re.compile(r"\s*(<\?xml|<!doctype|<html|<table|<meta|mime-version:)", re.IGNORECASE)
"""Excel opens these too, and reporting tools export them under the name .xls."""
_GUARDED = ("'=", "'+", "'-", "'@")
"""An apostrophe keeps a spreadsheet from taking such text for a formula. It is no part of the text."""
_TOO_LONG = f"the table has more rows than the limit of {MAX_ROWS:,}."


class TableKind(NamedTuple):
    holds: str
    is_header: Callable[[Sequence[str]], bool]
    needs: str

    @property
    def no_header(self) -> Unreadable:
        return Unreadable(
            f"none of the first {MAX_ROWS_ABOVE_HEADER} rows is a header. A table of {self.holds} needs {self.needs}."
        )


class Headings(Protocol):
    @property
    def columns(self) -> Mapping[str, int]:
        """Each used column's index, by its name."""

    @property
    def numbers(self) -> Collection[str]:
        """The columns that hold decimal numbers."""

    def cell(self, column: str, line: int) -> str: ...


@dataclass(eq=False)
class Table:
    file: str
    rows: Rows
    header_line: int
    headings: Sequence[str]
    delimiter: str | None = None

    def texts_under(self, indexes: Collection[int]) -> dict[int, set[str]]:
        """The different texts that each of these columns holds."""
        texts: dict[int, set[str]] = {at: set() for at in indexes}
        for _, row in self._body() if indexes else ():
            for at, found in texts.items():
                if at < len(row) and (text := row[at].strip()):
                    found.add(_unguarded(text))
        return texts

    def cells(self, headings: Headings, problems: Problems) -> Iterator[tuple[int, dict[str, str]]]:
        """The line and the filled cells, by column name, of each row that has any."""
        columns = headings.columns.items()
        mark = cache(partial(self._decimal_mark, headings))
        for line, row in self._body():
            cells = {name: _unguarded(cell) for name, at in columns if at < len(row) and (cell := row[at].strip())}
            if errors := [name for name, text in cells.items() if text[0] == "#" and _ERROR.fullmatch(text)]:
                cause = f"{headings.cell(errors[0], line)}: the spreadsheet shows {cells[errors[0]]}. Mend the formula."
                problems.add(Place(self.file, line), cause)
            elif self.delimiter and any(cell.strip() for cell in row[len(self.headings) :]):
                cause = f"the row has more cells than the header. Put quotes around text that has {self.delimiter!r}."
                problems.add(Place(self.file, line), cause)
            elif cells:
                yield line, self._settled(cells, row, line, headings, mark, problems)

    def _body(self) -> Iterator[tuple[int, Sequence[str]]]:
        for line, row in self.rows():
            if line > MAX_ROWS:
                raise Unreadable(_TOO_LONG, line)
            is_remark = bool(row) and row[0].startswith("#") and not any(row[1:])
            if line > self.header_line and row != self.headings and not is_remark:
                yield line, row

    def _settled(
        self,
        cells: dict[str, str],
        row: Sequence[str],
        line: int,
        headings: Headings,
        mark: Callable[[], str | None],
        problems: Problems,
    ) -> dict[str, str]:
        """Reads 1,250 and 1.250 by the decimal `mark` of the table's other numbers."""
        for name in [name for name in cells if name in headings.numbers]:
            match = TWO_WAYS.fullmatch(text := cells[name])
            if not match or isinstance(row[headings.columns[name]], Numeral):
                continue
            if mark() is None:
                problems.add(Place(self.file, line), f"{headings.cell(name, line)}: {two_readings(text)}.")
                del cells[name]
            elif match[1] == mark():
                cells[name] = text.replace(",", ".")
            else:
                cells[name] = text.replace(match[1], "")
        return cells

    def _decimal_mark(self, headings: Headings) -> str | None:
        places = [at for name, at in headings.columns.items() if name in headings.numbers]
        texts = set[str]().union(*self.texts_under(places).values())
        marks = {decimal_mark(text) for text in texts} - {None}
        if not marks and self.delimiter != ";" and not any("," in text for text in texts):
            return "."
        return marks.pop() if len(marks) == 1 else None


def _unguarded(text: str) -> str:
    return text[1:] if text.startswith(_GUARDED) else text


def open_table(
    data: bytes, file: str, sheet: str | None, kind: TableKind, code_page: str | None, problems: Problems
) -> Table:
    """What a file holds decides how it is read, not its name. Raises Unreadable."""
    if is_workbook(data):
        return _in_workbook(data, sheet, file, kind)
    text = decode(data, file, problems, code_page, ", or name its code page in the site file, as in `encoding: cp1251`")
    text = text.rstrip(f"{_DELIMITERS} \n")  # A spreadsheet may write out a million empty rows.
    if not text:
        raise Unreadable("the table is empty.")
    if _MARKUP.match(text):
        raise Unreadable("this is a web page or an XML spreadsheet, whatever its name. Save it again as xlsx or CSV.")
    if text.count("\n") >= MAX_ROWS:
        raise Unreadable(_TOO_LONG)
    fault = None
    for delimiter in _DELIMITERS:
        try:
            if table := _under_header(file, kind, partial(_csv_rows, text, delimiter), delimiter):
                return table
        except Unreadable as error:
            fault = fault or error  # With another delimiter, the quotes may make sense.
    raise fault or kind.no_header


def _in_workbook(data: bytes, wanted: str | None, file: str, kind: TableKind) -> Table:
    sheets = read_sheets(data)
    if wanted is not None and wanted not in sheets:
        raise Unreadable(f"there is no sheet {quoted(wanted)}.{advice(wanted, sheets)}")
    tables = {
        name: table for name in ([wanted] if wanted else sheets) if (table := _under_header(file, kind, sheets[name]))
    }
    if len(tables) > 1:
        example = f"{Path(file).name}#{next(iter(tables))}"
        raise Unreadable(
            f"the sheets {', '.join(map(quoted, tables))} all hold {kind.holds}. Name one, as in {example}."
        )
    if not tables:
        raise kind.no_header
    return tables.popitem()[1]


def _under_header(file: str, kind: TableKind, rows: Rows, delimiter: str | None = None) -> Table | None:
    for line, row in islice(rows(), MAX_ROWS_ABOVE_HEADER):
        if kind.is_header(row[:MAX_COLUMNS]):
            if any(row[MAX_COLUMNS:]):
                raise Unreadable(f"the table has more columns than the limit of {MAX_COLUMNS}.", line)
            return Table(file, rows, line, row, delimiter)
    return None


def _csv_rows(text: str, delimiter: str) -> Iterator[tuple[int, Sequence[str]]]:
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)
    line = 1
    try:
        for row in reader:
            if reader.line_num > line and _swallows_rows(row, delimiter):
                raise csv.Error
            yield line, row
            line = reader.line_num + 1
    except csv.Error:
        raise Unreadable("a cell on this line is too long, or opens a quote that is never closed.", line) from None


def _swallows_rows(row: Sequence[str], delimiter: str) -> bool:
    """A cell may have line breaks. But if a line within it looks like a row, a quote was never closed."""
    return any(line.count(delimiter) >= max(len(row) - 1, 1) for cell in row for line in cell.split("\n")[1:])
