"""Builds the register map: first what the site file gives, then what was allocated before, then new addresses."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain
from typing import NamedTuple

from gateway.mapping.registers import ADDRESSES, BIT, FORMATS, default_format
from gateway.mapping.rules import Objection
from gateway.mapping.site import Device, LineConfig, Site
from gateway.model import Register, Table, Tag, TagType
from gateway.north.modbus.assignments import (
    FILE_NAME,
    Assignments,
    AssignmentsError,
    Grant,
    Owner,
    amending,
    table_for,
)
from gateway.north.modbus.keys import SLOT_ADDRESSES, ModbusKeys
from gateway.north.modbus.layout import LABEL_WIDTH, Content, Layout, Placement, Placements, Slot, Unit
from gateway.north.modbus.status import STATUS_WIDTH
from gateway.north.modbus.window import window_width

SLOTS = 1024
"""How many discovered devices of a polled line are sure of a slot. More get one while the next units are free."""
MAX_UNIT = 247

Learned = Mapping[Owner, Iterable[Tag]]
"""Tags that the site file does not have."""


@dataclass(slots=True)
class _Claim:
    """The unit and the tags for which one device, or one line's slots, needs addresses."""

    owner: Owner
    unit: int | None
    tags: dict[str, Tag]
    allocates: bool
    listens: bool
    """Its tags are learned, so one that is missing now may be back."""
    others: list[tuple[Content, Table, Placement]]
    """Its alarms and logs that have a register, and its `status_register`."""
    unit_count: int = 1

    def objection(self, message: str, tag: str | None = None) -> Objection:
        return Objection(message, self.owner.name, "modbus_unit", tag)


class _Space:
    """The addresses of one unit, or of one slot."""

    def __init__(self, size: int, label_width: int = 0) -> None:
        self.sizes = dict.fromkeys(Table, size) | {Table.INPUT_REGISTERS: size - label_width}
        self._tables: dict[Content, dict[Table, list[Placement]]] = {content: defaultdict(list) for content in Content}
        self._taken: dict[Table, bytearray] = defaultdict(bytearray)
        self._searched: dict[tuple[Table, int], int] = defaultdict(int)

    def put(self, table: Table, placement: Placement, content: Content = Content.TAG) -> bool:
        taken, start, end = self._taken[table], placement.address, placement.end
        if end > self.sizes[table] or any(taken[start:end]):
            return False
        if start > len(taken):
            taken += bytes(start - len(taken))
        taken[start:end] = b"\x01" * (end - start)
        self._tables[content][table].append(placement)
        return True

    def holder(self, table: Table, wanted: Placement) -> tuple[Content, Placement] | None:
        placed = ((content, one) for content, tables in self._tables.items() for one in tables.get(table, ()))
        return next(
            ((what, one) for what, one in placed if one.address < wanted.end and wanted.address < one.end), None
        )

    def first_free(self, table: Table, width: int) -> int:
        taken = self._taken[table]
        address = taken.find(bytes(width), self._searched[table, width])
        address = self._searched[table, width] = address if address >= 0 else len(taken)
        return address

    def unit(self, first_slot: Slot | None) -> Unit:
        tags, *others = (
            {table: Placements(placements) for table, placements in self._tables[content].items()}
            for content in (Content.TAG, Content.ALARM, Content.LOG, Content.STATUS)
        )
        return Unit(tags, first_slot, *others)


class Allocator:
    """Adds to `assignments`, unless it is `frozen`."""

    def __init__(
        self,
        site: Site,
        keys: ModbusKeys,
        assignments: Assignments,
        learned: Learned | None = None,
        *,
        frozen: bool = False,
    ) -> None:
        self.objections: list[Objection] = []
        self.has_unallocated = False
        """Whether anything had no unit or no register yet."""
        self._site = site
        self._keys = keys
        self._assignments = assignments
        self._learned = learned or {}
        self._frozen = frozen

    def lay_out(self) -> Layout:
        layout = Layout(self._keys)
        claims = [claim for line in self._site.lines for claim in self._claims(line)]
        for number, sharing in self._by_unit(claims).items():
            owner = sharing[0].owner
            if owner.kind == "line":
                layout.first_units[owner.name] = number
                space = _Space(min(self._keys.slot_size, self._keys.span), LABEL_WIDTH)
            else:
                layout.device_units |= {claim.owner.name: number for claim in sharing}
                space = _Space(self._keys.span)
            self._fill(space, sharing)
            layout.units[number] = space.unit(Slot(owner.name, 0) if owner.kind == "line" else None)
        for claim in claims:
            if claim.owner.kind == "line" and claim.owner.name in layout.first_units:
                self._extend_slots(layout, claim)
        return layout

    def _claims(self, line: LineConfig) -> Iterable[_Claim]:
        for device in line.devices:
            claim = self._claim(Owner("device", device.name), device, line, allocates=self._keys.allocate)
            has_registers = claim.others or any(tag.register for tag in claim.tags.values())
            if claim.unit is not None or claim.allocates or has_registers:
                yield claim
        if line.discovers and (not line.devices or line.defaults.modbus_unit is not None):
            claim = self._claim(Owner("line", line.name), line.defaults, line, allocates=True)
            claim.unit_count = 1 if line.listens else -(-SLOTS // self._keys.slots_per_unit)
            yield claim

    def _claim(self, owner: Owner, device: Device, line: LineConfig, *, allocates: bool) -> _Claim:
        tags: dict[str, Tag] = {}
        for tag in chain(device.all_tags, self._learned.get(owner, ())):
            tags.setdefault(tag.name, tag)
        return _Claim(owner, device.modbus_unit, tags, allocates, line.listens, list(_other_placements(device)))

    def _by_unit(self, claims: list[_Claim]) -> dict[int, list[_Claim]]:
        """Devices share a unit only where the site file gives it to each of them."""
        units: dict[int, list[_Claim]] = {}
        for claim in claims:
            if claim.unit is None:
                continue
            first = units.setdefault(claim.unit, [claim])[0]
            if first is not claim and "line" in (first.owner.kind, claim.owner.kind):
                self._report_unit_clash(claim, claim.unit, first, "A unit with slots cannot be shared.")
            elif first is not claim:
                units[claim.unit].append(claim)
        counts = {claim.owner: claim.unit_count for claim in claims}
        taken = {number + step for number, (claim, *_) in units.items() for step in range(claim.unit_count)}
        taken |= {
            first + step for owner, first in self._assignments.units.items() for step in range(counts.get(owner, 1))
        }
        for claim in claims:
            if claim.unit is not None or (number := self._automatic_unit(claim, taken)) is None:
                continue
            if (first := units.setdefault(number, [claim])[0]) is not claim:
                self._report_unit_clash(first, number, claim, f"It was allocated, and is kept in {FILE_NAME}.")
        return units

    def _report_unit_clash(self, claim: _Claim, number: int, holder: _Claim, why: str) -> None:
        holder_name = f"{holder.owner.kind} {holder.owner.name!r}"
        self.objections.append(claim.objection(f"Modbus unit {number} belongs to {holder_name}. {why} Choose another."))

    def _automatic_unit(self, claim: _Claim, taken: set[int]) -> int | None:
        self.has_unallocated |= claim.owner not in self._assignments.units
        if claim.owner in self._assignments.units or self._frozen:
            return self._assignments.units.get(claim.owner)
        for first in range(1, MAX_UNIT - claim.unit_count + 2):
            if taken.isdisjoint(run := range(first, first + claim.unit_count)):
                taken.update(run)
                self._assignments.units[claim.owner], self._assignments.changed = first, True
                return first
        message = f"no Modbus unit is left for {claim.owner.name!r}. Let several devices share one `modbus_unit`."
        self.objections.append(claim.objection(message))
        return None

    def _extend_slots(self, layout: Layout, claim: _Claim) -> None:
        line, per_unit = claim.owner.name, self._keys.slots_per_unit
        first = layout.first_units[line]
        if self._keys.span < SLOT_ADDRESSES:
            message = f"slots take {SLOT_ADDRESSES} addresses, so quality_offset and age_offset must be that far apart."
            self.objections.append(claim.objection(message))
        for step in range(1, -(-SLOTS // per_unit)):
            if first + step > MAX_UNIT or first + step in layout.units:
                if step < claim.unit_count:
                    message = (
                        f"the {SLOTS:,} slots of line {line!r} take Modbus units {first} to "
                        f"{first + claim.unit_count - 1}, but {first + step} is not free. Choose another modbus_unit."
                    )
                    self.objections.append(claim.objection(message))
                return
            layout.units[first + step] = replace(layout.units[first], first_slot=Slot(line, step * per_unit))

    def _fill(self, space: _Space, sharing: list[_Claim]) -> None:
        for claim in sharing:
            for tag in claim.tags.values():
                if tag.register:
                    self._place_as_written(space, claim, tag, tag.register)
        for claim in sharing:
            for content, table, placement in claim.others:
                self._place_other(space, claim, content, table, placement)
        waiting = [(claim, self._place_as_before(space, claim)) for claim in sharing if claim.allocates]
        for claim, tags in waiting:
            self.has_unallocated |= bool(tags)
            left_out = [tag.name for tag in tags if not self._frozen and not self._place_anew(space, claim, tag)]
            if left_out:
                remedy = "Raise slot_size" if claim.owner.kind == "line" else "Use narrower formats, or more units"
                message = f"there is no room for {len(left_out)} tags of {claim.owner.name!r}, from {left_out[0]!r}."
                self.objections.append(claim.objection(f"{message} {remedy}.", left_out[0]))

    def _place_as_written(self, space: _Space, claim: _Claim, tag: Tag, register: Register) -> None:
        form = tag.format or default_format(register.table, tag.type)
        placement = Placement.at(register, form, claim.owner.name, tag.name)
        # The site-file loader reports overlaps.
        if not space.put(register.table, placement) and placement.end > (size := space.sizes[register.table]):
            self._report_out_of_bounds(claim, Content.TAG, register.table, placement, size)

    def _place_other(self, space: _Space, claim: _Claim, content: Content, table: Table, wanted: Placement) -> None:
        if content is not Content.ALARM and table.holds_bits:
            message = f"{content} {wanted.tag!r} needs registers, from 30001 or 40001, and not bits."
            self.objections.append(_objection_to(content, wanted, message))
            return
        if space.put(table, wanted, content):
            return
        if (holder := space.holder(table, wanted)) is None:
            self._report_out_of_bounds(claim, content, table, wanted, space.sizes[table])
            return
        both = " overlaps ".join(_in_words(what, table, one) for what, one in ((content, wanted), holder))
        self.objections.append(_objection_to(content, wanted, f"{both}. Give one of the two another register."))

    def _report_out_of_bounds(
        self, claim: _Claim, content: Content, table: Table, wanted: Placement, size: int
    ) -> None:
        if claim.owner.kind == "line":
            why = "where a slot ends. Raise slot_size"
        elif size < ADDRESSES:
            why = "the last that quality_offset and age_offset leave"
        else:
            why = "the last of its table"
        start, last = Register(table, wanted.address), Register(table, size - 1)
        message = f"{content} {wanted.tag!r} at {start} runs past {last}, {why}."
        self.objections.append(_objection_to(content, wanted, message))

    def _place_as_before(self, space: _Space, claim: _Claim) -> list[Tag]:
        """Returns the tags that are still without a place."""
        waiting = {name: tag for name, tag in claim.tags.items() if not tag.register and tag.type is not TagType.STRING}
        for grant in reversed(self._assignments.grants.get(claim.owner, [])):
            tag, register = waiting.get(grant.tag), grant.register
            if tag and _shape(tag.format, tag.type).format == grant.format:
                placement = Placement.at(register, grant.format, claim.owner.name, tag.name)
                del waiting[tag.name]
                if not space.put(register.table, placement):
                    self._report_address_clash(space, claim, register, placement)
            else:
                name = grant.tag if claim.listens and grant.tag not in claim.tags else None
                space.put(register.table, Placement.at(register, grant.format, claim.owner.name, name))
        return list(waiting.values())

    def _report_address_clash(self, space: _Space, claim: _Claim, register: Register, granted: Placement) -> None:
        if (holder := space.holder(register.table, granted)) is None:
            self._report_out_of_bounds(claim, Content.TAG, register.table, granted, space.sizes[register.table])
            return
        message = (
            f"{register} was allocated to tag {granted.tag!r} of {granted.owner}, and clients may rely on that. "
            f"Give one of the two another register."
        )
        self.objections.append(_objection_to(*holder, message))

    def _place_anew(self, space: _Space, claim: _Claim, tag: Tag) -> bool:
        form, table, width = _shape(tag.format, tag.type)
        address = space.first_free(table, width)
        if not space.put(table, Placement(address, address + width, form, claim.owner.name, tag.name)):
            return False
        self._assignments.grants.setdefault(claim.owner, []).append(Grant(tag.name, address, form))
        self._assignments.changed = True
        return True


def _other_placements(device: Device) -> Iterable[tuple[Content, Table, Placement]]:
    for alarm in device.alarms:
        if register := alarm.register:
            form = default_format(register.table, TagType.BOOL)
            yield Content.ALARM, register.table, Placement.at(register, form, device.name, alarm.name)
    for log in (*device.logs, *device.radio_logs):
        if register := log.register:
            end = register.address + window_width(log)
            yield Content.LOG, register.table, Placement(register.address, end, "window", device.name, log.name)
    if register := device.status_register:
        end = register.address + STATUS_WIDTH
        yield Content.STATUS, register.table, Placement(register.address, end, "uint16", device.name, "status_register")


def _in_words(content: Content, table: Table, placement: Placement) -> str:
    first, last = Register(table, placement.address), Register(table, placement.end - 1)
    return f"{content} {placement.tag!r} of {placement.owner} at {first if first == last else f'{first} to {last}'}"


def _objection_to(content: Content, placement: Placement, message: str) -> Objection:
    if content is Content.TAG:
        return Objection(message, placement.owner, "modbus_unit", placement.tag)
    key = {Content.ALARM: "alarms", Content.LOG: "logs", Content.STATUS: "status_register"}[content]
    return Objection(message, placement.owner, key)


class _Shape(NamedTuple):
    format: str
    table: Table
    width: int


@cache
def _shape(given: str | None, kind: TagType | None) -> _Shape:
    """What is allocated for a tag with this `format` and `type`."""
    form = given or (BIT if kind is TagType.BOOL else default_format(Table.HOLDING_REGISTERS, kind))
    return _Shape(form, table_for(form), FORMATS[form].width)


def settle(site: Site, keys: ModbusKeys, learned: Learned | None = None) -> tuple[Layout, list[str]]:
    """Builds the layout and saves what it allocated. Also returns a warning for each thing left out. It blocks."""
    kept = Assignments()
    try:
        kept = Assignments.read(site.data_dir)
        allocator = Allocator(site, keys, kept, learned, frozen=True)
        layout = allocator.lay_out()
        if allocator.has_unallocated:
            with amending(site.data_dir) as assignments:
                allocator = Allocator(site, keys, assignments, learned)
                layout = allocator.lay_out()
    except AssignmentsError as error:
        # An address that was not saved could go to another tag after a restart, so it is not served.
        layout = Allocator(site, keys, kept, learned, frozen=True).lay_out()
        return layout, [f"{error}. Until that is mended, nothing new is allocated."]
    return layout, [objection.message for objection in allocator.objections]
