"""Finding 2179 controls, and their points. 2-bit status and history are not read: that clears them."""

from collections.abc import AsyncIterator, Sequence
from dataclasses import replace

from gateway.core.command_handler import LineError
from gateway.core.scanning import PointValue
from gateway.model import Tag, Value
from gateway.model.values import shortest_float32
from gateway.protocols.cooper2179 import messages as m
from gateway.protocols.cooper2179.errors import MalformedError, RefusedError
from gateway.protocols.cooper2179.explain import Explainer
from gateway.protocols.cooper2179.frames import MAX_ADDRESS, Address
from gateway.protocols.cooper2179.points import Kind, signed
from gateway.south.channel import Channel
from gateway.south.cooper2179.client import RtuClient
from gateway.south.cooper2179.driver import Cooper2179Driver
from gateway.south.cooper2179.lookup import Lookup, Query
from gateway.south.cooper2179.sources import Source, parse_source, sources_in_word
from gateway.south.exchange import NoReply
from gateway.south.probing import Finding, Probe, Setting
from gateway.south.scheduler import Priority
from gateway.south.session import Session

EXAMPLE_ADDRESS = 1234
"""The address in the manual's examples (appendix A), which people copy."""

_HARMLESS_READS = {
    "analog": m.BasicScan((Kind.ANALOG,)),
    "float": m.AllCalculations(),
    "counter": m.BasicScan((Kind.COUNTER,)),
    "status": m.STATUS_SCAN,
}
_NOTES = (
    "Values are raw. The control's point map has their meaning and scale.",
    "2-bit status (change:00.0) and history logs were not looked for, as reading those clears them.",
)


async def _find_rtu(session: Session, address: int) -> Finding:
    """Any reply shows that an RTU has this address, a refusal too."""
    async with session.turn(Priority.COMMAND) as exchange:
        await RtuClient(session, Address(address)).transact(exchange, m.STATUS_SCAN)
    settings = [Setting("address", address)]
    return Finding(f"Cooper 2179 control {address}", f"rtu{address}", address, settings, notes=list(_NOTES))


class _Browser:
    """A `PointBrowser`."""

    def __init__(self, client: RtuClient, priority: Priority = Priority.BACKFILL) -> None:
        self.notes = list(_NOTES)
        self._client = client
        self._priority = priority

    async def points(self) -> AsyncIterator[Tag]:
        for form, message in _HARMLESS_READS.items():
            try:
                values = await self._read(form)
            except RefusedError:
                continue  # It has none of that kind.
            except (MalformedError, NoReply) as error:
                self.notes.append(f"Points may be missing, as '{message}' failed: {str(error) or 'no reply came'}.")
                continue
            for source in values:
                yield Tag(str(source).lower().replace(":", "_").replace(".", "_"), str(source), source.type)

    async def values(self, sources: Sequence[str]) -> AsyncIterator[tuple[str, PointValue]]:
        for form in dict.fromkeys(parse_source(source).form for source in sources):
            for source, value in (await self._read(form)).items():
                yield str(source), PointValue(value)

    async def _read(self, form: str) -> dict[Source, Value]:
        """An RTU may ignore a function that it lacks, so the reads are optional."""
        answer = await Lookup(self._client, self._priority, optional=True).answer(Query(_HARMLESS_READS[form]))
        floats = {Source("float", number): shortest_float32(value) for number, value in answer.floats.items()}
        words = ((source, word) for number, word in answer.words.items() for source in sources_in_word(number))
        return {source: _value(source, word) for source, word in words} | floats


def _value(source: Source, word: int) -> Value:
    if source.bit is not None:
        return bool(word >> source.bit & 1)
    return signed(word) if source.kind is Kind.ANALOG else word


async def _browse(channel: Channel, session: Session, finding: Finding) -> None:
    assert finding.address is not None
    browser = _Browser(RtuClient(session, Address(finding.address)), Priority.COMMAND)
    try:
        async for tag in browser.points():
            finding.tags.append(replace(tag, type=None))  # With no type, it can be given a scale.
    except LineError as error:
        browser.notes.append(f"Points may be missing: {error}.")
    finding.notes += browser.notes[len(_NOTES) :]


def _running_browser(driver: Cooper2179Driver, session: Session) -> _Browser:
    """The driver's own client asks, as it knows which late replies may still come."""
    client = driver.find_client(session)
    assert client
    return _Browser(client)


PROBE = Probe(
    identify=_find_rtu,
    browse=_browse,
    browser=lambda session, address: _Browser(RtuClient(session, Address(address))),
    running_browser=_running_browser,
    explainer=Explainer,
    addresses=tuple(dict.fromkeys([*range(16), EXAMPLE_ADDRESS, *range(MAX_ADDRESS + 1)])),
    effects=(
        "2179 controls are scanned. If one flags an error, its error file is read into the journal, which may clear "
        "the flag. Their clocks, scan tables, change flags and history are left alone."
    ),
)
