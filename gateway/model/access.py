"""Who may send commands. This is the only copy of the rule: `core/gate.py` enforces it for every northbound."""

from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Address, IPv6Network, ip_address
from typing import Literal, NamedTuple

Role = Literal["viewer", "operator", "engineer"]
Client = IPv4Network | IPv6Network | str
"""A network, or the name of a client that has no IP address, such as `serial`."""


def may_operate(role: Role | None) -> bool:
    return role in ("operator", "engineer")


class Sender(NamedTuple):
    """What a northbound knows about the sender of a command."""

    role: Role | None = None
    """None unless a user has signed in."""
    address: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class WritePolicy:
    """One northbound's settings for commands. A sender must pass all three."""

    writes: bool
    """The northbound's `writes` key."""
    needs_operator: bool = True
    """False only for a protocol that has no users, such as MQTT or Modbus."""
    clients: tuple[Client, ...] | None = None
    """The northbound's `write_from` key. None allows any address."""

    def allows(self, sender: Sender) -> bool:
        return self.objection(sender) is None

    def objection(self, sender: Sender) -> str | None:
        """Why this sender may not command, or None if it may."""
        if not self.writes:
            return "this northbound takes no writes: its settings lack `writes: true`"
        if self.needs_operator and not may_operate(sender.role):
            return "the sender is not an operator"
        if self.clients is not None and not _is_listed(sender.address or "", self.clients):
            return f"{sender.address or 'the sender'} is not in `write_from`"
        return None


def _is_listed(client: str, clients: tuple[Client, ...]) -> bool:
    try:
        address = ip_address(client)
    except ValueError:
        return client in clients
    if isinstance(address, IPv6Address):
        address = address.ipv4_mapped or address
    return any(address in network for network in clients if not isinstance(network, str))
