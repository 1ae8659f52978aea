"""The site file that a scan prints."""

import json
import re
import textwrap
from collections.abc import Iterable, Iterator

from gateway.model import Tag
from gateway.model.text import printable
from gateway.service.plugins import radios
from gateway.service.scan.scope import Scope, probes
from gateway.service.scan.search import Find, Search
from gateway.service.scan.serial_ports import lasting_name
from gateway.service.scan.traffic import Talk
from gateway.south.probing import Setting

WIDTH = 110
CONSOLE = "127.0.0.1:8080"
USUAL_TIMEOUT, USUAL_TIMEOUT_BY_RADIO = 1.0, 10.0

_WORD = re.compile(r"(?!(?:null|true|false|yes|no|on|off|y|n)$)[a-z][a-z0-9_/-]*")
_DOLLAR_BRACE = re.compile(r"\$\{([A-Za-z_][A-Za-z0-9_]*(?::-[^{}]*)?\})?")


def site_file(search: Search) -> str | None:
    """None if there is nothing to run. What was found before another master spoke is not to be polled."""
    if search.is_busy:
        return _text(_listening(search.scope, search.listener.talk)) if search.listener.talk else None
    served = {find.step.station for find in search.finds}
    finds = search.finds + [station for station in search.stations if station.step.station not in served]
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


def _listening(scope: Scope, talk: Talk) -> Iterator[str]:
    yield from _comment(
        "Another master is on this line, so the gateway only listens, and transmits nothing. Devices and tags appear "
        "as that master reads them. Points that it reads by a number or a table that it set up earlier are missing "
        "until it restarts: see listening in docs/reference/scan.md."
    )
    radio = [Setting("radio", talk.protocol)] if talk.carried else []
    protocol = Setting("protocol", next(iter(talk.carried), talk.protocol))
    yield from _line(scope, talk.protocol, talk.baud, [*radio, protocol, Setting("mode", "listen")])
    for other in talk.carried[1:]:
        yield from _comment(
            f"The radio also carries {other}. To follow both, list the devices: see docs/reference/rds92.md.", 4
        )


def _polling(search: Search, finds: list[Find]) -> Iterator[str]:
    scope, first = search.scope, finds[0].step
    radio = [search.modem.step.protocol] if search.modem else []
    yield "# Running it makes the gateway the master of the line. No tag is writable, and no command is taken."
    for protocol in dict.fromkeys([*(find.step.protocol for find in finds), *radio]):
        yield from _comment(probes()[protocol].effects, bullet="- ")
    settings = [*(Setting("radio", name) for name in radio), Setting("protocol", first.protocol)]
    settings += [Setting("interval", "10s", "to spare the radio channel")] if radio else []
    if scope.reply_timeout > (USUAL_TIMEOUT_BY_RADIO if radio else USUAL_TIMEOUT):
        settings.append(Setting("timeout", _duration(scope.reply_timeout)))
    yield from _line(scope, first.protocol, first.baud, settings)
    if finds[0].finding.name is None:
        yield from _settings(finds[0].finding.settings, 4)
        yield from _notes(search, finds[0], 4)
        return
    yield "    devices:"
    for find in finds:
        yield from _device(search, find, first.protocol)


def _line(scope: Scope, protocol: str, baud: int, settings: list[Setting]) -> Iterator[str]:
    port = scope.port
    keys = [Setting("port", lasting_name(port.port) if scope.scheme == "serial" else port.port)]
    if not probes()[protocol].native_udp:
        is_known = scope.sets_baud or scope.bauds
        keys.append(Setting("baud", baud, "" if is_known else "a guess: give the serial line's real rate"))
    if port.parity != "none":
        keys.append(Setting("parity", port.parity))
    if port.rts and not any(setting.key == "mode" for setting in settings):
        lead, tail = _duration(port.rts_lead), _duration(port.rts_tail)
        keys += [Setting("rts", True), Setting("rts_lead", lead), Setting("rts_tail", tail)]
    yield from ("", "site: scanned", "", "lines:", "  - name: line1")
    yield from _settings(keys + settings, 4)


def _device(search: Search, find: Find, line_protocol: str) -> Iterator[str]:
    step, finding = find
    is_behind_a_station = step.station is not None and step.protocol not in radios()
    name = f"station{step.station}-{finding.name}" if is_behind_a_station else finding.name
    settings = [Setting("protocol", step.protocol)] if step.protocol != line_protocol else []
    settings += [Setting("station", step.station)] if step.station is not None else []
    yield from _notes(search, find, 6)
    yield f"      - name: {name}"
    yield from _settings(settings + finding.settings, 8)
    if finding.tags:
        yield "        tags:"
    for tag in finding.tags:
        yield f"          - {_tag(tag)}"


def _notes(search: Search, find: Find, indent: int) -> Iterator[str]:
    return _comment(" ".join([f"Found {search.describe(find)}.", *find.finding.notes]), indent)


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


def _duration(seconds: float) -> str:
    return f"{round(seconds * 1000)}ms"
