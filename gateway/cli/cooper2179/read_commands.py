"""The commands that read from an RTU."""

import json
import time
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.arguments import AsJson, Yes, checked_zone, require_yes
from gateway.cli.cooper2179.target import Block, Offset, Target, Timezone, check_extent, parse_block
from gateway.cli.line_options import checked
from gateway.cli.maintenance import only_reads
from gateway.cli.output import HEX_ROW, hex_rows, note, show
from gateway.protocols.cooper2179 import messages as m
from gateway.protocols.cooper2179.explain import describe_values
from gateway.protocols.cooper2179.frames import Status
from gateway.protocols.cooper2179.history import FILES, Batch, unstored
from gateway.protocols.cooper2179.numbers import NumberType
from gateway.protocols.cooper2179.points import KIND_OF, Kind
from gateway.protocols.cooper2179.tables import IMAGE_SIZE, decode_tables

if TYPE_CHECKING:
    from gateway.south.cooper2179.client import RtuClient

HARMLESS_KINDS = ("status", "counter", "analog")


@only_reads
async def read(
    target: Target,
    points: Annotated[
        list[str] | None,
        typer.Argument(
            help="Kinds (status, change, counter, analog, float), sources and runs (status:30.1, analog:82-84, "
            "float:04, register:0-7, parameter:4.float32), table:N or group:N. By default, status, counter and analog."
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Print raw values. Reading `change` points clears their flags in the RTU.

    Example: oldwire cooper2179 read /dev/ttyUSB0 -a 1234 status analog:82-84
    """
    from gateway.south.cooper2179.history import plain_number
    from gateway.south.cooper2179.lookup import Lookup, parse_query
    from gateway.south.scheduler import Priority

    queries = [checked(parse_query, text) for text in points or HARMLESS_KINDS]
    async with target.connect() as client:
        lookup = Lookup(client)
        values: dict[str, object] = {}
        for query in queries:
            if source := query.parameter:
                data = await client.read(query.message, Priority.COMMAND)
                values[str(source)] = plain_number(source.number_type.unpack(data))
                continue
            answer = await lookup.answer(query)
            if query.bit is not None and (number := query.numbers[0]) in Kind.STATUS.numbers:
                values[f"status:{number:02X}.{query.bit}"] = "on" if answer.words[number] >> query.bit & 1 else "off"
            else:  # A change word is shown whole, since the read has cleared all of its flags.
                values |= describe_values(answer)
    show(values, as_json, verbatim=True)


@only_reads
async def status(target: Target, as_json: AsJson = False) -> None:
    """Print the status byte, the state of each port and, if the RTU points to it, the error file.

    Example: oldwire cooper2179 status /dev/ttyUSB0 -a 1234
    """
    from gateway.south.cooper2179.sources import PORT_STATES, STATUS_FLAGS
    from gateway.south.scheduler import Priority

    async with target.connect() as client:
        reply = await client.ask(m.STATUS_SCAN, Priority.COMMAND)
        values: dict[str, object] = {name: flag in reply.status for name, flag in STATUS_FLAGS.items()}
        values |= zip(PORT_STATES, map(str, reply.ports), strict=True)
        if Status.ERROR in reply.status:
            content = await client.read(m.ReadMemory(m.Ordinal.ERROR_FILE, 0, m.ERROR_FILE_SIZE), Priority.COMMAND)
            values["error_file"] = content.hex(" ")
    show(values, as_json, verbatim=True)


@only_reads
async def history(
    target: Target,
    file: Annotated[int, typer.Argument(min=0, max=FILES - 1, help="The history file's number.")],
    take: Annotated[bool, typer.Option("--take", help="Acknowledge each batch, and go on to the end.")] = False,
    single: Annotated[bool, typer.Option("--single", help="Ask for one record at a time.")] = False,
    word: Annotated[
        list[NumberType] | None, typer.Option(help="How the next value of a record is read. Repeat it for each value.")
    ] = None,
    timezone: Timezone = "UTC",
    yes: Yes = False,
) -> None:
    """Print the oldest batch of records as JSON Lines, and leave it in the RTU.

    Example: oldwire cooper2179 history /dev/ttyUSB0 -a 1234 1 --take --yes > events.jsonl
    """
    from gateway.model.times import rfc3339
    from gateway.south.cooper2179.history import record_time, record_values
    from gateway.south.cooper2179.history_reader import read_batches
    from gateway.south.cooper2179.record_times import RecordTimes
    from gateway.south.scheduler import Priority

    zone = checked_zone(timezone)
    if take:
        require_yes(yes, "removes the records from the RTU, so no gateway or other master will get them")

    async with target.connect() as client:
        printed, times = Batch(), RecordTimes(zone)
        async for batch, fresh in read_batches(client, file, not single, Priority.COMMAND):
            new = unstored(batch, printed, acknowledged=fresh)
            for record in new.records:
                when, doubts = record_time(record, times, time.time())
                values = record_values(record, word or ()) | doubts
                values |= {"may_repeat": True} if new.may_repeat else {}
                print(json.dumps({"time": when and rfc3339(when), "values": values}), flush=True)
            printed = batch
            if batch.records and not take:
                if batch.more:
                    note("More records are waiting. They come only once these are taken with --take.")
                return


@only_reads
async def tables(target: Target) -> None:
    """Print the RTU's scan tables as the `tables` key of a site file.

    Example: oldwire cooper2179 tables /dev/ttyUSB0 -a 1234
    """
    async with target.connect() as client:
        found = decode_tables(await _read_block(client, m.Ordinal.SCAN_TABLES, 0, IMAGE_SIZE))
    print("tables:" if found else "tables: []")
    for table in found:
        points = [f"{KIND_OF[number]}:{number:02X}" for number in table.numbers]
        print(f"  - {json.dumps({'points': points, 'after': table.after})}")


@only_reads
async def read_time(target: Target, timezone: Timezone = "UTC", as_json: AsJson = False) -> None:
    """Print the RTU's time, and how many seconds it is ahead of this computer's.

    Example: oldwire cooper2179 read-time /dev/ttyUSB0 -a 1234 --timezone America/Chicago
    """
    from gateway.model.times import rfc3339

    zone = checked_zone(timezone)
    async with target.procedures() as rtu:
        shown, ahead = await rtu.read_time(zone)
    show({"time": rfc3339(shown), "ahead": ahead}, as_json, verbatim=True)


@only_reads
async def read_memory(
    target: Target,
    block: Block,
    count: Annotated[int, typer.Option(min=1, max=0x10000, help="How many bytes.")] = HEX_ROW,
    offset: Offset = 0,
) -> None:
    """Print part of an ordinal block in hex.

    Example: oldwire cooper2179 read-memory /dev/ttyUSB0 -a 1234 parameters --count 64
    """
    ordinal = checked(parse_block, block)
    check_extent(offset, count)
    async with target.connect() as client:
        content = await _read_block(client, ordinal, offset, count)
    for address, row in hex_rows(content, offset):
        print(f"{address:04x}: {row.hex(' ')}")


async def _read_block(client: "RtuClient", ordinal: int, offset: int, count: int) -> bytes:
    from gateway.south.cooper2179.memory import read_block
    from gateway.south.scheduler import Priority

    return await read_block(client, ordinal, offset, count, Priority.COMMAND)
