"""`oldwire bsap read`, `write` and `browse`."""

import json
import math
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.bsap.rdb_target import RdbTarget
from gateway.cli.line_options import checked, fail
from gateway.cli.maintenance import only_reads, takes_negative_numbers
from gateway.cli.output import print_csv
from gateway.model.text import printable

if TYPE_CHECKING:
    from gateway.protocols.bsap.rdb.elements import Element, SignalType, Value

STATES = {"on": True, "true": True, "1": True, "off": False, "false": False, "0": False}

SignalName = Annotated[str, typer.Argument(help="The signal's name.")]
EachAsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object for each signal.")]


def checked_name(name: str) -> str:
    from gateway.south.bsap.rdb import sources

    return checked(sources.checked_name, name)


@only_reads
async def read(
    target: RdbTarget,
    names: Annotated[list[str], typer.Argument(help="The signals' names.")],
    packed: Annotated[bool, typer.Option("--packed", help="Read logicals eight to a byte, with no flags.")] = False,
    as_json: EachAsJson = False,
) -> None:
    """Read signals by name. The exit status is 1 if any of them could not be read.

    Example: oldwire bsap read /dev/ttyUSB0 @GV.LEVEL. @GV.PUMP. --address 3
    """
    from gateway.protocols.bsap.rdb.elements import Select
    from gateway.south.bsap.rdb.signals import read_by_name

    names = [checked_name(name) for name in names]
    selection = None if packed else Select.TYPE | Select.VALUE | Select.UNITS
    async with target.connect() as node:
        readings = [pair async for pair in read_by_name(node, names, selection)]
    print_signals(readings, as_json)


def print_signals(readings: "list[tuple[str, Element]]", as_json: bool, *, numbered: bool = False) -> None:
    """Ends with status 1 if any of them is in error."""
    width = max((len(printable(name)) for name, _ in readings), default=0)
    for entry, (name, element) in enumerate(readings, 1):
        if as_json:
            print(json.dumps(({"entry": entry} if numbered else {}) | _as_object(name, element)))
        else:
            print(f"{f'{entry:>3}  ' if numbered else ''}{printable(name):<{width}}  {_as_text(element)}")
    if any(element.error for _, element in readings):
        raise typer.Exit(1)


def _as_object(name: str, element: "Element") -> dict[str, object]:
    from gateway.protocols.bsap.rdb.describe import plain
    from gateway.protocols.bsap.rdb.status import describe_eer

    if element.type is None:
        return {"name": name, "value": None, "error": describe_eer(element.error)}
    kind = element.type.name.lower()
    return {"name": name, "value": plain(element.value), "type": kind, "unit": _unit(element), "flags": _flags(element)}


def _as_text(element: "Element") -> str:
    from gateway.protocols.bsap.rdb.describe import value_in_words
    from gateway.protocols.bsap.rdb.status import describe_eer

    if element.value is None:
        return describe_eer(element.error)
    remarks = ", ".join(flag.replace("_", " ") for flag in _flags(element))
    return printable(
        " ".join(filter(None, (value_in_words(element.value), _unit(element), remarks and f"({remarks})")))
    )


def _unit(element: "Element") -> str | None:
    """Only an analog has a unit. For a logical, this field holds the text of its state."""
    from gateway.protocols.bsap.rdb.elements import Select, SignalType

    return (element.text(Select.UNITS).strip() or None) if element.type is SignalType.ANALOG else None


def _flags(element: "Element") -> list[str]:
    from gateway.protocols.bsap.rdb.elements import Flag, field_name

    return [field_name(flag) for flag in Flag if element.flags & flag]


@takes_negative_numbers
async def write(
    target: RdbTarget,
    name: SignalName,
    value: Annotated[str, typer.Argument(help="A number, on or off, or text, as suits the signal.")],
) -> None:
    """Write one signal. The request is sent once: if its response is lost, the outcome is unknown.

    Example: oldwire bsap write /dev/ttyUSB0 @GV.SETPOINT. 55.5 --address 3
    """
    from gateway.core.command_handler import Refused
    from gateway.protocols.bsap.rdb.elements import Select
    from gateway.protocols.bsap.rdb.status import describe_eer
    from gateway.protocols.bsap.rdb.writes import Change
    from gateway.south.bsap.rdb import access
    from gateway.south.bsap.rdb.signals import read_by_name
    from gateway.south.commands import one_attempt

    name = checked_name(name)
    async with target.connect() as node:
        _, signal = await anext(read_by_name(node, [name], Select.TYPE))
        if signal.type is None:
            raise Refused(describe_eer(signal.error))
        with one_attempt("Read the signal before you write it again.") as attempt:
            await access.write(node, name, Change.to_value(parse_value(value, name, signal.type)), attempt)
    print("done")


def parse_value(text: str, name: str, kind: "SignalType") -> "Value":
    from gateway.protocols.bsap.rdb.elements import SignalType

    if kind is SignalType.STRING:
        return text
    if kind is SignalType.LOGICAL:
        if text.lower() not in STATES:
            fail(f"{name} is a logical: give on or off, not {text!r}.", 2)
        return STATES[text.lower()]
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        fail(f"{name} is an analog: give a number such as 55.5, not {text!r}.", 2)
    return number


@only_reads
async def browse(
    target: RdbTarget,
    match: Annotated[str, typer.Argument(help="BASE.EXTENSION.ATTRIBUTE, with * for any part.")] = "*",
) -> None:
    """List a node's signals as a tag table in CSV. Nodes leave string signals out of a search.

    Example: oldwire bsap browse /dev/ttyUSB0 'TANK1.*.*' > tags.csv
    """
    from gateway.south.bsap.rdb.browse import browse_tags

    parts = tuple(None if part == "*" else part for part in [*checked_name(match).split(".", 2), "*", "*"][:3])
    count = 0
    async with target.connect() as node:
        async for tag in browse_tags(node, parts):
            if not count:
                print_csv(("name", "source", "type", "unit", "description"))
            print_csv((tag.name, tag.source, tag.type, tag.unit, tag.description))
            count += 1
    if not count:
        fail(f"No signal matches {match}.")
