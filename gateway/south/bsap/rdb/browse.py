"""A node's signals as tags."""

import re
from collections.abc import AsyncIterator, Sequence

from gateway.core.command_handler import Attempt, LineError
from gateway.core.scanning import PointValue
from gateway.model import Tag, TagType
from gateway.model.values import shortest_float32
from gateway.protocols.bsap.errors import BsapError
from gateway.protocols.bsap.rdb.elements import Element, Flag, Select, SignalType
from gateway.protocols.bsap.rdb.reads import ReadByMatch
from gateway.protocols.bsap.rdb.status import describe_eer
from gateway.south.bsap.rdb.blocks import QUESTIONABLE, TYPED
from gateway.south.bsap.rdb.node import RdbNode
from gateway.south.bsap.rdb.signals import read_by_name, read_matches
from gateway.south.bsap.rdb.sources import is_signal_name
from gateway.south.probing import Finding, Setting
from gateway.south.scheduler import Priority

MAX_STEM = 60
MAX_FOUND_TAGS = 500

_SELECTION = Select.TYPE | Select.UNITS | Select.NAME | Select.DESCRIPTOR | Select.LONG_NAMES
_TAG_TYPES = {SignalType.LOGICAL: TagType.BOOL, SignalType.ANALOG: TagType.FLOAT, SignalType.STRING: TagType.STRING}


async def browse_tags(node: RdbNode, name_parts: tuple[str | None, ...] = (None, None, None)) -> AsyncIterator[Tag]:
    """Source, unit and description are the node's own text, unchecked."""
    taken: set[str] = set()
    async for signal in read_matches(node, ReadByMatch(_SELECTION, name_parts=name_parts, security=node.security)):
        if signal.type is None:
            continue
        source = signal.text(Select.NAME)
        # A logical has the text of its state in the field for units.
        unit = signal.text(Select.UNITS).strip() if signal.type is SignalType.ANALOG else None
        description = signal.text(Select.DESCRIPTOR).strip()
        yield Tag(
            tag_name(source, taken), source, _TAG_TYPES[signal.type], unit or None, description=description or None
        )


async def add_signals(node: RdbNode, finding: Finding, protocol: str) -> None:
    """For `oldwire scan`: gives the finding a tag for each of the node's signals."""
    try:
        async for tag in browse_tags(node):
            if len(finding.tags) == MAX_FOUND_TAGS:
                note = f"These are its first {MAX_FOUND_TAGS} signals. `oldwire {protocol} browse` lists them all."
                finding.notes.append(note)
                break
            if _fits_a_site_file(tag):
                finding.tags.append(tag)
    except (BsapError, LineError) as error:
        finding.notes.append(f"Its signals could not all be listed: {error}. Try `oldwire {protocol} browse`.")
    if not finding.tags:
        finding.settings.append(Setting("statistics", True, "its port's counters, as no signal was listed"))


def _fits_a_site_file(tag: Tag) -> bool:
    return is_signal_name(tag.source) and tag.source == tag.source.strip().removeprefix("'")


class SignalBrowser:
    """A `PointBrowser`."""

    def __init__(self, node: RdbNode) -> None:
        self.notes = ["A node does not list its string signals. Add those by their source."]
        self._node = _Backfilling(node)

    async def points(self) -> AsyncIterator[Tag]:
        async for tag in browse_tags(self._node):
            if _fits_a_site_file(tag):
                yield tag

    async def values(self, sources: Sequence[str]) -> AsyncIterator[tuple[str, PointValue]]:
        async for name, element in read_by_name(self._node, sources, TYPED):
            yield name, _value(element)


class _Backfilling:
    """An `RdbNode` whose requests wait for the line's other work."""

    def __init__(self, node: RdbNode) -> None:
        self.session, self.capacity, self.security = node.session, node.capacity, node.security
        self._node = node

    async def rdb(self, request: bytes, *, priority: Priority | None = None, attempt: Attempt | None = None) -> bytes:
        return await self._node.rdb(request, priority=Priority.BACKFILL, attempt=attempt)


def _value(element: Element) -> PointValue:
    if element.error:
        return PointValue(None, describe_eer(element.error))
    if isinstance(element.value, float):
        return PointValue(shortest_float32(element.value), QUESTIONABLE if element.flags & Flag.QUESTIONABLE else None)
    return PointValue(element.value)


def tag_name(source: str, taken: set[str]) -> str:
    """A plain name that is not yet in `taken`, and adds it: `@GV.Tank1.Level` becomes `tank1_level`."""
    stem = "_".join(re.findall("[a-z0-9]+", source.lower().removeprefix("@gv.")))[:MAX_STEM] or "signal"
    name, number = stem, 1
    while name in taken:
        number += 1
        name = f"{stem}_{number}"
    taken.add(name)
    return name
