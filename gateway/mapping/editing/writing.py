"""New values as YAML, laid out as a person would type them."""

import json
import re

from pydantic import JsonValue

_PLAIN = re.compile(r"(?!(?i:null)$)(?:[\w/.+]|-(?=\d))(?:[\w/.+\- ]*[\w/.+\-])?")
_LISTED_IN_BLOCKS = ("lines", "devices")
"""Their items get a line for each key, so that later changes are easy to read. A tag or a log gets one line."""


def as_text(value: JsonValue) -> str:
    """What the loader sees of a number or a truth value."""
    return value if isinstance(value, str) else json.dumps(value)


def inline(value: JsonValue) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{inline(key)}: {inline(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(inline, value)) + "]"
    text = as_text(value)
    return text if value is None or _PLAIN.fullmatch(text) else json.dumps(text, ensure_ascii=False)


def is_list_of_groups(value: JsonValue) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, dict) and item for item in value)


def entry_lines(key: str, value: JsonValue, dash_indent: int) -> list[str]:
    """`dash_indent` is how far the file indents a list's dashes under its key."""
    if not (isinstance(value, list) and is_list_of_groups(value)):
        return [f"{inline(key)}: {inline(value)}"]
    items = [line for item in value for line in item_lines(key, item, dash_indent)]
    return [f"{inline(key)}:", *(" " * dash_indent + line for line in items)]


def item_lines(key: str, item: JsonValue, dash_indent: int) -> list[str]:
    """One item of the list under `key`."""
    if key not in _LISTED_IN_BLOCKS or not isinstance(item, dict) or not item:
        return [f"- {inline(item)}"]
    first, *others = (line for name, value in item.items() for line in entry_lines(name, value, dash_indent))
    return [f"- {first}", *(f"  {line}" for line in others)]
