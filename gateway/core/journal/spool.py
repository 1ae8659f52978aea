"""The spool: a plain file that takes each entry as it arrives, so that a killed process loses nothing.

A write reaches only the kernel's cache, and costs no flash until the next sync. SQLite would write whole pages for
each reply instead. A full spool is closed, and its samples are sealed into a sample file.

The file is a row of frames, each with a checksum: a batch of samples, or a note for `journal.sqlite`.
"""

import errno
import os
import re
import struct
import threading
import zlib
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from gateway.core.journal import folder
from gateway.core.journal.batches import HEADER, Batch, BatchList, from_batch, name_key, to_batch, to_columns
from gateway.core.journal.budget import MIN_FREE, Budget
from gateway.core.journal.query import MAX_SEQ, Query, Run
from gateway.core.journal.rows import Entry, Kind, Row, pack, to_rows, unpack
from gateway.core.journal.sample_file import MAX_CHUNK_CHANGES

NAME = re.compile(r"(\d+)_(\d+)\.spool")
"""The lowest seq that its samples may have, and a number that rises with each file."""
MAX_QUEUED = 10_000

_MAGIC = b"\xc1J"  # Neither UTF-8 nor msgpack ever uses the first of these bytes.
_ZEROS = bytes(4096)
_START = struct.Struct("<2sI")  # the magic, and the CRC-32 of the rest of the frame
_KEY_PLACE = _START.size + struct.calcsize("<IQ")


class Note(NamedTuple):
    """What `journal.sqlite` must be given after a crash, unless it has it already."""

    serial: int
    """How many calls of `append` and `commit` it comes after."""
    rows: Sequence[Row] = ()
    state: Mapping[str, bytes | None] = {}
    cursors: Mapping[str, int] = {}
    transaction: int = 0
    """If not 0, the number of the transaction of `journal.sqlite` that holds this, or will hold it."""
    is_copy: bool = False
    """That transaction had been synced. If it is missing, `journal.sqlite` has lost data."""


class Contents(NamedTuple):
    batches: BatchList
    notes: BatchList
    gaps: list[int]
    """For each damaged stretch, the newest seq that it may have held."""


class SpoolFile:
    def __init__(self, path: Path, name: re.Match[str]) -> None:
        self.path = path
        self.first, self.number = map(int, name.groups())
        self.last = MAX_SEQ

    @property
    def size(self) -> int:
        return self.path.stat().st_size

    def _frames(self, only_key: int | None = None) -> Iterator[tuple[Batch, bool]]:
        """Each sound frame, and whether something was passed over just before it. A note has no changes."""
        data = self.path.read_bytes()
        mark, place = (_MAGIC, 0) if only_key is None else (only_key.to_bytes(4, "little"), _KEY_PLACE)
        end, start = 0, data.find(mark, place) - place
        while 0 <= start <= len(data) - _START.size - HEADER.size:
            length, seq, device_key, changes = HEADER.unpack_from(data, header := start + _START.size)
            stop = (body := header + HEADER.size) + length
            magic, crc = _START.unpack_from(data, start)
            if is_sound := magic == _MAGIC and stop <= len(data) and zlib.crc32(data[header:stop]) == crc:
                yield Batch(seq, device_key, changes, data[body:stop]), start > end
                end = stop
            start = data.find(mark, place + (stop if is_sound else start + 1)) - place

    def _batches(self, only_key: int | None = None) -> Iterator[Batch]:
        return (frame for frame, _ in self._frames(only_key) if frame.changes)

    def read(self, pause: Callable[[], None] = lambda: None) -> Contents:
        contents, in_gap = Contents(BatchList(), BatchList(), []), False
        for frame, follows_damage in self._frames():
            pause()
            in_gap |= follows_damage
            if not frame.changes:
                contents.notes.append(frame)
                continue
            contents.batches.append(frame)
            if in_gap:
                contents.gaps.append(frame.seq - 1)
                in_gap = False
        if in_gap:
            last = contents.batches[-1].seq if contents.batches else self.first
            contents.gaps.append(last + 1)
        return contents

    def began(self) -> float | None:
        first = next(self._batches(), None)
        return to_columns(first).learned / 1000 if first else None

    def runs(self, query: Query) -> Iterator[Run]:
        key = None if query.device is None else name_key(query.device)
        batches = BatchList(batch for batch in self._batches(key) if query.after < batch.seq < query.before)
        if not batches:
            return

        def entries() -> Iterator[Entry]:
            for batch in reversed(batches) if query.newest_first else batches:
                query.pause()
                if entry := from_batch(batch, query.device, query.tag):
                    yield entry

        yield Run(batches[0].seq, batches[-1].seq, entries())


def to_note(frame: Batch) -> Note:
    serial, rows, *others = unpack(frame.body)
    return Note(serial, list(map(Row._make, rows)), *others)


class Spool:
    """Writes the newest spool file. `drain` has a thread that never syncs, so that no entry waits for a sync."""

    def __init__(self, directory: Path, budget: Budget, *, serial: int, last_seq: int, number: int) -> None:
        self.queue: deque[tuple[int, Sequence[Entry], Mapping[str, bytes | None]]] = deque(maxlen=MAX_QUEUED)
        """For `drain`: a serial, with its entries and state. Whatever falls out is made up for by `catch_up`."""
        self.drain_is_due = False
        self.last_seq = last_seq
        """Of the newest sample that was written."""
        self.closed: deque[tuple[int, int]] = deque()
        """The number of each file that was closed, and the newest serial in it."""
        self._directory = directory
        self._budget = budget
        self._serial = serial
        self._number = number
        self._lock = threading.Lock()
        self._path = directory
        self._file: int | None = None
        self._end = self._allocated = self._changes = 0
        self._unsynced: dict[Path, None] = {}

    def drain(self) -> None:
        """After a failure it writes nothing more until `catch_up`, so that the file has no holes."""
        self.drain_is_due = False
        with suppress(IndexError):
            while True:
                serial, entries, state = self.queue.popleft()
                with self._lock, suppress(OSError):
                    if serial == self._serial + 1:
                        self._write(serial, entries, state)

    def catch_up(self, serial: int, entries: Sequence[Entry], state: Mapping[str, bytes | None]) -> None:
        """Writes what `drain` has not. It is given all since the last sync, up to `serial`."""
        with self._lock:
            if serial > self._serial:
                self._write(serial, entries, state)

    def skip_to(self, serial: int, last_seq: int) -> None:
        """Gives up on the samples up to here."""
        with self._lock:
            self._serial, self.last_seq = max(self._serial, serial), max(self.last_seq, last_seq)

    def add_note(self, note: Note) -> None:
        with self._lock:
            self._put(Batch(0, 0, 0, pack(note)))

    def sync(self) -> None:
        with self._lock:
            paths, self._unsynced = self._unsynced, {}
        try:
            for path in paths:
                with suppress(FileNotFoundError):  # It was dropped to make room.
                    folder.sync(path)
        except OSError:
            with self._lock:
                self._unsynced |= paths
            raise

    def close_file(self) -> None:
        with self._lock:
            self._close()

    def _write(self, serial: int, entries: Sequence[Entry], state: Mapping[str, bytes | None]) -> None:
        events = []
        for entry in entries:
            if entry.kind is not Kind.SAMPLES:
                events.append(entry)
            elif entry.seq > self.last_seq and entry.changes:
                self._put(to_batch(entry))
                self.last_seq = entry.seq
        if events or state:
            self._put(Batch(0, 0, 0, pack(Note(serial, list(to_rows(events)), state))))
        self._serial = serial

    def _put(self, batch: Batch) -> None:
        rest = batch.to_bytes()
        frame = _START.pack(_MAGIC, zlib.crc32(rest)) + rest
        if self._end >= self._budget.spool or self._changes >= MAX_CHUNK_CHANGES:
            self._close()
        end = self._end + len(frame)
        needed = MIN_FREE + len(frame) + self._budget.spool_step
        if end > self._allocated and folder.free_bytes(self._directory.parent) < needed:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        file = self._open() if self._file is None else self._file
        if end > self._allocated:
            self._allocate(file, end + self._budget.spool_step)
        if os.pwrite(file, frame, self._end) < len(frame):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        self._end = end
        self._changes += batch.changes
        self._unsynced[self._path] = None

    def _allocate(self, file: int, upto: int) -> None:
        """Writes zeros ahead. A sync then seldom changes the file's size, which would cost more flash.

        It writes page by page, because Linux caches a longer write as one unit, and may then write all of it back.
        """
        while self._allocated < upto:
            self._allocated += os.pwrite(file, _ZEROS, self._allocated)

    def _open(self) -> int:
        self._directory.mkdir(exist_ok=True)
        self._path = self._directory / f"{self.last_seq + 1:012}_{self._number + 1}.spool"
        self._file = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
        self._number += 1
        self._unsynced |= {self._directory: None, self._directory.parent: None}
        return self._file

    def _close(self) -> None:
        if (file := self._file) is not None:
            self.closed.append((self._number, self._serial))
            self._file, self._end, self._allocated, self._changes = None, 0, 0, 0
            os.close(file)
