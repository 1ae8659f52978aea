"""Publishes the journal on the plain topics.

Each lane reads its own cursor, in its own task, so alarms wait neither for samples nor for records. Only one lane
publishes to any one topic, which keeps that topic in order.
"""

import asyncio
import math
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import NoReturn

from gateway.core.health import NorthHealth
from gateway.core.journal.rows import Entry
from gateway.core.plant import Plant
from gateway.core.supervision import stop
from gateway.model import GATEWAY_DEVICE, Alarm, DeviceStatus, Hold, Outcome, Record, Result, Retired, Samples
from gateway.north.holds import holds_of
from gateway.north.mqtt.commands import Commands
from gateway.north.mqtt.connection import Connection
from gateway.north.mqtt.cursors import Cursors, Lane, identity
from gateway.north.mqtt.held import HeldMessages
from gateway.north.mqtt.intake import CommandIntake
from gateway.north.mqtt.joining import joined
from gateway.north.mqtt.messages import PlainMessages
from gateway.north.mqtt.packets import Delivery, Message
from gateway.north.mqtt.paths import DevicePaths
from gateway.north.mqtt.present import PresentState, has_value
from gateway.north.mqtt.settings import MqttKeys
from gateway.north.mqtt.topics import Topics

_MIN_STORED_BATCH_BYTES = 4096
"""A stored batch of this size is split only on a link that has proved slow."""
_LOSS_CHECK_INTERVAL = 5.0
_PATH_CHECK_INTERVAL = 2.0
_FOLLOW_INTERVAL = 0.25
_READ_CHANGES = 500
_MIN_COLLECT_TIME, _MAX_COLLECT_TIME = 0.005, 0.025
"""The pause after the last samples. On a busy site, the changes that arrive in it are sent together."""
_BUSY_RATE = 4000
"""The pause is the changes just sent, divided by this. Fewer and fuller writes take less processor time."""


class PlainPublisher:
    def __init__(self, keys: MqttKeys, plant: Plant, cursors: Cursors, health: NorthHealth) -> None:
        self._plant = plant
        self._cursors = cursors
        self._health = health
        self._paths = paths = DevicePaths(plant, identity(keys), cursors) if keys.paths else None
        self._topics = Topics(keys.prefix, plant.site.name, paths.of) if paths else Topics(keys.prefix, plant.site.name)
        self._messages = PlainMessages(keys, self._topics, plant.devices)
        self._is_batched = keys.layout == "batch"
        self._held = HeldMessages(plant.journal, identity(keys))
        intake = CommandIntake(plant, health, writes=keys.writes)
        self._commands = Commands(
            plant, intake, takes_msgpack=keys.payload == "msgpack", topics=self._topics if paths else None
        )
        self._will = self._messages.gateway_status(online=False)
        self._will_was_seen = asyncio.Event()
        self._present_was_sent = asyncio.Event()
        self._losses_handled: Counter[Lane] = Counter()
        self._shown_holds: dict[str, dict[str, Hold]] = {}
        """Of the devices whose published status has any."""
        self._moves = 0
        """How often devices have changed their path."""
        self._backlog_end = 0
        """The journal's head when the present connection was made."""

    def locate(self, device: str, tag: str) -> str:
        return (
            self._topics.of(device, b"samples") if self._is_batched else self._topics.of(device, b"tags", tag)
        ).decode()

    async def will(self) -> Message:
        return self._will

    def take(self, delivery: Delivery) -> None:
        if (delivery.topic.encode(), delivery.payload) == (self._will.topic, self._will.payload):
            self._will_was_seen.set()
        else:
            self._commands.take(delivery)

    async def run(self, connection: Connection) -> None:
        await connection.subscribe([*self._topics.commands([0]), self._topics.status])
        depths = await self._subscribe_to_paths(connection, {0})
        await connection.insist(self._messages.gateway_status(online=True))
        self._health.up, self._health.reason = True, None
        self._will_was_seen.clear()
        self._present_was_sent.clear()
        self._backlog_end = self._plant.journal.head
        jobs = [self._run_lane(connection, Lane.URGENT, self._renew_statuses)]
        if live := self._cursors.get(Lane.LIVE):
            live.position = self._backlog_end
            jobs += [self._run_lane(connection, Lane.LIVE, self._renew_tags), self._send_backlog(connection)]
        else:
            jobs += [self._run_lane(connection, Lane.SAMPLES, self._renew_tags)]
        jobs += [self._send_records(connection), self._held.keep_offering(connection), self._undo_wills(connection)]
        if self._paths:
            jobs.append(self._follow_paths(connection, self._paths, depths))
        for cursor in self._cursors.values():
            cursor.rewind()
        tasks = [asyncio.create_task(job, name="mqtt lane") for job in jobs]
        try:
            await asyncio.gather(*tasks)
        finally:
            await stop(*tasks)

    async def leave(self, connection: Connection) -> None:
        await connection.insist(self._will)
        await connection.disconnect()

    async def _undo_wills(self, connection: Connection) -> NoReturn:
        """The will of an earlier connection can come late, as in a cluster, and would stand for good."""
        while True:
            await self._will_was_seen.wait()
            self._will_was_seen.clear()
            await connection.publish([self._messages.gateway_status(online=True)])

    async def _subscribe_to_paths(self, connection: Connection, subscribed: set[int]) -> set[int]:
        """Returns all the depths that are now subscribed to. Some brokers take only eight filters at a time."""
        depths = self._paths.depths() if self._paths else set()
        for depth in depths - subscribed:
            await connection.subscribe(self._topics.commands([depth]))
        return subscribed | depths

    async def _follow_paths(self, connection: Connection, paths: DevicePaths, depths: set[int]) -> NoReturn:
        while True:
            depths = await self._subscribe_to_paths(connection, depths)
            if paths.moved():
                await paths.clear_moved(self._topics, connection, has_tag_topics=not self._is_batched)
                self._moves += 1
            paths.forget_gone()
            await asyncio.sleep(_PATH_CHECK_INTERVAL)

    async def _send_records(self, connection: Connection) -> NoReturn:
        while True:
            await self._forward(connection, Lane.RECORDS, await self._cursors[Lane.RECORDS].read())

    async def _run_lane(
        self, connection: Connection, lane: Lane, renew: Callable[[Connection, Lane, PresentState], Awaitable[None]]
    ) -> NoReturn:
        """Sends the backlog, renews the retained topics that it did not bring, and then follows the journal."""
        cursor = self._cursors[lane]
        while True:
            moves = self._moves
            with PresentState(self._plant) as present:
                await self._catch_up(connection, lane, present)
                await renew(connection, lane, present)
            # What a full journal drops ahead of a slow broker may have been a retained topic's last change.
            # A device that has moved has nothing retained under its new path.
            while cursor.losses == self._losses_handled[lane] and moves == self._moves:
                entries = []
                with suppress(TimeoutError):
                    async with asyncio.timeout(_LOSS_CHECK_INTERVAL):
                        entries = await cursor.read(_READ_CHANGES)
                has_batches = self._is_batched and lane is not Lane.URGENT
                # A cut link repeats all of an entry, so entries stay small where the link is slow.
                await self._forward(
                    connection, lane, joined(entries) if has_batches and not connection.is_slow else entries
                )
                if lane is not Lane.URGENT and (changes := sum(entry.changes for entry in entries)) < _READ_CHANGES:
                    await asyncio.sleep(min(max(changes / _BUSY_RATE, _MIN_COLLECT_TIME), _MAX_COLLECT_TIME))
            self._losses_handled[lane] = cursor.losses

    async def _catch_up(self, connection: Connection, lane: Lane, present: PresentState) -> None:
        end = self._plant.journal.head
        while entries := await self._cursors[lane].read(wait=False):
            for entry in entries:
                present.leave_out(entry.event)
            await self._forward(connection, lane, entries)
            if entries[-1].seq >= end:
                return

    async def _renew_statuses(self, connection: Connection, lane: Lane, present: PresentState) -> None:
        """One at a time, so that a new alarm does not wait for the statuses of a whole container yard."""
        for status in present.statuses():
            await connection.publish([self._status(status.device, online=status.online)], bulk=True)
            await self._catch_up(connection, lane, present)
        # A device whose scan has been stopped since the start is neither online nor offline.
        unknown = [name for name, device in self._plant.devices.items() if device.online is None]
        await connection.publish(
            (self._status(name, online=None) for name in unknown if holds_of(self._plant, name)), bulk=True
        )

    def _status(self, device: str, *, online: bool | None) -> Message:
        holds = holds_of(self._plant, device)
        self._shown_holds.pop(device, None)
        if holds:
            self._shown_holds[device] = holds
        return self._messages.device_status(device, online=online, holds=holds)

    def _changed_holds(self, result: Result) -> Iterator[Message]:
        """The journal has no event for an operating state. It has the result of the action that changed it."""
        for name in list(self._plant.devices) if result.device == GATEWAY_DEVICE else [result.device]:
            device = self._plant.devices.get(name)
            if device and holds_of(self._plant, name) != self._shown_holds.get(name, {}):
                yield self._status(name, online=device.online)

    async def _renew_tags(self, connection: Connection, lane: Lane, present: PresentState) -> None:
        """Batches are not retained, so they are renewed only where live values are to come first."""
        if lane is Lane.LIVE or not self._is_batched:
            for event in chain(() if self._is_batched else present.unread(), present.samples()):
                if event.samples:
                    await connection.publish(self._samples(event, connection, is_stored=True), bulk=True)
                await asyncio.sleep(0)
        self._present_was_sent.set()

    async def _send_backlog(self, connection: Connection) -> NoReturn:
        """With `live_first`: sends the samples from before this connection, and then follows the live cursor."""
        stored, live = self._cursors[Lane.SAMPLES], self._cursors[Lane.LIVE]

        def messages(entries: list[Entry]) -> Iterator[Message]:
            for seq, _, event in entries:
                if isinstance(event, Samples):
                    fits = partial(_fits, connection, is_stored=True)
                    yield from self._messages.batches(event.device, b"backlog", event.samples, fits)
                elif isinstance(event, Retired) and not self._is_batched:
                    # A tag that has come back since has a newer value on its topic, which must stay.
                    gone = (tag for tag in event.tags if not has_value(self._plant, event.device, tag))
                    yield from (self._messages.cleared_tag(event.device, tag) for tag in gone)
                connection.then(partial(stored.confirm, seq))

        await self._present_was_sent.wait()
        while entries := [entry for entry in await stored.read(wait=False) if entry.seq <= self._backlog_end]:
            await connection.publish(messages(entries), bulk=True)
            await asyncio.sleep(0)
        is_confirmed = asyncio.Event()
        connection.then(is_confirmed.set)
        await is_confirmed.wait()
        while True:
            stored.confirm(live.position)
            await asyncio.sleep(_FOLLOW_INTERVAL)

    async def _forward(self, connection: Connection, lane: Lane, entries: list[Entry]) -> None:
        def messages() -> Iterator[Message]:
            for entry in entries:
                yield from self._messages_of(entry, lane, connection)
                connection.then(partial(self._cursors[lane].confirm, entry.seq))

        if lane in (Lane.URGENT, Lane.RECORDS):
            await self._held.make_room(connection)
        if lane is not Lane.URGENT:
            await asyncio.sleep(0)  # What is urgent goes first, and a long backlog leaves the lines their turns.
        await connection.publish(messages(), bulk=lane is not Lane.URGENT)

    def _messages_of(self, entry: Entry, lane: Lane, connection: Connection) -> Iterator[Message]:
        match event := entry.event:
            case Samples():
                yield from self._samples(event, connection, is_stored=entry.seq <= self._backlog_end)
            case Alarm() | Record() | Result():
                if isinstance(event, Result) and event.action and event.outcome is not Outcome.REFUSED:
                    yield from self._changed_holds(event)
                yield from self._held.guard(entry.seq, self._messages.event(event), connection)
            case DeviceStatus():
                yield self._status(event.device, online=event.online)
            case Retired() if lane is Lane.URGENT:
                if event.whole_device:
                    self._shown_holds.pop(event.device, None)
                    yield self._messages.device_status(event.device, online=None, holds={})
            case Retired() if not self._is_batched:
                yield from (self._messages.cleared_tag(event.device, tag) for tag in event.tags)

    def _samples(self, event: Samples, connection: Connection, *, is_stored: bool) -> Iterable[Message]:
        if not self._is_batched:
            return self._messages.tags(event.device, event.samples)
        fits = partial(_fits, connection, is_stored=is_stored)
        return self._messages.batches(event.device, b"samples", event.samples, fits)


def _fits(connection: Connection, batch: Message, *, is_stored: bool) -> bool:
    """An alarm cannot overtake a batch that is on its way, so a batch must be short where the link may be slow."""
    max_bytes: float = connection.bulk_bytes / 2
    if not connection.is_slow:
        max_bytes = max(max_bytes, _MIN_STORED_BATCH_BYTES) if is_stored else math.inf
    return len(batch.payload) <= max_bytes and connection.takes(batch)
