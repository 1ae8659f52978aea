"""`oldwire bsap list`, `list-write`, and the commands for a signal's flags and security levels."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.arguments import Yes, require_yes
from gateway.cli.bsap.rdb_target import RdbTarget
from gateway.cli.bsap.signals import EachAsJson, SignalName, checked_name, parse_value, print_signals
from gateway.cli.line_options import fail
from gateway.cli.maintenance import only_reads, takes_negative_numbers
from gateway.cli.output import note
from gateway.model.text import printable

if TYPE_CHECKING:
    from gateway.protocols.bsap.rdb.elements import Element
    from gateway.protocols.bsap.rdb.writes import Change

ListNumber = Annotated[int, typer.Argument(min=0, max=255, help="The list's number.")]


class Inhibit(StrEnum):
    MANUAL = "manual"
    CONTROL = "control"
    ALARM = "alarm"


class Access(StrEnum):
    READ = "read"
    WRITE = "write"


class State(StrEnum):
    ON = "on"
    OFF = "off"


def _name(signal: "Element") -> str:
    from gateway.protocols.bsap.rdb.elements import Select

    return signal.text(Select.NAME)


@only_reads
async def list_(target: RdbTarget, number: ListNumber, as_json: EachAsJson = False) -> None:
    """Read a signal list. The exit status is 1 if any of its entries could not be read.

    Example: oldwire bsap list /dev/ttyUSB0 7 --address 3
    """
    from gateway.south.bsap.maintenance import lists
    from gateway.south.bsap.rdb.versions import msd_version

    async with target.connect() as node:
        entries = await lists.read_entries(node, await msd_version(node), number)
    print_signals([(_name(entry), entry) for entry in entries], as_json, numbered=True)


@takes_negative_numbers
async def list_write(
    target: RdbTarget,
    number: ListNumber,
    values: Annotated[list[str], typer.Argument(help="Numbers, on or off, or text, as suits each entry.")],
    entry: Annotated[int, typer.Option(min=1, max=65535, help="The entry that takes the first value.")] = 1,
    yes: Yes = False,
) -> None:
    """Write entries of a signal list that follow one another, in one message. It is sent once.

    Example: oldwire bsap list-write /dev/ttyUSB0 7 55.5 on --entry 3 --yes
    """
    from gateway.protocols.bsap.rdb.status import describe_eer
    from gateway.south.bsap.maintenance import lists
    from gateway.south.bsap.rdb.versions import msd_version

    require_yes(yes, f"overwrites signals of list {number} in the node")
    async with target.connect() as node:
        version = await msd_version(node)
        listed = await lists.read_entries(node, version, number)
        if (last := entry + len(values) - 1) > len(listed):
            fail(f"List {number} has {len(listed)} entries, and these values would reach entry {last}.", 2)
        signals = listed[entry - 1 : last]
        changes = [_change(place, *pair) for place, pair in enumerate(zip(signals, values, strict=True), entry)]
        errors = await lists.write_entries(node, version, number, entry, changes)
    for signal, error in zip(signals, errors, strict=True):
        print(printable(f"{_name(signal)}: {f'refused: {describe_eer(error)}' if error else 'done'}"))
    if any(errors):
        raise typer.Exit(1)


def _change(entry: int, signal: "Element", text: str) -> "Change":
    from gateway.protocols.bsap.rdb.status import describe_eer
    from gateway.protocols.bsap.rdb.writes import Change

    if signal.type is None:
        fail(f"Entry {entry} cannot be read, so its type is not known: {describe_eer(signal.error)}")
    return Change.to_value(parse_value(text, printable(_name(signal)), signal.type))


@only_reads
async def inhibits(target: RdbTarget, as_json: EachAsJson = False) -> None:
    """List the signals that are manual, control or alarm inhibited. Nodes leave string signals out of a search.

    Example: oldwire bsap inhibits /dev/ttyUSB0 --address 3
    """
    from gateway.south.bsap.maintenance import lists

    async with target.connect() as node:
        signals = await lists.find_inhibited(node)
    print_signals([(_name(signal), signal) for signal in signals], as_json)
    if not signals:
        note("No signal is inhibited.")


async def inhibit(
    target: RdbTarget,
    name: SignalName,
    kind: Annotated[Inhibit, typer.Argument(help="Which inhibit.")],
    state: Annotated[State, typer.Argument(help="on inhibits, and off enables.")],
) -> None:
    """Set or clear one of a signal's inhibit flags. The request is sent once.

    Example: oldwire bsap inhibit /dev/ttyUSB0 @GV.LEVEL. alarm on --address 3
    """
    from gateway.south.bsap.rdb import access
    from gateway.south.bsap.rdb.sources import SignalSource

    source = SignalSource(checked_name(name), f"{kind}_inhibit")
    await _change_signal(target, source.name, access.change_for(source, state is State.ON, None))


async def questionable(target: RdbTarget, name: SignalName, state: State) -> None:
    """Mark an analog's value as questionable, or clear that mark. The request is sent once.

    Example: oldwire bsap questionable /dev/ttyUSB0 @GV.LEVEL. on --address 3
    """
    from gateway.protocols.bsap.rdb.writes import Change, WriteField

    field = WriteField.SET_QUESTIONABLE if state is State.ON else WriteField.CLEAR_QUESTIONABLE
    await _change_signal(target, checked_name(name), Change(field))


async def protect(
    target: RdbTarget,
    name: SignalName,
    access: Annotated[Access, typer.Argument(help="Which of its two security levels.")],
    level: Annotated[int, typer.Argument(help="0, 1, 3, 7 or 15.")],
    yes: Yes = False,
) -> None:
    """Set the security level that a host needs to read or to write a signal. The request is sent once.

    Example: oldwire bsap protect /dev/ttyUSB0 @GV.SETPOINT. write 7 --address 3 --yes
    """
    from gateway.protocols.bsap.rdb.writes import Change, WriteField

    if level not in (0, 1, 3, 7, 15):
        fail(f"A security level is 0, 1, 3, 7 or 15, not {level}.", 2)
    name = checked_name(name)
    require_yes(yes, f"lets only hosts with level {level} or more {access} {name}")
    await _change_signal(target, name, Change(WriteField[f"{access.name}_SECURITY"], level))


async def _change_signal(target: RdbTarget, name: str, change: "Change") -> None:
    from gateway.south.bsap.rdb.access import write
    from gateway.south.commands import one_attempt

    async with target.connect() as node:
        with one_attempt("Read the signal before you try again.") as attempt:
            await write(node, name, change, attempt)
    print("done")
