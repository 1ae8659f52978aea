"""Profiles: what like devices share, with each device's `parameters` put in for `{{name}}`."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from gateway.mapping.document import Branch, Entry, Node, Quoted
from gateway.mapping.files import find_profile, read_yaml
from gateway.mapping.problems import Place, quoted, suggestion
from gateway.mapping.sections import Entries, Sections
from gateway.mapping.tables import Table

_PLACEHOLDER = re.compile(r"\{\{ ?(\w+) ?\}\}")
Parameters = Mapping[str, str]


def parameters_in(entries: Entries) -> dict[str, str]:
    """As they were typed, so that 007 stays 007. What is wrong with the key is reported with the device's others."""
    group = entries["parameters"].value if "parameters" in entries else None
    given = group.entries() if isinstance(group, Branch) and group.keys else {}
    return {name: str(entry.value) for name, entry in given.items() if isinstance(entry.value, str)}


class Profiles:
    """Devices whose parameters give a part of a profile the same text share that part, and so its tags."""

    def __init__(self, site_file: Path, sections: Sections) -> None:
        self._site_file = site_file
        self._sections = sections
        self._problems = sections.problems
        self._paths: dict[str, Path] = {}
        self._read: dict[Path, Entries | None] = {}
        self._names: dict[object, tuple[str, ...]] = {}
        self._filled: dict[tuple[Node, tuple[str, ...]], Node] = {}

    def load(
        self, entries: Entries, protocol: str, known: Collection[str], given: Parameters, *, optional: bool = False
    ) -> Entries | None:
        """The profile that a device or a line names. Empty if it names none, and None if it cannot be used.

        An `optional` one gives only the keys that need no parameter, and no table.
        """
        if (entry := entries.get("profile")) is None or entry.value is None:
            return {}
        if (profile := self._open(entry)) is None:
            return None
        if "protocol" in profile and (other := str(profile["protocol"].value).lower()) != protocol:
            self._problems.add(entry.place, f"the profile {quoted(entry.value)} is for {other}, not for {protocol}.")
            return None
        self._sections.refuse_unknown(profile, known, "the profile")
        parameters = parameters_in(profile) | dict(given)
        filled = {}
        for key, (node, place) in profile.items():
            if node not in self._names:
                self._names[node] = _names_in(_texts(node))
            if optional and (self._names[node] or (key == "tags" and isinstance(node, str))):
                continue
            if (
                values := self._values(
                    self._names[node], parameters, entries["name"].place if "name" in entries else entry.place
                )
            ) is None:
                return None
            if values and (node, values) not in self._filled:
                self._filled[node, values] = _filled(node, parameters)
            if key in known:
                filled[key] = Entry(self._filled[node, values] if values else node, place)
        return filled

    def fill_table(self, table: Table, parameters: Parameters, place: Place) -> tuple[Table, tuple[str, ...]] | None:
        """A table that a profile names, and the parameters' values that it depends on."""
        if table not in self._names:
            self._names[table] = _names_in(cell for _, row in table.rows() for cell in row)
        if (values := self._values(self._names[table], parameters, place)) is None:
            return None

        def rows() -> Iterator[tuple[int, Sequence[str]]]:
            return ((line, [_fill(cell, parameters) for cell in row]) for line, row in table.rows())

        return replace(table, rows=rows) if values else table, values

    def _open(self, entry: Entry) -> Entries | None:
        name = entry.value if isinstance(entry.value, str) else ""
        try:
            path = self._paths[name] = self._paths.get(name) or find_profile(
                name, self._site_file, self._sections.files
            )
        except ValueError as error:
            self._problems.add(entry.place, str(error))
            return None
        if path not in self._read:
            self._read[path] = read_yaml(path, self._sections, "the profile")
        return self._read[path]

    def _values(self, names: tuple[str, ...], parameters: Parameters, place: Place) -> tuple[str, ...] | None:
        for name in names:
            if name not in parameters:
                hint = suggestion(name, parameters)
                self._problems.add(place, f"the profile needs the parameter {quoted(name)}, which is not given.{hint}")
                return None
        return tuple(parameters[name] for name in names)


def _texts(node: Node) -> Iterator[str]:
    if isinstance(node, Branch):
        for value in node.values:
            yield from _texts(value)
    elif node:
        yield node


def _names_in(texts: Iterator[str]) -> tuple[str, ...]:
    return tuple({name: None for text in texts if "{{" in text for name in _PLACEHOLDER.findall(text)})


def _fill(text: str, parameters: Parameters) -> str:
    return _PLACEHOLDER.sub(lambda match: parameters[match[1]], text) if "{{" in text else text


def _filled(node: Node, parameters: Parameters) -> Node:
    """The YAML has been parsed by now, so a parameter's text cannot add a key."""
    if isinstance(node, Branch):
        return replace(node, packed=tuple(_filled(value, parameters) for value in node.values))
    return node if node is None or isinstance(node, Quoted) else _fill(node, parameters)
