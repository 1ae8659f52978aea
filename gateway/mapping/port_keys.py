"""The keys that describe a port, on a line or on the Modbus server."""

from typing import Literal

from pydantic import Field, ValidationInfo, field_validator

from gateway.mapping.settings import Duration, Settings, folder_of
from gateway.transport.link import Parity

_PARITIES = {"n": "none", "e": "even", "o": "odd"}


class PortKeys(Settings):
    port: str
    """A serial device, or a URL: tcp://, tcp-listen://, udp://, rfc2217:// or replay://."""
    baud: int = Field(default=9600, ge=50, le=4_000_000)
    data_bits: Literal[5, 6, 7, 8] = 8
    parity: Parity = "none"
    stop_bits: Literal[1, 2] = 1
    rts: bool = False
    """Raise RTS only while transmitting, to key a radio or an RS-485 driver."""
    rts_lead: Duration = 0.0
    """From raising RTS to the first byte."""
    rts_tail: Duration = 0.0
    """From the last byte to dropping RTS."""
    rs485: bool = False
    """Lets the driver of a local port switch the RS-485 transmitter."""
    same_local_port: bool = False
    """On udp://, sends from the device's own port number if that is free. bsap-ip does so by default."""

    @field_validator("port")
    @classmethod
    def _is_a_port(cls, port: str, info: ValidationInfo) -> str:
        return folder_of(info).check_port(port)

    @field_validator("rs485")
    @classmethod
    def _can_be_rs485(cls, rs485: bool, info: ValidationInfo) -> bool:
        if rs485 and "://" in info.data.get("port", ""):
            raise ValueError("only a local serial port has this mode. Set RS-485 in the terminal server itself")
        if rs485 and info.data.get("rts"):
            raise ValueError("the driver switches RTS in this mode. Leave out `rts`")
        return rs485

    @field_validator("parity", mode="before")
    @classmethod
    def _in_full(cls, parity: object) -> object:
        if not isinstance(parity, str):
            return parity
        word = parity.strip().lower()
        return _PARITIES.get(word, word)
