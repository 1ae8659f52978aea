"""The changes that an engineer may ask for. None of them reaches outside `lines`."""

import hashlib
import re
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import Annotated, Literal, TypeVar

from pydantic import AfterValidator, Base64Bytes, Field, JsonValue

from gateway.mapping.document import MAX_DEPTH
from gateway.mapping.editing.draft import Draft
from gateway.mapping.editing.writing import inline
from gateway.mapping.problems import quoted, suggestion
from gateway.mapping.secrets import HIDDEN
from gateway.mapping.settings import Settings
from gateway.mapping.site_folder import SUFFIXES, TABLE

MAX_CHANGES = 50
MAX_KEYS_CHANGED = 30
MAX_TEXT = 1024
MAX_SHEET_BYTES = 2_000_000
_MAX_NAMED = 5

J = TypeVar("J", bound=JsonValue)


class BadChange(Exception):
    """The text gives the cause, for the engineer."""


def _check_text(value: JsonValue, depth: int = 0) -> None:
    if depth > MAX_DEPTH:
        raise ValueError(f"the nesting is deeper than the limit of {MAX_DEPTH} levels")
    if isinstance(value, dict | list):
        for each in [*value, *value.values()] if isinstance(value, dict) else value:
            _check_text(each, depth + 1)
    elif isinstance(value, str):
        if len(value) > MAX_TEXT:
            raise ValueError(f"a value is longer than the limit of {MAX_TEXT:,} characters")
        if value == HIDDEN:
            raise ValueError(f"{HIDDEN} only stands for a secret. Type the real value, or leave that key unchanged")
        if "${" in value:  # It would put an environment variable, which may be a secret, where the browser can read it.
            raise ValueError("the console cannot write ${NAME}. Edit the site file on the gateway's machine for that")
        if not value.replace("\xa0", " ").isprintable():
            raise ValueError("a value has a line break or a control character")


def _harmless(value: J) -> J:
    _check_text(value)
    return value


def _opens_no_server(keys: dict[str, JsonValue]) -> dict[str, JsonValue]:
    if keys.keys() & {"share", "share_from", "share_writes"}:
        raise ValueError("`share` lets others reach the devices, as a northbound does, so the console cannot change it")
    return keys


_Keys = Annotated[dict[str, JsonValue], Field(min_length=1), AfterValidator(_harmless)]
_LineKeys = Annotated[_Keys, AfterValidator(_opens_no_server)]


class AddLine(Settings):
    op: Literal["add-line"]
    line: _LineKeys

    def make(self, draft: Draft) -> str:
        draft.append([], "lines", [self.line])
        devices = self.line.get("devices")
        with_devices = f" with {_names('device', devices)}" if isinstance(devices, list) and devices else ""
        return f"add line {self.line.get('name')} on {self.line.get('port')}{with_devices}"


class ChangeLine(Settings):
    op: Literal["change-line"]
    line: str
    keys: Annotated[_LineKeys, Field(max_length=MAX_KEYS_CHANGED)]
    """None removes a key."""

    def make(self, draft: Draft) -> str:
        trail = _find_line(draft, self.line)
        for key, value in self.keys.items():
            if value is None:
                draft.remove_key(trail, key)
            else:
                draft.set(trail, key, value)
        return f"change line {self.line}: {inline(self.keys)}"


class RemoveLine(Settings):
    op: Literal["remove-line"]
    line: str

    def make(self, draft: Draft) -> str:
        draft.remove_items(["lines"], [_find_line(draft, self.line)[1]])
        return f"remove line {self.line}"


class AddDevices(Settings):
    op: Literal["add-devices"]
    line: str
    devices: list[_Keys] = Field(min_length=1)

    def make(self, draft: Draft) -> str:
        trail = _find_line(draft, self.line)
        if isinstance(table := draft.get([*trail, "devices"]), str):
            raise BadChange(f"the devices of line {self.line} are in the table {quoted(table)}. Add rows to that.")
        draft.append(trail, "devices", [*self.devices])
        return f"add {_names('device', [*self.devices])} to line {self.line}"


class RemoveDevices(Settings):
    op: Literal["remove-devices"]
    devices: list[str] = Field(min_length=1)

    def make(self, draft: Draft) -> str:
        listed, by_line = dict(_listed_devices(draft)), dict[int, list[int]]()
        for name in dict.fromkeys(self.devices):
            _, line, _, index = _find_device(listed, name)
            by_line.setdefault(line, []).append(index)
        for line, indexes in by_line.items():
            draft.remove_items(["lines", line, "devices"], indexes)
        return f"remove {_names('device', [{'name': name} for name in self.devices])}"


class AddTags(Settings):
    op: Literal["add-tags"]
    device: str
    tags: list[_Keys] = Field(min_length=1)

    def make(self, draft: Draft) -> str:
        trail = _find_device(dict(_listed_devices(draft)), self.device)
        _keep_what_its_line_gives(draft, trail, replaces_tags=False)
        if isinstance(table := draft.get([*trail, "tags"]), str):
            raise BadChange(
                f"the tags of {self.device} are in the table {quoted(table)}. Add rows to that, and upload it again."
            )
        draft.append(trail, "tags", [*self.tags])
        return f"add {_names('tag', [*self.tags])} to {self.device}"


class SetSheet(Settings):
    op: Literal["set-sheet"]
    device: str
    name: str = Field(max_length=255)
    data: Base64Bytes
    sheet: Annotated[str, Field(max_length=64), AfterValidator(_harmless)] | None = None

    @property
    def file_name(self) -> str:
        """It ends in a hash of the contents. So it replaces no file, and a restored site file finds its own sheet."""
        given = PurePosixPath(self.name.replace("\\", "/"))
        stem = re.sub(r"[^A-Za-z0-9_]+", "-", given.stem).strip("-")[:40] or "tags"
        return f"{stem}-{hashlib.sha256(self.data).hexdigest()[:12]}{given.suffix.lower()}"

    def make(self, draft: Draft) -> str:
        if not self.file_name.endswith(SUFFIXES[TABLE]):
            raise BadChange(f"a sheet's name must end in {', '.join(SUFFIXES[TABLE])}.")
        if len(self.data) > MAX_SHEET_BYTES:
            raise BadChange(f"the sheet is larger than the limit of {MAX_SHEET_BYTES // 10**6} MB.")
        trail = _find_device(dict(_listed_devices(draft)), self.device)
        _keep_what_its_line_gives(draft, trail, replaces_tags=True)
        draft.set(trail, "tags", self.file_name + (f"#{self.sheet}" if self.sheet else ""))
        return f"take the tags of {self.device} from {self.file_name}"


class Restore(Settings):
    op: Literal["restore"]


Edit = AddLine | ChangeLine | RemoveLine | AddDevices | RemoveDevices | AddTags | SetSheet


class Proposal(Settings):
    version: str
    """Of the site file that the engineer saw."""
    changes: list[Annotated[Edit | Restore, Field(discriminator="op")]] = Field(max_length=MAX_CHANGES)


_DeviceTrail = tuple[str, int, str, int]


def _find_line(draft: Draft, name: str) -> tuple[str, int]:
    indexes = {str(draft.get(["lines", index, "name"])): index for index in draft.indexes(["lines"])}
    if name not in indexes:
        raise BadChange(f"the site file has no line {quoted(name)}.{suggestion(name, indexes)}")
    return "lines", indexes[name]


def _listed_devices(draft: Draft) -> Iterator[tuple[str, _DeviceTrail]]:
    for line in draft.indexes(["lines"]):
        for index in draft.indexes(["lines", line, "devices"]):
            trail = "lines", line, "devices", index
            yield str(draft.get([*trail, "name"])), trail


def _find_device(listed: dict[str, _DeviceTrail], name: str) -> _DeviceTrail:
    if name not in listed:
        raise BadChange(
            f"the site file lists no device {quoted(name)}.{suggestion(name, listed)} "
            "The console cannot change one that is discovered, or that is in a table of devices."
        )
    return listed[name]


def _keep_what_its_line_gives(draft: Draft, trail: _DeviceTrail, *, replaces_tags: bool) -> None:
    """A device with no profile or tags has its line's profile, tags and logs. With tags of its own it loses them."""
    device, line = draft.get(trail), draft.get(trail[:2])
    is_foreign = device.get("protocol") not in (None, line.get("protocol"))
    if is_foreign or device.get("profile") or device.get("tags"):
        return
    if (line.get("logs") and not device.get("logs")) or (line.get("tags") and not replaces_tags):
        raise BadChange(
            f"{device['name']} has the tags or logs of line {line.get('name')}, and would lose them. "
            "Move them to a profile, on the gateway's machine."
        )
    if isinstance(profile := line.get("profile"), str):
        draft.set(trail, "profile", profile)


def _names(kind: str, items: list[JsonValue]) -> str:
    names = [str(item.get("name")) for item in items if isinstance(item, dict)]
    more = f" and {len(names) - _MAX_NAMED} more" if len(names) > _MAX_NAMED else ""
    return f"{kind}{'s' if len(names) > 1 else ''} {', '.join(names[:_MAX_NAMED])}{more}"
