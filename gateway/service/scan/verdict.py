"""How a scan ended, in words: what it saw, what it left out, and what to try."""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby

from gateway.service.scan.line_search import LineSearch
from gateway.service.scan.scope import probes
from gateway.service.scan.search import Search

MAX_GARBLED_SHOWN = 3
SAMPLE_SIZE = 16

Spell = Callable[[str, str], str]
"""Writes an option with a value, as the user would give it."""


def as_flag(option: str, value: str) -> str:
    return f"--{option} {value}"


def verdict(search: Search, spell: Spell = as_flag) -> list[str]:
    if search.is_busy:
        return list(_another_talker(search, spell))
    if search.finds or search.modem:
        return [*_left_out(search, spell), *_radio(search, spell), *_garbled(search)]
    if search.scope.scheme == "replay":
        return [f"Nothing was played in the first {search.scope.listen:g} s. Add ?speed=max to the port."]
    return list(_nothing(search, spell)) if search.bytes_sent else []


def line_verdict(search: LineSearch, spell: Spell) -> list[str]:
    if search.finds:
        return list(_left_out(search, spell))
    return [
        "No new device has answered. The addresses that are in the site file were passed over.",
        "What to try:",
        f"  - The device's address, and its port: the line runs at {search.scope.port.baud} baud.",
        f"  - For a slow device, {spell('timeout', '4s')}, with its address to keep the search short.",
    ]


def _another_talker(search: Search, spell: Spell) -> Iterator[str]:
    silence = "The scan fell silent when it heard that." if search.bytes_sent else "Nothing was transmitted."
    if talk := search.listener.talk:
        inside = f", carrying {' and '.join(talk.carried)}" if talk.carried else ""
        rate = f" at {talk.baud} baud" if search.scope.sets_baud else ""
        yield f"Another master is talking {talk.protocol}{rate}{inside}. {silence}"
        yield "The site file only listens. To become the master, disconnect that one and scan again."
        return
    yield f"Something else is talking, but in no protocol that could be named. {silence}"
    for baud, data in search.listener.heard.items():
        if data:
            yield f"  At {baud} baud {len(data)} bytes came, starting {data[:SAMPLE_SIZE].hex(' ')}"
    yield "What to try:"
    other_settings = f"{spell('baud', '300')} or {spell('parity', 'even')}"
    yield f"  - For a master that seldom polls, {spell('listen', '2m')}. For other settings, {other_settings}."
    yield "  - On RS-485, swap A and B, and bias the pair: one that floats makes noise."
    yield f"  - If you are sure that it is noise and no master, {spell('listen', '0s')} searches regardless."


def _left_out(search: Search | LineSearch, spell: Spell) -> Iterator[str]:
    if search.scope.addresses:
        return
    for step in {find.step.protocol: find.step for find in search.finds if find.step.station is None}.values():
        if untried := search.plan.untried(step):
            options = [spell("protocol", step.protocol), spell("address", _runs(probes()[step.protocol].addresses))]
            if isinstance(search, Search) and search.scope.sets_baud:
                options.insert(1, spell("baud", str(step.baud)))
            yield f"Addresses {_runs(untried)} were not tried. To try all: {' '.join(options)}"


def _radio(search: Search, spell: Spell) -> Iterator[str]:
    if not search.modem:
        return
    if not search.stations:
        option = spell("station", "5")
        yield f"The modem answers, but no station has. Check its antenna and its routes, or name one: {option}."
        return
    served = {find.step.station for find in search.finds}
    for station in search.stations:
        if station.step.station not in served:
            yield f"No device has answered at station {station.step.station}, which may be only a relay."
    if not (search.scope.stations and search.scope.addresses):
        options = f"{spell('station', '40')} {spell('address', '1-127')}"
        yield f"By radio only the likeliest stations and addresses are tried. For others: {options}"


def _garbled(search: Search) -> Iterator[str]:
    for step in search.garbled[:MAX_GARBLED_SHOWN]:
        yield f"Something answers {step}, but not readably. Check parity, and that no two devices share the address."


def _nothing(search: Search, spell: Spell) -> Iterator[str]:
    scope = search.scope
    yield f"Nothing has answered. {search.bytes_sent:,} bytes were sent, and {search.bytes_received:,} came back."
    yield from _tried(search)
    yield from _garbled(search)
    yield "What to try:"
    if search.bytes_received:
        yield f"  - As bytes do come: {spell('parity', 'even')} or odd, and on RS-485 the bias and termination."
    else:
        yield "  - The device's power and port. On RS-232 cross TxD and RxD; on RS-485 swap A and B."
        yield f"  - {spell('parity', 'even')} or odd."
    if scope.sets_baud:
        keying = spell("rts", "150ms,20ms")
        yield f"  - Another rate, such as {spell('baud', '300')}. Behind a keyed radio or leased-line modem, {keying}."
    else:
        yield "  - The terminal server's own baud rate and parity, which a scan cannot set over this kind of port."
    yield f"  - For a slow device or link, {spell('timeout', '4s')}. Give the protocol and address to keep it short."


def _tried(search: Search) -> Iterator[str]:
    for protocol, probe in probes().items():
        tried = [(baud, address) for name, baud, address, _ in search.plan.tried if name == protocol]
        rates: dict[str, list[str]] = {}
        for baud in search.scope.rates:
            if addresses := _runs(address for rate, address in tried if rate == baud):
                rates.setdefault(addresses, []).append(str(baud))
        for addresses, bauds in rates.items():
            which = f", address {addresses}" if probe.addresses else ""
            yield f"  Tried {protocol}{which}" + (f", at {', '.join(bauds)} baud" if search.scope.sets_baud else "")


def _runs(numbers: Iterable[int]) -> str:
    """As `--address` takes them: 1-3,7."""
    groups = groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])
    runs = ([number for _, number in run] for _, run in groups)
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
