"""A simulated controller: the messages of 3.4, and the serial port that a cable can be plugged into.

The standard lays out the quick status, the hardware read and the analog word in figures that were not at hand.
The layouts here are the simulator's own, and `mappings/profiles/iso10368-simulator.yaml` describes them.
"""

import struct
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Literal

from gateway.protocols.framing import Found, Scanner
from gateway.protocols.iso10368 import controller
from gateway.protocols.iso10368.controller import (
    BLOCK_SIZE,
    Diagnostic,
    Function,
    Process,
    SoftwareStatus,
    SoftwareWrite,
)
from gateway.protocols.iso10368.controller_link import CRCS, Packet, match_packet
from gateway.protocols.iso10368.crc import Crc
from gateway.protocols.iso10368.layout import AnalogWord
from gateway.protocols.iso10368.triplog.reading import ALARMS, MODES
from gateway.sim.iso10368.reefer import Reefer

ANALOG_WORD = AnalogWord("int16", scale=0.01)
EPROM_BLOCKS, RAM_BLOCKS = 256, 16
PASSED, FAILED = 1, 2
_WRITES = (Function.HARDWARE_WRITE, Function.SOFTWARE_WRITE, Function.DATALOG_WRITE)
_ACTS = (*_WRITES, Function.UNTIMED_PROCESS, Function.TIMED_PROCESS)


class Controller:
    def __init__(self, reefer: Reefer) -> None:
        self.reefer = reefer
        self.defrost_interval = 6
        self.defrost_timer = 0
        self.calibration = [0] * controller.SENSOR_CHANNELS
        self.outputs = bytes(controller.OUTPUTS_SIZE)
        self.set_point_locked = False
        """It echoes a set-point write, and keeps the set-point that it had."""
        self.missing_logger: Literal["silent", "zeros"] | None = None
        """If set, it has no data logger, and treats a read of the log in this way."""
        self.acted: deque[Packet] = deque(maxlen=1000)
        """Every write and process that it has carried out."""
        self._results: dict[Diagnostic, int] = {}
        self._handlers: dict[int, Callable[[bytes, float], bytes]] = {
            Function.ECHO: lambda data, now: data,
            Function.HARDWARE_READ: self._hardware_read,
            Function.SOFTWARE_READ: self._software_read,
            Function.DATALOG_READ: lambda data, now: reefer.logger.read(_block(data) * BLOCK_SIZE, BLOCK_SIZE),
            Function.EPROM_READ: lambda data, now: _memory(_block(data), EPROM_BLOCKS),
            Function.RAM_READ: lambda data, now: _memory(_block(data), RAM_BLOCKS),
            Function.HARDWARE_WRITE: self._hardware_write,
            Function.SOFTWARE_WRITE: self._software_write,
            Function.DATALOG_WRITE: self._header_write,
            Function.UNTIMED_PROCESS: self._untimed,
            Function.TIMED_PROCESS: self._timed,
        }

    def answer(self, command: Packet, now: float) -> Packet | None:
        """None for a message that it does not know, which the standard has it ignore."""
        function = controller.function_of(command.code)
        if command.code & controller.REPLY_BIT or len(command.data) != controller.data_size(command.code):
            return None
        if function == Function.DATALOG_READ and self.missing_logger:
            zeros = Packet(function | controller.REPLY_BIT, bytes(BLOCK_SIZE))
            return zeros if self.missing_logger == "zeros" else None
        self.reefer.catch_up(now)
        if function in _ACTS:
            self.acted.append(command)
        return Packet(function | controller.REPLY_BIT, self._handlers[function](command.data, now))

    def quick_status(self, now: float) -> bytes:
        self.reefer.catch_up(now)
        words = b"".join(map(ANALOG_WORD.encode, (*self.reefer.air(now), self.reefer.set_point)))
        return words + bytes([MODES.index(self.reefer.mode), self.reefer.cooling | bool(self._fault_codes()) << 1])

    def _fault_codes(self) -> tuple[int, ...]:
        return tuple(code for code, alarm in enumerate(ALARMS, 1) if alarm in self.reefer.alarms)[:16]

    def _hardware_read(self, data: bytes, now: float) -> bytes:
        supply, returned = self.reefer.air(now)
        words = b"".join(map(ANALOG_WORD.encode, (supply, returned, supply - 4, 18.0)))
        return (words + struct.pack("BB", 85, 46 if self.reefer.cooling else 2)).ljust(34, b"\0")

    def _software_read(self, data: bytes, now: float) -> bytes:
        set_point, mode = ANALOG_WORD.encode(self.reefer.set_point), MODES.index(self.reefer.mode)
        return SoftwareStatus(4, 2, set_point, tuple(self.calibration), self._fault_codes(), mode).encode()

    def _hardware_write(self, data: bytes, now: float) -> bytes:
        self.outputs = data
        return data

    def _software_write(self, data: bytes, now: float) -> bytes:
        write = SoftwareWrite.decode(data)
        if write.set_point is not None and not self.set_point_locked:
            self.reefer.set_point = min(max(ANALOG_WORD.decode(write.set_point), -40), 40)
        if write.defrost_interval is not None and write.defrost_interval in controller.DEFROST_INTERVALS:
            self.defrost_interval = write.defrost_interval
        if write.defrost_timer is not None:
            self.defrost_timer = write.defrost_timer
        return data

    def _header_write(self, data: bytes, now: float) -> bytes:
        self.reefer.start_voyage(data, now)
        return data

    def _untimed(self, data: bytes, now: float) -> bytes:
        if data[0] == Process.DIAGNOSTICS and data[1] < len(Diagnostic):
            test, result = Diagnostic(data[1]), FAILED if self.reefer.alarms else PASSED
            before, self._results[test] = self._results.get(test, 0), result
            return data[:2] + bytes([before if test.replies_before_running else result, 0])
        if data[0] == Process.CALIBRATE and data[1] < controller.SENSOR_CHANNELS:
            error = ANALOG_WORD.decode(data[2:]) - self.reefer.air(now)[data[1] == 1]
            self.calibration[data[1]] = round(min(max(error, -4), 4) * 16)
            return data[:2] + struct.pack("bx", self.calibration[data[1]])
        return data[:1].ljust(4, b"\0")

    def _timed(self, data: bytes, now: float) -> bytes:
        return data


def _block(data: bytes) -> int:
    return int.from_bytes(data[:2])


def _memory(block: int, blocks: int) -> bytes:
    return bytes((block + index) & 0xFF for index in range(BLOCK_SIZE)) if block < blocks else bytes(BLOCK_SIZE)


class ControllerPort:
    """A `Simulator`: one controller at the end of a cable, with no RCD between."""

    def __init__(self, unit: Controller, crc: Crc = CRCS[0]) -> None:
        self.controller = unit
        self._crc = crc
        self._scanner = Scanner(partial(match_packet, crc))

    def receive(self, data: bytes, now: float) -> list[bytes]:
        commands = (item.frame for item in self._scanner.feed(data) if isinstance(item, Found))
        return [reply.encode(self._crc) for command in commands if (reply := self.controller.answer(command, now))]

    def advance(self, now: float) -> list[bytes]:
        return []
