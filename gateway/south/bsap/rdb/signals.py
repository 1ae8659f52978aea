"""Turns signal names into MSD addresses, and reads signals that do not come in one response."""

from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from gateway.protocols.bsap.errors import BadFieldError
from gateway.protocols.bsap.rdb.elements import Element, Select, SignalType
from gateway.protocols.bsap.rdb.readings import RESPONSE_HEAD, Readings, decode_readings
from gateway.protocols.bsap.rdb.reads import Read, ReadByList, ReadByMatch, ReadByName
from gateway.protocols.bsap.rdb.status import Eer, RequestRefusedError, Rer
from gateway.south.bsap.rdb.node import RdbNode

RESOLVING = Select.TYPE | Select.VALUE | Select.ADDRESS | Select.VERSION
RESOLVED_ANALOG_SIZE = 10
"""With its element error code."""
BY_NAME_HEAD = 7

Named = list[tuple[str, Element]]


@dataclass(frozen=True, slots=True)
class Signal:
    name: str
    address: int
    type: SignalType


async def read(node: RdbNode, request: Read) -> Readings:
    return decode_readings(await node.rdb(request.encode()), request)


async def read_by_name(
    node: RdbNode, names: Sequence[str], selection: Select | None
) -> AsyncIterator[tuple[str, Element]]:
    """A name that the node lacks gives an element with only an error. With no selection, it reads packed logicals."""
    async for response in _responses_by_name(node, names, selection):
        for pair in response:
            yield pair


async def _responses_by_name(node: RdbNode, names: Sequence[str], selection: Select | None) -> AsyncIterator[Named]:
    """Asks for as many at a time as fit."""
    limit = len(names)
    while names:
        asked = _names_that_fit(names[:limit], node.capacity)
        try:
            elements = (await read(node, ReadByName(selection, asked, node.security))).elements
        except RequestRefusedError as refusal:
            if not refusal.rer & (Rer.NO_SUCH_NAME | Rer.NO_MATCH):
                raise
            if len(asked) > 1:  # The node rejects the whole request, so halving it finds the name.
                limit = len(asked) // 2
                continue
            elements = (Element(Eer.NO_SUCH_NAME),)
        if not elements:
            raise BadFieldError("the response has none of the signals that were asked for")
        yield list(zip(asked, elements, strict=False))
        names = names[len(elements) :]
        limit = min(2 * limit, len(names))


def _names_that_fit(names: Sequence[str], capacity: int) -> tuple[str, ...]:
    room = capacity - BY_NAME_HEAD
    fitting: list[str] = []
    for name in names[: (capacity - RESPONSE_HEAD) // RESOLVED_ANALOG_SIZE]:
        room -= len(name) + 1
        if room < 0 and fitting:
            break
        fitting.append(name)
    return tuple(fitting)


async def read_list(node: RdbNode, request: ReadByList) -> list[Element]:
    elements: list[Element] = []
    while True:
        readings = await read(node, request)
        elements += readings.elements
        if not readings.position:
            return elements
        if readings.position <= (request.entry or 0):
            raise BadFieldError(f"list {request.number} does not go on past entry {request.entry}")
        request = replace(request, entry=readings.position)


async def read_matches(node: RdbNode, request: ReadByMatch) -> AsyncIterator[Element]:
    visited: set[int] = set()
    while True:
        try:
            readings = await read(node, request)
        except RequestRefusedError as refusal:
            if refusal.rer & Rer.NO_MATCH:
                return
            raise
        if readings.position in visited and readings.elements:
            raise BadFieldError(f"the search comes back to address {readings.position:04X}h")
        for element in readings.elements:
            yield element
        if not (readings.more and readings.elements):
            return
        visited.add(readings.position)
        request = replace(request, after=readings.position)


class SignalTable:
    """Where the signals that a device's tags name are, in the load that the node is running."""

    def __init__(self, node: RdbNode, names: Sequence[str], changed: Callable[[], None]) -> None:
        """`changed` is called when the table has been emptied, and when signals have been found."""
        self.version: int | None = None
        self.by_name: dict[str, Signal] = {}
        self._by_address: dict[int, Signal] | None = None
        self._changed = changed
        self._node = node
        self._names = names
        self._missing: set[str] = set()
        self.unresolved = dict.fromkeys(names)

    @property
    def by_address(self) -> Mapping[int, Signal]:
        """It is made when it is first needed, since only lists and reports by exception name signals so."""
        if self._by_address is None:
            self._by_address = {signal.address: signal for signal in self.by_name.values()}
        return self._by_address

    def forget(self) -> None:
        """The node has another load."""
        self.version = None
        self.by_name, self._by_address, self._missing = {}, None, set()
        self.unresolved = dict.fromkeys(self._names)
        self._changed()

    def retry_missing(self) -> None:
        self.unresolved |= dict.fromkeys(sorted(self._missing))
        self._missing.clear()

    async def resolve(self, take: Callable[[Named], None]) -> None:
        """Hands `take` each response as it comes. If it is broken off, the next call goes on from there."""
        found = False
        try:
            async for response in _responses_by_name(self._node, list(self.unresolved), RESOLVING):
                for name, element in response:
                    if element.type is None:
                        self._missing.add(name)
                    else:
                        signal = Signal(name, element.number(Select.ADDRESS), element.type)
                        self._add(signal, element.number(Select.VERSION))
                        found = True
                    self.unresolved.pop(name, None)
                take(response)
        finally:
            self.unresolved = dict(self.unresolved)  # An emptied dict keeps the memory of all its keys.
            if found:
                self._changed()

    def _add(self, signal: Signal, version: int) -> None:
        if self.version not in (None, version):
            self.forget()
        self.version = version
        self.by_name[signal.name], self._by_address = signal, None
