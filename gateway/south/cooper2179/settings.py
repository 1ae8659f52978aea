"""The site-file keys and tags of a Cooper 2179 device."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field, field_validator

from gateway.mapping.rules import Objection, Point, ProtocolRules
from gateway.mapping.settings import Duration, Settings
from gateway.mapping.site import Device, LineConfig
from gateway.model import Tag, TagType
from gateway.protocols.cooper2179.frames import MAX_ADDRESS, MAX_MASTER, Function
from gateway.protocols.cooper2179.numbers import NumberType
from gateway.protocols.cooper2179.points import Kind
from gateway.protocols.cooper2179.tables import ScanTable, encode_tables
from gateway.south.cooper2179.sources import PORT_STATES, STATUS_FLAGS, parse_history, parse_source, parse_span

NAME = "cooper2179"
CHANGES_LOG, ERRORS_LOG = "changes", "errors"
RECORD_FIELDS = ("event_type", "fault", "raw", "may_repeat", "gap")
MIN_SYNC_INTERVAL = 10.0

_DIAGNOSTICS = dict(
    zip(STATUS_FLAGS, ("Restarted and wants its tables", "Has an error on file", "Heard a broadcast"), strict=True)
) | {source: f"State of communication port {number}" for number, source in enumerate(PORT_STATES, 1)}


def _inputs(text: str) -> str:
    if parse_span(text)[0].kind is None:
        raise ValueError(f"{text!r} cannot be in a scan table, which takes status, change, counter and analog points")
    return text


def _floats(text: str) -> str:
    if parse_span(text)[0].form != "float":
        raise ValueError(f"{text!r} is not a special calculation or a run of them, such as float:00-07")
    return text


def _function_as_printed(value: object) -> object:
    """YAML turns 0x28 into 40."""
    return {"40": 28, "37": 25, "28": 28, "25": 25, "0x28": 28, "0x25": 25}.get(str(value), value)


def _numbers(spans: tuple[str, ...]) -> tuple[int, ...]:
    return tuple(source.number for span in spans for source in parse_span(span))


class TableKeys(Settings):
    points: tuple[Annotated[str, AfterValidator(_inputs)], ...] = ()
    """Words in the order of the reply, such as `status:30` and `analog:82-87`."""
    after: tuple[int, ...] = ()
    """Up to two other tables, counted from 1, whose points are sent before this one's."""


class LayoutKeys(Settings):
    change: int | None = Field(default=None, ge=0, le=len(Kind.CHANGE.numbers))
    status: int | None = Field(default=None, ge=0, le=len(Kind.STATUS.numbers))
    counter: int | None = Field(default=None, ge=0, le=len(Kind.COUNTER.numbers))
    analog: int | None = Field(default=None, ge=0, le=len(Kind.ANALOG.numbers))


class DeviceKeys(Settings):
    address: int = Field(ge=0, le=MAX_ADDRESS)
    """The RTU's address, in decimal."""
    master_address: int = Field(default=0, ge=0, le=MAX_MASTER)
    """The address that the gateway gives itself."""
    tables: tuple[TableKeys, ...] = ()
    """Scan tables, numbered from 1. Points in none of them are read by basic scan."""
    download_tables: bool = True
    """Whether the tables are downloaded at every start, or only when the RTU flags that it needs configuring."""
    pad_tables: bool = True
    """Whether downloaded tables get extra points, so that the replies to different tables differ in length."""
    clear_restart_flag: bool = False
    """Whether an RTU with no tables is sent an empty block of them. That lowers its flag, so restarts are seen."""
    read_floats: Literal["number", "group", "all"] = "number"
    """How special calculations are asked for."""
    floats: tuple[Annotated[str, AfterValidator(_floats)], ...] | None = None
    """Every calculation that is configured in the RTU, since a reply by group or for all skips the others."""
    layout: LayoutKeys | None = None
    """For listen mode: how many words of each kind the RTU has, if the other master's scans do not show it."""
    sync_time: Duration | None = None
    """How often the RTU's clock is set. By default it is left alone."""
    correct_times: bool = True
    """Whether the error of the RTU's clock is taken off the times of its records."""
    new_source_port: bool = False
    """On udp://, whether each control is sent from a new local port. The server must answer whoever spoke last."""
    configuration_function: Annotated[Literal[28, 25], BeforeValidator(_function_as_printed)] = 28
    """The function, in hex, that reads memory and time. The manual gives both."""

    @field_validator("tables")
    @classmethod
    def _fit_an_rtu(cls, tables: tuple[TableKeys, ...]) -> tuple[TableKeys, ...]:
        encode_tables([ScanTable(_numbers(table.points), table.after) for table in tables])
        return tables

    @field_validator("sync_time")
    @classmethod
    def _not_constantly(cls, seconds: float | None) -> float | None:
        if seconds is not None and seconds < MIN_SYNC_INTERVAL:
            raise ValueError("the clock cannot be set more often than every 10s: give an interval such as 24h")
        return seconds

    @property
    def scan_tables(self) -> list[ScanTable]:
        return [ScanTable(_numbers(table.points), table.after) for table in self.tables]

    @property
    def configured_floats(self) -> list[int] | None:
        return None if self.floats is None else sorted(set(_numbers(self.floats)))

    @property
    def counts(self) -> dict[Kind, int]:
        given = self.layout.model_dump(exclude_none=True) if self.layout else {}
        return {Kind[name.upper()]: count for name, count in given.items()}

    @property
    def read_function(self) -> Function:
        return Function(int(str(self.configuration_function), 16))


class LogKeys(Settings):
    dump: bool = True
    """Whether to ask for as many records as fit in a reply, or for one at a time."""
    columns: tuple[Annotated[str, Field(min_length=1, max_length=100)], ...] = ()
    """Names for a record's values, in order. Others are value1, value2 and so on."""
    words: tuple[NumberType, ...] = ()
    """How a record's values are read from its bytes, in order. Further values are read as int16."""

    @field_validator("columns")
    @classmethod
    def _distinct(cls, columns: tuple[str, ...]) -> tuple[str, ...]:
        for place, name in enumerate(columns, 1):
            automatic = name.startswith("value") and name[5:].isdigit() and name != f"value{place}"
            if name in RECORD_FIELDS or name in columns[: place - 1] or automatic:
                raise ValueError(f"a record already has a field {name!r}: give column {place} another name")
        return columns


def _point(text: str) -> Point:
    if text in _DIAGNOSTICS:
        return Point(text, TagType.BOOL if text in STATUS_FLAGS else TagType.STRING)
    source = parse_source(text)
    control = source.form == "control"
    return Point(str(source), source.type, writable=control or source.place is not None, readable=not control)


def _diagnostic_tags(device: Device) -> list[Tag]:
    return [Tag(source, source, _point(source).type, description=text) for source, text in _DIAGNOSTICS.items()]


def _review(line: LineConfig) -> Iterator[Objection]:
    taken: dict[tuple[int | None, int], str] = {}
    for device in line.devices:
        if device.protocol != NAME:
            continue
        address = device.own(DeviceKeys).address
        if (other := taken.setdefault((device.station, address), device.name)) != device.name:
            yield Objection(f"{other} and {device.name} both have address {address}", device.name, "address")
        yield from _review_logs(device)
        yield from _review_floats(device)


def _review_logs(device: Device) -> Iterator[Objection]:
    readers: dict[int, str] = {}
    for log in device.logs:
        if log.name in (CHANGES_LOG, ERRORS_LOG):
            yield Objection(f"the log name {log.name!r} is the driver's own: choose another", device.name, "logs")
        if (other := readers.setdefault(parse_history(log.source), log.name)) != log.name:
            message = f"logs {other!r} and {log.name!r} would take {log.source}'s records from each other: keep one"
            yield Objection(message, device.name, "logs")


def _review_floats(device: Device) -> Iterator[Objection]:
    keys = device.own(DeviceKeys)
    configured = keys.configured_floats
    if configured is None and keys.read_floats != "number":
        message = "such a reply does not say which calculations it holds: list them, as in floats: [float:00-07]"
        yield Objection(message, device.name, "read_floats")
    for tag in device.tags:
        if (
            configured is not None
            and tag.source.startswith("float:")
            and parse_source(tag.source).number not in configured
        ):
            yield Objection(f"{tag.source} is not among the device's floats: add it there", device.name, tag=tag.name)


RULES = ProtocolRules(
    point=_point,
    log=parse_history,
    device_keys=DeviceKeys,
    log_keys=LogKeys,
    divides_by_factor=True,
    hears_logs=True,
    standard_tags=_diagnostic_tags,
    review=_review,
)
