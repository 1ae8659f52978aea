"""Which messages leave a container as it is. A message whose format the standard lacks counts as a change."""

from gateway.protocols.iso10368.controller import ControllerMessage, Function, data_size
from gateway.protocols.iso10368.rcd import READ_ADDRESS, SPAN, Memory, RcdCommand, RcdMessage

_CONTROLLER_READS = (
    *(Function.ECHO, Function.HARDWARE_READ, Function.SOFTWARE_READ),
    *(Function.DATALOG_READ, Function.EPROM_READ, Function.RAM_READ),
)
_MEMORY_READS = tuple(RcdCommand.ABSOLUTE_READ + memory for memory in Memory)


def is_read_only(message: RcdMessage | ControllerMessage) -> bool:
    if isinstance(message, ControllerMessage):
        return message.code in _CONTROLLER_READS and len(message.data) == data_size(message.code)
    return message == READ_ADDRESS or (message.command in _MEMORY_READS and len(message.data) == SPAN.size)
