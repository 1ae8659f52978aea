"""Reads one device's tags, each at its interval, and resolves their names whenever the node's load changes."""

import asyncio
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

from gateway.core.command_handler import LineError
from gateway.core.feed import Feed
from gateway.core.live import LiveTag
from gateway.mapping.site import Device
from gateway.protocols.bsap.errors import BsapError, DecodeError
from gateway.protocols.bsap.rdb.elements import Select, SignalType
from gateway.protocols.bsap.rdb.reads import ReadByList
from gateway.protocols.bsap.rdb.status import RequestRefusedError
from gateway.south.bsap.rdb.blocks import TYPED, Block, CounterBlock, ListBlock, pack, publish_elements
from gateway.south.bsap.rdb.keys import RdbKeys
from gateway.south.bsap.rdb.node import RdbNode
from gateway.south.bsap.rdb.signals import Signal, SignalTable, read_list
from gateway.south.bsap.rdb.sources import CounterSource, SignalSource, is_scanned, parse_source
from gateway.south.schedule import is_due
from gateway.south.waiting import Flag

MISSING_RETRY = 60.0
"""A name that the node lacks is asked for again, since a new load may have it."""
FAULT_PAUSE = 1.0

log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Slot:
    block: Block
    interval: float
    reported: Sequence[LiveTag] = ()
    """Those of its tags that are also reported by exception."""
    due: float = -math.inf
    changed: Set[str] = frozenset()
    """Those whose values its last read changed. They are read again unless a report confirms them."""

    def advance(self, now: float) -> None:
        """The interval does not drift, and reads that a delay has cost are not made up."""
        self.due += self.interval
        if self.due <= now:
            self.due = now + self.interval


class Scan:
    def __init__(self, device: Device, node: RdbNode, feed: Feed, signals_changed: Callable[[], None]) -> None:
        self._signals_changed = signals_changed
        self._node = node
        self._feed = feed
        self._keys = device.own(RdbKeys)
        self._loop = asyncio.get_running_loop()
        self._intervals: dict[str, float] = {}
        self._with_flags: set[str] = set()
        self._counters: dict[tuple[int | None, float], list[str]] = {}
        for tag in device.tags:
            if is_scanned(tag.source):
                self._want(parse_source(tag.source), device.interval if tag.interval is None else tag.interval)
        self.table = SignalTable(node, list(self._intervals), self._table_changed)
        self._usual_interval = device.interval
        # To save memory, only the signals that have an interval of their own stay listed.
        self._intervals = {name: interval for name, interval in self._intervals.items() if interval != device.interval}
        self._slowed: Mapping[str, float] = {}
        self._report_delay = 0.0
        self._reported: set[str] = set()
        """The signals that have been reported since their last read."""
        self._slots: list[_Slot] | None = None
        self._resolve_at = 0.0
        self._wake = Flag()
        feed.watch_polls(self.start_over)

    def _want(self, source: SignalSource | CounterSource, interval: float) -> None:
        if isinstance(source, CounterSource):
            self._counters.setdefault((source.port, interval), []).append(source.counter)
            return
        self._intervals[source.name] = min(interval, self._intervals.get(source.name, math.inf))
        if source.inhibit:
            self._with_flags.add(source.name)

    def slow_down(self, names: Iterable[str], interval: float, report_delay: float) -> None:
        """These signals are reported by exception, and are only checked at `interval`. Others return to their own."""
        self._report_delay = report_delay
        slowed = {name: interval for name in names if interval > self._own_interval(name)}
        if slowed != self._slowed:
            for name in {*slowed, *self._slowed}:
                self._feed.expect_every(slowed.get(name, self._own_interval(name)), SignalSource(name).with_inhibits())
            self._slowed = slowed
            self._discard_plan()

    def note_reported(self, name: str) -> None:
        self._reported.add(name)

    def hurry(self, source: str) -> None:
        """Reads this source next."""
        for slot in self._slots or ():
            if source in slot.block.sources:
                slot.due, slot.changed = -math.inf, frozenset()
        self._wake.set()

    def start_over(self) -> None:
        """Reads everything now, and asks again for the names that were missing."""
        self._resolve_at = 0.0
        self._discard_plan()

    def _table_changed(self) -> None:
        self._discard_plan()
        self._signals_changed()

    def _discard_plan(self) -> None:
        self._slots = None
        if self.table.version is None:
            self._resolve_at = min(self._resolve_at, self._loop.time() + FAULT_PAUSE)
        self._wake.set()

    async def run(self) -> NoReturn:
        while True:
            if is_due(self._resolve_at):
                await self._resolve()
            if self._slots is None:
                await self._plan()
                continue
            slot = min(self._slots, key=lambda slot: slot.due, default=None)
            if slot and is_due(slot.due):
                slot.advance(self._loop.time())
                await self._read(slot)
            else:
                self._wake.clear()
                await self._wake.wait(until=min(slot.due if slot else math.inf, self._resolve_at))

    async def _resolve(self) -> None:
        self.table.retry_missing()
        try:
            await self.table.resolve(partial(publish_elements, self._feed))
        except (LineError, BsapError) as error:
            self._fail(
                [source for name in self.table.unresolved for source in SignalSource(name).with_inhibits()], error
            )
        self._resolve_at = self._loop.time() + (FAULT_PAUSE if self.table.unresolved else MISSING_RETRY)

    async def _read(self, slot: _Slot) -> None:
        changed, slot.changed = slot.changed, frozenset()
        if changed and changed <= self._reported:
            return
        before = {tag.tag.source: tag.raw for tag in slot.reported}
        self._reported.difference_update(before)
        try:
            await slot.block.read(self._node, self._feed)
        except (LineError, BsapError) as error:
            if isinstance(error, RequestRefusedError) and error.version_mismatch:
                log.info("%s has a new load: resolving its signals again", self._node.session.label)
                self.table.forget()
                return
            self._fail(slot.block.sources, error)
            soonest = self._loop.time() + FAULT_PAUSE
            slot.due = max(slot.due, soonest) if self._node.session.online else soonest
        else:
            # A change that is undone before the node's next RBE scan is never reported, so it is read once more.
            if not changed:
                slot.changed = {tag.tag.source for tag in slot.reported if tag.raw != before[tag.tag.source]}
            if slot.changed and self._report_delay < slot.interval:
                slot.due = self._loop.time() + self._report_delay
            else:
                slot.changed = frozenset()

    def _fail(self, sources: Iterable[str], error: Exception) -> None:
        """The tags of an offline device are already bad, and keep that reason."""
        if isinstance(error, DecodeError):
            self._node.session.errors["malformed"] += 1
        if self._node.session.online:
            self._feed.fail(sources, str(error))

    async def _plan(self) -> None:
        self._slots = plan = []
        version, signals = self.table.version, dict.fromkeys(self.table.by_name.values())
        if version is not None:
            for number in self._keys.lists:
                if slot := await self._plan_list(number, version, signals):
                    plan.append(slot)
            plan += self._plan_by_address(version, signals)
        for (port, interval), counters in self._counters.items():
            plan.append(_Slot(CounterBlock(port, counters, type_first=self._keys.port_type_first), interval))
        if self._slowed:
            tags = {tag.tag.source: tag for tag in self._feed.device.tags.values() if tag.tag.source in self._slowed}
            for slot in plan:
                slot.reported = [tags[source] for source in slot.block.sources if source in tags]

    def _own_interval(self, name: str) -> float:
        return self._intervals.get(name, self._usual_interval)

    def _interval(self, signal: Signal) -> float:
        return self._slowed.get(signal.name, self._own_interval(signal.name))

    async def _plan_list(self, number: int, version: int, signals: dict[Signal, None]) -> _Slot | None:
        """Takes the list's members out of `signals`. If it cannot be read they stay, to be read by address."""
        security = self._node.security
        try:
            entries = await read_list(
                self._node, ReadByList(Select.TYPE | Select.ADDRESS, version, number, None, security)
            )
        except (LineError, BsapError) as error:
            log.warning("%s: list %d cannot be read, so it is not used: %s", self._node.session.label, number, error)
            return None
        members = [
            None if entry.error else self.table.by_address.get(entry.number(Select.ADDRESS)) for entry in entries
        ]
        taken = [signal for signal in dict.fromkeys(members) if signal in signals and signal is not None]
        for signal in taken:
            del signals[signal]
        logicals = all(entry.type is SignalType.LOGICAL for entry in entries)
        packs = logicals and not any(signal.name in self._with_flags for signal in taken)
        block = ListBlock(members, ReadByList(TYPED, version, number, None, security), packs=packs)
        return _Slot(block, min(map(self._interval, taken))) if taken else None

    def _plan_by_address(self, version: int, signals: Iterable[Signal]) -> Iterator[_Slot]:
        groups: dict[float, dict[Signal, bool]] = {}
        for signal in signals:
            groups.setdefault(self._interval(signal), {})[signal] = signal.name in self._with_flags
        for interval, group in groups.items():
            for block in pack(group, self._node, version):
                yield _Slot(block, interval)
