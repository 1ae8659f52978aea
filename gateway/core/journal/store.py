"""The journal's files as one store: opening them after any crash, and syncing them in a safe order. It blocks."""

import sqlite3
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from gateway.core.journal import folder, salvage
from gateway.core.journal.budget import MIN_FREE, Budget
from gateway.core.journal.database import Database, Progress, Saved, Update
from gateway.core.journal.findings import Findings
from gateway.core.journal.recovery import recover
from gateway.core.journal.replay import Replay
from gateway.core.journal.room import Delivered, Room
from gateway.core.journal.rows import Entry, Kind, Loss, from_row, pack, to_rows
from gateway.core.journal.sample_file import SampleFile
from gateway.core.journal.samples import SampleFolder
from gateway.core.journal.spool import Note, Spool, SpoolFile, to_note
from gateway.core.journal.tally import Tally
from gateway.core.journal.upkeep import Upkeep

DISK_ERRORS = (sqlite3.Error, OSError)

_LOST_TRANSACTIONS = (
    f"{folder.JOURNAL_NAME} had lost its newest writes, as when its -wal file is deleted after a crash."
    " They were restored from the spool, as far as that had them."
)


class Sync(NamedTuple):
    """All that has happened since the last sync that succeeded."""

    serial: int
    seq: int
    appended: Sequence[Entry]
    """With the samples of commits."""
    appended_state: dict[str, bytes | None]
    committed: Sequence[Entry]
    committed_state: dict[str, bytes | None]
    cursors: dict[str, int]
    delivered: Delivered
    keeps_limit: bool
    salvages: bool
    """`journal.sqlite` is to be salvaged first. The state and the cursors are then given whole."""
    is_last: bool


class Store:
    def __init__(self, path: Path, limit: int) -> None:
        self.path = path
        self.budget = Budget(limit)
        self.findings = Findings()
        self.samples = SampleFolder(path)
        self.replay = Replay(path, self.samples, self.findings)
        self.upkeep = Upkeep(path, self.budget, self.samples, self.findings, lambda: self.settled)
        self.database: Database | None = None
        self.fault: str | None = None
        """Why the store could not be written when it was opened."""
        self.salvages = 0
        self._tidied = (0, 0)
        files = self.samples.files()
        last_sample = max((file.last for file in files if isinstance(file, SampleFile)), default=0)
        notes: list[Note] = []
        self.settled = 0
        """The number of the newest spool file that is closed, and whose notes are all in `journal.sqlite`."""
        self._spools_at_start = 0
        for file in files:
            if isinstance(file, SpoolFile):
                contents = file.read()
                notes += map(to_note, contents.notes)
                last_sample = max(last_sample, contents.batches[-1].seq if contents.batches else file.first - 1)
                self._spools_at_start = max(self._spools_at_start, file.number)
        self.saved = self._load(has_samples=bool(files))
        self._pending, progress, lost_transactions = recover(self.saved, notes)
        self.progress = progress._replace(seq=max(progress.seq, last_sample))
        if lost_transactions and salvage.DAMAGE_KEY not in self.saved.state:
            self._pending.state[salvage.DAMAGE_KEY] = pack(_LOST_TRANSACTIONS)
        self.migrating = self.saved.newest[Kind.SAMPLES] > 0
        self._take_over_pending(last_sample)
        self.spool = Spool(
            self.samples.path,
            self.budget,
            serial=self.progress.serial,
            last_seq=self.progress.seq,
            number=self._spools_at_start,
        )
        self.room = Room(path.parent, self.budget, self.samples, self.spool, self.findings)
        self._must_write = bool(self._spools_at_start or any(self._pending))
        self._write_recovered()

    def _load(self, *, has_samples: bool) -> Saved:
        salvage.finish(self.path)
        while True:
            if not self.path.exists() or not self.path.stat().st_size:
                saved = Saved.nothing()
                if has_samples:
                    saved.state[salvage.DAMAGE_KEY] = pack(f"{folder.JOURNAL_NAME} was missing. A new one was started.")
                    saved.state[salvage.ORIGIN_KEY] = pack(0)
                return saved
            try:
                with folder.reading(self.path) as db:
                    return Saved.load(db) if db.execute("PRAGMA user_version").fetchone()[0] else Saved.nothing()
            except sqlite3.DatabaseError as error:
                if self.salvages or not (folder.is_corrupt(error) or folder.lacks_room(error, self.path.parent)):
                    raise
                if folder.is_corrupt(error):
                    self._retry_at_start(lambda: salvage.salvage(self.path))
                    self.salvages += 1
                elif not self._free_at_start():
                    raise

    def _retry_at_start(self, work: Callable[[], None]) -> None:
        while True:
            try:
                return work()
            except DISK_ERRORS as error:
                if not (folder.is_full(error) and self._free_at_start()):
                    raise

    def _free_at_start(self) -> bool:
        """Frees room to read `journal.sqlite` in. Who has had which samples is not yet known."""
        if folder.free_bytes(self.path.parent) < self.path.stat().st_size + MIN_FREE:
            if (reserve := self.path.with_name(folder.RESERVE_NAME)).exists():
                reserve.unlink()
                return True
            for file in self.samples.files():
                if isinstance(file, SampleFile):
                    file.path.unlink()
                    self.findings.losses.append(Loss(Kind.SAMPLES, file.last, file.changes))
                    return True
        return False

    def _take_over_pending(self, last_sample: int) -> None:
        state, cursors, newest, _ = self.saved
        if salvage.DAMAGE_KEY in state or salvage.DAMAGE_KEY in self._pending.state:
            # New cursors start before this run's alarm, so that a new broker is told of the damage too.
            self._pending.state[salvage.ORIGIN_KEY] = state.get(salvage.ORIGIN_KEY, pack(self.progress.seq))
        for key, value in self._pending.state.items():
            if value is None:
                state.pop(key, None)
            else:
                state[key] = value
        cursors.update(self._pending.cursors)
        newest.update((Kind(row.kind), row.seq) for row in self._pending.rows)
        newest[Kind.SAMPLES] = max(newest[Kind.SAMPLES], last_sample)

    def _write_recovered(self) -> None:
        """A full disk does not stop the start: each sync tries again."""
        delivered = dict.fromkeys(Kind, min(self.saved.cursors.values(), default=0))
        try:
            if folder.free_bytes(self.path.parent) < MIN_FREE:
                self.room.give_up_reserve()
            self._with_room(self._open, delivered)
            if self._must_write:
                self._with_room(lambda: self._write(self._pending, self.progress.serial, self.progress.seq), delivered)
            self.room.measure(self.database)
        except DISK_ERRORS as error:
            self.findings.needs_salvage = folder.is_corrupt(error)
            if not (folder.lacks_room(error, self.path.parent) or self.findings.needs_salvage):
                self.close()
                raise
            self.fault, self._must_write = str(error), True

    def read(self, after: int, upto: int, changes: int, kinds: Collection[Kind]) -> tuple[list[Entry], int]:
        recovered = [row for row in self._pending.rows if row.kind in kinds]  # A full disk may not have taken them.
        with self._noting_damage():
            entries, upto = self.replay.read(after, upto, changes, kinds)
        if recovered:
            others = (entry for row in recovered for entry in from_row(row.seq, row.kind, row.body))
            entries = sorted({entry.seq: entry for entry in (*entries, *others) if after < entry.seq <= upto}.values())
        return entries, upto

    def sync(self, sync: Sync, tallies: Mapping[Tally, int]) -> None:
        """Syncs the spool, and then `journal.sqlite`. So a commit is never on the disk without the samples before it.

        Appended state and cursors are safe in the spool. They wait for the next transaction, which spares flash.
        """
        try:
            with self._noting_damage():
                self._sync(sync)
        except BaseException:
            self._must_write = True
            raise
        assert self.database
        # The data is stored by now, so no failure here may be reported as that of the sync.
        with suppress(*DISK_ERRORS), self._noting_damage():
            self.room.keep(self.database, sync.delivered, keeps_limit=sync.keeps_limit)
            for tally, position in tallies.items():
                tally.update(self.database, position, sync.seq)

    def _sync(self, sync: Sync) -> None:
        if sync.salvages:
            self.close()
            self._with_room(lambda: salvage.salvage(self.path), sync.delivered)
            self.findings.needs_salvage, self._must_write = False, True
            self.salvages += 1
            with folder.reading(self.path) as db:
                self.findings.damage.append(salvage.notice(db))
        self._with_room(self._open, sync.delivered)
        assert self.database
        self._sync_spool(sync)
        if sync.is_last:
            self.spool.close_file()
        self._pending.state.update(sync.appended_state)
        self._pending.cursors.update(sync.cursors)
        events = sorted(entry for entry in (*sync.appended, *sync.committed) if entry.kind is not Kind.SAMPLES)
        if events or sync.committed_state or self.spool.closed or self._must_write:
            rows, state, cursors = self._pending
            update = Update([*rows, *to_rows(events)], state | sync.committed_state, cursors)
            self._with_room(lambda: self._write(update, sync.serial, sync.seq), sync.delivered)
            if (sync.committed or sync.committed_state) and not sync.is_last:
                copy = Note(
                    sync.serial,
                    list(to_rows(sync.committed)),
                    sync.committed_state,
                    {},
                    self.progress.transaction,
                    True,
                )
                with suppress(OSError):
                    self.spool.add_note(copy)

    def _sync_spool(self, sync: Sync) -> None:
        """Where the disk has no room for samples, they are given up, so that alarms and records are still stored."""
        while True:
            try:
                self.spool.catch_up(sync.serial, sync.appended, sync.appended_state)
                if sync.cursors and not sync.is_last:
                    self.spool.add_note(
                        Note(sync.serial, cursors=sync.cursors, transaction=self.progress.transaction + 1)
                    )
                break
            except OSError as error:
                if not folder.is_full(error):
                    raise
                if not self.room.drop_samples(self.database, 2 * self.budget.spool_step, sync.delivered):
                    safe = max(self.spool.last_seq, sync.delivered[Kind.SAMPLES])
                    lost = (entry for entry in sync.appended if entry.kind is Kind.SAMPLES and entry.seq > safe)
                    self.findings.losses.extend(Loss(Kind.SAMPLES, entry.seq, entry.changes) for entry in lost)
                    self.spool.skip_to(sync.serial, sync.seq)
                    self._must_write = True
                    break
        self._must_write |= sync.is_last and bool(sync.cursors or any(self._pending))
        self.spool.sync()

    def _open(self) -> None:
        if self.database is None:
            self.database = Database(self.path, self.budget)

    def _write(self, update: Update, serial: int, seq: int) -> None:
        assert self.database
        settling = [number for number, newest in list(self.spool.closed) if newest <= serial]
        progress = Progress(serial, self.progress.transaction + 1, seq)
        self.database.write(update, progress)
        self.progress, self._pending, self._must_write = progress, Update([], {}, {}), False
        if (settled := max([self._spools_at_start, *settling])) > self.settled:
            with suppress(sqlite3.Error):  # The spool file will go, and with it the means to notice a lost log.
                self.database.checkpoint()
            self.settled = settled
        for _ in settling:
            self.spool.closed.popleft()

    def _with_room(self, work: Callable[[], None], delivered: Mapping[Kind, int]) -> None:
        while True:
            try:
                return work()
            except DISK_ERRORS as error:
                if not (
                    folder.lacks_room(error, self.path.parent) and self.room.free_for_events(self.database, delivered)
                ):
                    raise
                if self.database:
                    self.database.checkpoint()

    @property
    def needs_upkeep(self) -> bool:
        return self.migrating or self._tidied != (self.settled, self.room.drops)

    def tidy(self, starts_check: bool) -> bool:
        """One step of upkeep. False if there was nothing to do."""
        self._tidied = self.settled, self.room.drops
        if starts_check:
            self.upkeep.start_check()
        if (database := self.database) is None:
            return False
        with self._noting_damage():
            has_worked = self.upkeep.step(database)
            self.migrating = database.oldest(Kind.SAMPLES) > 0
            self.room.measure(database)
        return has_worked

    @contextmanager
    def _noting_damage(self) -> Iterator[None]:
        salvages = self.salvages
        try:
            yield
        except sqlite3.Error as error:
            if folder.is_corrupt(error) and salvages == self.salvages:  # else it was met in the file now set aside
                self.findings.needs_salvage = True
            raise

    def close(self) -> None:
        if database := self.database:
            self.database = None
            with suppress(sqlite3.Error):
                database.close()

    def shut_down(self) -> None:
        """After a clean stop the folder holds only SQLite files."""
        try:
            with suppress(*DISK_ERRORS):
                self.spool.close_file()
                while self.upkeep.seal():
                    pass
        finally:
            self.close()
