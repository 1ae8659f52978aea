"""What a scan may try."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

from gateway.service.plugins import PROTOCOLS, radios
from gateway.south.probing import Probe
from gateway.transport.address import NetworkAddress, ReplayAddress, parse_port
from gateway.transport.link import PortSettings

BAUDS = (9600, 4800, 19200, 1200, 2400, 38400, 57600, 115200)
"""The likeliest first."""
LISTEN_TIME = 10.0
LOCAL_TIMEOUT, NETWORK_TIMEOUT = 0.25, 0.4


@cache
def probes() -> Mapping[str, Probe]:
    return PROTOCOLS.offering(lambda plugin: plugin.probe())


@dataclass(frozen=True, slots=True)
class Scope:
    """As the user gave it: what is left empty is not narrowed."""

    port: PortSettings
    protocols: tuple[str, ...] = ()
    bauds: tuple[int, ...] = ()
    addresses: tuple[int, ...] = ()
    stations: tuple[int, ...] = ()
    timeout: float | None = None
    listen: float = LISTEN_TIME

    @property
    def scheme(self) -> str:
        address = parse_port(self.port.port)
        if isinstance(address, NetworkAddress):
            return address.scheme
        return "replay" if isinstance(address, ReplayAddress) else "serial"

    @property
    def sets_baud(self) -> bool:
        return self.scheme in ("serial", "rfc2217")

    @property
    def rates(self) -> tuple[int, ...]:
        return (self.bauds or BAUDS)[: None if self.sets_baud else 1]

    @property
    def reply_timeout(self) -> float:
        return self.timeout or (LOCAL_TIMEOUT if self.scheme == "serial" else NETWORK_TIMEOUT)

    @property
    def radios(self) -> list[str]:
        return [name for name in radios() if self.stations or not self.protocols or name in self.protocols]

    @property
    def possible(self) -> list[str]:
        """The protocols that this kind of port can carry."""
        return [name for name, probe in probes().items() if not probe.native_udp or self.scheme in ("udp", "replay")]

    @property
    def direct(self) -> list[str]:
        """The protocols to try with no radio between. One with datagrams of its own takes one try, so it is first."""
        names = [name for name in self.protocols or self.possible if name not in radios() and not self.stations]
        names.sort(key=lambda name: not probes()[name].native_udp)
        return [name for name in names if self.protocols or not self.addresses or probes()[name].addresses]

    @property
    def sharing(self) -> list[str]:
        """The protocols to try that have addresses, and so can share a line or a radio network."""
        named = [name for name in self.protocols if name not in radios()]
        return [name for name in named or probes() if probes()[name].addresses]

    def addresses_of(self, protocol: str) -> list[int]:
        known = probes()[protocol].addresses
        if not known:
            return [0]
        return list(filter(set(known).__contains__, self.addresses) if self.addresses else known)
