"""Each line's most recent bytes, in memory."""

import struct
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import accumulate

from gateway.core.health import Traffic
from gateway.transport.trace import TRACE_HEADER, Direction, trace_line

MAX_HALF = 8192
"""Bytes. A line keeps from one to two times this, with 11 bytes of heading for each chunk."""
SECRET_REACH = 32
"""Bytes after the start of a password's request that are left out: the password, and the CRCs that reveal it."""

_HEADING = struct.Struct("<dBH")
_DIRECTIONS: tuple[Direction | None, ...] = (">", "<", None)


class RecentTraffic:
    """A line's tap. It packs the chunks, since as objects they would take ten times the memory."""

    __slots__ = ("_newer", "_older")

    def __init__(self) -> None:
        self._older, self._newer = bytearray(), bytearray()

    def __call__(self, traffic: Traffic) -> None:
        time, direction, data = traffic
        data = data[:0xFFFF]
        if len(self._newer) >= MAX_HALF:
            self._older, self._newer = self._newer, bytearray()
        self._newer += _HEADING.pack(time, _DIRECTIONS.index(direction), len(data)) + data

    def packed(self) -> bytes:
        return bytes(self._older + self._newer)


def unpack(packed: bytes) -> Iterator[Traffic]:
    at = 0
    while at < len(packed):
        time, direction, size = _HEADING.unpack_from(packed, at)
        at += _HEADING.size + size
        yield Traffic(time, _DIRECTIONS[direction], packed[at - size : at])


def as_trace(packed: bytes, secret_marks: Collection[bytes]) -> str:
    """A trace for `oldwire decode`, without the chunks that may hold a password."""
    chunks = list(unpack(packed))
    hidden = _secret_chunks(chunks, secret_marks, is_cut=len(packed) > MAX_HALF)
    lines = [
        f"# {len(chunk.data)} bytes are left out, since they may hold a password"
        if at in hidden
        else trace_line(*chunk)
        for at, chunk in enumerate(chunks)
    ]
    return "\n".join([TRACE_HEADER, *lines, ""])


def _secret_chunks(chunks: Sequence[Traffic], marks: Collection[bytes], *, is_cut: bool) -> set[int]:
    """It searches the bytes and not the frames, so it also finds a request that is damaged or came in pieces."""
    by_direction = defaultdict(list)
    for at, chunk in enumerate(chunks):
        by_direction[chunk.direction].append(at)
    hidden = set()
    for indexes in by_direction.values():
        stream = b"".join(chunks[at].data for at in indexes)
        is_secret = bytearray(len(stream))
        if is_cut and marks:  # The oldest bytes may be the end of a request whose start is gone.
            is_secret[:SECRET_REACH] = b"\1" * SECRET_REACH
        for mark in marks:
            start, reach = -1, len(mark) + SECRET_REACH
            while (start := stream.find(mark, start + 1)) >= 0:
                is_secret[start : start + reach] = b"\1" * reach
        for at, end in zip(indexes, accumulate(len(chunks[at].data) for at in indexes), strict=True):
            if any(is_secret[end - len(chunks[at].data) : end]):
                hidden.add(at)
    return hidden
