"""How a simulated node answers signal reads and writes."""

import struct
from collections.abc import Sequence
from functools import partial
from itertools import islice

from gateway.protocols.bsap.frames import Message
from gateway.protocols.bsap.rdb.elements import TEXT_SIZE, Flag, Select, SignalType, Value, pack_element
from gateway.protocols.bsap.rdb.readings import RESPONSE_HEAD, AnalogBlock, pack_bits
from gateway.protocols.bsap.rdb.reads import (
    MATCH_STATES,
    Read,
    ReadByAddress,
    ReadByList,
    ReadByMatch,
    ReadByName,
    decode_read,
)
from gateway.protocols.bsap.rdb.status import Eer, Rer
from gateway.protocols.bsap.rdb.writes import (
    Change,
    Write,
    WriteByAddress,
    WriteByList,
    WriteByName,
    WriteField,
    decode_write,
)
from gateway.sim.bsap.signals import Signal, Signals, move

MAX_ELEMENTS = 255
REMEMBERED_SCANS = 1024

_ANALOG = struct.Struct("<Bf")
_NAME_PARTS = (Select.BASE, Select.EXTENSION, Select.ATTRIBUTE)
_FLAG_WRITES = {
    WriteField.ALARM_INHIBIT: (Flag.ALARM_INHIBIT, True),
    WriteField.ALARM_ENABLE: (Flag.ALARM_INHIBIT, False),
    WriteField.CONTROL_INHIBIT: (Flag.CONTROL_INHIBIT, True),
    WriteField.CONTROL_ENABLE: (Flag.CONTROL_INHIBIT, False),
    WriteField.MANUAL_INHIBIT: (Flag.MANUAL_INHIBIT, True),
    WriteField.MANUAL_ENABLE: (Flag.MANUAL_INHIBIT, False),
    WriteField.SET_QUESTIONABLE: (Flag.QUESTIONABLE, True),
    WriteField.CLEAR_QUESTIONABLE: (Flag.QUESTIONABLE, False),
}
_TYPE_WRITTEN = {
    WriteField.ON: SignalType.LOGICAL,
    WriteField.OFF: SignalType.LOGICAL,
    WriteField.ANALOG: SignalType.ANALOG,
    WriteField.STRING: SignalType.STRING,
}

_Found = Sequence[Signal | Eer]


def refusal(reason: Rer) -> bytes:
    return bytes((Rer.ERROR | reason, 0))


class SignalAccess:
    def __init__(self, signals: Signals, *, moves_on_read: bool) -> None:
        """With `moves_on_read`, the signals move each time that they are read by address."""
        self._signals = signals
        self._moves_on_read = moves_on_read
        self._analog_scans: dict[bytes, tuple[int, list[Signal]]] = {}
        self.writes = 0

    def read(self, message: Message, _now: float) -> bytes:
        version, analogs = self._analog_scans.get(message.data, (None, []))
        if version == self._signals.version:
            return self._read_analogs(analogs)
        request = decode_read(message.data)
        if isinstance(request, ReadByAddress | ReadByList) and request.version != self._signals.version:
            return refusal(Rer.VERSION_MISMATCH)
        match request:
            case ReadByName():
                found = [self._signals.named(name) or Eer.NO_SUCH_NAME for name in request.names]
                return self._respond(request, found, message.capacity)
            case ReadByAddress():
                return self._read_by_address(request, message)
            case ReadByList():
                return self._read_list(request, message.capacity)
            case ReadByMatch():
                return self._read_matches(request, message.capacity)

    def _read_analogs(self, analogs: list[Signal]) -> bytes:
        if self._moves_on_read:
            move(analogs)
        pack, analog = _ANALOG.pack, SignalType.ANALOG.value
        return bytes((0, len(analogs))) + b"".join([pack(analog | signal.flags, signal.value) for signal in analogs])

    def _read_by_address(self, request: ReadByAddress, message: Message) -> bytes:
        found = [self._signals.at(address) or Eer.INVALID_IDENTIFIER for address in request.addresses]
        signals = [signal for signal in found if isinstance(signal, Signal)]
        if self._moves_on_read:
            move(signals)
        response = self._respond(request, found, message.capacity)
        plain = all(signal.type is SignalType.ANALOG and not signal.read_security for signal in signals)
        if plain and not response[0] and request.selection == AnalogBlock.SELECTION:
            if len(self._analog_scans) >= REMEMBERED_SCANS:
                self._analog_scans.clear()
            self._analog_scans[message.data] = request.version, signals
        return response

    def _read_list(self, request: ReadByList, capacity: int) -> bytes:
        if request.number not in self._signals.lists:
            return refusal(Rer.NO_MATCH)
        first = request.entry or 1
        response = self._respond(request, self._signals.lists[request.number][first - 1 :], capacity - 3)
        entry = first + response[1] if response[0] & Rer.MORE_DATA else 0
        return response[:RESPONSE_HEAD] + struct.pack("<BH", request.number, entry) + response[RESPONSE_HEAD:]

    def _read_matches(self, request: ReadByMatch, capacity: int) -> bytes:
        after = request.start - 1 if request.after is None else request.after
        matches = (signal for signal in self._signals if signal.address > after and _matches(signal, request))
        found = list(islice(matches, MAX_ELEMENTS + 1))  # One more than a response can hold shows that there is more.
        if not found:
            return refusal(Rer.NO_MATCH)
        response = self._respond(request, found, capacity - 2)
        last = found[response[1] - 1].address
        return response[:RESPONSE_HEAD] + last.to_bytes(2, "little") + response[RESPONSE_HEAD:]

    def _respond(self, request: Read, found: _Found, capacity: int) -> bytes:
        """RER, NME and as many elements as fit."""
        if request.selection is None:
            return _respond_packed(found, request.security)
        room = capacity - RESPONSE_HEAD
        elements: list[tuple[int, bytes]] = []
        coded = False
        for signal in found[:MAX_ELEMENTS]:
            error, fields = self._element(signal, request.selection, request.security)
            room -= len(fields)
            if room < (len(elements) + 1 if coded or error else 0):
                break
            coded |= bool(error)
            elements.append((error, fields))
        rer = (Rer.ERROR if coded else 0) | (Rer.MORE_DATA if len(elements) < len(found) else 0)
        return bytes((rer, len(elements))) + b"".join(bytes((eer,)) * coded + fields for eer, fields in elements)

    def _element(self, signal: Signal | Eer, selection: Select, security: int) -> tuple[int, bytes]:
        if isinstance(signal, Eer):
            return signal, b""
        if security < signal.read_security:
            return Eer.SECURITY, b""
        return Eer.OK, pack_element(selection, signal.type, signal.flags, partial(self._field, signal))

    def _field(self, signal: Signal, which: Select) -> Value | int:
        if which in _NAME_PARTS:
            return _name_parts(signal)[_NAME_PARTS.index(which)]
        state = "ON" if signal.value else "OFF"
        fields: dict[Select, Value | int] = {
            Select.VALUE: signal.value,
            Select.PLAIN_VALUE: signal.value,
            Select.UNITS: state if signal.type is SignalType.LOGICAL else signal.units,
            Select.ADDRESS: signal.address,
            Select.NAME: signal.name,
            Select.ALARM_STATUS: signal.alarm_status,
            Select.DESCRIPTOR: signal.descriptor,
            Select.ON_OFF_TEXT: "ON".ljust(TEXT_SIZE) + "OFF",
            Select.PROTECTION: signal.write_security << 4 | signal.read_security,
            Select.VERSION: self._signals.version,
        }
        return fields.get(which, 0)

    def write(self, message: Message, _now: float) -> bytes:
        request = decode_write(message.data)
        if not isinstance(request, WriteByName) and request.version != self._signals.version:
            return refusal(Rer.VERSION_MISMATCH)
        errors = [self.change(signal, change, request.security) for signal, change in self._written(request)]
        return bytes((Rer.ERROR, len(errors), *errors)) if any(errors) else bytes(RESPONSE_HEAD)

    def _written(self, request: Write) -> list[tuple[Signal | Eer, Change]]:
        match request:
            case WriteByName():
                return [(self._signals.named(name) or Eer.NO_SUCH_NAME, change) for name, change in request.changes]
            case WriteByAddress():
                return [(self._signals.at(at) or Eer.INVALID_IDENTIFIER, change) for at, change in request.changes]
            case WriteByList():
                listed = dict(enumerate(self._signals.lists.get(request.number, ()), 1))
                entries = enumerate(request.changes, request.entry or 1)
                return [(listed.get(entry, Eer.INVALID_IDENTIFIER), change) for entry, change in entries]

    def change(self, signal: Signal | Eer, change: Change, security: int) -> Eer:
        if isinstance(signal, Eer):
            return signal
        if security < signal.write_security:
            return Eer.SECURITY
        if change.field in _TYPE_WRITTEN:
            return self._set_value(signal, change)
        if change.field in _FLAG_WRITES:
            signal.set_flag(*_FLAG_WRITES[change.field])
        elif change.field is WriteField.READ_SECURITY:
            signal.read_security = int(change.operand or 0) & 0x0F
            self._analog_scans.clear()
        else:
            signal.write_security = int(change.operand or 0) & 0x0F
        return Eer.OK

    def _set_value(self, signal: Signal, change: Change) -> Eer:
        if signal.type is not _TYPE_WRITTEN[change.field]:
            return Eer.INVALID_WRITE
        if signal.flags & Flag.CONSTANT:
            return Eer.READ_ONLY
        if signal.flags & Flag.MANUAL_INHIBIT:
            return Eer.MANUAL_INHIBITED
        signal.value = change.field is WriteField.ON if change.operand is None else change.operand
        signal.swing = 0.0
        self.writes += 1
        return Eer.OK


def _respond_packed(found: _Found, security: int) -> bytes:
    states = []
    for signal in found[:MAX_ELEMENTS]:
        if isinstance(signal, Eer) or security < signal.read_security:
            return refusal(Rer.NO_SUCH_NAME)
        if signal.type is not SignalType.LOGICAL:
            return refusal(Rer.ANALOG_IN_PACKED)
        states.append(bool(signal.value))
    return bytes((Rer.MORE_DATA if len(states) < len(found) else 0, len(states))) + pack_bits(states)


def _name_parts(signal: Signal) -> list[str]:
    return [*signal.name.split(".", 2), "", ""][:3]


def _matches(signal: Signal, request: ReadByMatch) -> bool:
    parts = zip(request.name_parts, _name_parts(signal), strict=True)
    states = sum(bit for flag, bit in MATCH_STATES.items() if signal.flags & flag)
    return (
        signal.type is not SignalType.STRING
        and all(wanted is None or wanted.upper() == part.upper() for wanted, part in parts)
        and not (states ^ request.states) & request.states_used
    )
