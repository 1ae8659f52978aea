"""A driver's way into the core for one device: readings become tag changes, and reports become stored events."""

import asyncio
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache, partial
from itertools import groupby
from operator import itemgetter
from typing import Any

from gateway.core.alarms import AlarmTable
from gateway.core.annunciator import Annunciator
from gateway.core.clock import Clock
from gateway.core.command_handler import CommandHandler
from gateway.core.journal.journal import Journal
from gateway.core.known_devices import KnownDevices
from gateway.core.live import DeviceChanged, LiveDevice, LiveTag
from gateway.core.offline_alarms import OfflineAlarms
from gateway.mapping.limits import limits_of
from gateway.mapping.records import mapped
from gateway.mapping.scaling import UnfitValue, to_value
from gateway.model import (
    NO_CONVERSION,
    Alarm,
    DeviceStatus,
    Owner,
    OwnerKind,
    Quality,
    Reason,
    ReasonCode,
    Record,
    Sample,
    Samples,
    Tag,
    TagType,
    Value,
    code_of,
)

MIN_LIFETIME = 30.0
MAX_LEARNED_TAGS = 10_000
BATCH_SAMPLES = 500
UNREAD = Reason(ReasonCode.NOT_READ, "not read yet")
_NO_VALUE = Reason(ReasonCode.NO_VALUE, "the device has given no value yet")
_STALE = Reason(ReasonCode.STALE, "stale: the device has given no fresh value")
_WRITE_ONLY = Reason(ReasonCode.WRITE_ONLY, "this tag can only be written")
_MIN_STALENESS_INTERVAL = 0.25

GOOD, UNCERTAIN, BAD = Quality.GOOD, Quality.UNCERTAIN, Quality.BAD

_Sharing = LiveTag | tuple[LiveTag, ...]
"""The tags of one source. Most have only one, and a tuple for each would take 5 MB for 100,000 tags."""


@lru_cache(maxsize=64)  # so that 100,000 tags share one float
def _default_lifetime(interval: float) -> float:
    return max(3 * interval, MIN_LIFETIME)


def state_prefix(device: str) -> str:
    return f"device/{device!r}/"


class Feed:
    """Points are named by their `source`. Several tags may share one, and a source that no tag has is ignored."""

    def __init__(
        self,
        device: LiveDevice,
        earlier: Mapping[str, LiveTag],
        *,
        journal: Journal,
        alarms: AlarmTable,
        annunciator: Annunciator,
        offline_alarms: OfflineAlarms,
        known_devices: KnownDevices,
        clock: Clock,
        notify: Callable[[DeviceChanged], None],
        after_reading: Callable[[str], None],
    ) -> None:
        """`earlier` are the device's tags before a reload. Those whose settings are unchanged keep their state."""
        self.device = device
        self._journal = journal
        self._alarms = alarms
        self._annunciator = annunciator
        self._offline_alarms = offline_alarms
        self._known_devices = known_devices
        self._clock = clock
        self._notify = notify
        self._after_reading = after_reading
        self._loop = asyncio.get_running_loop()
        self._by_source: dict[str, _Sharing] = {}
        self._calculated: dict[str, LiveTag] = {}
        self._learned = 0
        self._staleness: asyncio.TimerHandle | None = None
        self._staleness_due = math.inf
        self._closed = False
        self._held: Reason | None = None
        self._poll_watchers: list[Callable[[], None]] = []
        self._polls: list[set[str]] = []
        time, loop_time = clock(), self._loop.time()  # Read once: two floats of its own would cost each tag 64 bytes.
        for tag in device.config.all_tags:
            self._add(tag, earlier.get(tag.name), time, loop_time)

    def publish(
        self,
        readings: Iterable[tuple[str, Value]],
        *,
        time: float | None = None,
        quality: Quality = GOOD,
        reason: str | None = None,
    ) -> None:
        """Takes (source, raw value) pairs. Give every reading, changed or not: that is what keeps a tag fresh.

        A `reason` that has no code gets QUESTIONABLE.
        """
        reason = reason and Reason.of(reason, ReasonCode.QUESTIONABLE)
        if self._polls:
            readings = list(readings)
            self._note_polled([source for source, _ in readings])
        if self._held and quality is GOOD:
            quality, reason = UNCERTAIN, self._held
        if time is None and quality is GOOD and (doubt := self._clock.doubt()):
            quality, reason = UNCERTAIN, doubt
        self._emit(self._update(self._by_source, readings, self._clock() if time is None else time, quality, reason))
        self._after_reading(self.device.name)

    def publish_calculated(self, results: Iterable[Sample]) -> None:
        """For the calculator, not for drivers."""
        changes: list[Sample] = []
        for (quality, time, reason), alike in groupby(results, itemgetter(2, 3, 4)):
            if quality is not BAD:
                changes += self._update(self._calculated, map(itemgetter(0, 1), alike), time, quality, reason)
                continue
            for live in (self._calculated[result.tag] for result in alike):
                if reason.code is ReasonCode.CALCULATION:
                    changes += self._mark_bad(live, time, reason)
                elif reason.code is not ReasonCode.NOT_READ:
                    changes += self._degraded([live], BAD, reason)
                elif live.sample.code is not ReasonCode.NOT_READ:  # Northbounds do not publish a tag that is NOT_READ.
                    changes += self._degraded([live], BAD, Reason(ReasonCode.NO_VALUE, reason))
        self._emit(changes)

    def fail(self, sources: Iterable[str], reason: str, quality: Quality = BAD) -> None:
        """These points could not be read. Their tags keep value and time, and lose their quality.

        A `reason` that has no code gets READ_FAILED.
        """
        reason = Reason.of(reason, ReasonCode.READ_FAILED)
        self._note_polled(sources := list(sources))
        self._degrade((live for source in sources for live in self._tags_of(source)), quality, reason)

    def expect_every(self, seconds: float, sources: Iterable[str]) -> None:
        """Says that these points are read every `seconds`, not at their tags' interval, so that they go stale later."""
        for source in sources:
            for live in self._tags_of(source):
                live.lifetime = max(self._lifetime(seconds), seconds * 1.5)
                self._check_staleness_by(live.read_at + live.lifetime)

    def knows(self, source: str) -> bool:
        return source in self._by_source

    def add_tags(self, tags: Iterable[Tag]) -> None:
        """Adds points that were found while running. Skips a name that is taken, and all past MAX_LEARNED_TAGS."""
        added = []
        for tag in tags:
            if tag.name not in self.device.tags and self._learned < MAX_LEARNED_TAGS:
                self._learned += 1
                self._add(tag, None, self._clock(), self._loop.time())
                added.append(tag.name)
        if added:
            self._known_devices.save_soon(self.device)
            self._notify(DeviceChanged(self.device.name, tuple(added)))

    def set_status(self, online: bool, reason: str | None = None) -> None:
        """Going offline makes the device's tags bad. Coming back does not make them good: only a reading does."""
        device = self.device
        if self._closed or (online, reason) == (device.online, device.reason):
            return
        reason = reason and Reason.of(reason, ReasonCode.OTHER if online else ReasonCode.OFFLINE)
        device.online, device.reason = online, reason
        self._journal.append(DeviceStatus(device.name, online, reason, self._clock()))
        if not online:
            # A radio station still has a signal level when the device behind it is dead.
            # A calculated tag follows its inputs.
            own = {tag.name for tag in device.config.radio_tags + device.config.calc_tags}
            offline = Reason(ReasonCode.OFFLINE, reason or "offline")
            self._degrade((live for name, live in device.tags.items() if name not in own), BAD, offline)

    def set_suspended(self, reason: str | None) -> None:
        """Meanwhile commands are refused with this reason, and a tag that goes stale shows it."""
        self._offline_alarms.before_suspension_changes(self.device)
        self.device.suspended = reason

    def set_held(self, reason: str | None) -> None:
        """For the core. While an operator keeps the device from being read, its tags are uncertain."""
        was_held, self._held = self._held, Reason(ReasonCode.STALE, f"stale: {reason}") if reason else None
        if self._held:
            self._degrade((live for source in self._by_source for live in self._tags_of(source)), UNCERTAIN, self._held)
        elif was_held:
            self._hurry()

    def watch_polls(self, hurry: Callable[[], None]) -> None:
        """`hurry` is called when all tags should be read now, as for the action `poll`. It must return at once."""
        self._poll_watchers.append(hurry)

    @contextmanager
    def polling(self) -> Iterator[set[str]]:
        """For the core. Asks the driver to read now, and gives the sources that it has not answered for since."""
        radio = {tag.source for tag in self.device.config.radio_tags}
        awaited = {source for source in self._by_source if self._tags_of(source)[0].tag.readable} - radio
        self._polls.append(awaited)
        try:
            self._hurry()
            yield awaited
        finally:
            self._polls = [other for other in self._polls if other is not awaited]

    def _hurry(self) -> None:
        for hurry in self._poll_watchers:
            hurry()

    def _note_polled(self, sources: list[str]) -> None:
        for awaited in self._polls:
            awaited.difference_update(sources)

    def set_handler(self, handler: CommandHandler | None) -> None:
        if handler is None:  # The driver has stopped.
            self._poll_watchers.clear()
        self.device.handler = handler
        self._notify(DeviceChanged(self.device.name, ()))

    def set_alarm(
        self,
        name: str,
        *,
        active: bool,
        severity: int,
        message: str,
        value: Value | None = None,
        log: str | None = None,
    ) -> None:
        """For a condition that can be read again at any time. Only a change is published, and nothing waits for it.

        The driver owns the alarm. With `log`, that log of the site file does: removing the log ends the alarm.
        """
        self._annunciator.set(
            self.device.name,
            name,
            active=active,
            severity=severity,
            value=value,
            message=message,
            owner=Owner(OwnerKind.LOG, log) if log else Owner(OwnerKind.DRIVER, self.device.config.protocol),
        )

    def alarm(self, name: str) -> Alarm | None:
        """The alarm's present state, or None if it is both inactive and acknowledged."""
        delayed = (alarm for alarm in self._annunciator.delayed_reports(self.device.name) if alarm.name == name)
        alarm = next(delayed, None) or self._alarms.get(self.device.name, name)
        return alarm if alarm and (alarm.active or not alarm.acknowledged) else None

    @property
    def alarms(self) -> list[Alarm]:
        """The device's alarms that are active or unacknowledged."""
        alarms = [*self._alarms.of(self.device.name), *self._annunciator.delayed_reports(self.device.name)]
        return [alarm for alarm in alarms if alarm.active or not alarm.acknowledged]

    @property
    def can_store(self) -> bool:
        return self._journal.fault is None and not self._clock.is_awaited

    async def store(self, events: Iterable[Alarm | Record] = (), state: Mapping[str, object] | None = None) -> None:
        """Returns once all of it is synced to disk, with every reading published before; or raises StoreError.

        Only after it returns may the device be told. `state` is the driver's own, such as a log pointer.
        """
        with self._annunciator.storing([self._clock.dated(self._mapped(event)) for event in events]) as batch:
            await self._journal.commit(batch.events, self._scoped(state or {}) | batch.state)

    def remember(self, state: Mapping[str, object]) -> None:
        """Stores driver state with the next samples. A crash can lose what was stored since the last sync."""
        self._journal.append(state=self._scoped(state))

    def state(self, key: str) -> Any:
        return self._journal.state(state_prefix(self.device.name) + key)

    def close(self) -> None:
        self._closed = True
        self._by_source = {}
        self.device.handler = None
        if self._staleness:
            self._staleness.cancel()

    def _mapped(self, event: Alarm | Record) -> Alarm | Record:
        if isinstance(event, Record):
            for log in (*self.device.config.logs, *self.device.config.radio_logs):
                if log.name == event.log and log.columns:
                    return mapped(event, log.columns)
        return event

    def _scoped(self, state: Mapping[str, object]) -> dict[str, object]:
        return {state_prefix(self.device.name) + key: value for key, value in state.items()}

    def _tags_of(self, source: str) -> tuple[LiveTag, ...]:
        found = self._by_source.get(source, ())
        return (found,) if isinstance(found, LiveTag) else found

    def _lifetime(self, interval: float) -> float:
        return self.device.config.stale_after or _default_lifetime(interval)

    def _add(self, tag: Tag, earlier: LiveTag | None, time: float, loop_time: float) -> None:
        lifetime = self._lifetime(self.device.config.interval if tag.interval is None else tag.interval)
        if earlier and earlier.tag == tag:
            live = earlier
            live.lifetime = lifetime
        else:
            reason = UNREAD if tag.readable else _WRITE_ONLY
            unread = Sample(tag.name, None, BAD, time, reason, tag.unit)
            live = LiveTag(tag, unread, tag.type, lifetime, limits_of(tag), loop_time)
        self.device.tags[tag.name] = live
        if tag.is_calculated:
            live.lifetime = math.inf
            self._calculated[tag.name] = live
        elif not tag.is_button:  # A button does not show its point's value.
            others = self._tags_of(tag.source)
            self._by_source[tag.source] = (*others, live) if others else live
            self._check_staleness_by(live.read_at + lifetime)

    def _update(
        self,
        tags: Mapping[str, _Sharing],
        readings: Iterable[tuple[str, Value]],
        time: float,
        quality: Quality,
        reason: str | None,
    ) -> list[Sample]:
        """Puts readings into the live table, and returns the changes to publish."""
        now = self._loop.time()
        changes = []
        retyped = []
        for source, raw in readings:
            found = tags.get(source, ())
            for live in (found,) if isinstance(found, LiveTag) else found:
                live.read_at = now
                last = live.sample
                same_quality = last.quality is quality and last.reason == reason
                if same_quality and raw == live.raw and type(raw) is type(live.raw):
                    continue
                live.raw = raw
                tag = live.tag
                is_plain = tag.scale == 1 and tag.offset == 0 and tag.conversion is NO_CONVERSION
                if is_plain and type(raw) is float is type(last.value) and raw - raw == 0:
                    value: Value = raw  # A finite float for a float tag is nearly all of the traffic.
                else:
                    try:
                        value = to_value(tag, raw)
                    except UnfitValue as error:
                        changes += self._mark_bad(live, time, Reason(ReasonCode.NOT_A_NUMBER, str(error)))
                        continue
                    if live.type is not TagType.of(value):
                        live.type = TagType.of(value)
                        retyped.append(tag.name)
                if live.limits and (quality is GOOD or self._is_sound(reason)):
                    self._check_limits(live, value, time)
                is_alike = same_quality and type(value) is type(last.value)
                if is_alike and (value == last.value or (tag.deadband and _within(value, last.value, tag.deadband))):
                    continue
                # The same as Sample(...), in half the time.
                live.sample = tuple.__new__(Sample, (tag.name, value, quality, time, reason, tag.unit))
                changes.append(live.sample)
        if retyped:
            self._notify(DeviceChanged(self.device.name, tuple(retyped)))
        return changes

    def _is_sound(self, reason: str | None) -> bool:
        """A clock that stays wrong must not silence the limits for good."""
        return code_of(reason) is ReasonCode.CLOCK and not self._clock.is_awaited

    def _mark_bad(self, live: LiveTag, time: float, reason: str) -> list[Sample]:
        """For a reading that the tag cannot hold, such as NaN."""
        if live.sample.reason == reason:
            return []
        live.sample = Sample(live.tag.name, None, BAD, time, reason, live.tag.unit)
        return [live.sample]

    def _check_limits(self, live: LiveTag, value: Value, time: float) -> None:
        if isinstance(value, str):
            return
        alarms, device, tag = self._annunciator, self.device.name, live.tag
        for limit in live.limits:
            name = f"{tag.name}.{limit.column}"
            already = alarms.holds(device, name)
            if (active := limit.is_exceeded(value, already=already)) != already:
                side = ("above" if limit.is_upper else "below") if active else "back within"
                message = f"{tag.name} is {side} its {limit.column.replace('_', '-')} limit of {limit.level:g}"
                alarms.set(
                    device,
                    name,
                    active=active,
                    severity=limit.severity,
                    value=value,
                    time=time,
                    message=message,
                    owner=Owner(OwnerKind.LIMIT, name),
                    first_seen=live.sample.value is None,
                    is_known=partial(self._is_known, tag.name),
                )

    def _is_known(self, tag: str) -> bool:
        sample = self.device.tags[tag].sample
        return sample.quality is GOOD or self._is_sound(sample.reason)

    def _degrade(self, tags: Iterable[LiveTag], quality: Quality, reason: Reason) -> None:
        self._emit(self._degraded(tags, quality, reason))

    def _degraded(self, tags: Iterable[LiveTag], quality: Quality, reason: Reason) -> list[Sample]:
        changes = []
        state = quality, reason, reason.code
        for live in tags:
            last = live.sample
            would_improve = last.quality is BAD and quality is not BAD
            if live.tag.readable and not would_improve and (last.quality, last.reason, last.code) != state:
                live.sample = Sample(last.tag, last.value, quality, last.time, reason, last.unit)
                changes.append(live.sample)
        return changes

    def _emit(self, changes: list[Sample]) -> None:
        for start in range(0, len(changes), BATCH_SAMPLES):
            self._journal.append(Samples(self.device.name, tuple(changes[start : start + BATCH_SAMPLES])))

    def _check_staleness_by(self, due: float) -> None:
        if due < self._staleness_due:
            if self._staleness:
                self._staleness.cancel()
            self._staleness_due = due
            self._staleness = self._loop.call_at(due, self._mark_stale)

    def _mark_stale(self) -> None:
        """Runs when the oldest reading may have expired. For a healthy device that is once in each tag lifetime."""
        now = self._loop.time()
        due = math.inf
        stale: list[LiveTag] = []
        unread: list[LiveTag] = []
        for live in self.device.tags.values():
            expiry = live.read_at + live.lifetime
            if expiry <= now:
                expiry = now + live.lifetime
                (unread if live.sample.code is ReasonCode.NOT_READ else stale).append(live)
            due = min(due, expiry)
        if suspended := self.device.suspended:
            self._degrade(stale, UNCERTAIN, Reason(ReasonCode.STALE, f"stale: {suspended}"))
            self._degrade(unread, BAD, Reason(ReasonCode.NOT_READ, f"{UNREAD}: {suspended}"))
        else:
            self._degrade(stale, UNCERTAIN, _STALE)
            self._degrade(unread, BAD, _NO_VALUE)
        self._staleness_due = math.inf
        self._check_staleness_by(max(due, now + _MIN_STALENESS_INTERVAL))


def _within(value: Value, last: Any, deadband: float) -> bool:
    return not isinstance(value, str | bool) and bool(abs(value - last) <= deadband)
