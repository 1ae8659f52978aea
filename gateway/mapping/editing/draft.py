"""The site file while it is being changed. Each change replaces as little text as it can."""

import re
from typing import Any

from pydantic import JsonValue

from gateway.mapping.document import Branch, parse_document
from gateway.mapping.editing.marks import LINE_END, Layout, Span, Trail, find_layout
from gateway.mapping.editing.writing import as_text, entry_lines, inline, is_list_of_groups, item_lines
from gateway.mapping.problems import Problems, Unreadable
from gateway.mapping.text import with_line_feeds

_FIRST_LIST = re.compile(r"( *)lines:(?:[ \t]*+(?:#[^\r\n]*+)?[\r\n])++\1( *)-")
_COMMA_AFTER = re.compile(r"\s*, *")


class Misread(Exception):
    """The changed text does not say what was meant, as when the file has an alias of the changed part."""


class Draft:
    """Each change is made twice: to the text, and to the parsed values. `checked_text` compares the two."""

    def __init__(self, text: str) -> None:
        """Raises Unreadable. Its other methods raise Shared or Misread."""
        self._text = text
        self._meant = _opened(_parse(text))
        self._newline = match[0] if (match := LINE_END.search(text)) else "\n"
        self._dash_indent = len(match[2]) if (match := _FIRST_LIST.search(text, 0, 100_000)) else 2

    def get(self, trail: Trail) -> Any:
        """A dict, a list, text or None. Use this again to look into what a dict or a list holds."""
        value: Any = self._meant
        for step in trail:
            if step not in (range(len(value)) if type(value) is list else value if type(value) is dict else ()):
                return None
            value[step] = _opened(value[step])
            value = value[step]
        return value

    def indexes(self, trail: Trail) -> range:
        """Empty unless the trail leads to a list."""
        listed = self.get(trail)
        return range(len(listed) if isinstance(listed, list) else 0)

    def set(self, trail: Trail, key: str, value: JsonValue) -> None:
        group = self._layout(trail)
        if key in group.keys:
            self._replace_value(group, key, value)
        else:
            self._add_key(group, key, value)
        self.get(trail)[key] = _as_parsed(value)

    def append(self, trail: Trail, key: str, items: list[JsonValue]) -> None:
        """Adds to the list under `key`, which is made if there is none."""
        if not self.get([*trail, key]):
            self.set(trail, key, items)
            return
        listed = self._layout([*trail, key])
        if listed.is_flow:
            self._add_in_flow(listed, listed.values[-1].start, [inline(item) for item in items])
        else:
            lines = [line for item in items for line in item_lines(key, item, self._dash_indent)]
            self._add_lines(listed.values[-1].end, self._indent(listed.opening), lines)
        self.get([*trail, key]).extend(map(_as_parsed, items))

    def remove_key(self, trail: Trail, key: str) -> None:
        group = self._layout(trail)
        if key in group.keys:
            entry = Span(group.keys[key].start, group.value_of(key).end)
            if group.is_flow:
                self._remove_in_flow(entry)
            else:  # The first key may share its line with a dash, which stays.
                before = self._text[self._line_start(entry.start) : entry.start]
                self._remove_lines(entry, keep=before.rstrip())
        self.get(trail).pop(key, None)

    def remove_items(self, trail: Trail, indexes: list[int]) -> None:
        listed = self._layout(trail)
        dash = " " * self._indent(listed.opening) + "-"
        for index in sorted(indexes, reverse=True):
            start, end = listed.values[index]
            if listed.is_flow:
                self._remove_in_flow(Span(start, end))
            else:
                while not self._text.startswith(dash, start := self._line_start(start)):
                    start -= 1
                self._remove_lines(Span(start, end))
            del self.get(trail)[index]

    def checked_text(self) -> str:
        try:
            if _is_same(self._meant, _parse(self._text)):
                return self._text
        except Unreadable:
            pass
        raise Misread

    def _layout(self, trail: Trail) -> Layout:
        try:
            return find_layout(self._text, trail)
        except Unreadable:
            raise Misread from None

    def _replace_value(self, group: Layout, key: str, value: JsonValue) -> None:
        name, old = group.keys[key], group.value_of(key)
        first, *others = self._entry(group, key, value)
        is_beside_key = old.start < old.end and old.start < self._line_end(name.end)
        if is_beside_key and not is_list_of_groups(value):
            self._splice(old, inline(value))
            return
        indent = self._column(name.start)
        self._splice(Span(name.start, old.end), first)
        self._add_lines(name.start, indent, others)

    def _add_key(self, group: Layout, key: str, value: JsonValue) -> None:
        lines, keys = self._entry(group, key, value), list(group.keys.values())
        if group.is_flow:
            self._add_in_flow(group, keys[-1].start if keys else group.opening, lines)
            return
        ends = [each.end for each in group.values]
        short = [end for name, end in zip(keys, ends, strict=True) if end <= self._line_end(name.start)]
        # A short value goes with the other short ones, and not below a long list of devices.
        self._add_lines(short[-1] if short and len(lines) == 1 else ends[-1], self._column(keys[0].start), lines)

    def _entry(self, group: Layout, key: str, value: JsonValue) -> list[str]:
        if not group.is_flow:
            return entry_lines(key, value, self._dash_indent)
        if isinstance(value, list) and is_list_of_groups(value):
            gap = self._newline + " " * (self._indent(group.opening) + 4)
            return [f"{inline(key)}: [{','.join(gap + inline(item) for item in value)}]"]
        return [f"{inline(key)}: {inline(value)}"]

    def _add_in_flow(self, layout: Layout, last_start: int, entries: list[str]) -> None:
        """If the last entry has a line of its own, so has each new one."""
        if not layout.values:
            self._splice(Span(layout.opening, layout.opening), ", ".join(entries))
            return
        column, end = self._column(last_start), layout.values[-1].end
        gap = self._newline + " " * column if column == self._indent(last_start) else " "
        self._splice(Span(end, end), "".join(f",{gap}{entry}" for entry in entries))

    def _remove_in_flow(self, entry: Span) -> None:
        start, end = entry
        before = self._text[self._line_start(start) : start]
        if comma := _COMMA_AFTER.match(self._text, end):
            end = comma.end()
        elif before.rstrip().endswith(","):
            start -= len(before) - before.rindex(",")
        if before.strip() or self._text[end : self._line_end(end)].strip():
            self._splice(Span(start, end), "")
        else:
            self._remove_lines(Span(start, end))

    def _add_lines(self, after: int, indent: int, lines: list[str]) -> None:
        end = self._line_end(after)
        self._splice(Span(end, end), "".join(f"{self._newline}{' ' * indent}{line}" for line in lines))

    def _remove_lines(self, span: Span, keep: str = "") -> None:
        start, end = self._line_start(span.start), self._line_end(span.end)
        if not keep and (line_end := LINE_END.match(self._text, end)):
            end = line_end.end()
        self._splice(Span(start, end), keep)

    def _splice(self, span: Span, text: str) -> None:
        self._text = self._text[: span.start] + text + self._text[span.end :]

    def _line_start(self, at: int) -> int:
        while at and self._text[at - 1] not in "\r\n":
            at -= 1
        return at

    def _line_end(self, at: int) -> int:
        return match.start() if (match := LINE_END.search(self._text, at)) else len(self._text)

    def _column(self, at: int) -> int:
        return at - self._line_start(at)

    def _indent(self, at: int) -> int:
        line = self._text[self._line_start(at) : self._line_end(at)]
        return len(line) - len(line.lstrip(" "))


def _parse(text: str) -> object:
    """The loader reports the problems, later."""
    return parse_document(with_line_feeds(text), "", Problems())


def _opened(value: object) -> Any:
    """The top level of a parsed value as a dict or a list of its own, so that changing it changes no alias of it."""
    if not isinstance(value, Branch):
        return value
    return list(value.values) if value.keys is None else dict(zip(value.keys, value.values, strict=True))


def _as_parsed(value: JsonValue) -> object:
    if isinstance(value, dict):
        return {key: _as_parsed(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_as_parsed(each) for each in value]
    return None if value is None else as_text(value)


def _is_same(meant: object, found: object) -> bool:
    if isinstance(meant, Branch) and isinstance(found, Branch) and isinstance(meant.packed, str):
        return (meant.keys, meant.packed) == (found.keys, found.packed)
    one, other = _opened(meant), _opened(found)
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_is_same(one[key], other[key]) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_is_same, one, other))
    return bool(one == other or (one == [] and other is None))  # A list that has lost its last dash reads as nothing.
