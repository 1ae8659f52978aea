"""The order of the search: the likeliest first, and once something has answered, only what may be beside it."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from gateway.service.scan.scope import Scope, probes

LIKELY = 17
"""Addresses that are tried at every baud rate before any others. They include all below 16."""
PLAUSIBLE = 128
"""The rest, which only 2179 has, take minutes, and are tried at the likeliest rate alone."""
BESIDE_A_FIND = 64
NEIGHBOURS, NEIGHBOURS_BY_RADIO = 16, 2
SLOW = 4
"""A second try for slow devices waits this many times the timeout."""
REQUEST_SIZE = 10
BROWSE_TIMEOUT, BROWSE_TIMEOUT_BY_RADIO = 1.0, 5.0

Target = tuple[str, int, int, int | None]
"""A protocol, a baud rate, an address and a radio station."""


class Step(NamedTuple):
    protocol: str
    baud: int
    address: int
    timeout: float
    station: int | None = None

    def __str__(self) -> str:
        address = f" address {self.address}" if probes()[self.protocol].addresses else ""
        if probes()[self.protocol].native_udp:
            return f"{self.protocol}{address}"
        place = f"{self.baud} baud" if self.station is None else f"radio station {self.station}"
        return f"{self.protocol}{address} at {place}"

    @property
    def port_settings(self) -> tuple[int, bool]:
        """The baud rate, and whether to send from the device's port number. A change opens the port again."""
        return self.baud, probes()[self.protocol].native_udp

    @property
    def target(self) -> Target:
        return self.protocol, self.baud, self.address, self.station

    @property
    def browse_timeout(self) -> float:
        return max(self.timeout, BROWSE_TIMEOUT if self.station is None else BROWSE_TIMEOUT_BY_RADIO)


class Plan:
    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self.steps = deque(self._everything())
        self.tried: set[Target] = set()
        self._finds: list[Step] = []

    @property
    def time_left(self) -> float:
        """Seconds that the remaining steps take if nothing more answers."""
        byte_times = {baud: replace(self._scope.port, baud=baud).byte_time for baud in self._scope.rates}
        return sum(
            probes()[step.protocol].frames * (step.timeout + REQUEST_SIZE * byte_times[step.baud])
            for step in self.steps
        )

    def take(self) -> Step:
        step = self.steps.popleft()
        self.tried.add(step.target)
        return step

    def pass_over(self, targets: Iterable[Target]) -> None:
        self.tried.update(targets)
        self._replace_with(self.steps)

    def slowly(self, step: Step) -> Step:
        return step._replace(timeout=max(step.timeout, SLOW * self._scope.reply_timeout))

    def found(self, step: Step) -> None:
        """A device has answered, so the baud rate is known. Only addresses at that rate are left to try."""
        if not probes()[step.protocol].addresses:
            self.steps.clear()
        elif step.station is None:
            self._finds.append(step)
            self._replace_with(self._beside_finds(step.baud))
        else:
            others = [each for each in self.steps if each.station != step.station or self._scope.addresses]
            self._replace_with([*self._neighbours(step, NEIGHBOURS_BY_RADIO), *others])

    def add_station(self, baud: int, station: int, round_trip: float) -> None:
        """Each try is a radio transmission, so only the likely addresses are tried, the protocols taking turns."""
        scope = self._scope
        timeout = scope.timeout or scope.reply_timeout + round_trip
        ranked = [
            (rank, Step(protocol, baud, address, timeout, station))
            for protocol in scope.sharing
            for rank, address in enumerate(scope.addresses_of(protocol)[: None if scope.addresses else LIKELY])
        ]
        self.steps += [step for _, step in sorted(ranked)]

    def untried(self, step: Step) -> list[int]:
        """The addresses of that step's protocol, at its baud rate and station, that have not been tried."""
        addresses = sorted(probes()[step.protocol].addresses)
        return [address for address in addresses if step._replace(address=address).target not in self.tried]

    def _everything(self) -> Iterator[Step]:
        scope, rates = self._scope, self._scope.rates
        # Radios come first. A modem could take another protocol's frame for a packet, and transmit it.
        yield from self._sweep(scope.radios, rates)
        yield from self._sweep(scope.direct, rates, 0, LIKELY)
        if not scope.timeout:
            yield from map(self.slowly, self._sweep(scope.direct, rates[:1], 0, LIKELY))
        yield from self._sweep(scope.direct, rates, LIKELY, PLAUSIBLE)
        yield from self._sweep(scope.direct, rates if scope.bauds or scope.addresses else rates[:1], PLAUSIBLE)

    def _sweep(self, protocols: list[str], rates: Iterable[int], start: int = 0, stop: int | None = None) -> list[Step]:
        return [
            Step(protocol, baud, address, max(self._scope.reply_timeout, probes()[protocol].min_timeout))
            for baud in rates
            for protocol in protocols
            for address in self._scope.addresses_of(protocol)[start:stop]
        ]

    def _beside_finds(self, baud: int) -> Iterator[Step]:
        scope = self._scope
        yield from self._sweep(scope.sharing, [baud], 0, None if scope.addresses else LIKELY)
        for find in self._finds:
            yield from self._neighbours(find, NEIGHBOURS)
            yield from self._sweep([find.protocol], [baud], 0, BESIDE_A_FIND)

    def _neighbours(self, find: Step, reach: int) -> list[Step]:
        addresses = sorted(self._scope.addresses_of(find.protocol))
        return [find._replace(address=address) for address in addresses if abs(address - find.address) <= reach]

    def _replace_with(self, steps: Iterable[Step]) -> None:
        self.steps = deque({step.target: step for step in steps if step.target not in self.tried}.values())
