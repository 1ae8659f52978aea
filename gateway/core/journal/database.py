"""`journal.sqlite`, which holds what must never be lost: every event but samples, the cursors, and the state."""

import os
import sqlite3
import threading
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Self

from gateway.core.journal import folder
from gateway.core.journal.budget import MIN_FREE, Budget
from gateway.core.journal.pages import PAGE_BYTES, punch_free_pages
from gateway.core.journal.rows import DECODING_ERRORS, Kind, Loss, Row, pack, unpack

SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE log (
    seq INTEGER PRIMARY KEY, kind INTEGER NOT NULL, changes INTEGER NOT NULL,
    earliest INTEGER NOT NULL, latest INTEGER NOT NULL, body BLOB NOT NULL
);
CREATE INDEX log_by_kind ON log (kind, seq, earliest, latest);
CREATE TABLE cursors (name TEXT PRIMARY KEY, seq INTEGER NOT NULL) WITHOUT ROWID;
CREATE TABLE state (key TEXT PRIMARY KEY, value BLOB NOT NULL);
PRAGMA user_version = {folder.SCHEMA_VERSION};
COMMIT;
"""
PROGRESS_KEY = "journal/progress"
MAX_VACUUM_BYTES = 16 * 10**6
"""A VACUUM of more would take much memory, and keep alarms waiting."""

_ROW_OVERHEAD = 56  # about what SQLite spends on a row and its index entry


class Progress(NamedTuple):
    """How far the file has come. The spool's notes are compared with this after a crash."""

    serial: int = 0
    transaction: int = 0
    seq: int = 0


class Update(NamedTuple):
    rows: list[Row]
    state: dict[str, bytes | None]
    """None deletes the key."""
    cursors: dict[str, int]


class Saved(NamedTuple):
    """What the gateway needs of the file at its start."""

    state: dict[str, bytes]
    cursors: dict[str, int]
    newest: dict[Kind, int]
    progress: Progress

    @classmethod
    def nothing(cls) -> Self:
        return cls({}, {}, dict.fromkeys(Kind, 0), Progress())

    @classmethod
    def load(cls, db: sqlite3.Connection) -> Self:
        state = dict(db.execute("SELECT key, value FROM state"))
        try:
            for value in state.values():
                unpack(value)
        except DECODING_ERRORS:
            raise folder.DamagedJournal("a stored state cannot be read") from None
        newest = {kind: _number(db, "SELECT max(seq) FROM log WHERE kind = ?", kind) for kind in Kind}
        progress = Progress(*unpack(state.pop(PROGRESS_KEY))) if PROGRESS_KEY in state else Progress()
        return cls(state, dict(db.execute("SELECT name, seq FROM cursors")), newest, progress)


class Database:
    """Everything here blocks. Any thread may call it."""

    def __init__(self, path: Path, budget: Budget) -> None:
        self._path = path
        self._budget = budget
        self._lock = threading.RLock()
        self._db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
        try:
            self._prepare()
            # Closing any descriptor of a file drops all of this process's locks on it, so this one stays open.
            self._file = os.open(path, os.O_RDWR)
        except BaseException:
            self._db.close()
            raise

    def _prepare(self) -> None:
        version = _number(self._db, "PRAGMA user_version")
        if not version:
            self._db.execute(f"PRAGMA page_size = {PAGE_BYTES}")
            self._db.execute("PRAGMA auto_vacuum = INCREMENTAL")
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute("PRAGMA synchronous = FULL")  # in WAL mode, anything less can lose a commit to a power cut
        self._db.execute(f"PRAGMA wal_autocheckpoint = {max(1, self._budget.wal // PAGE_BYTES)}")
        self._db.execute(f"PRAGMA journal_size_limit = {2 * self._budget.wal}")
        self._db.execute("PRAGMA cache_size = -512")  # kB. A log is seldom read twice, and the kernel has its pages
        self._db.execute("PRAGMA secure_delete = OFF")  # some builds default to rewriting every dropped page
        self._db.execute("PRAGMA temp_store = MEMORY")  # a container may have nowhere else to write
        # While a reader that began on a full disk is open, a new connection shares its read-only index, and stays
        # read-only. This statement then fails, so that the next sync opens the file again.
        self._db.executescript("BEGIN IMMEDIATE; ROLLBACK")
        if not version:
            self._db.executescript(SCHEMA)
        elif version < folder.SCHEMA_VERSION:
            # The tables are as in schema 1. From this write on, older versions refuse the folder.
            self._db.execute(f"PRAGMA user_version = {folder.SCHEMA_VERSION}")
        if version < folder.SCHEMA_VERSION:
            self.checkpoint()

    def close(self) -> None:
        with self._lock:
            try:
                self._db.close()
            finally:
                os.close(self._file)

    @property
    def used(self) -> int:
        """Bytes that hold data."""
        return (self._number("PRAGMA page_count") - self._number("PRAGMA freelist_count")) * PAGE_BYTES

    def oldest(self, kind: Kind) -> int:
        """The seq of the oldest row of a kind, or 0."""
        return self._number("SELECT min(seq) FROM log WHERE kind = ?", kind)

    def count(self, kinds: Collection[Kind], after: int, upto: int) -> int:
        select = "SELECT sum(changes) FROM log INDEXED BY log_by_kind WHERE kind = ? AND seq > ? AND seq <= ?"
        return sum(self._number(select, kind, after, upto) for kind in kinds)

    def write(self, update: Update, progress: Progress) -> None:
        """Stores and syncs all of it or none."""
        with self._transaction() as db:
            apply(db, update, progress)

    def checkpoint(self) -> bool:
        """Copies the write-ahead log into the file. False if a reader or a full disk kept some of it back."""
        with self._lock:
            try:
                busy, logged, copied = self._db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
            except sqlite3.OperationalError as error:
                if not folder.is_full(error):
                    raise
                return False
            return not busy and logged == copied

    def drop(self, upto: Mapping[Kind, int], wanted: int) -> tuple[int, list[Loss]]:
        """Deletes about `wanted` bytes of the oldest rows, of each kind only up to its seq. Returns bytes and rows."""
        select = (
            "SELECT seq, kind, changes, length(body) FROM log INDEXED BY log_by_kind"
            " WHERE kind = ? AND seq <= ? ORDER BY seq LIMIT 64"
        )
        freed, dropped = 0, []
        while freed < wanted:
            with self._transaction() as db:  # Short transactions keep the write-ahead log small on a full disk.
                rows = sorted(row for limit in upto.items() for row in db.execute(select, limit))[:64]
                for seq, kind, changes, length in rows:
                    if freed < wanted:
                        db.execute("DELETE FROM log WHERE seq = ?", (seq,))
                        freed += length + _ROW_OVERHEAD
                        dropped.append(Loss(Kind(kind), seq, changes))
            if not rows:
                break
        if dropped:
            self.shrink()
        return freed, dropped

    def drop_released(self, upto: int) -> None:
        with self._transaction() as db:
            db.execute("DELETE FROM log WHERE kind = 0 AND seq <= ?", (upto,))
        self.shrink()

    def shrink(self) -> None:
        """Gives the free pages back to the disk."""
        with self._lock:
            if not self._number("PRAGMA freelist_count"):
                return
            if self._number("PRAGMA auto_vacuum"):
                self._db.executescript("PRAGMA incremental_vacuum")
            elif self._can_vacuum():  # A file of schema 1 can shrink only once it has been rebuilt.
                self._db.executescript("PRAGMA auto_vacuum = INCREMENTAL; VACUUM")
            elif self.checkpoint():
                punch_free_pages(self._file)
            self.checkpoint()

    def _can_vacuum(self) -> bool:
        room = (folder.free_bytes(self._path.parent) - MIN_FREE) // 2
        return not self.oldest(Kind.SAMPLES) and self.used <= min(MAX_VACUUM_BYTES, room)

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock:
            self._db.execute("BEGIN IMMEDIATE")
            try:
                yield self._db
                self._db.execute("COMMIT")
            except BaseException:  # A transaction that is left open would fail every write after it.
                with suppress(sqlite3.Error):
                    self._db.rollback()
                raise

    def _number(self, select: str, *parameters: object) -> int:
        with self._lock:
            return _number(self._db, select, *parameters)


def apply(db: sqlite3.Connection, update: Update, progress: Progress) -> None:
    insert_rows(db, update.rows)
    db.executemany("INSERT OR REPLACE INTO cursors VALUES (?, ?)", update.cursors.items())
    for key, value in (update.state | {PROGRESS_KEY: pack(progress)}).items():
        if value is None:
            db.execute("DELETE FROM state WHERE key = ?", (key,))
        else:
            db.execute(
                "INSERT INTO state VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value", (key, value)
            )


def insert_rows(db: sqlite3.Connection, rows: Iterable[Row]) -> None:
    db.executemany("INSERT OR REPLACE INTO log VALUES (?, ?, ?, ?, ?, ?)", rows)


def _number(db: sqlite3.Connection, select: str, *parameters: object) -> int:
    return db.execute(select, parameters).fetchall()[0][0] or 0
