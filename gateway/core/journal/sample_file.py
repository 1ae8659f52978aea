"""A file of the samples of one period, indexed by tag. It is SQLite, and never changes once it has its name.

A file has one or more chunks. A chunk is a range of seq, small enough to be sorted back into entries in memory.
Its row is the index to its blocks.
"""

import re
import sqlite3
import struct
import zlib
from bisect import bisect_left, bisect_right
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cached_property
from itertools import repeat
from operator import add, itemgetter
from pathlib import Path
from typing import Any, NamedTuple

from gateway.core.journal import folder
from gateway.core.journal.batches import Batch, name_key, to_columns, to_sample
from gateway.core.journal.blocks import BLOCK_CHANGES, Series, from_block, series_key, tag_mark, to_blocks
from gateway.core.journal.query import Query, Run
from gateway.core.journal.rows import DECODING_ERRORS, Entry, pack, packer, unpack, unpack_all
from gateway.model import Samples

MAX_CHUNK_CHANGES = 250_000
NAME = re.compile(r"(\d+)_(\d+)_(\d+)_(-?\d+)_(-?\d+)(_damaged)?\.sqlite")
"""First and last seq, changes, and earliest and latest time. So no file is opened at start, or for a time it lacks."""

_SCHEMA = f"""
PRAGMA page_size = 1024;
PRAGMA journal_mode = OFF;
PRAGMA synchronous = OFF;
PRAGMA cache_size = -256;
PRAGMA user_version = {folder.SCHEMA_VERSION};
BEGIN;
CREATE TABLE chunks (first, last, changes, began, earliest, latest, first_block, last_keys, tag_marks);
CREATE TABLE blocks (id INTEGER PRIMARY KEY, earliest, latest, body);
"""
_DAMAGE = (sqlite3.DatabaseError, struct.error, *DECODING_ERRORS)


class _Chunk(NamedTuple):
    rowid: int
    first: int
    last: int
    changes: int
    first_block: int


class SampleFile:
    def __init__(self, path: Path, name: re.Match[str]) -> None:
        self.path = path
        self.first, self.last, self.changes, self.earliest, self.latest = map(int, name.groups()[:5])
        self.known_damaged = bool(name[6])

    @cached_property
    def size(self) -> int:
        return self.path.stat().st_size

    def began(self) -> float | None:
        try:
            with self.open() as db:
                return float(db.execute("SELECT began FROM chunks").fetchone()[0] / 1000)
        except _DAMAGE:
            return None

    def open(self) -> closing[sqlite3.Connection]:
        try:
            return closing(folder.open_read_only(self.path, immutable=True))
        except sqlite3.OperationalError as error:
            self.path.stat()
            raise OSError(f"{self.path.name}: {error}") from None

    def count_damaged(self, pause: Callable[[], None]) -> int:
        """Reads the whole file, and returns about how many changes can no longer be read."""
        lost: list[int] = []
        query = Query(lambda _, changes: lost.append(changes), pause)
        with self.open() as db:
            for chunk in self._chunks(db, query):
                deque(_decode(db, chunk, query, zlib.decompress), 0)
        return min(self.changes, sum(lost))

    def runs(self, query: Query) -> Iterator[Run]:
        if self.latest < query.since or self.earliest > query.until:
            return
        with self.open() as db:
            for chunk in self._chunks(db, query):
                series = _decode(db, chunk, query, lambda body: from_block(body, query.device, query.tag))
                is_one_tag = query.device is not None and query.tag is not None
                yield Run(chunk.first, chunk.last, (_of_one_tag if is_one_tag else _regroup)(series, query))

    def _chunks(self, db: sqlite3.Connection, query: Query) -> list[_Chunk]:
        try:
            rows = db.execute(
                "SELECT rowid, first, last, changes, first_block FROM chunks"
                " WHERE last > ? AND first < ? AND latest >= ? AND earliest <= ?",
                (query.after, query.before, query.since, query.until),
            ).fetchall()
        except _DAMAGE:
            query.on_damage(self.last, self.changes)
            return []
        return sorted(map(_Chunk._make, rows), reverse=query.newest_first)


def _decode(db: sqlite3.Connection, chunk: _Chunk, query: Query, decode: Callable[[bytes], Any]) -> Iterator[Any]:
    """The blocks that may match. Each is fetched by itself, so that a damaged page costs only the blocks on it."""
    try:
        numbers = _find_blocks(db, chunk, query)
    except _DAMAGE:
        query.on_damage(chunk.last, chunk.changes)
        return
    select = "SELECT CASE WHEN latest >= ? AND earliest <= ? THEN body END FROM blocks WHERE id = ?"
    for number in reversed(numbers) if query.newest_first else numbers:
        query.pause()
        try:
            (body,) = db.execute(select, (query.since, query.until, chunk.first_block + number)).fetchone()
            decoded = None if body is None else decode(body)
        except _DAMAGE:
            query.on_damage(chunk.last, min(chunk.changes, BLOCK_CHANGES))
            continue
        if decoded:
            yield decoded


def _find_blocks(db: sqlite3.Connection, chunk: _Chunk, query: Query) -> Sequence[int]:
    if query.device is None and query.tag is not None:
        (marks,) = db.execute("SELECT tag_marks FROM chunks WHERE rowid = ?", (chunk.rowid,)).fetchone()
        mark = tag_mark(query.tag)
        return [number for number, marked in enumerate(unpack(zlib.decompress(marks))) if mark in marked]
    (packed,) = db.execute("SELECT last_keys FROM chunks WHERE rowid = ?", (chunk.rowid,)).fetchone()
    keys = struct.unpack(f"<{len(packed := zlib.decompress(packed)) // 8}Q", packed)
    if query.device is None:
        return range(len(keys))
    low, high = (0, 2**32 - 1) if query.tag is None else (name_key(query.tag),) * 2
    device = name_key(query.device)
    start, end = bisect_left(keys, series_key(device, low)), bisect_right(keys, series_key(device, high))
    return range(start, min(end + 1, len(keys)))


def _of_one_tag(blocks: Iterable[list[Series]], query: Query) -> Iterator[Entry]:
    for block in blocks:
        entries = [
            Entry(seq, learned / 1000, Samples(one.device, (to_sample(one.tag, value, learned + offset, style),)))
            for one in block
            for seq, learned, offset, value, style in zip(
                one.seqs, one.learned, one.offsets, one.values, one.styles, strict=False
            )
            if query.after < seq < query.before
        ]
        yield from reversed(entries) if query.newest_first else entries


def _regroup(blocks: Iterable[list[Series]], query: Query) -> Iterator[Entry]:
    """Reads all the blocks at once. To keep memory low, an entry's changes stay packed until it is asked for."""
    cells: defaultdict[int, bytearray] = defaultdict(bytearray)
    pack_change = packer()
    heads: dict[int, tuple[str, int]] = {}
    for block in blocks:
        for one in reversed(block) if query.newest_first else block:
            heads.update(zip(one.seqs, zip(repeat(one.device), one.learned), strict=False))
            changes = zip(one.places, repeat(one.tag), one.values, one.offsets, one.styles, strict=False)
            deque(map(bytearray.extend, map(cells.__getitem__, one.seqs), map(pack_change, changes)), 0)

    def make(seq: int) -> Entry:
        device, learned = heads.pop(seq)
        changes = sorted(unpack_all(cells.pop(seq)), key=itemgetter(0))
        _, tags, values, offsets, styles = zip(*changes, strict=True)
        samples = map(to_sample, tags, values, map(add, offsets, repeat(learned)), styles)
        return Entry(seq, learned / 1000, Samples(device, tuple(samples)))

    return map(make, sorted((seq for seq in cells if query.after < seq < query.before), reverse=query.newest_first))


def write(path: Path, first: int, batches: Sequence[Batch], pause: Callable[[], None]) -> str:
    """Writes and syncs a file of one chunk, which starts at seq `first`. Returns the name that it must be given."""
    keys, marks = [], []
    moments: list[int] = []
    with _creating(path) as db:
        for number, block in enumerate(to_blocks(batches, pause)):
            db.execute("INSERT INTO blocks VALUES (?, ?, ?, ?)", (number, block.earliest, block.latest, block.body))
            keys.append(block.last_key)
            marks.append(block.tag_marks)
            moments += block.earliest, block.latest
        changes, began = sum(batch.changes for batch in batches), to_columns(batches[0]).learned
        index = zlib.compress(struct.pack(f"<{len(keys)}Q", *keys), 0), zlib.compress(pack(marks), 0)  # for checksums
        chunk = (first, batches[-1].seq, changes, began, min(moments), max(moments), 0, *index)
        db.execute("INSERT INTO chunks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", chunk)
        return _name(db)


def merge(path: Path, files: Iterable[SampleFile], pause: Callable[[], None]) -> str:
    """Writes and syncs a file with the chunks of all these. Returns the name that it must be given."""
    with _creating(path) as db:
        blocks = 0
        for file in files:
            with file.open() as source:
                for chunk in source.execute("SELECT * FROM chunks"):
                    moved = (*chunk[:6], chunk[6] + blocks, *chunk[7:])
                    db.execute("INSERT INTO chunks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", moved)
                for block in source.execute("SELECT earliest, latest, body FROM blocks ORDER BY id"):
                    pause()
                    db.execute("INSERT INTO blocks VALUES (?, ?, ?, ?)", (blocks, *block))
                    blocks += 1
        return _name(db)


@contextmanager
def _creating(path: Path) -> Iterator[sqlite3.Connection]:
    path.unlink(missing_ok=True)
    try:
        with closing(sqlite3.connect(path, isolation_level=None)) as db:
            db.executescript(_SCHEMA)
            yield db
            db.execute("COMMIT")
        folder.sync(path)
    except BaseException:
        path.unlink(missing_ok=True)
        raise


def _name(db: sqlite3.Connection) -> str:
    totals = db.execute("SELECT min(first), max(last), sum(changes), min(earliest), max(latest) FROM chunks")
    return "{:012}_{:012}_{}_{}_{}.sqlite".format(*totals.fetchone())
