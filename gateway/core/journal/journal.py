"""The journal as the event loop sees it: a tail in memory, in front of a store that only other threads touch."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from gateway.core.journal import folder
from gateway.core.journal.cursor import Cursor
from gateway.core.journal.history import History
from gateway.core.journal.rows import ALL_KINDS, MAX_MILLIS, Entry, Kind, Loss, millis, pack, time_of, unpack
from gateway.core.journal.salvage import DAMAGE_KEY, ORIGIN_KEY
from gateway.core.journal.store import DISK_ERRORS, Store, Sync
from gateway.core.journal.tail import Tail
from gateway.core.journal.tally import Tally
from gateway.model import Event

SYNC_INTERVAL = 1.0
"""Seconds within which an appended event is synced. Samples may be given longer."""
SYNC_CHANGES = 20_000
"""This many changes are synced without waiting for the interval."""
MAX_UNSAVED_CHANGES = 200_000
"""What is kept in memory for a disk that takes nothing. Beyond it the oldest are dropped, and counted."""
CHECK_INTERVAL = 86_400.0
"""How often all files are read to find damage."""
MAX_REPLAY_IDLE = 60.0

T = TypeVar("T")
_JOBS = ("spool", "sync", "read", "upkeep")

log = logging.getLogger(__name__)


class StoreError(Exception):
    """Nothing of a commit was stored, so the device must not be told that it was received."""


@dataclass(slots=True)
class _Commit:
    entries: list[Entry]
    state: dict[str, bytes | None]
    outcome: asyncio.Future[str | None]


class Journal:
    """`append` is for what can be read again, and `commit` for what the device will forget once acknowledged."""

    def __init__(
        self,
        data_dir: Path,
        limit: int,
        site: str,
        clock: Callable[[], float] = time.time,
        executor: Executor | None = None,
        *,
        sync_interval: float = SYNC_INTERVAL,
    ) -> None:
        self.path = data_dir / folder.JOURNAL_NAME
        self.sync_interval = sync_interval
        self._lock = folder.claim(data_dir, site)
        try:
            folder.refuse_if_newer(self.path)
            self._store = store = Store(self.path, limit)
        except BaseException as error:
            self._lock.close()
            if isinstance(error, DISK_ERRORS):
                raise folder.DataFolderError(f"cannot open {self.path} ({error}). Check the disk.") from None
            raise
        self.fault = store.fault and _unwritable(store.fault)
        """Why the last write failed, until one succeeds."""
        self.dropped = 0
        """Changes lost since the start before every consumer had them."""
        self.samples_since: float | None = None
        """When the oldest stored sample was learned."""
        self.events_since: float | None = None
        """The same for alarms, records and all other events."""
        self.migrating = store.migrating
        """Samples of an older version are still being moved. They can be read meanwhile."""
        self._clock = clock
        # Each job has a thread, so that a sync never delays the spool, and neither waits for a reader or for upkeep.
        self._threads = {job: executor or ThreadPoolExecutor(1, f"journal {job}") for job in _JOBS}
        self._state, self._positions, self._newest, _ = store.saved
        self._damage: str | None = self.state(DAMAGE_KEY)
        self._serial, _, self._seq = store.progress
        self._saved = self._seq
        self._tail = Tail(self._seq)
        self._fresh_changes = 0
        self._unsaved_state: dict[str, bytes | None] = {}
        self._commits: list[_Commit] = []
        self._cursors: dict[str, Cursor] = {}
        self._tallies: dict[Cursor, Tally] = {}
        self._event_watchers: list[Callable[[Event], None]] = []
        self._sync_watchers: list[Callable[[], None]] = []
        self._awaits_consumers = self._closing = False
        self._sync_due, self._upkeep_due = asyncio.Event(), asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._replay_timer: asyncio.TimerHandle | None = None
        self._writer = asyncio.create_task(self._keep_syncing(), name="journal")
        self._tidier = asyncio.create_task(self._keep_tidy(), name="journal upkeep")
        if self.fault:
            self._sync_within(SYNC_INTERVAL)

    @property
    def limit(self) -> int:
        return self._store.budget.limit

    @limit.setter
    def limit(self, limit: int) -> None:
        self._store.budget.limit = limit
        self.sync_soon()

    @property
    def used(self) -> int:
        """Bytes of the files that hold data."""
        return self._store.room.used

    @property
    def awaits_consumers(self) -> bool:
        """Until they have their cursors, all that is stored would pass for delivered. So meanwhile none of it goes."""
        return self._awaits_consumers

    @awaits_consumers.setter
    def awaits_consumers(self, awaits: bool) -> None:
        self._awaits_consumers = awaits
        if not awaits and ORIGIN_KEY in self._state:
            self._unsaved_state[ORIGIN_KEY] = None  # It goes in the sync that stores the new cursors.
            del self._state[ORIGIN_KEY]
            self.sync_soon()

    @property
    def head(self) -> int:
        """The newest entry that consumers may see. Those that wait for their sync hold back all after them."""
        return next((commit.entries[0].seq - 1 for commit in self._commits if commit.entries), self._seq)

    def watch_events(self, watcher: Callable[[Event], None]) -> None:
        """Calls `watcher` once for each event: at once for `append`, and after the sync for `commit`."""
        self._event_watchers.append(watcher)

    def watch_syncs(self, watcher: Callable[[], None]) -> None:
        """Calls `watcher` after each attempt to sync, when `fault`, `dropped` and the damage may have changed."""
        self._sync_watchers.append(watcher)

    def report_damage(self, report: Callable[[str], None]) -> None:
        """Calls `report` if damage was found since the last call. The notice is kept on disk until that returns."""
        if damage := self._damage:
            self._damage = None
            report(damage)
            self.append(state={DAMAGE_KEY: None})

    def append(self, *events: Event, state: Mapping[str, object] | None = None) -> None:
        """Shows events to consumers at once. They and the state outlive a kill at once, and a power cut once synced."""
        packed = _packed(state)
        entries = self._enter(events)
        self._spool(entries, packed)
        for key, value in packed.items():
            self._unsaved_state[key] = value
            self._set_state(key, value)
            for commit in self._commits:
                commit.state.pop(key, None)  # This value is the newer.
        has_events = any(entry.kind is not Kind.SAMPLES for entry in entries)
        self._sync_within(SYNC_INTERVAL if has_events else self.sync_interval)
        self._wake_cursors()
        for event in events:
            self._announce(event)

    async def commit(self, events: Iterable[Event] = (), state: Mapping[str, object] | None = None) -> None:
        """Returns once events and state are synced in one transaction, after all that was appended before.

        Until then nobody sees either. Samples are no part of the transaction: they stay even if it fails.
        """
        if self._closing:
            raise StoreError("the gateway is stopping")
        events, packed = list(events), _packed(state)
        if any(abs(millis(time_of(event) or 0)) == MAX_MILLIS for event in events):
            raise StoreError("an event has a time that cannot be stored")
        commit = _Commit(self._enter(events), packed, asyncio.get_running_loop().create_future())
        self._spool([entry for entry in commit.entries if entry.kind is Kind.SAMPLES], {})
        self._commits.append(commit)
        self.sync_now()
        if fault := await commit.outcome:
            raise StoreError(fault)

    def awaiting_sync(self) -> Iterator[Event]:
        """What has been given to `commit`, and is not yet seen."""
        return (entry.event for commit in self._commits for entry in commit.entries)

    def state(self, key: str) -> Any:
        """What was last stored under a key, or None. Storing None deletes a key; tuples come back as lists."""
        return unpack(self._state[key]) if key in self._state else None

    def keys(self, prefix: str) -> list[str]:
        return [key for key in self._state if key.startswith(prefix)]

    def cursor(self, name: str, kinds: Iterable[Kind] = ALL_KINDS, *, start_from: str | None = None) -> Cursor:
        """A consumer's position among the entries of some kinds.

        A new name starts where the cursor `start_from` is, if there ever was one, and otherwise at the present.
        """
        if name not in self._cursors:
            known = (self.position(name), start_from and self.position(start_from), self.state(ORIGIN_KEY))
            position = next((seq for seq in known if isinstance(seq, int)), self.head)
            self._cursors[name] = Cursor(self, position, frozenset(kinds))
            self.sync_now()  # After a kill, a cursor that was never stored would skip all since now.
        elif (cursor := self._cursors[name]).kinds != frozenset(kinds):
            cursor.kinds = frozenset(kinds)
            cursor.rewind()
        return self._cursors[name]

    def position(self, name: str) -> int | None:
        """Where a cursor is, or was when it was last stored. None for a name that was never used."""
        return self._cursors[name].position if name in self._cursors else self._positions.get(name)

    def release(self, name: str) -> None:
        """The consumer, and any named `<name>:...`, is no longer configured: what it misses is not counted as lost."""
        self._cursors = {key: cursor for key, cursor in self._cursors.items() if name not in (key, key.split(":")[0])}

    def newest(self, kinds: Collection[Kind]) -> int:
        """No entry of these kinds follows this seq."""
        return max(map(self._newest.__getitem__, kinds))

    def backlog(self, cursor: Cursor) -> int:
        head, position = self.head, cursor.position
        if position >= min(head, self.newest(cursor.kinds)):
            return 0
        if cursor.kinds == ALL_KINDS:
            return head - position
        if position >= self._tail.after:
            return sum(entry.kind in cursor.kinds for entry in self._tail.between(position, head))
        unsaved = sum(entry.kind in cursor.kinds for entry in self._tail.between(max(position, self._saved), head))
        return max(1, unsaved + (self._tallies[cursor].entries if cursor in self._tallies else 0))

    async def read(self, after: int, changes: int, kinds: Collection[Kind] = ALL_KINDS) -> tuple[list[Entry], int]:
        """About `changes` changes of these kinds that follow `after`, and the position to go on from."""
        if after >= self._tail.after:
            return self._tail.read(after, self.head, changes, kinds)
        if after >= self.newest(kinds):
            return [], self._tail.after
        if self._replay_timer:
            self._replay_timer.cancel()
        forget = partial(self._threads["read"].submit, self._store.replay.forget)
        self._replay_timer = asyncio.get_running_loop().call_later(MAX_REPLAY_IDLE, forget)
        try:
            found = await self._in_thread("read", self._store.read, after, self._tail.after, changes, kinds)
        except DISK_ERRORS:
            self.sync_now()
            await asyncio.sleep(SYNC_INTERVAL)
            return [], after
        if self._take_findings():
            self._sync_within(SYNC_INTERVAL)
        return found

    def sync_soon(self) -> None:
        self._sync_within(self.sync_interval)

    def _sync_within(self, seconds: float) -> None:
        loop = asyncio.get_running_loop()
        due = loop.time() + seconds
        if self._timer is None or due < self._timer.when():
            if self._timer:
                self._timer.cancel()
            self._timer = loop.call_at(due, self.sync_now)

    def sync_now(self) -> None:
        self._sync_due.set()

    async def close(self) -> None:
        """Syncs what is left, and lets go of the folder."""
        self._closing = self._store.upkeep.is_stopping = True
        self.sync_now()
        self._upkeep_due.set()
        try:
            await self._writer
            await self._tidier
            await self._in_thread("upkeep", self._store.shut_down)
        finally:
            for timer in filter(None, (self._timer, self._replay_timer)):
                timer.cancel()
            for thread in self._threads.values():
                thread.shutdown()
            self._lock.close()

    def _enter(self, events: Iterable[Event]) -> list[Entry]:
        now = self._clock()
        entries = [Entry(seq, now, event) for seq, event in enumerate(events, self._seq + 1)]
        self._seq += len(entries)
        for entry in entries:
            self._newest[entry.kind] = entry.seq
        self._fresh_changes += self._tail.add(entries)
        if self._fresh_changes > SYNC_CHANGES:
            self.sync_now()
        if self._tail.changes > MAX_UNSAVED_CHANGES:
            self._shed(held={entry.seq for entry in entries if entry.kind is not Kind.SAMPLES})
        return entries

    def _spool(self, entries: list[Entry], state: dict[str, bytes | None]) -> None:
        spool = self._store.spool
        self._serial += 1
        spool.queue.append((self._serial, entries, state))
        if not (spool.drain_is_due or self._closing):
            spool.drain_is_due = True
            self._threads["spool"].submit(spool.drain)

    def _shed(self, held: set[int]) -> None:
        """Halves a tail that the disk is not taking. Nothing that awaits its sync goes."""
        self._tail.forget(self._saved)
        if self._tail.changes > MAX_UNSAVED_CHANGES:
            self._store.spool.queue.clear()
            held.update(entry.seq for commit in self._commits for entry in commit.entries)
            delivered = self._delivered()
            for entry in self._tail.shed(MAX_UNSAVED_CHANGES // 2, held):
                if entry.seq > delivered[entry.kind]:
                    self._note_loss(Loss(entry.kind, entry.seq, entry.changes))

    async def _keep_syncing(self) -> None:
        is_last = False
        while not is_last:
            await self._sync_due.wait()
            is_last = self._closing
            self._sync_due.clear()
            if self._timer:
                self._timer.cancel()
                self._timer = None
            await self._sync(is_last)
            self._wake_cursors()
            for watcher in self._sync_watchers:
                watcher()
            await asyncio.sleep(0)  # Consumers take what was just committed while it is still in the tail.

    async def _sync(self, is_last: bool) -> None:
        self._tail.forget(self._saved)
        self._fresh_changes = 0
        commits = self._commits[:]
        sync = self._gather(commits, is_last)
        self._unsaved_state = {}
        self._tallies = {
            cursor: tally
            if (tally := self._tallies.get(cursor)) and tally.kinds == cursor.kinds
            else Tally(cursor.kinds)
            for cursor in self._cursors.values()
            if cursor.kinds != ALL_KINDS
        }
        try:
            await self._in_thread("sync", self._store.sync, sync, {t: c.position for c, t in self._tallies.items()})
        except Exception as error:  # Whatever it is, those who wait must be told, and this task must live on.
            self.fault = _unwritable(error)
            self._unsaved_state = sync.appended_state | self._unsaved_state
            self._tail.remove({entry.seq for entry in sync.committed})
            self._sync_within(SYNC_INTERVAL)
        else:
            self.fault = None
            self._saved = sync.seq
            self._positions.update(sync.cursors)
            for key, value in sync.committed_state.items():
                if key not in self._unsaved_state:  # else something newer was appended meanwhile
                    self._set_state(key, value)
        self._take_findings()
        unknown = (self.samples_since is None, self.events_since is None)
        is_first = any(unknown[entry.kind is not Kind.SAMPLES] for entry in (*sync.appended, *sync.committed))
        if self._store.needs_upkeep or is_first:
            self._upkeep_due.set()
        self._answer(commits)

    def _gather(self, commits: list[_Commit], is_last: bool) -> Sync:
        committed = {entry.seq: entry for one in commits for entry in one.entries if entry.kind is not Kind.SAMPLES}
        positions = {name: cursor.position for name, cursor in self._cursors.items()}
        state = self._unsaved_state
        if salvages := self._store.findings.needs_salvage:  # Memory has the state and cursors that the file has lost.
            state, positions = (
                self._state | state | {ORIGIN_KEY: self._state.get(ORIGIN_KEY)},
                self._positions | positions,
            )
        else:
            positions = {name: seq for name, seq in positions.items() if self._positions.get(name) != seq}
        return Sync(
            serial=self._serial,
            seq=self._seq,
            appended=[entry for entry in self._tail.entries if entry.seq not in committed],
            appended_state=state,
            committed=list(committed.values()),
            committed_state={key: value for commit in commits for key, value in commit.state.items()},
            cursors=positions,
            delivered=self._delivered(),
            keeps_limit=not self._awaits_consumers,
            salvages=salvages,
            is_last=is_last,
        )

    def _answer(self, commits: list[_Commit]) -> None:
        del self._commits[: len(commits)]
        for commit in commits:
            if not self.fault:
                for entry in commit.entries:
                    self._announce(entry.event)
            if not commit.outcome.done():
                commit.outcome.set_result(self.fault)

    async def _keep_tidy(self) -> None:
        loop = asyncio.get_running_loop()
        next_check = loop.time()
        last_failure = None
        while not self._closing:
            self._upkeep_due.clear()
            starts_check = loop.time() >= next_check
            if starts_check:
                next_check = loop.time() + CHECK_INTERVAL
            has_more = False
            try:
                with suppress(folder.DataFolderError):
                    self.samples_since, self.events_since = await self._in_thread("upkeep", History(self.path).reach)
                has_more = await self._in_thread("upkeep", self._store.tidy, starts_check)
            except Exception as error:  # The data stays where it is, and the step is tried again later.
                if last_failure != (last_failure := repr(error)) and not self._store.findings.needs_salvage:
                    log.warning("the journal's upkeep failed, and will be tried again: %r", error)
            self.migrating = self._store.migrating
            if self._take_findings():
                self.sync_now()
            if has_more:
                await asyncio.sleep(0)
            else:
                with suppress(TimeoutError):
                    async with asyncio.timeout_at(next_check):
                        await self._upkeep_due.wait()

    def _take_findings(self) -> bool:
        """True if the watchers or the store have something to act on."""
        findings = self._store.findings
        found = bool(findings.losses or findings.damage or findings.needs_salvage)
        while findings.losses:
            self._note_loss(findings.losses.popleft())
        if findings.damage:
            self._damage = findings.damage.pop()
        return found

    def _note_loss(self, loss: Loss) -> None:
        self.dropped += loss.changes
        if loss.kind is not Kind.SAMPLES:
            self._tallies = {}
        for cursor in self._cursors.values():
            cursor.note_loss(loss.kind, loss.seq)

    def _announce(self, event: Event) -> None:
        for watcher in self._event_watchers:
            watcher(event)

    def _set_state(self, key: str, value: bytes | None) -> None:
        if value is None:
            self._state.pop(key, None)
        else:
            self._state[key] = value

    def _delivered(self) -> dict[Kind, int]:
        if self._awaits_consumers:
            return dict.fromkeys(Kind, min(self._positions.values(), default=self._seq))
        cursors = self._cursors.values()
        return {kind: min((one.position for one in cursors if kind in one.kinds), default=self._seq) for kind in Kind}

    def _wake_cursors(self) -> None:
        for cursor in self._cursors.values():
            cursor.note_news()

    async def _in_thread(self, job: str, work: Callable[..., T], *arguments: object) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._threads[job], work, *arguments)


def _unwritable(cause: object) -> str:
    return f"the journal cannot be written ({cause})"


def _packed(state: Mapping[str, object] | None) -> dict[str, bytes | None]:
    return {key: None if value is None else pack(value) for key, value in state.items()} if state else {}
