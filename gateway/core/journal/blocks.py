"""Samples sorted by tag, as they are kept for good. A block holds the series of a few tags, as msgpack under zlib.

Each change keeps its entry's seq and its place in that entry, so the entries can be put together again exactly.
"""

import math
import zlib
from array import array
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import accumulate, count, repeat
from operator import floordiv, mul, sub, truediv
from typing import Any, NamedTuple

from gateway.core.journal.batches import Batch, name_key, to_columns
from gateway.core.journal.rows import fold, packer, unfold, unpack

BLOCK_CHANGES = 512
"""About how many changes a block holds: enough to compress well, and few enough to read in some microseconds."""

_CELLS = 4  # for each change that is gathered: its stamp, place, value and style
_EXACT_DIGITS = 15  # A double holds this many decimal digits exactly.


class Block(NamedTuple):
    last_key: int
    tag_marks: bytes
    earliest: int
    latest: int
    body: bytes


class Series(NamedTuple):
    """Changes of one tag, oldest first, in columns."""

    device: str
    tag: str
    seqs: list[int]
    learned: Iterable[int]
    offsets: Iterable[int]
    places: Iterable[int]
    values: list[Any]
    styles: Iterable[bytes]


def series_key(device_key: int, tag_key: int) -> int:
    """The order of blocks. A device's tags stay together, because they share times, which then compress well."""
    return device_key << 32 | tag_key


def tag_mark(tag: str) -> bytes:
    """Two bytes by which to find the blocks that may hold a tag, when its device is not known."""
    return name_key(tag).to_bytes(4)[:2]


def to_blocks(batches: Sequence[Batch], pause: Callable[[], None]) -> Iterator[Block]:
    members: list[tuple[int, str, str, list[Any]]] = []
    cells = 0
    for key, device, tag, series in _gather(batches, pause):
        for start in range(0, len(series), BLOCK_CHANGES * _CELLS):
            members.append((key, device, tag, series[start : start + BLOCK_CHANGES * _CELLS]))
            cells += len(members[-1][3])
            if cells >= BLOCK_CHANGES * _CELLS:
                pause()
                yield _to_block(members)
                members, cells = [], 0
    if members:
        yield _to_block(members)


def _gather(batches: Sequence[Batch], pause: Callable[[], None]) -> Iterator[tuple[int, str, str, list[Any]]]:
    """Each tag's changes as one flat list. Only one device is unpacked at a time, to keep memory low."""
    by_device: defaultdict[int, array[int]] = defaultdict(lambda: array("L"))
    for index, batch in enumerate(batches):
        pause()
        by_device[batch.device_key].append(index)
    known: dict[bytes, bytes] = {}
    for device_key in sorted(by_device):
        devices: defaultdict[str, defaultdict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
        for batch in map(batches.__getitem__, by_device[device_key]):
            pause()
            device, learned, tags, values, offsets, styles = to_columns(batch)
            stamps: Iterable[object] = repeat((batch.seq, learned, offsets))
            if isinstance(offsets, list):
                stamps = ((batch.seq, learned, offset) for offset in offsets)
            styles = (
                map(known.setdefault, styles, styles)
                if isinstance(styles, list)
                else repeat(known.setdefault(styles, styles))
            )
            # This line runs for every change that the gateway stores. Written so, it loops in C.
            deque(map(list.extend, map(devices[device].__getitem__, tags), zip(stamps, count(), values, styles)), 0)
        yield from sorted(
            (series_key(device_key, name_key(tag)), device, tag, series)
            for device, tags in devices.items()
            for tag, series in tags.items()
        )


def _to_block(members: list[tuple[int, str, str, list[Any]]]) -> Block:
    names, stamps, values = [], [], []
    pack = packer()
    moments: list[int] = []
    previous = None
    for _, device, tag, cells in members:
        if (stamped := cells[0::_CELLS]) != previous:  # Tags that always change together share this work.
            seqs, learned, offsets = zip(*stamped, strict=True)
            previous, times = stamped, [_steps(seqs), _steps(learned), fold(offsets)]
            moments += min(learned) + min(0, min(offsets)), max(learned) + max(0, max(offsets))
        names.append((device, tag))
        stamps.append(pack([*times, fold(cells[1::_CELLS]), fold(cells[3::_CELLS])]))
        values.append(_pack_values(cells[2::_CELLS], pack))
    zipper = zlib.compressobj(2, zlib.DEFLATED, 14, 6)
    # Three msgpack values under the header of an array. The flush gives the values a Huffman table of their own.
    body = zipper.compress(b"\x93" + pack(names) + pack(stamps)) + zipper.flush(zlib.Z_BLOCK)
    body += zipper.compress(pack(values)) + zipper.flush()
    return Block(members[-1][0], b"".join(tag_mark(tag) for _, tag in names), min(moments), max(moments), body)


def _steps(numbers: Any) -> list[int]:
    return [numbers[0], *map(sub, numbers[1:], numbers)]


def _pack_values(values: list[Any], pack: Callable[[object], bytes]) -> bytes:
    """Most readings have few decimal digits. As steps between whole numbers they take far less room than doubles."""
    plain = pack(values)
    if type(values[0]) is float and len(values) > 3:
        with suppress(TypeError, ValueError, ArithmeticError):  # A value is no number, or is not finite.
            digits = _EXACT_DIGITS - len(str(int(max(max(values), -min(values)))))
            scale = 10.0**digits
            if round(values[0] * scale) / scale == values[0]:
                wholes = list(map(float.__round__, map(mul, values, repeat(scale))))
                if pack(list(map(truediv, wholes, repeat(scale)))) == plain:
                    factor = math.gcd(*wholes) or 1
                    return pack([_steps(list(map(floordiv, wholes, repeat(factor)))), digits, factor])
    return b"\x91" + plain


def _from_steps(digits: int, factor: int, steps: list[int]) -> list[float]:
    return list(map(truediv, map(mul, accumulate(steps), repeat(factor)), repeat(10.0**digits)))


def from_block(body: bytes, device: str | None = None, tag: str | None = None) -> list[Series]:
    """Raises one of DECODING_ERRORS if the block is damaged."""
    names, stamps, packed_values = unpack(zlib.decompress(body))
    found = []
    for index, (device_name, tag_name) in enumerate(names):
        if tag in (None, tag_name) and device in (None, device_name):
            seqs, learned, offsets, places, styles = unpack(stamps[index])
            values, *scale = unpack(packed_values[index])
            if scale:
                values = _from_steps(scale[0], scale[1], values)
            columns = accumulate(learned), unfold(offsets), unfold(places), values, unfold(styles)
            found.append(Series(device_name, tag_name, list(accumulate(seqs)), *columns))
    return found
