"""`oldwire bsap array` and `array-write`."""

import math
import re
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.arguments import Yes, require_yes
from gateway.cli.bsap.dump import MAX_WORD, dumping
from gateway.cli.bsap.rdb_target import RdbTarget
from gateway.cli.bsap.signals import STATES
from gateway.cli.line_options import fail
from gateway.cli.maintenance import only_reads, takes_negative_numbers

if TYPE_CHECKING:
    from gateway.protocols.bsap.logs.arrays import Element

ArrayNumber = Annotated[int, typer.Argument(min=1, max=255, help="The array's number.")]
Logical = Annotated[bool, typer.Option("--logical", help="The logical array of that number, not the analog one.")]


@only_reads
async def array(
    target: RdbTarget,
    number: ArrayNumber,
    logical: Logical = False,
    column: Annotated[int | None, typer.Option(min=1, max=65535, help="Read only this column.")] = None,
    cell: Annotated[list[str] | None, typer.Option(metavar="ROW,COLUMN", help="Read only this. Repeatable.")] = None,
) -> None:
    """Print a data array as CSV.

    Example: oldwire bsap array /dev/ttyUSB0 4 > array4.csv
    """
    from gateway.protocols.bsap.logs.array_picks import ARRAY_ERROR
    from gateway.protocols.bsap.rdb.describe import plain
    from gateway.protocols.bsap.rdb.extended import describe_status
    from gateway.south.bsap.logs.array import ArrayReader, row_values

    if column and cell:
        fail("Give --column or --cell, not both.", 2)
    places = [_place(text) for text in cell or ()]
    async with target.connect() as node:
        reader = ArrayReader(node.rdb, number, logical=logical)
        size = await reader.size()
        if places:
            picks = await reader.pick(places)
            with dumping(("row", "column", "value", "error")) as dump:
                for (row, number_in_row), (value, error) in zip(places, picks, strict=True):
                    words = describe_status(ARRAY_ERROR, error) if error else None
                    dump.add([{"row": row, "column": number_in_row, "value": plain(value), "error": words}], len(picks))
            return
        if column:
            with dumping(("row", title := f"column {column}")) as dump:
                async for cells in reader.column(size, column):
                    dump.add([{"row": row, title: plain(value)} for row, value in cells], size.rows)
            return
        with dumping(list(row_values(0, [0.0] * size.columns))) as dump:
            async for rows in reader.rows(size):
                dump.add([row_values(*row) for row in rows], size.rows)


@takes_negative_numbers
async def array_write(
    target: RdbTarget,
    number: ArrayNumber,
    values: Annotated[list[str], typer.Argument(help="Up to 58 numbers, or on and off. They fill along the row.")],
    row: Annotated[int, typer.Option(min=1, max=65535)] = 1,
    column: Annotated[int, typer.Option(min=1, max=65535)] = 1,
    logical: Logical = False,
    yes: Yes = False,
) -> None:
    """Write elements of a data array. The request is sent once: if its response is lost, the outcome is unknown.

    Example: oldwire bsap array-write /dev/ttyUSB0 4 1.5 2.5 --row 3 --yes
    """
    from gateway.protocols.bsap.logs.arrays import LARGEST_SHORT, MOST_ANALOGS, WriteElements
    from gateway.south.bsap.logs.array import ArrayReader
    from gateway.south.commands import one_attempt

    if len(values) > MOST_ANALOGS:
        fail(f"One write takes {MOST_ANALOGS} values at most, not {len(values)}.", 2)
    elements = tuple(_element(text, logical) for text in values)
    require_yes(yes, f"overwrites part of array {number} in the node")
    async with target.connect() as node:
        size = await ArrayReader(node.rdb, number, logical=logical).size()
        request = WriteElements(
            number, logical, row, column, elements, size.general or max(row, column) > LARGEST_SHORT
        )
        with one_attempt("Read the array before you write it again.") as attempt:
            request.decode_response(await node.rdb(request.encode(), attempt=attempt))
    print("done")


def _place(text: str) -> tuple[int, int]:
    match = re.fullmatch("([0-9]{1,5}),([0-9]{1,5})", text)
    if not match or not all(1 <= int(part) <= MAX_WORD for part in match.groups()):
        fail(f"--cell: {text!r} is not a row and a column such as 3,2. Each is from 1 to {MAX_WORD}.", 2)
    return int(match[1]), int(match[2])


def _element(text: str, logical: bool) -> "Element":
    try:
        element = STATES[text.lower()] if logical else float(text)
    except (KeyError, ValueError):
        element = math.nan
    if not math.isfinite(element):
        fail(f"{text!r} is not {'on or off' if logical else 'a number such as 55.5'}.", 2)
    return element
