"""The forms that a `port` takes."""

import math
import os
import re
from dataclasses import dataclass, replace
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from pathlib import Path
from urllib.parse import urlsplit

MAX_PORT = 65535
OPTIONS = {"tcp": (), "tcp-listen": ("allow",), "rfc2217": (), "udp": ("local",), "replay": ("speed", "conversation")}
FORMS = (
    "a serial port such as /dev/ttyUSB0, tcp://host:port, tcp-listen://address:port, udp://host:port, "
    "rfc2217://host:port or replay://FILE"
)
LOOPBACK = (ip_network("127.0.0.0/8"), ip_network("::1"))


@dataclass(frozen=True, slots=True)
class SerialAddress:
    path: str


@dataclass(frozen=True, slots=True)
class NetworkAddress:
    scheme: str
    host: str
    port: int
    local_port: int | None = None
    allowed: tuple[IPv4Network | IPv6Network, ...] = ()
    """Who may call a tcp-listen:// port."""


@dataclass(frozen=True, slots=True)
class ReplayAddress:
    path: Path
    speed: float = 1.0
    conversation: str | None = None


def parse_port(text: str) -> SerialAddress | NetworkAddress | ReplayAddress:
    """Raises ValueError, in words for the user."""
    if not text or not text.isprintable():
        raise ValueError(f"{text!r} is not a port. Use {FORMS}.")
    scheme, separator, rest = text.partition("://")
    if not separator:
        return _serial(text)
    scheme = scheme.lower()
    if scheme not in OPTIONS:
        raise ValueError(f"{text!r} is not a kind of port that oldwire knows. Use {FORMS}.")
    place, _, query = rest.partition("?")
    options = _options(scheme, query)
    if scheme == "tcp-listen":
        return _listening(_network(scheme, place, None), options.get("allow"))
    if scheme != "replay":
        return _network(scheme, place, options.get("local"))
    if not place:
        raise ValueError("replay:// names no file. Write it like replay://capture.pcapng.")
    return ReplayAddress(Path(place), _speed(options.get("speed", "1")), options.get("conversation"))


def port_identity(text: str) -> str | None:
    """The same for two names of one port, except that host names are not looked up. A recording has none."""
    match parse_port(text):
        case SerialAddress(path):
            return os.path.realpath(path)
        case NetworkAddress("tcp-listen", _, number):
            return f"tcp-listen://:{number}"
        case NetworkAddress(scheme, host, number):
            return f"{'udp' if scheme == 'udp' else 'tcp'}://{'127.0.0.1' if host == 'localhost' else host}:{number}"
    return None


def _serial(text: str) -> SerialAddress:
    if re.fullmatch(r"COM\d+:?", text, re.IGNORECASE):
        raise ValueError(f"{text!r} is a Windows name. Use the port's path here, such as /dev/ttyUSB0 or /dev/ttyS0.")
    if re.fullmatch(r"[\w.\-\[\]:]+:\d+", text):
        raise ValueError(f"{text!r} does not say how to connect. Write tcp://{text}, or udp:// or rfc2217://.")
    if re.match(rf"({'|'.join(OPTIONS)}):", text, re.IGNORECASE):
        raise ValueError(f"{text!r} needs two slashes after the colon. Use {FORMS}.")
    return SerialAddress(text)


def _network(scheme: str, place: str, local: str | None) -> NetworkAddress:
    if "@" in place:
        raise ValueError(f"{scheme}:// takes no user name or password. Write it like {scheme}://192.0.2.10:4001.")
    try:
        parts = urlsplit(f"//{place}")
        host, port = parts.hostname, parts.port
        if not host or not port or " " in host or parts.path not in ("", "/") or parts.fragment:
            raise ValueError
        host.encode("idna")
    except ValueError:
        raise ValueError(
            f"'{scheme}://{place}' needs a host and a port from 1 to {MAX_PORT}, like {scheme}://192.0.2.10:4001."
        ) from None
    if local is not None and not (re.fullmatch(r"[0-9]{1,5}", local) and 0 < int(local) <= MAX_PORT):
        raise ValueError(f"local={local} is not a port number. Use one from 1 to {MAX_PORT}.")
    return NetworkAddress(scheme, host, port, int(local) if local else None)


def _listening(address: NetworkAddress, allow: str | None) -> NetworkAddress:
    try:
        host = ip_address("127.0.0.1" if address.host == "localhost" else address.host)
    except ValueError:
        raise ValueError(
            f"tcp-listen:// needs an IP address of this machine, or 0.0.0.0 for all, and not {address.host!r}."
        ) from None
    if allow is None and not host.is_loopback:
        raise ValueError(
            f"whoever calls tcp-listen:// on {host} is taken for the device, so list the modem's addresses. "
            "Add them like ?allow=192.0.2.7,198.51.100.0/24."
        )
    allowed = LOOPBACK if allow is None else tuple(parse_network(each, " in ?allow=") for each in allow.split(","))
    return replace(address, host=str(host), allowed=allowed)


def parse_network(text: object, where: str = "") -> IPv4Network | IPv6Network:
    try:
        return ip_network(str(text).strip())
    except ValueError:
        raise ValueError(
            f"{text!r}{where} is not an address such as 192.0.2.7, or a network such as 198.51.100.0/24."
        ) from None


def _options(scheme: str, query: str) -> dict[str, str]:
    options: dict[str, str] = {}
    for name, _, value in (item.partition("=") for item in query.split("&") if item):
        # A second ?allow= adds to the list. For any other option the last one counts.
        options[name] = f"{options[name]},{value}" if name == "allow" and name in options else value
        if name not in OPTIONS[scheme]:
            known = " and ".join(OPTIONS[scheme]) or "none"
            raise ValueError(f"{scheme}:// has no option {name!r}. It takes {known}.")
    return options


def _speed(text: str) -> float:
    if text == "max":
        return math.inf
    try:
        if float(text) > 0:
            return float(text)
    except ValueError:
        pass
    raise ValueError(f"speed={text} is not a speed. Use a number above 0 (2 is twice the recorded pace), or max.")
