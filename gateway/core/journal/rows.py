"""Entries, and their stored form in `journal.sqlite`. A row is a run of entries of one kind, as msgpack under zlib.

A row needs no other row to be read. Times are whole milliseconds. An event's fields are stored in the order of its
class, so a new field goes last and has a default, which older rows then get. A field with `compare=False` is not
stored. Any other change needs a new schema version and a migration.
"""

import dataclasses
import io
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from enum import Enum, IntEnum
from itertools import repeat
from typing import Any, NamedTuple, get_args, get_origin, get_type_hints

import msgpack

from gateway.model import (
    Alarm,
    DeviceStatus,
    Event,
    Quality,
    Reason,
    ReasonCode,
    Record,
    Result,
    Retired,
    Sample,
    Samples,
)

MAX_ROW_ENTRIES = 200
MAX_MILLIS = 2**60
DECODING_ERRORS = (zlib.error, ValueError, TypeError, LookupError, ArithmeticError)

_REASON = 1  # msgpack extension type
_RELEASED_REASONS = {
    words: Reason(code, words)
    for words, code in {
        "not read yet": ReasonCode.NOT_READ,
        "the device has given no value yet": ReasonCode.NO_VALUE,
        "stale: the device has given no fresh value": ReasonCode.STALE,
        "this tag can only be written": ReasonCode.WRITE_ONLY,
    }.items()
}


class Kind(IntEnum):
    SAMPLES = 0
    STATUS = 1
    RETIRED = 2
    RESULT = 3
    ALARM = 4
    RECORD = 5


ALL_KINDS = frozenset(Kind)
EVENT_KINDS = ALL_KINDS - {Kind.SAMPLES}
_KINDS: dict[type, Kind] = {
    Samples: Kind.SAMPLES,
    DeviceStatus: Kind.STATUS,
    Retired: Kind.RETIRED,
    Result: Kind.RESULT,
    Alarm: Kind.ALARM,
    Record: Kind.RECORD,
}


class Entry(NamedTuple):
    seq: int
    """Rises, with gaps. It alone gives the order: clocks step."""
    learned: float
    """When the gateway came to know, by its own clock."""
    event: Event

    @property
    def kind(self) -> Kind:
        return _KINDS[type(self.event)]

    @property
    def changes(self) -> int:
        return len(self.event.samples) if isinstance(self.event, Samples) else 1


class Row(NamedTuple):
    seq: int
    """That of its last entry."""
    kind: int
    changes: int
    earliest: int
    latest: int
    body: bytes


class Loss(NamedTuple):
    """Entries that were dropped, or found damaged."""

    kind: Kind
    seq: int
    """That of the newest."""
    changes: int


class DamagedRow(Exception):
    """A row fails its checksum, or has not the layout of its kind."""


def pack(value: object) -> bytes:
    """Never fails on content: one odd value from a device must not block all that is queued behind it."""
    return packer()(value)


def packer() -> Callable[[object], bytes]:
    """Like `pack`, and quicker when it is called many times. Only one thread may use it."""
    method: Callable[[object], bytes] = msgpack.Packer(default=str, unicode_errors="backslashreplace").pack
    return method


def unpack(data: bytes) -> Any:
    return msgpack.unpackb(data, strict_map_key=False, ext_hook=_to_reason)


def unpack_all(data: bytearray) -> Iterator[Any]:
    """Values that were packed one after another."""
    unpacker: Iterator[Any] = msgpack.Unpacker(io.BytesIO(data), strict_map_key=False, ext_hook=_to_reason)
    return unpacker


def _to_reason(_: int, data: bytes) -> Reason:
    code, words = msgpack.unpackb(data)
    return Reason(ReasonCode(code), words)


def storable(value: object) -> object:
    """A field in a form from which `pack` loses nothing."""
    if isinstance(value, Reason):
        return msgpack.ExtType(_REASON, pack([value.code, value]))
    return dict(value) if isinstance(value, Mapping) else value


def restorer(hint: Any) -> Callable[[Any], Any]:
    """The function that gives an unpacked field its type again. msgpack knows no enums and no tuples."""
    for option in (hint, *get_args(hint)):
        if (kind := get_origin(option) or option) is tuple or (isinstance(kind, type) and issubclass(kind, Enum)):
            return lambda value: None if value is None else kind(value)
    return lambda value: value


def millis(time: float) -> int:
    """Never fails: a time that is out of range is stored as the nearest one, and NaN as the earliest."""
    return round(min(MAX_MILLIS, max(-MAX_MILLIS, time * 1000)))


def time_of(event: Event) -> float | None:
    """An event's own time, if it has one."""
    return None if isinstance(event, Samples | Retired) else event.time


def _layout(event_type: Any) -> dict[str, Callable[[Any], Any]]:
    hints = get_type_hints(event_type)
    names = (field.name for field in dataclasses.fields(event_type) if field.compare)
    return {name: restorer(hints[name]) for name in names if name not in ("device", "time")}


_LAYOUTS = {kind: (event_type, _layout(event_type)) for event_type, kind in _KINDS.items() if kind in EVENT_KINDS}


def to_rows(entries: Iterable[Entry]) -> Iterator[Row]:
    """For every kind but samples. No other entry's seq falls inside a row, which keeps one order with samples."""
    run: list[Entry] = []
    for entry in entries:
        if run and ((entry.kind, entry.seq) != (run[-1].kind, run[-1].seq + 1) or len(run) == MAX_ROW_ENTRIES):
            yield _to_row(run)
            run = []
        run.append(entry)
    if run:
        yield _to_row(run)


def _to_row(entries: Sequence[Entry]) -> Row:
    last, kind = entries[-1].seq, entries[-1].kind
    items = []
    moments = []
    for seq, learned, event in entries:
        base = millis(learned)
        moments.append(base)
        item: list[object] = [last - seq, base, event.device]
        if (time := time_of(event)) is not None:
            moments.append(millis(time))
        if kind is not Kind.RETIRED:
            item.append(None if time is None else millis(time) - base)
        items.append(item + [storable(getattr(event, name)) for name in _LAYOUTS[kind][1]])
    return Row(last, kind, len(entries), min(moments), max(moments), zlib.compress(pack(items), 1))


def from_row(seq: int, kind: int, body: bytes, device: str | None = None, tag: str | None = None) -> list[Entry]:
    """The entries of a row. With `device`, and with `tag`, the others are passed over cheaply."""
    try:
        return [
            Entry(seq - back, base / 1000, _to_event(Kind(kind), name, base, fields, tag))
            for back, base, name, *fields in unpack(zlib.decompress(body))
            if device in (None, name) and (tag is None or kind != Kind.SAMPLES or tag in fields[0])
        ]
    except DECODING_ERRORS as error:
        raise DamagedRow(f"row {seq} of the journal is damaged ({error})") from None


def _to_event(kind: Kind, device: str, base: int, fields: list[Any], tag: str | None) -> Event:
    if kind is Kind.SAMPLES:
        return _released_samples(device, base, fields, tag)
    event_type, layout = _LAYOUTS[kind]
    values: dict[str, object] = {"device": device}
    if kind is not Kind.RETIRED:
        offset, *fields = fields
        values["time"] = None if offset is None else (base + offset) / 1000
    values.update((name, restore(value)) for (name, restore), value in zip(layout.items(), fields, strict=False))
    event: Event = event_type(**values)
    return event


def _released_samples(device: str, base: int, fields: list[Any], only: str | None) -> Samples:
    """Schema 1 kept samples in rows too, with no codes for their reasons."""
    columns = zip(*fields[:2], *map(unfold, fields[2:]), strict=False)  # Tags and values are never folded.
    qualities = Quality._value2member_map_
    samples = [
        Sample(tag, value, qualities[quality], (base + offset) / 1000, _RELEASED_REASONS.get(reason, reason), unit)  # type: ignore[arg-type]
        for tag, value, quality, offset, reason, unit in columns
        if only is None or tag == only
    ]
    return Samples(device, tuple(samples))


def fold(column: Sequence[object]) -> object:
    """A column whose cells are all alike is stored as one cell."""
    return column[0] if column.count(column[0]) == len(column) else column


def unfold(column: Any) -> Iterable[Any]:
    return column if isinstance(column, list) else repeat(column)
