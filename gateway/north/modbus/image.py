"""The live table as Modbus tables. A read encodes the tags that it touches, so a change costs a line nothing.

Clients ask for the same ranges over and over. So a reading is kept, and next time only what changed is encoded.
"""

import asyncio
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import compress, count
from operator import attrgetter, is_not

from pymodbus.constants import ExcCodes

from gateway.core.live import LiveDevice, LiveTag
from gateway.core.plant import Plant
from gateway.mapping.registers import BIT
from gateway.model import OFFLINE_ALARM, Quality, Register, Sample, Table
from gateway.north.modbus.codec import CODECS, UNFIT, Codec
from gateway.north.modbus.layout import LABEL_WIDTH, Layout, Placement, Slot, Tables, Unit
from gateway.north.modbus.log_windows import LogWindows
from gateway.north.modbus.pdu import Rejected, Span
from gateway.north.modbus.status import state_of

QUALITY_CODES = {Quality.GOOD: 192, Quality.UNCERTAIN: 64, Quality.BAD: 0}
"""As in OPC Data Access, which SCADA hosts know."""
MAX_KEPT_ADDRESSES = 40_000
MAX_AGE = 65535
EMPTY, ONLINE, OFFLINE = 0, 1, 2

_MARGIN = LABEL_WIDTH
"""A read may begin or end within a value, which is then written whole, into a margin."""
_sample_of = attrgetter("sample")
_word = struct.Struct(">H").pack


@dataclass(slots=True)
class _Reading:
    """A reply as it is filled in."""

    table: Table
    start: int
    end: int
    size: int
    """Bytes for each address."""
    data: bytearray
    found: bool = False
    alive: bool = False
    """Something was found that is not the value of a dead device."""
    has_bad_bit: bool = False
    tags: list[LiveTag] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)
    """What each of `tags` was, when it was encoded."""
    cells: list[tuple[int, Codec] | None] = field(default_factory=list)
    """Where in `data` each of `tags` is. None for one that was not good."""

    def offset(self, address: int) -> int:
        return (address - self.start + _MARGIN) * self.size

    def put(self, address: int, data: bytes) -> None:
        at = self.offset(address)
        self.data[at : at + len(data)] = data

    def put_quality(self, address: int, placement: Placement, quality: Quality) -> None:
        if placement.format == BIT:
            self.put(address, bytes([quality is Quality.GOOD]))
        else:
            self.put(address, _word(QUALITY_CODES[quality]) * (placement.end - placement.address))
        self.found = self.alive = True

    def refresh(self) -> bool:
        """Takes in new values. False if any tag has changed in a way that calls for a fresh reading."""
        samples = list(map(_sample_of, self.tags))
        for index in compress(count(), map(is_not, samples, self.samples)):
            if (cell := self.cells[index]) is None or samples[index].quality is not Quality.GOOD:
                return False
            try:
                cell[1].put(self.data, cell[0], samples[index].value)
            except UNFIT:
                return False
        self.samples = samples
        return True


def _shown(device: LiveDevice, live: LiveTag) -> LiveTag:
    """The tag whose value an address shows. A control cannot be read, so it shows its feedback."""
    tag = live.tag
    return live if tag.readable or tag.is_button or not tag.feedback else device.tags.get(tag.feedback, live)


class Image:
    def __init__(self, plant: Plant, layout: Layout, windows: LogWindows) -> None:
        self.layout = layout
        self._windows = windows
        self._plant = plant
        self._devices = plant.devices
        self._lines = plant.lines
        self._occupants: dict[Slot, str] = {}
        self._now = asyncio.get_running_loop().time
        self._readings: dict[tuple[int, Span], _Reading] = {}
        self._kept = 0
        self._index: tuple[str, dict[str | None, tuple[Table, Placement]]] | None = None

    def adopt(self, layout: Layout) -> None:
        self.layout, self._index = layout, None
        self.forget()

    def note_slot(self, device: LiveDevice) -> None:
        if device.slot is not None:
            self._occupants[Slot(device.line, device.slot)] = device.name

    def forget(self) -> None:
        """To be called when a device comes, goes, changes its tags or changes its status."""
        self._readings, self._kept = {}, 0

    def read(self, number: int, span: Span) -> bytes:
        """Two bytes for each register, or one for each bit. Addresses between tags read as zero."""
        if (unit := self.layout.unit(number)) is None:
            raise Rejected(ExcCodes.GATEWAY_PATH_UNAVIABLE)
        keys, table, reading = self.layout.keys, span.table, self._values(number, unit, span)
        if unit.alarms:
            self._read_alarms(unit, reading)
        if unit.windows:
            self._read_windows(unit, reading)
        if unit.statuses:
            self._read_statuses(unit, reading)
        if unit.first_slot and table is Table.INPUT_REGISTERS:
            self._read_labels(unit, reading)
        if keys.quality_offset and span.end > keys.quality_offset:
            self._read_qualities(unit, reading, keys.quality_offset)
        if keys.age_offset and span.end > keys.age_offset and not table.holds_bits:
            self._read_ages(unit, reading, keys.age_offset)
        if not reading.found:
            raise Rejected(ExcCodes.ILLEGAL_ADDRESS)
        if not reading.alive:
            raise Rejected(ExcCodes.GATEWAY_NO_RESPONSE)
        if reading.has_bad_bit:
            raise Rejected(ExcCodes.DEVICE_FAILURE)
        return bytes(reading.data[reading.offset(span.start) : reading.offset(span.end)])

    def _values(self, number: int, unit: Unit, span: Span) -> _Reading:
        if (earlier := self._readings.get((number, span))) and earlier.refresh():
            return earlier
        table, start, end = span
        size = 1 if table.holds_bits else 2
        reading = _Reading(table, start, end, size, bytearray((end - start + 2 * _MARGIN) * size))
        self._read_values(unit, reading)
        if self._kept > MAX_KEPT_ADDRESSES:
            self.forget()
        self._kept += 0 if earlier else end - start + 2 * _MARGIN
        self._readings[number, span] = reading
        return reading

    def touched(
        self, unit: Unit, table: Table, start: int, end: int, among: Tables | None = None
    ) -> Iterator[tuple[int, Placement, LiveDevice | None, LiveTag | None]]:
        """Each placement in a range with its address, and with its device and tag where they exist now.

        By default the placements are the unit's tags.
        """
        if (placements := (unit.tables if among is None else among).get(table)) is None:
            return
        for base, slot in self.layout.blocks(unit, start, end):
            owner, device = None, self._occupant(slot) if slot else None
            for placement in placements.within(start - base, end - base):
                address, _, _, name, tag = placement
                if slot is None and name is not owner:
                    owner, device = name, self._devices.get(name)
                yield base + address, placement, device, device.tags.get(tag) if device and tag else None

    def locate(self, name: str, tag: str) -> str | None:
        """Where a client finds a tag, in words."""
        if (device := self._devices.get(name)) is None:
            return None
        if device.slot is None:
            owner, place = name, (self.layout.device_units[name], 0) if name in self.layout.device_units else None
        else:
            owner, place = device.line, self.layout.place_of(Slot(device.line, device.slot))
        if place is None:
            return None
        if not self._index or self._index[0] != f"{place[0]}/{owner}":
            tables = self.layout.units[place[0]].tables.items()
            own = {
                each.tag: (table, each) for table, placements in tables for each in placements if each.owner == owner
            }
            self._index = f"{place[0]}/{owner}", own
        if (found := self._index[1].get(tag)) is None:
            return None
        table, placement = found
        return f"unit {place[0]}, {Register(table, place[1] + placement.address)}, {placement.format}"

    def _occupant(self, slot: Slot) -> LiveDevice | None:
        device = self._devices.get(self._occupants.get(slot, ""))
        return device if device and (device.line, device.slot) == slot else None

    def _read_values(self, unit: Unit, reading: _Reading) -> None:
        for address, placement, device, live in self.touched(unit, reading.table, reading.start, reading.end):
            cell: tuple[int, Codec] | None = None
            is_control = False
            if live and device and not live.tag.readable:
                if live.tag.is_button:  # Also with `feedback`: a 1 that was read and written back would push it.
                    reading.found, reading.alive = True, reading.alive or device.online is not False
                    continue
                live, is_control = _shown(device, live), live.tag.feedback is not None
            if live and live.sample.quality is Quality.GOOD:
                try:
                    (codec := CODECS[placement.format]).put(
                        reading.data, at := reading.offset(address), live.sample.value
                    )
                    cell = at, codec
                    reading.found = reading.alive = True
                except UNFIT:
                    pass
            if cell is None:
                has_value = self._read_not_good(reading, address, placement, device, live)
                # A false 0 in a control's coil could be written back, so a quality that says so is not enough.
                reading.has_bad_bit |= is_control and placement.format == BIT and not has_value
            if live:
                reading.tags.append(live)
                reading.cells.append(cell)
        reading.samples = list(map(_sample_of, reading.tags))

    def _read_not_good(
        self, reading: _Reading, address: int, placement: Placement, device: LiveDevice | None, live: LiveTag | None
    ) -> bool:
        """Encodes the format's "no value". True if it could serve an uncertain value, as with `quality_offset`."""
        has_qualities = self.layout.keys.quality_offset is not None
        codec, encoded = CODECS[placement.format], None
        if live and live.sample.quality is Quality.UNCERTAIN and has_qualities:
            encoded = codec.encode(live.sample.value)
        reading.put(address, encoded or codec.bad)
        reading.found |= placement.tag is not None
        reading.alive |= encoded is not None or (device is not None and device.online is not False)
        is_read = live.tag.readable if live else placement.tag is not None and self._may_yet_learn(device)
        # A bit cannot show that it is bad, so the whole read has to fail.
        reading.has_bad_bit |= placement.format == BIT and is_read and not has_qualities
        return encoded is not None

    def _may_yet_learn(self, device: LiveDevice | None) -> bool:
        """On a line that listens, a slot's tag may still appear. On any other, the device just lacks that tag."""
        return device is not None and device.line in self._lines and self._lines[device.line].listens

    def _read_qualities(self, unit: Unit, reading: _Reading, offset: int) -> None:
        span = reading.table, reading.start - offset, reading.end - offset
        for address, placement, device, live in self.touched(unit, *span):
            live = _shown(device, live) if device and live else None
            quality = live.sample.quality if live else Quality.BAD
            if live and live.tag.is_button:
                quality = Quality.GOOD
            elif live and CODECS[placement.format].encode(live.sample.value) is None:
                quality = Quality.BAD
            reading.put_quality(address + offset, placement, quality)
        for address, placement, device, _ in self.touched(unit, *span, unit.alarms) if unit.alarms else ():
            is_current = device is not None and (device.online or placement.tag == OFFLINE_ALARM)
            reading.put_quality(address + offset, placement, Quality.GOOD if is_current else Quality.UNCERTAIN)

    def _read_alarms(self, unit: Unit, reading: _Reading) -> None:
        """Alarms are the gateway's own knowledge, so they can be read while their device is dead."""
        for address, placement, device, _ in self.touched(unit, reading.table, reading.start, reading.end, unit.alarms):
            is_active = device is not None and self._plant.alarms.is_active(device.name, str(placement.tag))
            reading.put(address, int(is_active).to_bytes(reading.size))
            reading.found, reading.alive = True, reading.alive or device is not None

    def _read_statuses(self, unit: Unit, reading: _Reading) -> None:
        """The register for actions always reads as 0, so that writing it back does nothing."""
        for address, _, device, _ in self.touched(unit, reading.table, reading.start, reading.end, unit.statuses):
            reading.put(address, _word(state_of(self._plant, device) if device else 0))
            reading.found, reading.alive = True, reading.alive or device is not None

    def _read_windows(self, unit: Unit, reading: _Reading) -> None:
        for address, placement, device, _ in self.touched(
            unit, reading.table, reading.start, reading.end, unit.windows
        ):
            reading.found = True
            if device is None:
                continue
            data = self._windows.data(device.name, str(placement.tag))
            # After a reload, the window and the layout do not get their new size at the same moment.
            if data is None or len(data) != 2 * (placement.end - placement.address):
                raise Rejected(ExcCodes.DEVICE_BUSY)
            start = max(address, reading.start)
            reading.put(start, data[2 * (start - address) : 2 * (reading.end - address)])
            reading.alive = True

    def _read_ages(self, unit: Unit, reading: _Reading, offset: int) -> None:
        now = self._now()
        for address, placement, device, live in self.touched(
            unit, reading.table, reading.start - offset, reading.end - offset
        ):
            live = _shown(device, live) if device and live else None
            age = min(int(now - live.read_at), MAX_AGE) if live and live.raw is not None else MAX_AGE
            reading.put(address + offset, _word(age) * (placement.end - placement.address))
            reading.found = reading.alive = True

    def _read_labels(self, unit: Unit, reading: _Reading) -> None:
        for base, slot in self.layout.blocks(unit, reading.start, reading.end):
            address = base + self.layout.keys.slot_size - LABEL_WIDTH
            if slot and address < reading.end:
                device = self._occupant(slot)
                state = EMPTY if device is None else ONLINE if device.online else OFFLINE
                name = device.name.encode("ascii", "replace") if device else b""
                reading.put(address, _word(state) + name[: 2 * (LABEL_WIDTH - 1)])
                reading.found = reading.alive = True
