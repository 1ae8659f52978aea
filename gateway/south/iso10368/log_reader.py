"""Fetching a log's bytes: by the RCD's datalog read where it has one, else in the controller's 128-byte blocks."""

from collections.abc import Callable
from contextlib import suppress
from copy import copy

from gateway.core.command_handler import LineError
from gateway.protocols.iso10368 import controller, low_rate, rcd
from gateway.protocols.iso10368.controller import BLOCK_SIZE, Function
from gateway.protocols.iso10368.errors import MalformedError
from gateway.protocols.iso10368.rcd import Handshake, Memory, RcdStatus
from gateway.protocols.iso10368.triplog.bookmark import Bookmark
from gateway.protocols.iso10368.triplog.conventions import Conventions
from gateway.protocols.iso10368.triplog.directory import IDENTITY, POINTERS, Directory
from gateway.protocols.iso10368.triplog.entries import PREAMBLE
from gateway.south.iso10368.route import NotAble, Route, ThroughRcd

MAX_READ = low_rate.BLOCK_SIZE - rcd.READ_OVERHEAD
"""Bytes in one datalog read, so that the response is one block on the power line."""
MAX_BATCH_READS = 6
MAX_TORN_READS = 3
"""A read is torn (3.2.1.3.2) if the logger writes during it. It is then repeated."""


class Overwritten(Exception):
    """The logger has overwritten the place in the ring where the bookmark is."""

    def __init__(self) -> None:
        super().__init__("the logger overwrote this part of its log before it was read")


class NoDirectory(NotAble):
    """Block 0 is empty, or is not given at all."""


class _CopyLost(LineError):
    """The RCD has been restarted, and is filling its copy of the log again."""


class LogReader:
    def __init__(self, route: Route, conventions: Conventions, clock: Callable[[], float]) -> None:
        self.block_zero = b""
        self.by_bytes: bool | None = False
        """The RCD's datalog read shows block 0 at offset 0 with the ring behind it. None until its copy is whole."""
        self._watched = False
        """The ring has been seen to go on from the bookmark, and cannot have turned since."""
        self._route = route
        self._rcd = route if isinstance(route, ThroughRcd) else None
        self._conventions = conventions
        self._clock = clock

    @property
    def directory(self) -> Directory:
        return Directory.decode(self.block_zero, self._conventions)

    async def open(self) -> None:
        """Reads block 0, and chooses how to read the rest."""
        self.block_zero, self.by_bytes, self._watched = b"", False, False
        block = await self._read_block_zero()
        if not any(block):  # A stand-alone RCD fills what it lacks with zeros (3.2.1.5).
            raise NoDirectory("block 0 of the log is empty")
        directory = Directory.decode(block, self._conventions)
        if self._rcd and BLOCK_SIZE + directory.ring_size <= rcd.MEMORY_SIZE:
            self.by_bytes = await self._copy_agrees(self._rcd, block)
        self.block_zero = block

    async def begin_at_voyage(self) -> tuple[bytes, Bookmark]:
        """The first bytes of the present voyage. If its start has been overwritten, a bookmark at the oldest byte."""
        with suppress(Overwritten):
            data, bookmark = await self.fetch(Bookmark.at_voyage(self.directory, self._clock()))
            if PREAMBLE.startswith(data[: len(PREAMBLE)]):
                return data, bookmark
        return b"", Bookmark.at_oldest(self.directory, self._clock())

    async def fetch(self, bookmark: Bookmark) -> tuple[bytes, Bookmark]:
        """The next unread bytes, if there are any, and the bookmark behind them."""
        try:
            return await self._fetch(copy(bookmark))
        except (Overwritten, _CopyLost):
            if not (self._rcd and self.by_bytes) or (await self._rcd.status()).log_ready:
                raise
        self.by_bytes = None
        return await self._fetch(copy(bookmark))

    async def _read_block_zero(self) -> bytes:
        try:
            try:
                return await self._block(0)
            except NotAble:
                if self._rcd is None:
                    raise
                return await self._bytes(0, MAX_READ) + await self._bytes(MAX_READ, BLOCK_SIZE - MAX_READ)
        except NotAble as error:
            raise NoDirectory(str(error)) from None

    async def _fetch(self, bookmark: Bookmark) -> tuple[bytes, Bookmark]:
        if bookmark.unread <= BLOCK_SIZE:
            await self._follow(bookmark)
            if not bookmark.unread or (bookmark.unread <= BLOCK_SIZE and not bookmark.may_tear(self.directory)):
                return await self._batch(bookmark)
        for tries_left in reversed(range(MAX_TORN_READS)):
            # On the last try, the pointer alone decides, in case the RCD's handshake bit is stuck.
            watcher = self._rcd if tries_left else None
            if watcher:
                watcher = await self._arm(watcher)
            await self._follow(bookmark)
            data, after = await self._batch(bookmark)
            if not await self._was_updated(watcher, bookmark):
                return data, after
        raise LineError("the log keeps changing while it is read")

    async def _copy_agrees(self, route: ThroughRcd, block_zero: bytes) -> bool | None:
        """Where a datalog read starts is up to the RCD's maker, and after power-up its copy takes time to fill."""
        try:
            if not (await route.status()).log_ready:
                return None
            copied = await self._bytes(0, POINTERS.stop)
        except (NotAble, MalformedError):
            return False
        if not copied.startswith(block_zero[: len(IDENTITY)]):
            return False
        return block_zero.startswith(copied) or None

    async def _arm(self, route: ThroughRcd) -> ThroughRcd | None:
        try:
            status = RcdStatus.decode(await route.ask(rcd.clear_handshake(Handshake.LOG_UPDATED)))
        except NotAble:
            return None
        if self.by_bytes and not status.log_ready:
            raise _CopyLost("the RCD is loading its copy of the log")
        return route

    async def _was_updated(self, watcher: ThroughRcd | None, bookmark: Bookmark) -> bool:
        if watcher:
            return bool((await watcher.status()).handshake & Handshake.LOG_UPDATED)
        await self._read_pointers()
        return self.directory.head != bookmark.head

    async def _read_pointers(self) -> None:
        if not self.by_bytes:
            self.block_zero = await self._block(0)
            return
        pointers = await self._bytes(POINTERS.start, len(POINTERS))
        self.block_zero = self.block_zero[: POINTERS.start] + pointers + self.block_zero[POINTERS.stop :]

    async def _follow(self, bookmark: Bookmark) -> None:
        await self._read_pointers()
        if self._rcd and self.by_bytes is None:
            self.by_bytes = await self._copy_agrees(self._rcd, self.block_zero)
        now, voyage = self._clock(), bookmark.voyage
        may_be_lapped = bookmark.may_be_lapped(self.directory, now)
        if not bookmark.follow(self.directory, now):
            raise Overwritten
        if may_be_lapped:
            self._watched = False
            if not bookmark.would_show_a_lap(self.directory) and not await self._voyage_stands(voyage):
                raise Overwritten

    async def _voyage_stands(self, voyage: int | None) -> bool:
        """A lap would have overwritten the start of the voyage. If that is there, it was our clock that jumped."""
        start, size = self.directory.voyage, self.directory.ring_size
        return start == voyage and await self._ring(start, min(len(PREAMBLE), size - start)) == PREAMBLE

    async def _batch(self, bookmark: Bookmark) -> tuple[bytes, Bookmark]:
        directory, bookmark, batch = self.directory, copy(bookmark), b""
        overlap = self._overlap(bookmark)
        for _ in range(MAX_BATCH_READS):
            if not bookmark.unread:
                break
            start = (bookmark.position - len(overlap)) % directory.ring_size
            data = await self._ring(start, min(len(overlap) + bookmark.unread, directory.ring_size - start))
            old, new = data[: len(overlap)], data[len(overlap) :]
            if not overlap.startswith(old):
                raise Overwritten
            overlap, batch = overlap[len(old) :], batch + new
            bookmark.advance(directory, new)
        self._watched |= bool(batch)
        return batch, bookmark

    def _overlap(self, bookmark: Bookmark) -> bytes:
        """The bytes before the bookmark to read again. If they have changed, the ring has turned."""
        if not self._watched:
            return bookmark.evidence(self.directory)
        overlap = bookmark.overlap(self.directory)
        if self.by_bytes:
            return overlap
        # A routine check is not worth the time of an extra block.
        return overlap[len(overlap) - min(len(overlap), bookmark.position % BLOCK_SIZE) :]

    async def _ring(self, start: int, count: int) -> bytes:
        """As many of these bytes as one transfer gives."""
        if self.by_bytes:
            return await self._bytes(BLOCK_SIZE + start, min(count, MAX_READ))
        block, skip = divmod(start, BLOCK_SIZE)
        return (await self._block(1 + block))[skip : skip + count]

    async def _block(self, number: int) -> bytes:
        return await self._route.ask(controller.read_block(Function.DATALOG_READ, number))

    async def _bytes(self, start: int, count: int) -> bytes:
        assert self._rcd
        return await self._rcd.ask(rcd.read_memory(Memory.DATALOG, start, count))
