"""The site file that a scan prints."""

import json
import re
import textwrap
from collections.abc import Iterable, Iterator

from gateway.model import Tag
from gateway.model.text import printable
from gateway.service.scan.proposal import device_name, device_settings, devices_of, effects, line_settings
from gateway.service.scan.search import Find, Search
from gateway.service.scan.traffic import Talk
from gateway.south.probing import Setting

WIDTH = 110
CONSOLE = "127.0.0.1:8080"

_WORD = re.compile(r"(?!(?:null|true|false|yes|no|on|off|y|n)$)[a-z][a-z0-9_/-]*")
_DOLLAR_BRACE = re.compile(r"\$\{([A-Za-z_][A-Za-z0-9_]*(?::-[^{}]*)?\})?")


def site_file(search: Search) -> str | None:
    """None if there is nothing to run. What was found before another master spoke is not to be polled."""
    if search.is_busy:
        return _text(_listening(search, search.listener.talk)) if search.listener.talk else None
    finds = devices_of(search)
    return _text(_polling(search, finds)) if finds else None


def scalar(value: bool | int | str) -> str:
    """Text reads back as it is, with what is unprintable spelt out. YAML's double quotes take JSON's escapes."""
    if not isinstance(value, str):
        return json.dumps(value)
    if _WORD.fullmatch(value):
        return value
    quoted = json.dumps(printable(value), ensure_ascii=False)
    # `${NAME}` is escaped as `$${NAME}`. An unclosed `${` must not be closed by the brace that ends the tag.
    return _DOLLAR_BRACE.sub(lambda match: f"${match[0]}" if match[1] else r"$\u007b", quoted)


def _text(body: Iterable[str]) -> str:
    tail = ["", "web:", *_settings([Setting("listen", CONSOLE, "the console, for this computer only")], 2)]
    return "\n".join(["# Written by `oldwire scan`. Use it with `oldwire run`.", "#", *body, *tail, ""])


def _listening(search: Search, talk: Talk) -> Iterator[str]:
    yield from _comment(
        "Another master is on this line, so the gateway only listens, and transmits nothing. Devices and tags appear "
        "as that master reads them. Points that it reads by a number or a table that it set up earlier are missing "
        "until it restarts: see listening in docs/reference/scan.md."
    )
    yield from _line(search)
    for other in talk.carried[1:]:
        yield from _comment(
            f"The radio also carries {other}. To follow both, list the devices: see docs/reference/rds92.md.", 4
        )


def _polling(search: Search, finds: list[Find]) -> Iterator[str]:
    yield "# Running it makes the gateway the master of the line. No tag is writable, and no command is taken."
    for effect in effects([*finds, *filter(None, [search.modem])]):
        yield from _comment(effect, bullet="- ")
    yield from _line(search)
    if finds[0].finding.name is None:
        yield from _notes(search, finds[0], 4)
        return
    yield "    devices:"
    for find in finds:
        yield from _notes(search, find, 6)
        yield f"      - name: {device_name(find)}"
        yield from _settings(device_settings(find, finds[0].step.protocol), 8)
        if find.finding.tags:
            yield "        tags:"
        for tag in find.finding.tags:
            yield f"          - {_tag(tag)}"


def _line(search: Search) -> Iterator[str]:
    yield from ("", "site: scanned", "", "lines:", "  - name: line1")
    yield from _settings(line_settings(search), 4)


def _notes(search: Search, find: Find, indent: int) -> Iterator[str]:
    return _comment(" ".join([f"Found {find.describe(search.scope)}.", *find.finding.notes]), indent)


def _tag(tag: Tag) -> str:
    columns = ((column, getattr(tag, column)) for column in ("name", "source", "type", "unit", "description"))
    return "{" + ", ".join(f"{column}: {scalar(str(value))}" for column, value in columns if value) + "}"


def _settings(settings: list[Setting], indent: int) -> Iterator[str]:
    for key, value, remark in settings:
        yield f"{' ' * indent}{key}: {scalar(value)}" + (f"  # {remark}" if remark else "")


def _comment(text: str, indent: int = 0, bullet: str = "") -> Iterator[str]:
    mark = f"{' ' * indent}# "
    yield from textwrap.wrap(
        printable(text), WIDTH, initial_indent=mark + bullet, subsequent_indent=mark + " " * len(bullet)
    )
