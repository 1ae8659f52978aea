"""One Sparkplug session, from the first NBIRTH to the end of the connection: what is sent next.

Births come first. Then alarms, results and device states. Live samples, records and the backlog of samples take
turns in the room that is left, one message at a time.
"""

import asyncio
import math
from collections.abc import Sequence
from contextlib import suppress
from operator import attrgetter
from typing import NoReturn

from gateway.core.journal.rows import Entry, Kind
from gateway.core.live import DeviceChanged
from gateway.core.plant import Plant
from gateway.core.supervision import stop
from gateway.model import GATEWAY_DEVICE, DeviceStatus, Event, Record, Retired, Samples
from gateway.north.mqtt.connection import Connection
from gateway.north.mqtt.sparkplug.delivery import DeliveryTracker, Positions
from gateway.north.mqtt.sparkplug.device_table import DeviceTable
from gateway.north.mqtt.sparkplug.devices import TOO_LARGE_RETRY, EdgeDevice, State
from gateway.north.mqtt.sparkplug.metrics import Metric
from gateway.north.mqtt.sparkplug.names import Role
from gateway.north.mqtt.sparkplug.queues import BatchQueue, JournalQueue, is_device_state, sender_of
from gateway.north.mqtt.sparkplug.rebirths import RebirthSchedule

MIN_REBIRTH_INTERVAL = 1.0
"""Between the end of the births and a rebirth that a host asks for. No data is sent while the request waits."""
REBIRTH_RESEND_TIME = 15.0
"""A host asks for a rebirth when it has missed messages. The events of this many seconds are sent again."""
MAX_HELD_CHANGES = 20_000
MAX_BLOCKED_EVENTS = 1000
BLOCKED_RETRY = 5.0
MAX_MESSAGE_CHANGES = 250
"""Packing more at a time would delay the lines."""
COLLECT_TIME = 0.005
"""The pause after the last message. On a busy site, the changes that arrive in it share the next message."""
MAX_OFFLINE_BIRTH_TIME = 5.0
"""An offline device that was born to send stored data dies again this long after the last of it, or sooner."""
_CHANGE_BYTES = 25
_MAX_MESSAGES_BEFORE_STATE = 8
_TIMER_INTERVAL = 0.05
_IDLE_INTERVAL = 1.0
_URGENT = (Kind.ALARM, Kind.RESULT, Kind.STATUS, Kind.RETIRED)


class Session:
    def __init__(
        self,
        plant: Plant,
        connection: Connection,
        devices: DeviceTable,
        rebirths: RebirthSchedule,
        delivery: DeliveryTracker,
        node_metrics: Sequence[Metric],
    ) -> None:
        self.devices = devices
        self._plant = plant
        self._journal = journal = plant.journal
        self._connection = connection
        self._rebirths = rebirths
        self._delivery = delivery
        self._node_metrics = node_metrics
        self._loop = asyncio.get_running_loop()
        self._news = asyncio.Event()
        self._sending: asyncio.Task[None] | None = None
        self._is_rebirth_requested = False
        self._timed: set[EdgeDevice] = set()
        """Devices that may have a birth or a death due."""
        self._timers_checked = -math.inf
        self._changed_holds: set[EdgeDevice] = set()
        # The backlog is the samples that the journal held at the start. Later samples are live.
        start = delivery.confirmed
        self._backlog_end = self._states_upto = max(journal.head, start.samples)
        self._urgent = JournalQueue(journal, _URGENT, start.urgent, keeps_order=True)
        self._records = JournalQueue(journal, (Kind.RECORD,), start.records)
        self._backlog = JournalQueue(journal, (Kind.SAMPLES,), start.samples)
        self._live = JournalQueue(journal, (Kind.SAMPLES,), self._backlog_end)
        self._live_end = self._backlog_end
        self._losses = delivery.sample_losses
        self._held: dict[str, list[Entry]] = {}
        """By device, the entries that wait for a birth. The oldest of each is first."""
        self._held_changes = 0
        self._released = BatchQueue()
        """Entries that were held, and whose birth has been sent."""
        self._blocked: list[Entry] = []
        """Events that the broker seemed to refuse. They are offered again."""
        self._blocked_offered = self._loop.time()
        for name, live in plant.devices.items():
            if live.online is False:
                devices[name].offline_after = self._backlog_end

    def request_rebirth(self) -> None:
        """Stops all data at once, even a message that is waiting for room. Births that are under way are completed."""
        self._is_rebirth_requested = True
        if self._sending:
            self._sending.cancel()

    async def run(self) -> NoReturn:
        unwatch = self._plant.watch(self._notice)
        try:
            while True:
                await self._send_all_births()
                next_allowed = self._loop.time() + MIN_REBIRTH_INTERVAL
                if not self._is_rebirth_requested:
                    self._sending = asyncio.create_task(self._send_until_rebirth(), name="sparkplug data")
                    await asyncio.wait([self._sending])
                    if not self._sending.cancelled():
                        self._sending.result()
                if self._is_rebirth_requested:
                    self._resend_events()
                    await asyncio.sleep(next_allowed - self._loop.time())
        finally:
            unwatch()
            if self._sending:
                await stop(self._sending)
                self._sending = None  # The task's error refers to this session, and would keep its tables in memory.

    def _notice(self, event: Event | DeviceChanged) -> None:
        if isinstance(event, DeviceChanged) and (device := self.devices.get(event.device)):
            if device.has_changed_holds:
                self._changed_holds.add(device)
            if device.state is State.BORN and device.table.is_outdated(event.tags):
                self._rebirths.plan_for_data()
            elif device.birth_timer.is_set:
                device.birth_timer.extend(self._loop.time())
        self._news.set()

    def _resend_events(self) -> None:
        earlier = self._delivery.take_back(REBIRTH_RESEND_TIME, samples=False)
        self._urgent.rewind(earlier.urgent)
        self._records.rewind(earlier.records)

    async def _send_all_births(self) -> None:
        self._is_rebirth_requested = False
        self._rebirths.note_start()
        # A device that is born but offline is born again. Without its DDEATH, Tahu would go on showing it online.
        wanted = {*self._held, *(device.name for device in self.devices.all() if device.state is State.BORN)}
        self.devices.start_over(keep=wanted)
        self._timed.clear()
        node = self.devices[GATEWAY_DEVICE]
        await node.send_birth((), self._node_metrics)
        if node.state is not State.BORN:
            raise OSError("it does not take the NBIRTH")
        for device in self.devices.all():
            if device is not node and (device.is_online or device.name in wanted):
                await self._send_birth(device)
        self.devices.report_clashes()
        self._rebirths.note_end()

    async def _send_birth(self, device: EdgeDevice) -> None:
        await device.send_birth(self._held.get(device.name, ()))
        if held := self._held.pop(device.name, None):
            self._held_changes -= sum(entry.changes for entry in held)
            self._released.add(sorted(held, key=attrgetter("seq")), self._max_changes)
        if device.id_clash or device.table.clashes:
            self.devices.report_clashes()
        self._timed.add(device)

    async def _send_until_rebirth(self) -> None:
        while True:
            self._news.clear()
            await self._send_urgent()
            if self._loop.time() >= self._rebirths.due:
                return
            await self._send_holds()
            is_busy = await self._check_timers()
            is_busy |= await self._send_bulk()
            self._delivery.confirm_when_received(self._positions())
            if not is_busy:
                await self._wait_for_news()
            else:
                await asyncio.sleep(0 if self._live or self._has_stored_data() else COLLECT_TIME)

    async def _wait_for_news(self) -> None:
        """The wait is short, because no event tells when a failed commit lets later entries through."""
        if not self._has_room():
            self._connection.then(self._news.set)
        due = self._loop.time() + (_TIMER_INTERVAL if self._timed or not self._has_room() else _IDLE_INTERVAL)
        with suppress(TimeoutError):
            async with asyncio.timeout_at(min(due, self._rebirths.due)):
                await self._news.wait()

    def _has_room(self, *, for_live: bool = False) -> bool:
        """Limits what can be on its way ahead of an alarm. Live samples still have room when the backlog has none."""
        return self._connection.unconfirmed_bytes < self._connection.bulk_bytes * (2 if for_live else 1)

    @property
    def _max_changes(self) -> int:
        return max(1, min(self._connection.bulk_bytes // 2 // _CHANGE_BYTES, MAX_MESSAGE_CHANGES))

    async def _send_urgent(self) -> None:
        while await self._urgent.fill(self._journal.head, self._max_changes):
            entry = self._urgent.first[0]
            if not is_device_state(entry):
                await self._send_first(self._urgent)
                self._delivery.confirm_when_received(self._positions())
                await asyncio.sleep(0)
                continue
            if entry.seq > self._states_upto:  # The births have already told the older states.
                # Samples that a death overtakes need another birth, so a few of them may go first.
                for _ in range(_MAX_MESSAGES_BEFORE_STATE):
                    if not await self._send_live():
                        break
                self._states_upto = entry.seq
                await self._take_state(entry)
            self._urgent.remove_first()

    async def _send_holds(self) -> None:
        """A dead device is born for a moment to show its new operating state, as it is for an alarm."""
        while self._changed_holds:
            device = self._changed_holds.pop()
            if device.state is State.BORN:
                await device.send_holds()
            elif device.state is State.UNBORN and not device.is_online:
                await self._send_birth(device)
            await self._send_urgent()

    async def _take_state(self, entry: Entry) -> None:
        event = entry.event
        device = self.devices[event.device]
        match event:
            case DeviceStatus(online=False) | Retired(whole_device=True):
                device.offline_after = min(device.offline_after, entry.seq)
                await device.send_death()
            case DeviceStatus():
                device.offline_after = math.inf
                if device.state is not State.BORN:
                    self._plan_birth(device)
            case Retired():
                device.table.remove_tags(event.tags)
                if device.table.is_declared:
                    self._rebirths.plan_for_data()

    def _plan_birth(self, device: EdgeDevice) -> None:
        device.birth_timer.extend(self._loop.time())
        self._timed.add(device)

    async def _check_timers(self) -> bool:
        """Sends the births and deaths that are due. Returns whether it sent any."""
        now = self._loop.time()
        if self._is_holding_too_much:
            self._hurry_births()
        elif now < self._timers_checked + _TIMER_INTERVAL:
            return False
        self._timers_checked, is_busy = now, False
        has_stored_data = self._has_stored_data()
        for device in list(self._timed):
            if device.birth_timer.is_set:
                if device.birth_timer.due > now or not self._has_room(for_live=True):
                    continue
                device.birth_timer.clear()
                if device.state is not State.BORN and (device.is_online or device.name in self._held):
                    await self._send_birth(device)
            elif device.is_online or device.state is not State.BORN:
                self._timed.discard(device)
                continue
            elif not has_stored_data or now > device.last_sent + MAX_OFFLINE_BIRTH_TIME:
                await device.send_death()
            else:
                continue
            is_busy = True
            await self._send_urgent()
        return is_busy

    def _has_stored_data(self) -> bool:
        records_end = min(self._journal.head, self._journal.newest((Kind.RECORD,)))
        return (
            bool(self._released) or self._backlog.position < self._backlog_end or self._records.position < records_end
        )

    async def _send_bulk(self) -> bool:
        """Sends at most one message of each sort, with the urgent ones between them. Returns whether it sent any."""
        is_busy = await self._send_live()
        await self._send_urgent()
        if self._has_room() and await self._has_records():
            await self._send_first(self._released or self._records)
            await self._send_urgent()
            is_busy = True
        may_send = self._has_room() and not self._is_holding_too_much
        if may_send and await self._backlog.fill(self._backlog_end, self._max_changes):
            await self._send_first(self._backlog)
            is_busy = True
        return is_busy

    async def _has_records(self) -> bool:
        """Whether there are records to send, or released entries, which go before them."""
        if self._blocked and self._loop.time() > self._blocked_offered + BLOCKED_RETRY:
            self._released.add(sorted(self._blocked, key=attrgetter("seq")), self._max_changes)
            self._blocked, self._blocked_offered = [], self._loop.time()
        if self._released:
            return True
        if len(self._blocked) > MAX_BLOCKED_EVENTS or self._is_holding_too_much:
            return False
        return await self._records.fill(self._journal.head, self._max_changes)

    async def _send_live(self) -> bool:
        if self._losses != self._delivery.sample_losses:
            self._losses = self._delivery.sample_losses
            if self._live.position < self._journal.newest((Kind.SAMPLES,)):
                self._rebirths.plan_for_data()  # A full journal may have dropped a tag's last change.
        if not self._has_room(for_live=True) or self._is_holding_too_much:
            return False
        # Live samples never pass a device's state, because the state decides whether they are sent.
        self._live_end = max(self._live_end, self._urgent.position)
        if not await self._live.fill(self._live_end, self._max_changes):
            return False
        await self._send_first(self._live)
        return True

    @property
    def _is_holding_too_much(self) -> bool:
        return self._held_changes > MAX_HELD_CHANGES

    async def _send_first(self, queue: BatchQueue) -> None:
        entries = queue.first
        device = self.devices[sender_of(entries[0])]
        # A DDEATH already says that the device's tags have gone bad.
        entries = [each for each in entries if each.seq <= device.offline_after or not isinstance(each.event, Samples)]
        if entries:
            await self._send(device, entries, is_urgent=queue is self._urgent)
        queue.remove_first()

    async def _send(self, device: EdgeDevice, entries: list[Entry], *, is_urgent: bool) -> None:
        is_retry_due = device.state is State.TOO_LARGE and self._loop.time() > device.last_sent + TOO_LARGE_RETRY
        if is_retry_due or (is_urgent and device.state is State.UNBORN):
            await self._send_birth(device)
        if device.state is State.UNBORN:
            self._hold(device, entries)
            return
        own = [entry for entry in entries if _can_carry(device, entry)]
        others = [entry for entry in entries if not (isinstance(entry.event, Samples) or _can_carry(device, entry))]
        for sender, batch in ((device, own), (self.devices[GATEWAY_DEVICE], others)):
            if batch:
                _, undeclared, blocked = await sender.send_data(batch)
                self._blocked += blocked
                if undeclared:
                    self._hold(sender, undeclared)

    def _hold(self, device: EdgeDevice, entries: list[Entry]) -> None:
        held = self._held.setdefault(device.name, [])
        if held and entries[0].seq < held[0].seq:
            held[:0] = entries
        else:
            held += entries
        self._held_changes += sum(entry.changes for entry in entries)
        if device.state is State.BORN:
            if len(held) == len(entries):
                self._rebirths.plan_for_data()
        elif not device.birth_timer.is_set:
            self._plan_birth(device)

    def _hurry_births(self) -> None:
        """Held entries take memory. The births of new devices release some, and a rebirth releases all."""
        unborn = [device for name in self._held if (device := self.devices[name]).birth_timer.is_set]
        for device in unborn:
            device.birth_timer.expire()
        if not unborn:
            self._rebirths.force()

    def _positions(self) -> Positions:
        """How far each cursor may move. No cursor passes an entry that waits, however much newer data has gone out."""
        waiting = [self._released.oldest, *(held[0].seq for held in self._held.values())]
        limit = min(waiting + [entry.seq for entry in self._blocked]) - 1
        backlog = self._backlog.position
        samples = backlog if backlog < self._backlog_end else self._live.position
        return Positions(*(int(min(each, limit)) for each in (self._urgent.position, self._records.position, samples)))


def _can_carry(device: EdgeDevice, entry: Entry) -> bool:
    """False for what a device can never send. The node sends such alarms and records for it."""
    is_clash = isinstance(entry.event, Record) and (Role.RECORD, entry.event.log) in device.table.clashes
    return not (device.is_unpublished or is_clash)
