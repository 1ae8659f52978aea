"""A group of keys in the site file, checked against its `Settings` and reported in the user's terms."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from gateway.mapping.document import Branch, Entry, Node, Quoted
from gateway.mapping.problems import Place, Problems, advice, nearest, quoted
from gateway.mapping.settings import Settings
from gateway.mapping.site_folder import SiteFolder

MAX_SETTINGS = 20_000
"""Values under the keys of one device, line or northbound, tags aside."""

S = TypeVar("S", bound=Settings)
Entries = Mapping[str, Entry]
_Trail = tuple[str | int, ...]

_WHOLE = re.compile(r"[-+]?[0-9]{1,30}")
_HEX = re.compile(r"0[xX][0-9a-fA-F]{1,30}")
_DECIMAL = re.compile(r"[-+]?[0-9]{0,30}\.[0-9]{1,30}")
_TRUTH = {"true": True, "false": False}
_A_GROUP = "must be a group of keys and values"
_WORDING = {
    "int_parsing": "must be a whole number",
    "int_type": "must be a whole number",
    "float_parsing": "must be a number",
    "float_type": "must be a number",
    "bool_parsing": "must be true or false",
    "bool_type": "must be true or false",
    "string_type": "must be one value",
    "path_type": "must be a path",
    "tuple_type": "must be a list",
    "list_type": "must be a list",
    "frozen_set_type": "must be a list",
    "model_type": _A_GROUP,
    "dict_type": _A_GROUP,
}


def keys_of(kind: type[BaseModel]) -> list[str]:
    return [field.alias or name for name, field in kind.model_fields.items()]


class Sections:
    """Reads groups of keys for one site, and notes each fault with its line."""

    def __init__(self, folder: Path, problems: Problems, files: SiteFolder | None = None) -> None:
        self.files = files or SiteFolder(folder)
        self.problems = problems
        self._context = {"folder": folder, "files": self.files}

    def group(self, entry: Entry, what: str) -> dict[str, Entry] | None:
        if isinstance(entry.value, Branch) and entry.value.keys is not None:
            return entry.value.entries()
        self.problems.add(entry.place, f"{what} {_A_GROUP}, each written as `key: value`.")
        return None

    def listed(self, entry: Entry | None, what: str) -> list[Entry]:
        if entry is None or entry.value is None:
            return []
        if isinstance(entry.value, Branch) and entry.value.keys is None:
            return entry.value.items()
        self.problems.add(entry.place, f"{what} must be a list. Start each item with a dash and a space.")
        return []

    def refuse_unknown(self, entries: Entries, known: Collection[str], what: str) -> None:
        for key, entry in entries.items():
            if key not in known:
                self.problems.add(entry.place, unknown_key(key, known, what))

    def read(self, kind: type[S], entries: Entries, place: Place, what: str) -> S | None:
        """Takes the keys that `kind` has, and leaves the others. `place` and `what` stand for the whole group."""
        own = {key: entries[key] for key in keys_of(kind) if key in entries}
        if sum(_size(entry.value) for entry in own.values()) > MAX_SETTINGS:
            self.problems.add(place, f"{what} has more values than the limit of {MAX_SETTINGS:,}.")
            return None
        # A bare 1234 may be a number or text. If its key refuses one type, the other is tried.
        refused: set[_Trail] = set()
        errors: list[ErrorDetails] = []
        for _ in range(2):
            try:
                return kind.model_validate(_plain_group(own, (), refused), context=self._context)
            except ValidationError as failure:
                errors = failure.errors(include_url=False)
                refused = {_follow(own, error["loc"], place)[0] for error in errors}
        self._report(kind, errors, entries, place, what)
        return None

    def _report(self, kind: type[S], errors: list[ErrorDetails], entries: Entries, place: Place, what: str) -> None:
        reported: set[_Trail] = set()
        for error in errors:
            trail, entry = _follow(entries, error["loc"], place)
            path = ".".join(step for step in trail if isinstance(step, str))
            key = str(error["loc"][-1]) if error["loc"] else ""
            if error["type"] == "missing":
                siblings = entry.value.entries() if isinstance(entry.value, Branch) else entries
                slip = nearest(key, siblings.keys() - _all_keys(kind), cutoff=0.7)
                cause = f"{what} needs {quoted(key)}{f' in {path}' if path and path != key else ''}."
                self.problems.add(entry.place, cause, follows_from=siblings[slip].place if slip else None)
            elif error["type"] == "extra_forbidden":
                self.problems.add(entry.place, unknown_key(key, sorted(_all_keys(kind)), what))
            elif trail not in reported:  # A union has an error for each of its members.
                reported.add(trail)
                self.problems.add(entry.place, f"{path or what}{_in_words(error)}")


def unknown_key(key: str, known: Collection[str], what: str) -> str:
    word, colon, _ = key.partition(":")
    if "\xa0" in key:
        return "this line has a no-break space, as text copied from a web page may. Type plain spaces."
    if colon:
        return f"put a space after the colon of {quoted(word)}."
    if key.isdigit():
        return f"unknown key {quoted(key)} in {what}. Within braces a comma ends a value: write decimals with a point."
    return f"unknown key {quoted(key)} in {what}.{advice(key, known)}"


def _size(node: Node) -> int:
    size, waiting = 0, [node]
    while waiting and size <= MAX_SETTINGS:
        size += 1
        if isinstance(last := waiting.pop(), Branch):
            waiting += last.values
    return size


def _plain_group(entries: Entries, trail: _Trail, refused: set[_Trail]) -> dict[str, object]:
    return {
        str(key): _plain(entry.value, (*trail, key), refused)
        for key, entry in entries.items()
        if entry.value is not None or (*trail, key) not in refused
    }


def _plain(node: Node, trail: _Trail, refused: set[_Trail]) -> object:
    if isinstance(node, Branch):
        if node.keys is not None:
            return _plain_group(node.entries(), trail, refused)
        return [_plain(value, (*trail, index), refused) for index, value in enumerate(node.values)]
    if node is None:
        return None
    if isinstance(node, Quoted):
        return str(node)
    # 0123 may be a password. So a number that would print differently is tried as text first.
    typed = _typed(node)
    return typed if (str(typed).lower() == node) != (trail in refused) else node


def _typed(text: str) -> object:
    if _WHOLE.fullmatch(text):
        return int(text)  # 010 is ten, as it is on a rating plate
    if _HEX.fullmatch(text):
        return int(text, 16)
    return float(text) if _DECIMAL.fullmatch(text) else _TRUTH.get(text.lower(), text)


def _follow(entries: Entries, location: _Trail, place: Place) -> tuple[_Trail, Entry]:
    """The deepest entry of the file on an error's path. A step that names a member of a union is skipped."""
    trail: list[str | int] = []
    entry = Entry(None, place)
    children: dict[str | int, Entry] = dict(entries.items())
    for step in location:
        if step in children:
            trail.append(step)
            entry, children = children[step], {}
            if isinstance(branch := entry.value, Branch):
                children = dict(zip(branch.keys or range(len(branch.values)), branch.items(), strict=True))
    return tuple(trail), entry


def _in_words(error: ErrorDetails) -> str:
    """Only a choice from a fixed list is quoted, since any other value may be a secret."""
    if error["type"] in ("value_error", "assertion_error"):
        sentence = str(error["ctx"]["error"])
        return f": {sentence}{'' if sentence.endswith(('.', '?')) else '.'}"
    if error["type"] in ("literal_error", "enum") and isinstance(error["input"], str):
        expected = error["ctx"]["expected"]
        meant = nearest(error["input"], re.findall("'([^']+)'", expected))
        return f" must be {expected}, not {quoted(error['input'])}.{f' Did you mean {meant!r}?' if meant else ''}"
    wording = _WORDING.get(error["type"]) or re.sub(r"^\w+ should", "must", error["msg"])
    return f" {wording}." if wording.startswith("must") else f": {wording}."


def _all_keys(annotation: object) -> set[str]:
    """The keys of a model, and of the models within it."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        inner = [field.annotation for field in annotation.model_fields.values()]
        return set(keys_of(annotation)).union(*map(_all_keys, inner))
    return set[str]().union(*map(_all_keys, get_args(annotation)))
