"""A scan's options, from the text that a user has typed at the command line or in the console."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import cast, get_args

from gateway.mapping.settings import parse_duration
from gateway.model.text import brief
from gateway.service.scan.scope import LISTEN_TIME, Scope, probes
from gateway.transport.link import Parity, PortSettings

BAUDS = range(50, 4_000_001)
ADDRESSES = range(0x10000)
STATIONS = range(256)
MAX_TIMEOUT, MAX_LISTEN = 60.0, 3600.0
MAX_LIST_LENGTH = 64


class BadOption(ValueError):
    def __init__(self, option: str, cause: str) -> None:
        super().__init__(f"{option}: {cause}")


def scope_of(port: PortSettings, options: Mapping[str, str]) -> Scope:
    """Of `options` it takes protocol, baud, address, station, timeout and listen. Raises BadOption."""
    scope = Scope(
        port,
        _protocols(options),
        _numbers(options, "baud", BAUDS, runs=False),
        _numbers(options, "address", ADDRESSES),
        _numbers(options, "station", STATIONS),
        _seconds("timeout", options["timeout"], MAX_TIMEOUT) if "timeout" in options else None,
        _seconds("listen", options["listen"], MAX_LISTEN) if "listen" in options else LISTEN_TIME,
    )
    _review(scope)
    known = {address for name in scope.sharing for address in probes()[name].addresses}
    return replace(scope, addresses=tuple(address for address in scope.addresses if address in known))


def port_of(port: str, options: Mapping[str, str]) -> PortSettings:
    """Of `options` it takes parity and rts. Raises BadOption."""
    if (parity := options.get("parity", "none")) not in get_args(Parity):
        raise BadOption("parity", f"{brief(parity)} is not one of {', '.join(get_args(Parity))}.")
    lead, _, tail = options.get("rts", "").partition(",")
    return PortSettings(
        port,
        parity=cast(Parity, parity),
        rts="rts" in options,
        rts_lead=_seconds("rts", lead or "0", MAX_TIMEOUT),
        rts_tail=_seconds("rts", tail or "0", MAX_TIMEOUT),
    )


def _seconds(option: str, text: str, limit: float) -> float:
    try:
        duration = parse_duration(text)
    except ValueError as error:
        raise BadOption(option, f"{error}.") from None
    if duration > limit:
        raise BadOption(option, f"{text} is above the limit of {limit:g}s. A bare number is seconds.")
    return duration


def _words(options: Mapping[str, str], option: str) -> list[str]:
    words = [word.strip().lower() for word in options[option].split(",")] if option in options else []
    if len(words) > MAX_LIST_LENGTH:
        raise BadOption(option, f"a list has at most {MAX_LIST_LENGTH} entries.")
    return words


def _protocols(options: Mapping[str, str]) -> tuple[str, ...]:
    words = _words(options, "protocol")
    for word in words:
        if word not in probes():
            raise BadOption("protocol", f"{brief(word)} is not one of {', '.join(probes())}.")
    return tuple(dict.fromkeys(words))


def _numbers(options: Mapping[str, str], option: str, allowed: range, *, runs: bool = True) -> tuple[int, ...]:
    numbers: dict[int, None] = {}
    for word in _words(options, option):
        match = re.fullmatch(r"([0-9]{1,7})(?:-([0-9]{1,7}))?", word)
        run = range(int(match[1]), int(match[2] or match[1]) + 1) if match and (runs or not match[2]) else None
        if not run or run[0] not in allowed or run[-1] not in allowed:
            alternative = ", or a rising range of them such as 1-12" if runs else ""
            raise BadOption(option, f"{brief(word)} is not a number from {allowed[0]} to {allowed[-1]}{alternative}.")
        numbers |= dict.fromkeys(run)
    return tuple(numbers)


def _review(scope: Scope) -> None:
    if scope.timeout == 0:
        raise BadOption("timeout", "no device answers in no time. Give at least 10ms.")
    for protocol in scope.protocols:
        if protocol not in scope.possible:
            raise BadOption("protocol", f"{protocol} runs over UDP. Give a port such as udp://192.0.2.20:1234.")
    if scope.addresses and not any(map(scope.addresses_of, scope.sharing)):
        raise BadOption("address", "none of these is an address in the protocols that are to be tried.")
    if len(scope.bauds) > len(scope.rates):
        raise BadOption(
            "baud", f"a scan cannot set the rate over {scope.scheme}://. Give the one that the line runs at."
        )
