"""The register map: which tag is at which address of which unit."""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from itertools import repeat
from typing import NamedTuple

from gateway.mapping.registers import ADDRESSES, FORMATS
from gateway.model import Register, Table
from gateway.north.modbus.keys import ModbusKeys

LABEL_WIDTH = 10
"""A slot's last input registers: its state, then its device's name."""
THIS_SERVER = (0, 255)
"""What a TCP client sends when it has no unit in mind."""


class Content(StrEnum):
    TAG = "tag"
    ALARM = "alarm"
    LOG = "log"
    STATUS = "key"


class Placement(NamedTuple):
    address: int
    end: int
    format: str
    owner: str
    """A device, or in a slot, a line."""
    tag: str | None
    """Or the name of an alarm or a log. None where a tag once was: that address is given to no other."""

    @staticmethod
    def at(register: Register, form: str, owner: str, tag: str | None) -> "Placement":
        return Placement(register.address, register.address + FORMATS[form].width, form, owner, tag)


class Placements:
    """Those of one table, in the order of their addresses. They are kept in columns, in a third of the memory."""

    def __init__(self, placements: Collection[Placement]) -> None:
        """There must be at least one, and no overlap."""
        addresses, ends, *others = zip(*sorted(placements), strict=True)
        self._addresses, self._ends = array("I", addresses), array("I", ends)
        self._columns: list[Sequence[object]] = [self._addresses, self._ends, *others]

    def __iter__(self) -> Iterator[Placement]:
        return self.within(0, ADDRESSES)

    def within(self, start: int, end: int) -> Iterator[Placement]:
        """Those that have any address from `start` up to `end`."""
        first, last = bisect_right(self._ends, start), bisect_left(self._addresses, end)
        rows = zip(*(column[first:last] for column in self._columns), strict=True)
        return map(tuple.__new__, repeat(Placement), rows)  # The same as Placement(*row), in half the time.


Tables = dict[Table, Placements]


class Slot(NamedTuple):
    line: str
    number: int


@dataclass(frozen=True, slots=True)
class Unit:
    tables: Tables
    first_slot: Slot | None = None
    """Where the unit is cut into slots for discovered devices. The tables then describe each slot."""
    alarms: Tables = field(default_factory=dict)
    windows: Tables = field(default_factory=dict)
    statuses: Tables = field(default_factory=dict)


@dataclass(slots=True)
class Layout:
    keys: ModbusKeys
    units: dict[int, Unit] = field(default_factory=dict)
    first_units: dict[str, int] = field(default_factory=dict)
    """For each line that has slots."""
    device_units: dict[str, int] = field(default_factory=dict)

    def unit(self, number: int) -> Unit | None:
        if number in THIS_SERVER and number not in self.units and len(self.units) == 1:
            return next(iter(self.units.values()))
        return self.units.get(number)

    def blocks(self, unit: Unit, start: int, end: int) -> Iterator[tuple[int, Slot | None]]:
        """The address at which each slot in a range begins. A unit with no slots is one block."""
        if unit.first_slot is None:
            yield 0, None
            return
        size, (line, first) = self.keys.slot_size, unit.first_slot
        for index in range(max(start, 0) // size, min((end - 1) // size + 1, self.keys.slots_per_unit)):
            yield index * size, Slot(line, first + index)

    def place_of(self, slot: Slot) -> tuple[int, int] | None:
        """A slot's unit and first address, if there is a unit for it."""
        if slot.line not in self.first_units:
            return None
        step, index = divmod(slot.number, self.keys.slots_per_unit)
        number = self.first_units[slot.line] + step
        unit = self.units.get(number)
        is_there = unit and unit.first_slot == (slot.line, slot.number - index)
        return (number, index * self.keys.slot_size) if is_there else None
