"""One entry of samples as it is first written: in columns, with its own names, and quick to make."""

import struct
import zlib
from array import array
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, get_type_hints

from gateway.core.journal.rows import Entry, fold, millis, pack, restorer, storable, unfold, unpack
from gateway.model import Sample, Samples

HEADER = struct.Struct("<IQII")
"""Of a batch as bytes: its body's length, seq, device key and changes."""

_MIN_COMPRESSED = 200
_ZLIB_START = 0x48  # with a window of 4 kB. No msgpack array starts with this byte.
_STYLE_RESTORERS = [
    restorer(hint) for name, hint in get_type_hints(Sample).items() if name not in ("tag", "value", "time")
]


class Batch(NamedTuple):
    seq: int
    device_key: int
    changes: int
    body: bytes

    def to_bytes(self) -> bytes:
        return HEADER.pack(len(self.body), self.seq, self.device_key, self.changes) + self.body


class BatchList(Sequence[Batch]):
    """Batches in one buffer. As objects, a spool's small batches would leave megabytes of the heap in fragments."""

    def __init__(self, batches: Iterable[Batch] = ()) -> None:
        self._buffer = bytearray()
        self._starts = array("L")
        for batch in batches:
            self.append(batch)

    def append(self, batch: Batch) -> None:
        self._starts.append(len(self._buffer))
        self._buffer += batch.to_bytes()

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, index: int) -> Batch:  # type: ignore[override]  # It takes no slice.
        length, seq, device_key, changes = HEADER.unpack_from(self._buffer, start := self._starts[index])
        body = start + HEADER.size
        return Batch(seq, device_key, changes, bytes(self._buffer[body : body + length]))


class Columns(NamedTuple):
    device: str
    learned: int
    tags: list[str]
    values: list[Any]
    offsets: Any
    """Each sample's time, less `learned`. Folded."""
    styles: Any
    """Each sample's other fields, packed: quality, reason, unit, and any that are added. They seldom change. Folded."""


def name_key(name: str) -> int:
    """A hash to search by. Two names may share one, so the name itself is always checked too."""
    return zlib.crc32(name.encode(errors="backslashreplace"))


def to_batch(entry: Entry) -> Batch:
    assert isinstance(entry.event, Samples)
    device, samples = entry.event
    learned = millis(entry.learned)
    tags, values, qualities, times, *others = zip(*samples, strict=True)
    distinct = {time: millis(time) - learned for time in set(times)}
    offsets = fold([distinct[time] for time in (times if len(distinct) > 1 else times[:1])])
    body = pack([device, learned, tags, values, offsets, _styles([qualities, *others])])
    if len(body) >= _MIN_COMPRESSED:
        body = zlib.compress(body, 1, 12)
    return Batch(entry.seq, name_key(device), len(samples), body)


def _styles(columns: list[Sequence[object]]) -> object:
    if all(column.count(column[0]) == len(column) for column in columns):
        return pack([storable(column[0]) for column in columns])
    styles = list(zip(*columns, strict=True))
    packed = {style: pack(list(map(storable, style))) for style in set(styles)}
    return list(map(packed.__getitem__, styles))


def to_columns(batch: Batch) -> Columns:
    return Columns(*unpack(zlib.decompress(batch.body) if batch.body[0] == _ZLIB_START else batch.body))


def from_batch(batch: Batch, device: str | None = None, only: str | None = None) -> Entry | None:
    """None if the batch is of another device, or lacks the tag."""
    name, learned, tags, values, offsets, styles = to_columns(batch)
    if device not in (None, name) or (only is not None and only not in tags):
        return None
    samples = [
        to_sample(tag, value, learned + offset, style)
        for tag, value, offset, style in zip(tags, values, unfold(offsets), unfold(styles), strict=False)
        if only is None or tag == only
    ]
    return Entry(batch.seq, learned / 1000, Samples(name, tuple(samples)))


def to_sample(tag: str, value: Any, time: int, style: bytes) -> Sample:
    quality, others = _from_style(style)
    return Sample(tag, value, quality, time / 1000, *others)


@lru_cache(1024)
def _from_style(style: bytes) -> tuple[Any, list[Any]]:
    quality, *others = (restore(field) for restore, field in zip(_STYLE_RESTORERS, unpack(style), strict=False))
    return quality, others
