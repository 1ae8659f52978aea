"""Counts of tags and alarms. A device is counted again only if it has changed, and only once somebody asks."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import attrgetter

from gateway.core.live import DeviceChanged, LiveTag
from gateway.core.plant import Plant
from gateway.model import Alarm, Event, Quality, Retired, Samples
from gateway.model.reasons import NO_FAULT
from gateway.north.web.time_slices import TimeSlicer

TAGS_AT_ONCE = 1000


@dataclass(slots=True)
class Count:
    good: int = 0
    uncertain: int = 0
    bad: int = 0
    no_fault: int = 0
    """The bad tags with which nothing is wrong: they are not read yet, or the model has no such sensor."""
    active: int = 0
    unacknowledged: int = 0
    shelved: int = 0
    """These are not counted as active or unacknowledged."""

    @property
    def tags(self) -> dict[Quality, int]:
        return {Quality.GOOD: self.good, Quality.UNCERTAIN: self.uncertain, Quality.BAD: self.bad}

    @property
    def has_faulty_tags(self) -> bool:
        return self.bad + self.uncertain > self.no_fault

    def add_tags(self, tags: Sequence[LiveTag]) -> None:
        good, bad = Quality.GOOD, Quality.BAD
        for live in tags:
            if not live.tag.readable:
                continue
            sample = live.sample
            if sample.quality is good:
                self.good += 1
            elif sample.quality is bad:
                self.bad += 1
                self.no_fault += sample.code in NO_FAULT
            else:
                self.uncertain += 1

    def add_alarm(self, alarm: Alarm) -> None:
        if alarm.shelved:
            self.shelved += 1
        else:
            self.active += alarm.active
            self.unacknowledged += not alarm.acknowledged

    def replace(self, old: "Count", new: "Count") -> None:
        """For a sum, when one of its parts has been counted again."""
        self.good += new.good - old.good
        self.uncertain += new.uncertain - old.uncertain
        self.bad += new.bad - old.bad
        self.no_fault += new.no_fault - old.no_fault
        self.active += new.active - old.active
        self.unacknowledged += new.unacknowledged - old.unacknowledged
        self.shelved += new.shelved - old.shelved

    def as_document(self) -> dict[str, object]:
        return {
            "tags": {quality.value: count for quality, count in self.tags.items()},
            "alarms": {"active": self.active, "unacknowledged": self.unacknowledged},
            "no_fault_tags": self.no_fault,
            "shelved_alarms": self.shelved,
        }


@dataclass(slots=True)
class Counts:
    site: Count = field(default_factory=Count)
    devices: dict[str, Count] = field(default_factory=dict)


class SiteCounter:
    """Use it as a context manager: meanwhile it watches the plant's events for devices to count again."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._counts = Counts()
        self._outdated: set[str] = set()
        self._all_good: set[str] = set()
        """The devices that have had only good tags since they were counted. Their tags need no second count."""
        self._counting = asyncio.Lock()

    def __enter__(self) -> None:
        self._outdated.update(self._plant.devices)
        self._unwatch = self._plant.watch(self._on_event)

    def __exit__(self, *_: object) -> None:
        self._unwatch()

    def _on_event(self, event: Event | DeviceChanged) -> None:
        if isinstance(event, Samples) and event.device in self._all_good and _are_good(event):
            return
        if isinstance(event, Samples | DeviceChanged | Retired):
            self._all_good.discard(event.device)
        self._outdated.add(event.device)

    async def counts(self) -> Counts:
        async with self._counting:
            slicer = TimeSlicer()
            for name in list(self._outdated):
                await self._count(name, slicer)
                await slicer.pause()
        return self._counts

    async def _count(self, name: str, slicer: TimeSlicer) -> None:
        counts, count = self._counts, Count()
        before, device = counts.devices.get(name) or Count(), self._plant.devices.get(name)
        self._outdated.discard(name)
        if name in self._all_good:
            count.good = before.good
        elif device:
            try:
                async for tags in slicer.of(list(device.tags.values()), TAGS_AT_ONCE):
                    count.add_tags(tags)
            except asyncio.CancelledError:
                self._outdated.add(name)
                raise
            if not (count.bad or count.uncertain or name in self._outdated):
                self._all_good.add(name)
        for alarm in self._plant.alarms.of(name):
            count.add_alarm(alarm)
        counts.site.replace(before, count)
        counts.devices[name] = count
        if device is None:
            del counts.devices[name]


def _are_good(event: Samples) -> bool:
    return set(map(attrgetter("quality"), event.samples)) == {Quality.GOOD}
