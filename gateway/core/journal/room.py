"""Keeps the journal within its limit and its disk. docs/reference/journal.md says what is dropped first."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from gateway.core.journal import folder
from gateway.core.journal.batches import BatchList
from gateway.core.journal.budget import MIN_FREE, Budget
from gateway.core.journal.database import Database
from gateway.core.journal.findings import Findings
from gateway.core.journal.query import MAX_SEQ
from gateway.core.journal.rows import EVENT_KINDS, Kind, Loss
from gateway.core.journal.sample_file import SampleFile
from gateway.core.journal.samples import File, SampleFolder
from gateway.core.journal.spool import Spool, SpoolFile

Delivered = Mapping[Kind, int]
"""For each kind, the seq up to which all its consumers have confirmed. To drop those entries loses only history."""

_NOTICES = dict.fromkeys((Kind.STATUS, Kind.RETIRED, Kind.RESULT), MAX_SEQ)
_EVERY_EVENT = dict.fromkeys(EVENT_KINDS, MAX_SEQ)


class Room:
    def __init__(self, data_dir: Path, budget: Budget, samples: SampleFolder, spool: Spool, findings: Findings) -> None:
        self.used = 0
        self.drops = 0
        """Rises whenever something is dropped."""
        self._data_dir = data_dir
        self._reserve = data_dir / folder.RESERVE_NAME
        self._budget = budget
        self._samples = samples
        self._spool = spool
        self._findings = findings

    def measure(self, database: Database | None) -> list[File]:
        with self._samples.lock:
            files = self._samples.files()
            self.used = sum(file.size for file in files) + (database.used if database else 0)
        self._budget.disk = self.used + folder.free_bytes(self._data_dir)
        return files

    def keep(self, database: Database, delivered: Delivered, *, keeps_limit: bool) -> None:
        """Drops the least valuable data until the rest is within the limit, and the disk has room to work in."""
        files = self.measure(database)
        is_migrating = database.oldest(Kind.SAMPLES) > 0
        # A full journal of schema 1 is allowed some more, so that it is not cut before its new size is known.
        allowed = self._budget.limit * 9 // 8 if is_migrating else self._budget.data
        excess = self.used - allowed if keeps_limit else 0
        free = folder.free_bytes(self._data_dir)
        needed = MIN_FREE + 2 * self._budget.spool_step
        if files and isinstance(files[0], SampleFile):
            needed += max((file.size for file in files[:-1] if isinstance(file, SpoolFile)), default=0)  # to seal it
        if (wanted := max(excess, needed - free)) <= 0:
            self._keep_reserve(free - needed)
            return
        freed = 0
        confirmed = {kind: delivered[kind] for kind in EVENT_KINDS}
        half = self._budget.total // 2
        if excess > 0 and database.used > half and not is_migrating:
            # Years of delivered events must not squeeze out the samples. Some more go, so that this is seldom needed.
            freed += self._drop_rows(database, confirmed, min(wanted, database.used - half) + half // 64, delivered)
        freed += self.drop_samples(database, wanted - freed, delivered)
        for upto in (confirmed, _NOTICES, _EVERY_EVENT):
            freed += self._drop_rows(database, upto, excess - freed, delivered)
        self.measure(database)

    def free_for_events(self, database: Database | None, delivered: Delivered) -> bool:
        """Frees something after a write has failed for lack of room. False if there is nothing left that may go."""
        if self.drop_samples(database, MIN_FREE, delivered):
            return True
        if self.give_up_reserve():
            return True
        confirmed = {kind: delivered[kind] for kind in EVENT_KINDS}
        return database is not None and self._drop_rows(database, confirmed, MIN_FREE, delivered) > 0

    def give_up_reserve(self) -> bool:
        existed = self._reserve.exists()
        self._reserve.unlink(missing_ok=True)
        return existed

    def drop_samples(self, database: Database | None, wanted: int, delivered: Delivered) -> int:
        """Drops the oldest until `wanted` bytes are free, or none are left. Returns the bytes."""
        freed = 0
        while freed < wanted:
            with self._samples.lock:
                files = self._samples.files()
                released = database.oldest(Kind.SAMPLES) if database else 0
                if files and not 0 < released < files[0].first:
                    freed += self._drop_file(files[0], delivered[Kind.SAMPLES], is_newest=len(files) == 1)
                elif database and released:
                    freed += self._drop_rows(database, {Kind.SAMPLES: MAX_SEQ}, wanted - freed, delivered)
                else:
                    break
        return freed

    def _drop_file(self, file: File, delivered: int, *, is_newest: bool) -> int:
        if isinstance(file, SampleFile):
            share = (file.last - delivered) / (file.last - file.first + 1)
            last, undelivered = file.last, round(file.changes * min(1, share))
        else:
            if is_newest:
                self._spool.close_file()
            batches = BatchList(batch for batch in file.read().batches if batch.seq > delivered)
            last, undelivered = max((batch.seq for batch in batches), default=0), sum(one.changes for one in batches)
        size = file.size
        file.path.unlink()
        self.drops += 1
        if last > delivered:
            self._findings.losses.append(Loss(Kind.SAMPLES, last, max(1, undelivered)))
        return size

    def _drop_rows(self, database: Database, upto: Mapping[Kind, int], wanted: int, delivered: Delivered) -> int:
        freed, dropped = database.drop(upto, wanted)
        self.drops += bool(dropped)
        self._findings.losses.extend(loss for loss in dropped if loss.seq > delivered[loss.kind])
        return freed

    def _keep_reserve(self, spare: int) -> None:
        size = self._budget.reserve
        if self._reserve.exists() and self._reserve.stat().st_size == size:
            return
        with suppress(OSError):
            if spare >= 2 * size:
                self._reserve.write_bytes(os.urandom(size))  # A file system may store zeros in no room at all.
