"""The data folder: one gateway at a time, a journal that this version can read, and damaged ones kept."""

import errno
import fcntl
import os
import sqlite3
from contextlib import closing
from itertools import count
from pathlib import Path
from typing import TextIO

from gateway.core.journal.budget import MIN_FREE, WAL_INDEX_BYTES

SCHEMA_VERSION = 2
JOURNAL_NAME = "journal.sqlite"
SAMPLES_NAME = "samples"
RESERVE_NAME = "reserve"
LOCK_NAME = "gateway.lock"
UNFINISHED_BACKUP_NAME = "backup-is-not-finished"


class DataFolderError(Exception):
    """The gateway cannot run on this folder. The text says why, and what to do."""


class DamagedJournal(sqlite3.DatabaseError):
    """Damage to `journal.sqlite` that SQLite itself does not report."""


def claim(folder: Path, site: str) -> TextIO:
    """Locks the folder for as long as the returned file is open. The lock dies with the process."""
    if os.path.exists(folder / UNFINISHED_BACKUP_NAME):  # noqa: PTH110 (It never raises.)
        raise DataFolderError(f"{folder} holds a backup that was not finished. Use another backup.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / LOCK_NAME).open("a+", errors="replace")
    except OSError as error:
        raise DataFolderError(
            f"cannot use {folder} as the data folder ({error.strerror}). Make it writable for user {os.geteuid()}."
            " Or set data_dir to a writable folder, and move there all that this one holds."
        ) from None
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        with lock:
            lock.seek(0)
            holder = lock.read(200).strip() or "another gateway"
        raise DataFolderError(f"{folder} is in use by {holder}. Stop it, or give this site its own data_dir.") from None
    try:
        lock.truncate(0)
        os.write(lock.fileno(), f"the gateway of site {site!r} (process {os.getpid()})\n".encode())
    except OSError:
        pass  # On a full disk the lock still holds, and only the holder's name is missing.
    return lock


def _code(error: BaseException) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def is_corrupt(error: BaseException) -> bool:
    return isinstance(error, DamagedJournal) or _code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def is_full(error: BaseException) -> bool:
    return _code(error) == sqlite3.SQLITE_FULL or getattr(error, "errno", 0) in (errno.ENOSPC, errno.EDQUOT)


def lacks_room(error: BaseException, folder: Path) -> bool:
    """SQLite gives no cause when it cannot make its side files. That counts as lack of room if the disk is full."""
    is_vague = _code(error) in (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN)
    return is_full(error) or (is_vague and free_bytes(folder) < MIN_FREE)


def free_bytes(folder: Path) -> int:
    disk = os.statvfs(folder)
    if not disk.f_blocks:  # Some network file systems do not say.
        return 2**62
    return (disk.f_bavail if os.geteuid() else disk.f_bfree) * disk.f_frsize  # Root may use the reserved blocks.


def sync(path: Path) -> None:
    """Syncs a file or a folder. Never use it on `journal.sqlite`: to close the file would drop SQLite's locks."""
    file = os.open(path, os.O_RDONLY)
    try:
        (os.fsync if path.is_dir() else getattr(os, "fdatasync", os.fsync))(file)
    finally:
        os.close(file)


def reading(path: Path) -> closing[sqlite3.Connection]:
    """Opens `journal.sqlite` to read, whether or not a gateway runs."""
    # A stopped gateway leaves no side files, and SQLite fails where it has no right, or no room, to make them.
    can_write = os.access(path.parent, os.W_OK, effective_ids=True) and free_bytes(path.parent) > WAL_INDEX_BYTES
    has_side_files = _size(f"{path}-wal") > 0 or _size(f"{path}-shm") >= WAL_INDEX_BYTES
    return closing(open_read_only(path, immutable=not (can_write or has_side_files)))


def _size(name: str) -> int:
    try:
        return Path(name).stat().st_size
    except FileNotFoundError:
        return 0


def open_read_only(path: Path, *, immutable: bool = False) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?mode=ro&immutable={immutable:d}"
    if not immutable and not _has_room_for_index(path, uri):
        uri += "&readonly_shm=1"  # SQLite then keeps the index in memory.
    return sqlite3.connect(uri, uri=True, check_same_thread=False)


def _has_room_for_index(path: Path, uri: str) -> bool:
    """After a crash, the first reader makes the `-shm` file anew. That is the index of the write-ahead log."""
    if free_bytes(path.parent) >= MIN_FREE:
        return True
    try:
        with closing(sqlite3.connect(uri, uri=True)) as db:
            db.execute("PRAGMA user_version")
    except sqlite3.Error as error:
        return not lacks_room(error, path.parent)
    return True


def refuse_if_newer(path: Path) -> None:
    """Looks without writing: with no write-ahead log to read, not even SQLite's side files are made."""
    if not path.exists():
        return
    try:
        with closing(open_read_only(path, immutable=not Path(f"{path}-wal").exists())) as connection:
            (version,) = connection.execute("PRAGMA user_version").fetchone()
    except sqlite3.Error:
        return  # Opening it in earnest meets the same fault, and deals with it.
    if version > SCHEMA_VERSION:
        raise DataFolderError(
            f"{path} was written by a newer oldwire (schema {version}; this one reads up to {SCHEMA_VERSION})."
            " It has not been touched. Run the newer version, or give this one another data_dir."
        )


def require_journal(path: Path) -> None:
    """For readers, who never create one."""
    if not path.exists():
        raise DataFolderError(f"there is no journal at {path}: the gateway has not run there yet")
    refuse_if_newer(path)


def aside_name(path: Path) -> Path:
    """The name that a damaged journal will be given."""
    names = (path.with_name(f"damaged-{number}.sqlite") for number in count(1))
    return next(name for name in names if not name.exists())


def set_aside(path: Path) -> None:
    """Renames a damaged journal, with its side files. It can be called again after a crash."""
    target = aside_name(path)
    for suffix in ("-wal", "-shm", ""):
        if (part := Path(f"{path}{suffix}")).exists():
            part.rename(f"{target}{suffix}")
