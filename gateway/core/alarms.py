"""The alarms that are active, unacknowledged or shelved. These are the standing alarms, kept across restarts."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import chain
from typing import Any
from uuid import uuid4

from gateway.core import alarm_states
from gateway.core.journal.journal import Journal, StoreError
from gateway.model import Alarm, AlarmChange, Owner, OwnerKind, Record, Value

MAX_STANDING = 2000
"""For each device. Beyond it the oldest leave this table; the journal still has them."""
MAX_ENDED = 10_000
"""Alarms that stand no longer are remembered, so that one which comes and goes can be shelved at any moment."""

_PREFIX = "alarm/"
_THE_GATEWAY = Owner(OwnerKind.GATEWAY, "")


def _key(device: str, name: str) -> str:
    return f"{_PREFIX}{device!r}/{name}"


def _restore(stored: Mapping[str, Any]) -> Alarm:
    alarm, owner = Alarm(**stored), stored.get("owner")
    if alarm.change is None:  # The first release kept only the last change, which may be an acknowledgement.
        alarm = replace(alarm_states.reported(alarm, None), first_seen=alarm.active and alarm.acknowledged)
    return replace(
        alarm, change=AlarmChange(alarm.change or ""), owner=Owner(OwnerKind(owner[0]), owner[1]) if owner else None
    )


class AlarmTable:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._standing: dict[str, dict[str, Alarm]] = {}
        self._ended: dict[tuple[str, str], Alarm] = {}
        for key in journal.keys(_PREFIX):
            self.take(_restore(journal.state(key)))

    def __iter__(self) -> Iterator[Alarm]:
        return chain.from_iterable(map(dict.values, self._standing.values()))

    def of(self, device: str) -> list[Alarm]:
        return list(self._standing.get(device, {}).values())

    def get(self, device: str, name: str) -> Alarm | None:
        return self._standing.get(device, {}).get(name)

    def last_state(self, device: str, name: str) -> Alarm | None:
        """Like `get`, but also finds an alarm that has ended lately."""
        return self.get(device, name) or self._ended.get((device, name))

    async def settled(self, device: str, name: str) -> Alarm | None:
        """Like `get`, but first waits for unsynced changes of the alarm, which a change of its old state would undo."""
        with suppress(StoreError):
            while any(
                isinstance(event, Alarm) and (event.device, event.name) == (device, name)
                for event in self._journal.awaiting_sync()
            ):
                await self._journal.commit()
        return self.get(device, name)

    def is_active(self, device: str, name: str) -> bool:
        alarm = self.get(device, name)
        return alarm is not None and alarm.active

    def completed(self, events: Iterable[Alarm | Record]) -> list[Alarm | Record]:
        """Gives the alarms that a driver is about to store their occurrence, times and shelving."""
        events = list(events)
        if not any(isinstance(event, Alarm) for event in events):
            return events
        unsynced = {(each.device, each.name): each for each in self._journal.awaiting_sync() if isinstance(each, Alarm)}
        for index, event in enumerate(events):
            if isinstance(event, Alarm):
                key = event.device, event.name
                events[index] = unsynced[key] = alarm_states.reported(event, unsynced.get(key) or self.get(*key))
        return events

    @staticmethod
    def state_after(alarms: Iterable[Alarm]) -> dict[str, object]:
        """The journal state to store along with these alarms."""
        return {_key(alarm.device, alarm.name): asdict(alarm) if alarm.stands else None for alarm in alarms}

    def take(self, alarm: Alarm) -> None:
        """Applies a change that has entered the journal."""
        alarms = self._standing.setdefault(alarm.device, {})
        alarms.pop(alarm.name, None)
        self._ended.pop((alarm.device, alarm.name), None)
        if alarm.stands:
            alarms[alarm.name] = alarm
        elif not alarm.removed:
            self._ended[alarm.device, alarm.name] = alarm
        if len(self._ended) > MAX_ENDED:
            del self._ended[next(iter(self._ended))]
        if len(alarms) > MAX_STANDING:
            oldest = alarms.pop(next((name for name, each in alarms.items() if not each.shelved), next(iter(alarms))))
            self._journal.append(state={_key(oldest.device, oldest.name): None})

    def set(
        self,
        device: str,
        name: str,
        *,
        active: bool,
        severity: int,
        value: Value | None,
        time: float,
        message: str,
        owner: Owner = _THE_GATEWAY,
    ) -> None:
        """Raises or clears an alarm that the gateway itself detects. Does nothing if it is already in that state.

        Any part that the site file can remove must give itself as the `owner`.
        """
        self.change(Alarm(uuid4().hex, device, name, active, False, severity, value, time, message, owner=owner))

    def change(self, alarm: Alarm) -> None:
        """Like `set`, for an alarm that is already made."""
        before = self.get(alarm.device, alarm.name)
        if alarm.active != (before is not None and before.active):
            self.report(replace(alarm, acknowledged=not alarm.active and before is not None and before.acknowledged))

    def report(self, alarm: Alarm) -> None:
        """Publishes what an alarm's source says, with its occurrence, times and shelving."""
        self.publish(alarm_states.reported(alarm, self.get(alarm.device, alarm.name)))

    def acknowledge(self, alarm: Alarm, time: float, who: str | None = None) -> None:
        self.publish(alarm_states.acknowledged(alarm, time, who))

    def withdraw(self, alarms: Iterable[Alarm], time: float, message: str) -> None:
        """Ends alarms whose subject is gone, so that no client is left showing them."""
        for alarm in alarms:
            self.publish(alarm_states.removed(alarm, time, message))

    def forget(self, device: str) -> None:
        self._standing.pop(device, None)

    def publish(self, alarm: Alarm) -> None:
        self._journal.append(alarm, state=self.state_after([alarm]))
