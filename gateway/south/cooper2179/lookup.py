"""One-off reads of whatever a technician names, with no site file to say what the RTU has."""

import re
from dataclasses import dataclass

from gateway.protocols.cooper2179 import messages as m
from gateway.protocols.cooper2179.calculations import MAX_PER_REPLY, NUMBERS, group_members
from gateway.protocols.cooper2179.conversation import Answer, read_calculations
from gateway.protocols.cooper2179.errors import RefusedError
from gateway.protocols.cooper2179.points import WORD_SIZE, Kind, Layout, number_words, signed, unpack_words
from gateway.protocols.cooper2179.tables import IMAGE_SIZE, decode_tables, scan_order
from gateway.south.cooper2179.client import RtuClient
from gateway.south.cooper2179.memory import read_block
from gateway.south.cooper2179.sources import Source, parse_source, parse_span
from gateway.south.scheduler import Priority

_KINDS = {str(kind): kind for kind in Kind}


@dataclass(frozen=True, slots=True)
class Query:
    message: m.Message
    numbers: tuple[int, ...] = ()
    """The part of the reply that is wanted, if not all."""
    bit: int | None = None
    parameter: Source | None = None


def parse_query(text: str) -> Query:
    word = text.strip().lower()
    if word in _KINDS:
        return Query(m.BasicScan((_KINDS[word],)))
    if word == "float":
        return Query(m.AllCalculations())
    if match := re.fullmatch(r"(table|group):([0-9]{1,3})", word):
        return Query(m.TableScan(int(match[2])) if match[1] == "table" else m.GroupCalculations(int(match[2])))
    sources = [parse_source(text)] if "." in text or word.startswith("parameter") else parse_span(text)
    first, numbers = sources[0], tuple(source.number for source in sources)
    if first.form in ("control", "total"):
        raise ValueError(f"{text!r} is not something that an RTU can be asked for")
    if first.kind:
        return Query(m.BasicScan((first.kind,)), numbers, first.bit)
    if first.form == "parameter":
        return Query(m.ReadMemory(m.Ordinal.PARAMETERS, first.number, first.number_type.size), parameter=first)
    if first.form == "register":
        return Query(m.ReadMemory(m.Ordinal.PSEUDO_REGISTERS, WORD_SIZE * first.number, WORD_SIZE), numbers)
    if len(numbers) > MAX_PER_REPLY:
        raise ValueError(f"one reply holds at most {MAX_PER_REPLY} calculations: split {text!r} in two")
    return Query(m.NumberedCalculations(numbers))


class Lookup:
    """Scans each kind once, since a second scan of change points would find their flags cleared."""

    def __init__(self, client: RtuClient, priority: Priority = Priority.COMMAND, *, optional: bool = False) -> None:
        """If the reads are `optional`, silence does not mark the RTU offline."""
        self._client = client
        self._priority = priority
        self._optional = optional
        self._scanned: dict[m.BasicScan, dict[int, int]] = {}

    async def answer(self, query: Query) -> Answer:
        match message := query.message:
            case m.BasicScan():
                return Answer(message, words=await self._words(message, query.numbers))
            case m.TableScan(table):
                image = await read_block(self._client, m.Ordinal.SCAN_TABLES, 0, IMAGE_SIZE, self._priority)
                numbers = scan_order(decode_tables(image), table)
                return Answer(message, words=number_words(numbers, await self._read(message)))
            case m.AllCalculations() | m.GroupCalculations() | m.NumberedCalculations():
                return Answer(message, floats=await self._floats(message))
            case m.ReadMemory(ordinal, offset):
                count = WORD_SIZE * len(query.numbers)
                words = unpack_words(await read_block(self._client, ordinal, offset, count, self._priority))
                return Answer(message, registers=dict(zip(query.numbers, map(signed, words), strict=True)))
        raise ValueError(f"'{message}' reads no points")

    async def _words(self, scan: m.BasicScan, numbers: tuple[int, ...]) -> dict[int, int]:
        if scan not in self._scanned:
            self._scanned[scan] = Layout().read(scan.kinds, await self._read(scan))
        words = self._scanned[scan]
        if missing := [number for number in numbers if number not in words]:
            raise RefusedError(f"the RTU has no {scan.kinds[0]}:{missing[0]:02X}")
        return {number: words[number] for number in numbers or words}

    async def _floats(
        self, message: m.AllCalculations | m.GroupCalculations | m.NumberedCalculations
    ) -> dict[int, float]:
        data = await self._read(message)
        if isinstance(message, m.NumberedCalculations):
            return read_calculations(message, data, None)
        # The reply skips what is not configured, and only a NOP says what that is (5.5).
        span = NUMBERS if isinstance(message, m.AllCalculations) else group_members(message.group)
        halves = (tuple(span[at : at + len(NUMBERS) // 2]) for at in range(0, len(span), len(NUMBERS) // 2))
        configured = [number for half in halves for number in await self._configured(half)]
        return read_calculations(message, data, configured)

    async def _configured(self, numbers: tuple[int, ...]) -> tuple[int, ...]:
        while numbers:
            message = m.NumberedCalculations(numbers)
            reply = await self._client.ask(message, self._priority, optional=self._optional)
            if not reply.refused:
                break
            if not set(numbers) & set(reply.data):
                raise RefusedError(message.refusal(reply))
            numbers = tuple(number for number in numbers if number not in reply.data)
        return numbers

    async def _read(self, message: m.Message) -> bytes:
        return await self._client.read(message, self._priority, optional=self._optional)
