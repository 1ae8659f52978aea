"""Where the keys and values of one group or list stand in a YAML text."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from ruamel.yaml import events
from ruamel.yaml.cyaml import CParser  # type: ignore[attr-defined]
from ruamel.yaml.error import MarkedYAMLError

from gateway.mapping.document import masked
from gateway.mapping.problems import Unreadable
from gateway.mapping.text import with_line_feeds

Trail = Sequence[str | int]
"""The keys and list indexes that lead from the top of the file to a value."""
LINE_END = re.compile(r"\r\r\n|\r\n|\r|\n")


class Shared(Exception):
    """The value is not written where the trail leads: an alias or `<<` brings it there."""


class Span(NamedTuple):
    start: int
    end: int


class Layout(NamedTuple):
    is_flow: bool
    """It is in braces or brackets."""
    opening: int
    """Just after the opening bracket, or else on the line of the first key or dash."""
    keys: dict[str, Span]
    """Empty for a list."""
    values: list[Span]

    def value_of(self, key: str) -> Span:
        return self.values[list(self.keys).index(key)]


def find_layout(text: str, trail: Trail) -> Layout:
    """Raises Shared, or Unreadable if the text is not YAML."""
    try:
        return _Finder(text).find(trail)
    except MarkedYAMLError:
        raise Unreadable("this is not valid YAML.") from None


class _Finder:
    """It keeps nothing of what it passes, so that a site of 100,000 tags takes little memory."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._line_starts = [0, *(match.end() for match in LINE_END.finditer(text)), len(text)]
        self._next = CParser(masked(with_line_feeds(text))).get_event

    def find(self, trail: Trail) -> Layout:
        self._next(), self._next()
        event = self._next()
        for step in trail:
            event = self._enter(event, step)
        if not isinstance(event, events.CollectionStartEvent):
            raise Shared
        layout = Layout(bool(event.flow_style), self._offset(event.end_mark), {}, [])
        while not isinstance(child := self._next(), events.CollectionEndEvent):
            if isinstance(event, events.MappingStartEvent):
                layout.keys[str(getattr(child, "value", ""))], child = self._span(child), self._next()
            layout.values.append(self._span(child))
        return layout

    def _enter(self, event: Any, step: str | int) -> Any:
        index = 0
        while isinstance(event, events.CollectionStartEvent):
            if isinstance(child := self._next(), events.CollectionEndEvent):
                break
            name: object = index
            if isinstance(event, events.MappingStartEvent):
                name, child = getattr(child, "value", None), self._next()
            if name == step:
                return child
            self._span(child)
            index += 1
        raise Shared

    def _span(self, event: Any) -> Span:
        """Reads past the value. The parser ends an indented block at the next key, so its last leaf gives the end."""
        start, last = self._offset(event.start_mark), event
        flows: list[bool] = []
        while True:
            if isinstance(event, events.CollectionStartEvent):
                flows.append(bool(event.flow_style))
            elif not isinstance(event, events.CollectionEndEvent) or flows.pop():
                last = event
            if not flows:
                break
            event = self._next()
        end = self._offset(last.end_mark)
        while end > start and self._text[end - 1] in " \r\n":  # Text after | or > takes in the line ends that follow.
            end -= 1
        return Span(start, end)

    def _offset(self, mark: Any) -> int:
        line, column = int(mark.line), int(mark.column)
        return min(self._line_starts[line] + column, len(self._text))
