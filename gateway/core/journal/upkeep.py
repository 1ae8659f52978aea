"""The journal's slow work, in short steps on a thread of its own: sealing, migrating, merging, and checking for damage.

Each step writes a whole new file, gives it its name, and only then deletes what it replaces. So a crash repeats a
step, and loses nothing.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from gateway.core.journal import folder, sample_file
from gateway.core.journal.batches import Batch, to_batch
from gateway.core.journal.budget import MIN_FREE, Budget
from gateway.core.journal.database import Database
from gateway.core.journal.findings import Findings
from gateway.core.journal.rows import DamagedRow, Kind, from_row
from gateway.core.journal.sample_file import MAX_CHUNK_CHANGES, SampleFile
from gateway.core.journal.samples import SampleFolder
from gateway.core.journal.spool import SpoolFile

MIN_FILES_TO_MERGE = 8
MAX_MIGRATED_ENTRIES = 50_000

_MIN_MIGRATED_BYTES = 8_000
_WORK, _REST = 0.002, 0.0002  # seconds
_EASY_WORK, _EASY_REST = 0.001, 0.003


class Upkeep:
    def __init__(
        self, path: Path, budget: Budget, samples: SampleFolder, findings: Findings, settled: Callable[[], int]
    ) -> None:
        """`settled` gives the number of the newest spool file of which `journal.sqlite` has all notes."""
        self.is_stopping = False
        self._settled = settled
        self._path = path
        self._budget = budget
        self._samples = samples
        self._findings = findings
        self._unchecked: list[Path] = []
        self._rested = 0.0

    def step(self, database: Database) -> bool:
        """Does the most urgent piece of work. False if there is none, or the disk has no room for it."""
        self._samples.remove_leftovers()
        with suppress(FileNotFoundError):
            return self.seal() or self._migrate(database) or self._merge() or self._check_next(database)
        return True  # A file was dropped meanwhile.

    def start_check(self) -> None:
        """Has every file read once, so that damage is reported even where no consumer reads."""
        files = [file for file in self._samples.files() if isinstance(file, SampleFile) and not file.known_damaged]
        self._unchecked = [*(file.path for file in files), self._path]

    def seal(self) -> bool:
        """Seals the oldest spool file, if it is settled. That can take a second of processor time."""
        spool = next((file for file in self._samples.files() if isinstance(file, SpoolFile)), None)
        if spool is None or spool.number > self._settled():
            return False

        def pause() -> None:
            if self.is_stopping or self._settled() > spool.number:
                self._pause()
            else:  # Nothing waits for this, so the lines keep most of the time.
                self._pause(_EASY_WORK, _EASY_REST)

        batches, _, gaps = spool.read(pause)
        if not batches:
            with self._samples.lock:
                spool.path.unlink()
        elif self._spare() + MIN_FREE // 2 < spool.size:
            return False
        else:
            self._samples.replace(sample_file.write(self._samples.draft, spool.first, batches, pause), [spool])
        for seq in gaps:
            self._findings.skipped(Kind.SAMPLES, seq, 0)
        return True

    def _migrate(self, database: Database) -> bool:
        """Moves the oldest samples of schema 1 to a sample file. Each step frees about the room that it takes."""
        if not (oldest := database.oldest(Kind.SAMPLES)):
            return False
        files = (file for file in self._samples.files() if isinstance(file, SampleFile))
        upto = next((file.last for file in files if file.first <= oldest <= file.last), None)  # left by a crash
        if upto is None:
            if (room := min(self._budget.spool, self._spare() // 4)) < _MIN_MIGRATED_BYTES:
                return False
            upto, batches = self._read_released(room)
            if batches:
                self._samples.path.mkdir(exist_ok=True)
                folder.sync(self._path.parent)
                name = sample_file.write(self._samples.draft, batches[0].seq, batches, self._pause)
                self._samples.replace(name, [])
        database.drop_released(upto)
        return True

    def _read_released(self, room: int) -> tuple[int, list[Batch]]:
        batches: list[Batch] = []
        upto = total = 0
        for upto, changes, body in self._released_rows():
            try:
                batches += map(to_batch, from_row(upto, Kind.SAMPLES, body))
            except DamagedRow:
                self._findings.skipped(Kind.SAMPLES, upto, 0)
            total, room = total + changes, room - len(body)
            if room <= 0 or total >= MAX_CHUNK_CHANGES or len(batches) >= MAX_MIGRATED_ENTRIES:
                break
            self._pause()
        return upto, batches

    def _released_rows(self) -> Iterator[tuple[int, int, bytes]]:
        select = (
            "SELECT seq, changes, body FROM log INDEXED BY log_by_kind WHERE kind = 0 AND seq > ? ORDER BY seq LIMIT 16"
        )
        after = 0
        with folder.reading(self._path) as db:
            while rows := db.execute(select, (after,)).fetchall():
                yield from rows
                after = rows[-1][0]

    def _merge(self) -> bool:
        """Joins small files, because a query opens every file of its span."""
        group = self._find_group()
        if not group or self._spare() < 2 * sum(file.size for file in group):
            return False
        if not any([self._check(file) for file in group]):  # noqa: C419 (Every file is checked.)
            self._samples.replace(sample_file.merge(self._samples.draft, group, self._pause), group)
        return True

    def _find_group(self) -> list[SampleFile]:
        group: list[SampleFile] = []
        for file in self._samples.sources():
            if not isinstance(file, SampleFile) or file.known_damaged:
                if len(group) >= MIN_FILES_TO_MERGE:
                    break
                group = []
            elif sum(member.size for member in group) + file.size <= self._budget.sample_file:
                group.append(file)
            elif len(group) > 1:
                return group
            else:
                group = [file]
        return group if len(group) >= MIN_FILES_TO_MERGE else []

    def _check_next(self, database: Database) -> bool:
        if not self._unchecked:
            return False
        if (path := self._unchecked.pop()) == self._path:
            with folder.reading(path) as db:
                if db.execute("PRAGMA quick_check(1)").fetchall() != [("ok",)]:
                    raise folder.DamagedJournal("it fails SQLite's check")
            database.shrink()  # A crash may have come between a deletion and this.
        for file in self._samples.files():
            if file.path == path and isinstance(file, SampleFile):
                self._check(file)
        return True

    def _check(self, file: SampleFile) -> bool:
        """True if it is damaged. It is then renamed, so that the damage is reported only once."""
        if not (lost := file.count_damaged(self._pause)):
            return False
        renamed = file.path.with_stem(f"{file.path.stem}_damaged")
        with self._samples.lock:
            file.path.rename(renamed)
        self._findings.damage.append(
            f"About {lost} stored samples were damaged on the disk, in {renamed.name}. The others are kept."
            " Check the disk."
        )
        return True

    def _spare(self) -> int:
        return folder.free_bytes(self._path.parent) - MIN_FREE

    def _pause(self, work: float = _WORK, rest: float = _REST) -> None:
        """Lets the event loop have the interpreter."""
        if time.monotonic() - self._rested > work:
            time.sleep(rest)
            self._rested = time.monotonic()
