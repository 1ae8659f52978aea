"""A line's keys for how its port is used: a backup, the quiet time before a request, and another master."""

from dataclasses import replace
from ipaddress import IPv4Network, IPv6Network
from typing import Annotated, NamedTuple, Self

from pydantic import PlainValidator, ValidationInfo, WithJsonSchema, field_validator, model_validator

from gateway.mapping.settings import Duration, Endpoint, Listen, Settings, folder_of
from gateway.transport.address import LOOPBACK, parse_network
from gateway.transport.link import PortSettings

MAX_TURNAROUND = 2.0
"""An operate must follow its select within a few seconds."""


Network = IPv4Network | IPv6Network


class Share(NamedTuple):
    listen: Endpoint
    allowed: tuple[Network, ...]
    writes: bool


class LinkKeys(Settings):
    backup_port: str | None = None
    """Used while `port` is lost or all its devices are silent. It has the line's baud rate and parity."""
    turnaround: Duration | None = None
    """The quiet time before each request. By default it is learnt for each device, from missed requests."""
    share: Listen | None = None
    """Where another master may connect, such as 127.0.0.1:4100. Its requests take turns with the gateway's."""
    share_from: tuple[Annotated[Network, PlainValidator(parse_network), WithJsonSchema({"type": "string"})], ...] = ()
    """The addresses and networks that may connect. It is required unless `share` is on loopback."""
    share_writes: bool = False
    """Whether the other master may change devices."""

    @model_validator(mode="after")
    def _is_closed_until_opened(self) -> Self:
        if self.share is None and (self.share_from or self.share_writes):
            raise ValueError("`share_from` and `share_writes` have no effect without `share`")
        if self.share and not self.share.is_loopback and not self.share_from:
            raise ValueError(f"anyone could use the line at {self.share}. List who may: `share_from: [192.0.2.7]`")
        return self

    @property
    def sharing(self) -> Share | None:
        return self.share and Share(self.share, self.share_from or LOOPBACK, self.share_writes)

    @field_validator("backup_port")
    @classmethod
    def _is_a_port(cls, port: str | None, info: ValidationInfo) -> str | None:
        if port is not None and port.strip().lower().startswith("replay://"):
            raise ValueError("a recording cannot stand in for a port")
        return None if port is None else folder_of(info).check_port(port)

    @field_validator("turnaround")
    @classmethod
    def _is_short(cls, seconds: float | None) -> float | None:
        if seconds and seconds > MAX_TURNAROUND:
            raise ValueError(f"it must be at most {MAX_TURNAROUND:g}s. For milliseconds add the unit: 50ms")
        return seconds

    def backup_of(self, port: PortSettings) -> PortSettings | None:
        """It keeps `rts` and `rs485` only if its kind of port has them."""
        if self.backup_port is None:
            return None
        is_local = "://" not in self.backup_port
        rts = port.rts and (is_local or self.backup_port.lower().startswith("rfc2217://"))
        backup = replace(port, port=self.backup_port, rts=rts, rs485=port.rs485 and is_local)
        return backup if backup.rts or backup.rs485 else replace(backup, rts_lead=0.0, rts_tail=0.0)
