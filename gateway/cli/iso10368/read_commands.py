"""Commands that change nothing in a container."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.arguments import AsJson
from gateway.cli.iso10368.target import MdcuTarget, Profile, Target, profile_device, show_fields
from gateway.cli.line_options import checked
from gateway.cli.maintenance import only_reads
from gateway.cli.output import hex_rows, note, show, write_file
from gateway.protocols.errors import DecodeError
from gateway.protocols.iso10368 import controller
from gateway.protocols.iso10368.address import Address
from gateway.protocols.iso10368.controller import BLOCK_SIZE, Function, SoftwareStatus

if TYPE_CHECKING:
    from gateway.mapping.site import Device
    from gateway.south.iso10368.route import Route


class Area(StrEnum):
    EPROM = "eprom"
    RAM = "ram"
    RCD_ABSOLUTE = "rcd-absolute"
    RCD_VOLATILE = "rcd-volatile"
    RCD_BATTERY = "rcd-battery"
    RCD_DATALOG = "rcd-datalog"


_BLOCK_READS = {Area.EPROM: Function.EPROM_READ, Area.RAM: Function.RAM_READ}


def parse_address(text: str) -> int:
    try:
        return int(text, 16) if text.lower().startswith("0x") else int(text)
    except ValueError:
        raise typer.BadParameter("write a number such as 256 or 0x100") from None


Start = Annotated[
    int, typer.Argument(parser=parse_address, metavar="START", help="The first address, as 256 or 0x100.")
]


@only_reads
async def find(target: MdcuTarget) -> None:
    """List the containers that are plugged in, as they are found.

    Example: oldwire iso10368 find /dev/ttyUSB0
    """
    count = 0
    async with target.connect_yard() as yard:
        async for address in yard.find():
            print(_listing(address), flush=True)
            count += 1
    note(f"{count} found.")


def _listing(address: Address) -> str:
    from gateway.protocols.iso10368.wording import address_words

    number, fields = address_words(address)
    fault = "wrong check digit" if address.names_a_container else "no valid address"
    remark = "" if fields.get("check_digit_ok") else fault
    return f"{number}  {fields['rate']:<4} rate  {remark}".rstrip()


@only_reads
async def status(target: Target, profile: Profile = None, as_json: AsJson = False) -> None:
    """Show what a container's RCD, controller and logger say of themselves. `trip` has its temperatures.

    Example: oldwire iso10368 status /dev/ttyUSB0 CSQU3054383
    """
    device = profile_device(profile)
    async with target.connect() as route:
        values = await _read_status(route, device)
    if as_json:
        show(values, as_json)
    else:
        show_fields(values)


async def _read_status(route: "Route", device: "Device") -> dict[str, object]:
    from gateway.protocols.iso10368 import rcd, wording
    from gateway.protocols.iso10368.triplog.directory import Directory
    from gateway.south.iso10368.procedures import shows_set_point
    from gateway.south.iso10368.route import NotAble, ThroughRcd
    from gateway.south.iso10368.settings import analog_word_of, conventions_of

    values: dict[str, object] = {}

    @contextmanager
    def part(name: str) -> Iterator[dict[str, object]]:
        fields: dict[str, object] = {}
        try:
            yield fields
        except (NotAble, DecodeError) as error:
            fields["error"] = str(error)
        values.update({f"{name}_{key}": value for key, value in fields.items()})

    if isinstance(route, ThroughRcd):
        values |= wording.address_words(route.address).fields
        with part("rcd") as fields:
            fields |= wording.rcd_status_fields(await route.status())
            fields["set_point_bytes"] = (await route.ask(rcd.READ_ADDRESS))[-rcd.SET_POINT_SIZE :].hex(" ")
        with part("quick") as fields:
            fields["status"] = (await route.quick_status()).hex(" ")
    with part("controller") as fields:
        software = SoftwareStatus.decode(await route.ask(controller.SOFTWARE_READ))
        fields |= wording.software_status_fields(software)
        if (word := analog_word_of(device)) and await shows_set_point(route, software):
            fields["set_point"] = word.decode(software.set_point)
        fields["hardware"] = (await route.ask(controller.HARDWARE_READ)).hex(" ")
    with part("log") as fields:
        block_zero = await route.ask(controller.read_block(Function.DATALOG_READ, 0))
        fields |= asdict(Directory.decode(block_zero, conventions_of(device)))
    return values


@only_reads
async def echo(target: Target) -> None:
    """Test the link to a controller with 64 bytes that it sends back.

    Example: oldwire iso10368 echo /dev/ttyUSB0 controller
    """
    async with target.connect() as route:
        await route.ask(controller.echo(bytes(range(0, 256, 4))))
    print("The controller echoed all 64 bytes.")


@only_reads
async def read_memory(
    target: Target,
    area: Area,
    start: Start,
    count: Annotated[int, typer.Argument(min=1, max=1 << 16, help="How many bytes.")],
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Save the bytes in this file.")] = None,
) -> None:
    """Read a controller's EPROM or RAM, or an RCD's memory.

    Example: oldwire iso10368 read-memory /dev/ttyUSB0 CSQU3054383 eprom 0x100 64
    """
    read = _controller_memory if area in _BLOCK_READS else _rcd_memory
    data = await read(target, area, start, count)
    if output:
        write_file(output, data)
        return
    for address, row in hex_rows(data, start):
        print(f"{address:04x}  {row.hex(' ')}")


async def _controller_memory(target: Target, area: Area, start: int, count: int) -> bytes:
    blocks = range(start // BLOCK_SIZE, (start + count - 1) // BLOCK_SIZE + 1)
    messages = [checked(controller.read_block, _BLOCK_READS[area], block) for block in blocks]
    async with target.connect() as route:
        return b"".join([await route.ask(message) for message in messages])[start % BLOCK_SIZE :][:count]


async def _rcd_memory(target: Target, area: Area, start: int, count: int) -> bytes:
    from gateway.protocols.iso10368 import rcd
    from gateway.south.iso10368.log_reader import MAX_READ

    memory, end = rcd.Memory[area.name.removeprefix("RCD_")], start + count
    starts = range(start, end, MAX_READ)
    messages = [checked(rcd.read_memory, memory, at, min(MAX_READ, end - at)) for at in starts]
    async with target.connect_rcd() as route:
        return b"".join([await route.ask(message) for message in messages])
