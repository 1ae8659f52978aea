"""The present state, for the retained topics that the journal does not renew.

A broker may come back with no retained messages, or with old ones, and gives no sign of it.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import Self

from gateway.core.feed import UNREAD
from gateway.core.live import DeviceChanged
from gateway.core.plant import Plant
from gateway.model import GATEWAY_DEVICE, DeviceStatus, Event, Quality, ReasonCode, Sample, Samples

_TURN_TAGS = 100


class PresentState:
    """Used as a context manager. It leaves out what changes while it is open, since the journal brings that."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._renewed_tags: defaultdict[str, set[str]] = defaultdict(set)
        self._renewed_statuses: set[str] = set()

    def __enter__(self) -> Self:
        self._unwatch = self._plant.watch(self.leave_out)
        return self

    def __exit__(self, *error: object) -> None:
        self._unwatch()
        del self._unwatch  # It refers to this object, which may hold the name of every tag.

    def leave_out(self, event: Event | DeviceChanged) -> None:
        if isinstance(event, Samples):
            self._renewed_tags[event.device].update(sample.tag for sample in event.samples)
        elif isinstance(event, DeviceStatus):
            self._renewed_statuses.add(event.device)

    def statuses(self) -> Iterator[DeviceStatus]:
        for name in list(self._plant.devices):
            device = self._plant.devices.get(name)
            if name != GATEWAY_DEVICE and device and device.online is not None and name not in self._renewed_statuses:
                yield DeviceStatus(name, device.online, device.reason, self._plant.clock())

    def samples(self) -> Iterator[Samples]:
        """In short turns, of which some may be empty."""
        for name, device in list(self._plant.devices.items()):
            remaining = iter(list(device.tags.values()))
            while turn := list(islice(remaining, _TURN_TAGS)):
                known = (live.sample for live in turn if live.tag.readable and _was_read(live.sample))
                yield Samples(name, tuple(sample for sample in known if sample.tag not in self._renewed_tags[name]))

    def unread(self) -> Iterator[Samples]:
        """The broker still holds the last run's values as good. Those that this run has not read must not stay so."""
        plant = self._plant
        for name in plant.known_devices.inherited:
            remaining = iter(list(plant.known_devices.tags_of(name)))
            while turn := list(islice(remaining, _TURN_TAGS)):
                tags = plant.devices[name].tags if name in plant.devices else {}
                samples = (
                    tags[tag].sample if tag in tags else Sample(tag, None, Quality.BAD, plant.clock(), UNREAD)
                    for tag in turn
                )
                yield Samples(name, tuple(sample for sample in samples if not _was_read(sample)))


def has_value(plant: Plant, device: str, tag: str) -> bool:
    live = plant.devices[device].tags.get(tag) if device in plant.devices else None
    return live is not None and _was_read(live.sample)


def _was_read(sample: Sample) -> bool:
    return sample.code is not ReasonCode.NOT_READ
