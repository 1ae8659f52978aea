"""`oldwire check`: validates a site file, and shows what it resolves to."""

import csv
import io
import json
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.line_options import fail
from gateway.cli.site_argument import SitePath, read_site
from gateway.model import NO_CONVERSION, Conversion
from gateway.model.text import printable, spreadsheet_cell
from gateway.service.plugins import PROTOCOLS

if TYPE_CHECKING:
    from gateway.mapping.site import Device, LineConfig, Site
    from gateway.model import Register, Tag

_HEADINGS = ("tag", "source", "type", "unit", "every", "register", "notes")
_NOTED = ("scale", "offset", "deadband", "min", "max", "low_low", "low", "high", "high_high", "hysteresis", "feedback")


def check(
    site_file: SitePath,
    as_json: Annotated[bool, typer.Option("--json", help="Print the tags as a JSON list.")] = False,
    registers: Annotated[
        bool, typer.Option("--registers", help="Print the Modbus register map as CSV, and keep what is allocated.")
    ] = False,
) -> None:
    """Validate a site file, and print its tags. Opens no port.

    Example: oldwire check site.yaml
    """
    if as_json and registers:
        fail("Choose either --json or --registers.", 2)
    site = read_site(site_file)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A terminal may lack some letter of a tag's name.
    if registers:
        _print_registers(site)
    else:
        sys.stdout.writelines(_as_json(site) if as_json else (f"{printable(row)}\n" for row in _as_text(site)))


def _print_registers(site: "Site") -> None:
    from gateway.north.modbus.allocation import settle
    from gateway.north.modbus.listing import HEADER, rows
    from gateway.north.modbus.settings import keys_in

    if (keys := keys_in(site)) is None:
        fail(f"{site.path} has no Modbus server. Add `modbus: {{allocate: true}}`.", 2)
    layout, remarks = settle(site, keys)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(HEADER)
    for row in rows(site, layout):
        writer.writerow(spreadsheet_cell(printable(cell) if isinstance(cell, str) else cell) for cell in row)
    if remarks:
        fail("\n".join(map(printable, remarks)))


def _as_json(site: "Site") -> Iterator[str]:
    from gateway.mapping.columns import COLUMNS, column_value

    separator = "\n"
    yield "["
    for line in site.lines:
        for device in line.devices:
            for tag in device.all_tags:
                row = {"device": device.name} | {column: column_value(tag, column) for column in COLUMNS}
                row |= {"interval": _interval(tag, device), "register": tag.register and _number(tag.register)}
                more = tag.conversion
                row |= {"bits": more.bits and str(more.bits), "states": dict(more.states) or None}
                yield separator + json.dumps(row)
                separator = ",\n"
    yield "\n]\n"


def _number(register: "Register") -> int | str:
    """A coil above 9999 stays text, since without its leading zero it would be another register."""
    text = str(register)
    return text if text.startswith("0") and len(text) > len("00001") else int(text)


def _interval(tag: "Tag", device: "Device") -> float | None:
    """None for a tag that is not scanned."""
    if not tag.readable or tag.is_calculated or tag in device.radio_tags:
        return None
    return device.interval if tag.interval is None else tag.interval


def _as_text(site: "Site") -> Iterator[str]:
    devices = [device for line in site.lines for device in line.devices]
    for line in site.lines:
        yield _line_heading(line)
        for device in line.devices:
            yield from _device_rows(device, device.name, line)
        if not line.devices:
            yield from _device_rows(line.defaults, "each device that is found", line)
        yield ""
    tags = sum(len(device.all_tags) for device in devices)
    counts = ((len(site.lines), "line"), (len(devices), "device"), (tags, "tag"))
    summary = ", ".join(f"{count:,} {noun}{'' if count == 1 else 's'}" for count, noun in counts)
    yield f"{site.name} is valid: {summary}. Northbounds: {', '.join(site.northbounds) or 'none'}."


def _line_heading(line: "LineConfig") -> str:
    port = line.port
    radio = f" through {line.radio}" if line.radio not in (None, line.protocol) else ""
    heading = f"{line.name}: {'listens to' if line.listens else 'polls'} {line.protocol}{radio} on {port.port}"
    framing = f"{port.baud} {port.data_bits}{port.parity[0].upper()}{port.stop_bits}"
    return f"{heading}, {framing}" if PROTOCOLS[line.protocol].rules().serial else heading


def _device_rows(device: "Device", title: str, line: "LineConfig") -> Iterator[str]:
    facts = (("station", device.station), ("Modbus unit", device.modbus_unit))
    yield "  " + ", ".join([title, *(f"{fact} {value}" for fact, value in facts if value is not None)])
    if rows := [_tag_row(tag, device) for tag in device.all_tags]:
        columns = [(heading, *cells) for heading, *cells in zip(_HEADINGS, *rows, strict=True) if any(cells)]
        widths = [max(map(len, column)) for column in columns]
        for row in zip(*columns, strict=True):
            yield "    " + "  ".join(map(str.ljust, row, widths)).rstrip()
    for log in device.logs + device.radio_logs:
        when = f"every {_duration(log.interval)}"
        if line.listens:
            is_heard = PROTOCOLS[device.protocol if log in device.logs else line.radio or ""].rules().hears_logs
            when = "when the other master reads it" if is_heard else "not collected, since the line only listens"
        yield f"    log {log.name}: {log.source}, {when}"


def _tag_row(tag: "Tag", device: "Device") -> tuple[str, ...]:
    notes = ["writable"] if tag.writable else []
    for column in _NOTED:
        if (value := getattr(tag, column)) != {"scale": 1, "offset": 0, "deadband": 0}.get(column):
            notes.append(f"{column} {value if isinstance(value, str) else format(value, '.15g')}")
    if tag.conversion is not NO_CONVERSION:
        notes += _conversion_notes(tag.conversion)
    every = "" if (interval := _interval(tag, device)) is None else _duration(interval)
    register = f"{tag.register} {tag.format}" if tag.register else ""
    return (
        tag.name,
        tag.source or f"= {tag.conversion.calc}",
        tag.type or "",
        tag.unit or "",
        every,
        register,
        ", ".join(notes),
    )


def _conversion_notes(conversion: Conversion) -> Iterator[str]:
    for column, value in conversion._asdict().items():
        if column == "calc" or value == Conversion._field_defaults[column]:
            continue
        if column == "states":
            yield "; ".join(f"{number}={name}" for number, name in value)
        elif isinstance(value, bool):
            yield f"sends {str(value).lower()}" if column == "sends" else column
        else:
            yield f"{column} {format(value, '.15g') if isinstance(value, float) else value}"


def _duration(seconds: float) -> str:
    for unit, length in (("d", 86400), ("h", 3600), ("m", 60)):
        if seconds and seconds % length == 0:
            return f"{seconds / length:g}{unit}"
    return f"{seconds:g}s"
