"""YAML as a small tree that knows its line numbers.

Every scalar stays the text that was typed. What `010`, `no` or `1.10` means is for its key to say.
"""

import io
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

from ruamel.yaml import events
from ruamel.yaml.cyaml import CParser  # type: ignore[attr-defined]
from ruamel.yaml.error import MarkedYAMLError

from gateway.mapping.problems import Place, Problems, Unreadable, quoted

MAX_DEPTH = 20
MAX_ALIASES = 10_000
MAX_KEYS = 1000
MAX_ITEMS = 250_000
MAX_VALUES = 5_000_000
"""With every alias written out in full."""

_NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_MERGE = "<<"
_JOINT = "\0"
_MAYBE_TYPED = re.compile(r"[-+.0-9][0-9a-fx.]*|true|false", re.IGNORECASE)
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]")
VARIABLE = re.compile(r"\$(\$?)\{([A-Za-z_][A-Za-z0-9_]*)(?::-([^{}\n]*))?\}")
SECRET_VARIABLE = re.compile("PASS|PW|SECRET|TOKEN|KEY|HASH|CODE|URL", re.IGNORECASE)
MIN_SECRET_LENGTH = 4
_SECRET_KEYS = frozenset({"password", "password_hash", "url"})

# Within braces, the C parser stumbles on the marks in `analog:82`, `udp://host:1?x`, `${NAME}` and `{{run}}`.
# Unicode's noncharacters stand in for them while it reads. Each pattern starts with a plain character: that makes
# the search ten times faster, and the lines wait while it runs.
_UNMASK = str.maketrans("\ufdd0\ufdd1\ufdd2\ufdd3", ":?{}")
_MASKS = (
    (re.compile(rb"\{\{( ?\w+ ?)\}\}"), "\ufdd2\ufdd2\\1\ufdd3\ufdd3".encode()),
    (re.compile(rb""":(?<!["']:)(?=[^\s,\[\]{}"'])"""), "\ufdd0".encode()),
    (re.compile(rb"\?(?<=\S\?)"), "\ufdd1".encode()),
    (re.compile(rb"\$\{([^{}\n]{1,500})\}"), "$\ufdd2\\1\ufdd3".encode()),
)


class Quoted(str):
    """Text that stood in quotes, and so is no number whatever it looks like."""

    __slots__ = ()


@dataclass(slots=True, eq=False)
class Branch:
    """A mapping or, where `keys` is None, a list."""

    file: str
    line: int
    keys: tuple[str, ...] | None
    packed: tuple["Node", ...] | str
    """Values that are all plain text are joined, so that 100,000 tags make a small tree, and leave no holes."""
    offsets: tuple[int, ...]
    """Each entry's line, counted from `line`. Tags that are laid out alike share one such tuple."""

    @property
    def values(self) -> Sequence["Node"]:
        return self.packed.split(_JOINT) if isinstance(self.packed, str) else self.packed

    def items(self) -> list["Entry"]:
        return [
            Entry(value, Place(self.file, self.line + offset))
            for value, offset in zip(self.values, self.offsets, strict=True)
        ]

    def entries(self) -> dict[str, "Entry"]:
        return dict(zip(self.keys or (), self.items(), strict=True))


Node: TypeAlias = Branch | str | None


class Entry(NamedTuple):
    value: Node
    place: Place


def parse_document(text: str, file: str, problems: Problems) -> Node:
    """Raises Unreadable where the text is not YAML, or is past a limit."""
    data = masked(text)
    del text
    try:
        return _Reader(data, file, problems).document()
    except MarkedYAMLError as error:
        raise _explained(error, data) from None


def masked(text: str) -> bytes:
    """The text as the parser needs it. Each value keeps its line and column. Raises Unreadable."""
    if control := _CONTROL.search(text):
        cause = f"there is a control character (U+{ord(control[0]):04X}) on this line. Remove it."
        raise Unreadable(cause, text.count("\n", 0, control.start()) + 1)
    data = re.sub(rb"(?m)^[ \t]+(?=#|$)", b"", text.encode()) if "\t" in text else text.encode()
    for pattern, mask in _MASKS:
        data = pattern.sub(mask, data)
    return data


def _explained(error: MarkedYAMLError, data: bytes) -> Unreadable:
    """Never quotes the line, which may hold a password."""
    mark, opened = error.problem_mark, error.context_mark
    first = max(mark.line - 1, 0)
    lines = dict(enumerate(map(bytes.decode, islice(io.BytesIO(data), first, mark.line + 1)), first))
    line = lines.get(mark.line, "")
    indent, letter = line[: len(line) - len(line.lstrip())], line[mark.column : mark.column + 1]
    if "\t" in indent or letter == "\t":
        cause = "this line is indented with a tab. YAML takes only spaces."
    elif pasted := [at for at in (mark.line, mark.line - 1) if "\xa0" in lines.get(at, "")]:
        cause = "this line has a no-break space, as text copied from a web page may. Type plain spaces."
        return Unreadable(cause, pasted[0] + 1)
    elif letter and letter in "%@`":
        cause = f"a value that starts with {letter} must be in quotes."
    else:
        begun = f" ({error.context}, begun on line {opened.line + 1})" if opened and opened.line != mark.line else ""
        cause = f"this is not valid YAML: {error.problem}{begun}. Check the indentation, brackets and quotes."
    return Unreadable(cause, mark.line + 1)


def _is_left_out(event: Any) -> bool:
    return type(event) is events.ScalarEvent and not event.value and not event.style


_Layout = tuple[tuple[str, ...], tuple[int, ...]]


class _Anchored(NamedTuple):
    node: Node
    values: int
    depth: int


class _Reader:
    def __init__(self, data: bytes, file: str, problems: Problems) -> None:
        self._next = CParser(data).get_event
        self._file = file
        self._problems = problems
        self._anchors: dict[str, _Anchored] = {}
        self._layouts: dict[_Layout, _Layout] = {}
        self._values = self._aliases = self._deepest = 0

    def document(self) -> Node:
        self._next()
        if isinstance(self._next(), events.StreamEndEvent):
            return None
        root = self._node(self._next(), 0)
        self._next()
        while not isinstance(event := self._next(), events.StreamEndEvent):
            if self._node(self._next(), 0) is not None:
                raise Unreadable("a second YAML document starts here. Remove the ---.", event.start_mark.line + 1)
            self._next()
        return root

    def _node(self, event: Any, depth: int) -> Node:
        kind = type(event)
        if kind is events.ScalarEvent and event.anchor is None is event.ctag:
            self._values += 1
            return self._scalar(event)
        if kind is events.AliasEvent:
            return self._alias(event, depth)
        values_before = self._values
        self._values += 1
        if event.ctag is not None:
            self._complain(event, "a value that starts with ! must be in quotes.")
        if kind is events.ScalarEvent:
            node: Node = self._scalar(event)
            if event.anchor is not None:
                self._anchors[event.anchor] = _Anchored(node, 1, 0)
            return node
        deepest_before, self._deepest = self._deepest, depth + 1
        self._check_limits(event)
        node = self._mapping(event, depth + 1) if kind is events.MappingStartEvent else self._list(event, depth + 1)
        if event.anchor is not None:
            self._anchors[event.anchor] = _Anchored(node, self._values - values_before, self._deepest - depth)
        self._deepest = max(self._deepest, deepest_before)
        return node

    def _alias(self, event: Any, depth: int) -> Node:
        anchored = self._anchors.get(event.anchor)
        if anchored is None:
            self._complain(event, "this alias has no anchor before it. Text that starts with * must be in quotes.")
            return None
        self._aliases += 1
        self._values += anchored.values
        self._deepest = max(self._deepest, depth + anchored.depth)
        self._check_limits(event)
        return anchored.node

    def _check_limits(self, event: Any) -> None:
        if self._deepest > MAX_DEPTH:
            cause = f"the nesting is deeper than the limit of {MAX_DEPTH} levels."
        elif self._aliases > MAX_ALIASES:
            cause = f"there are more aliases than the limit of {MAX_ALIASES:,}. Use a profile."
        elif self._values > MAX_VALUES:
            cause = f"with its aliases written out, the file has more values than the limit of {MAX_VALUES:,}."
        else:
            return
        raise Unreadable(cause, event.start_mark.line + 1)

    def _list(self, start: Any, depth: int) -> Branch:
        first = start.start_mark.line
        values, offsets = [], []
        while type(event := self._next()) is not events.SequenceEndEvent:
            offsets.append(event.start_mark.line - first)
            values.append(self._node(event, depth))
            if len(values) > MAX_ITEMS:
                raise Unreadable(f"the list is longer than the limit of {MAX_ITEMS:,} items.", first + 1)
        return Branch(self._file, first + 1, None, tuple(values), tuple(offsets))

    def _mapping(self, start: Any, depth: int) -> Branch:
        first = start.start_mark.line
        values: dict[str, Any] = {}
        offsets: dict[str, int] = {}
        is_flat, aliases_before = True, self._aliases
        while type(event := self._next()) is not events.MappingEndEvent:
            key, value = self._node(event, depth), self._node(given := self._next(), depth)
            is_flat = is_flat and type(value) is str and _JOINT not in value
            if len(values) > MAX_KEYS:
                raise Unreadable(f"the group has more keys than the limit of {MAX_KEYS:,}.", first + 1)
            if not isinstance(key, str):
                self._complain(event, "a key must be a word, with a colon and a space after it.")
            elif start.flow_style and _is_left_out(given) and (secret := next(reversed(values), "")) in _SECRET_KEYS:
                # This key may be the rest of the secret, and would be quoted as unknown.
                self._complain(event, f"a key after the {secret} has no value. Put a {secret} with a comma in quotes.")
            elif key in values:
                self._complain(event, f"duplicate key {quoted(key)}: it is also on line {first + offsets[key] + 1}.")
            else:
                values[key], offsets[key] = value, event.start_mark.line - first
        if _MERGE in values:
            self._merge(values, offsets, first + 1)
        layout = tuple(values), tuple(offsets.values())
        keys, lines = self._layouts.setdefault(layout, layout)
        # An alias within a joined text would be a copy, however long it is.
        is_flat = is_flat and bool(values) and self._aliases == aliases_before
        return Branch(
            self._file, first + 1, keys, _JOINT.join(values.values()) if is_flat else (*values.values(),), lines
        )

    def _merge(self, values: dict[str, Node], offsets: dict[str, int], line: int) -> None:
        merged, place = values.pop(_MERGE), Place(self._file, line + offsets.pop(_MERGE))
        for source in merged.values if isinstance(merged, Branch) and merged.keys is None else (merged,):
            if not isinstance(source, Branch) or source.keys is None:
                self._problems.add(place, "<< takes an alias of a group of keys, or a list of such aliases.")
                continue
            for key, entry in source.entries().items():
                values.setdefault(key, entry.value)
                offsets.setdefault(key, entry.place.line - line)

    def _scalar(self, event: Any) -> str | None:
        text: str = event.value
        if not text.isascii():
            text = self._unmasked(event)
        if event.style:
            return Quoted(text) if _MAYBE_TYPED.fullmatch(text) else text
        return None if event.value in _NULLS else text

    def _unmasked(self, event: Any) -> str:
        text: str = event.value.translate(_UNMASK)
        if not event.style and text[0] in "“”„‘’":  # noqa: RUF001
            self._complain(event, "this value is in a word processor's curly quotes. Use straight ones.")
        return VARIABLE.sub(lambda match: self._variable(match, event), text) if "${" in text else text

    def _variable(self, match: re.Match[str], event: Any) -> str:
        escaped, name, default = match.groups()
        if escaped:
            return match[0][1:]
        value = os.environ.get(name)
        if not value and default is not None:
            return default
        if value is None:
            self._complain(event, f"the environment variable {name} is not set.")
            return match[0]
        if len(value) >= MIN_SECRET_LENGTH and SECRET_VARIABLE.search(name):
            self._problems.conceal(value, f"${{{name}}}")
        return value

    def _complain(self, event: Any, cause: str) -> None:
        self._problems.add(Place(self._file, event.start_mark.line + 1), cause)
