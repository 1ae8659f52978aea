"""Counts of tags and alarms. Counting visits every tag, so the result is cached for a second."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from gateway.core.live import LiveTag
from gateway.core.plant import Plant
from gateway.model import Alarm, Quality
from gateway.model.reasons import NO_FAULT
from gateway.north.web.time_slices import TimeSlicer, batches

MAX_AGE = 1.0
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
    def faulty_tags(self) -> int:
        return self.bad + self.uncertain - self.no_fault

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

    def add(self, other: "Count") -> None:
        self.good += other.good
        self.uncertain += other.uncertain
        self.bad += other.bad
        self.no_fault += other.no_fault
        self.active += other.active
        self.unacknowledged += other.unacknowledged
        self.shelved += other.shelved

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
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._counts = Counts()
        self._taken_at = -math.inf
        self._counting = asyncio.Lock()

    async def counts(self) -> Counts:
        loop = asyncio.get_running_loop()
        async with self._counting:
            if loop.time() - self._taken_at >= MAX_AGE:
                self._counts, self._taken_at = await self._count(), loop.time()
        return self._counts

    async def _count(self) -> Counts:
        counts, slicer = Counts(), TimeSlicer()
        for device in list(self._plant.devices.values()):
            count = counts.devices[device.name] = Count()
            for alarm in self._plant.alarms.of(device.name):
                count.add_alarm(alarm)
            for tags in batches(list(device.tags.values()), TAGS_AT_ONCE):
                count.add_tags(tags)
                await slicer.pause()
            counts.site.add(count)
            await slicer.pause()  # also after a device that has no tags
        return counts
