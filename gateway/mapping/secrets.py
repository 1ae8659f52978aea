"""Finds the secrets in a site's files, and hides them from the browser and from the support bundle.

It reads lines of text and not parsed YAML, so that it also works on comments and on a file that does not load. Where it
is in doubt, it hides too much.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, get_args

from pydantic import BaseModel, SecretStr

from gateway.mapping.document import MIN_SECRET_LENGTH, SECRET_VARIABLE, VARIABLE
from gateway.mapping.problems import Unreadable
from gateway.mapping.rules import Catalogue
from gateway.mapping.sections import keys_of
from gateway.mapping.site import Site
from gateway.mapping.site_folder import PROFILE, SUFFIXES
from gateway.mapping.text import Verbatim, read_bytes
from gateway.mapping.users import User

HIDDEN = "(hidden)"

_LOOKS_SECRET = r"[\w.-]{0,40}?(?:pa?s+w|pas+ord|passphrase|pwd|secret|token|security.?code)[\w.-]{0,40}|pass|pw|code"
"""For keys that no plug-in declares: misspelt ones, parameters, and those under `x-`."""
_HINTS = ("pas", "psw", "pw", "secret", "token", "code", "://", "scrypt", "-----begin")
"""A line that has none of these, and no declared key, is not searched."""
_ANYWHERE = (
    re.compile(r"://(?P<secret>[^\s\"']*)@"),
    re.compile(
        r"\b(?:wss?|https?|mqtts?|postgres(?:ql)?)://[^\s?\"']*\?(?P<secret>(?:\$\{\w+\}|[^\s\"'}])*(?<![,\]]))"
    ),
    re.compile(r"(?P<secret>scrypt:[0-9a-f:]{20,})"),
)
"""A URL's user and password, a URL's query, which may be a token, and a password hash."""
_PRIVATE_KEY = re.compile(r"-----BEGIN[ A-Z]*-----(?P<secret>[\sA-Za-z0-9+/=:,\\]*)")
_TELLING_COMMENT = re.compile(r"(?i)(?:pa?s+w|passphrase|pwd|secret|token|security code)\w*[ \t:=]+(?P<secret>\S.*)")
"""A comment that speaks of a password may go on to give it."""
_STRING = r"""(?<![^\s\[{,:])(?:"(?:[^"\\]|\\.)*+"|'(?:[^']|'')*+')"""
_STRINGS = re.compile(_STRING)
_COMMENT = re.compile(rf"(?:{_STRING}|[^#]|(?<=\S)#)*+#")
"""Matches a line up to the # that starts its comment."""
_LINE = re.compile(r"[^\r\n]+")
_TOP_KEY = re.compile(r"""["']?([\w-]+)["']?[ \t]*:""")
_ANCHOR = re.compile(r"[ \t]*(?:&[\w-]+[ \t]+(?=[^\s#]))?")
"""What stands between a colon and its value."""
_DEFINITION = re.compile(r"[:-] +&([\w-]+)")
_ANCHORED_TEXT = re.compile(r"[:-] +&([\w-]+) +(?![\s\[{#]|[\w-]+:(?: |$))")
"""An anchor of a single value, and not of a group or a list."""
_ALIAS = re.compile(r"(?<![^\s\[,])\*([\w-]+)")
_QUOTED = re.compile(r""""(?:[^"\\]|\\.)*+"(?=\s|[,\]}]|$)|'(?:[^']|'')*+'(?=\s|[,\]}]|$)""", re.DOTALL)
_END_IN_BRACES = re.compile(
    r""",[ \t]*(?:["']?[\w<.-]+["']?:[\s"'\[{]|#|$)|[ \t]*\}(?=[\s\]}]*(?:#|$|,\s*(?:#|$|\{|["']?[\w-]+["']?:)))"""
)
"""A comma or a brace ends a value only if what follows is YAML. Any other may be a part of the password."""
_NO_SECRET = re.compile(r"""["']?(?:\$\{\w+(?::-)?\}|\{\{ ?\w+ ?\}\})?["']?|null|~""")
_WORD = re.compile(rf"""{_STRING}|\\?["']?(?:\$\{{\w+\}}|[^\s"',}}])*""")


class _Found(NamedTuple):
    start: int
    end: int
    is_value: bool
    """It is a whole YAML value, and not a part of one or of a comment."""


class Secrets:
    def __init__(self, site_file: Path, texts: Iterable[str], catalogue: Catalogue) -> None:
        """`texts` are versions of the site file. The profiles beside it are read too."""
        self._texts = [*texts, *_profiles_beside(site_file)]
        self._keys = set(_declared(User))
        self._plain: dict[str, set[str]] = {}
        """For each northbound, its keys that are no secret. The `url` of `postgres` is one, but not that of `mqtt`."""
        for name in catalogue.protocols:
            with suppress(ImportError):
                rules = catalogue.protocols[name]
                self._keys.update(*map(_declared, (rules.device_keys, rules.line_keys, rules.log_keys)))
        for name in (name for name in catalogue.northbounds if any(name in text for text in self._texts)):
            with suppress(ImportError):
                kind = catalogue.northbounds[name].keys
                self._keys.update(declared := set(_declared(kind)))
                self._plain[name] = set(keys_of(kind)) - declared
        lines = [line for text in self._texts if "&" in text for line in text.splitlines()]
        self._defined = {name for line in lines for name in _DEFINITION.findall(line)}
        # A value whose last alias has been removed may have been a password.
        self._anchors = {name for line in lines for name in _ANCHORED_TEXT.findall(line)}
        self._anchors -= {name for line in lines for name in _ALIAS.findall(_STRINGS.sub("", line).partition(" #")[0])}
        self._compile()
        for text in self._texts:  # A secret may come from an anchor or from a parameter, whatever its name.
            for value in [text[found.start : found.end] for found in self._find(text) if found.is_value]:
                self._anchors.update(_ALIAS.findall(value))
                self._keys.update(re.findall(r"\{\{ ?(\w+) ?\}\}", value))
        self._compile()

    def is_secret_key(self, name: str) -> bool:
        """For the heading of a table's column too."""
        return bool(self._key.fullmatch(re.sub(r"\W+", "", name.rpartition(".")[2]) + ":"))

    def hide_in_yaml(self, text: str, stand_in: Callable[[str], str] = lambda secret: HIDDEN) -> str:
        """Every line keeps its number. A `${NAME}` stays, since it is not the secret itself."""
        parts: list[str] = []
        done = 0
        for start, end, is_value in sorted(self._find(text), key=lambda found: (found.start, -found.end)):
            if end > done and self._is_secret(secret := text[max(start, done) : end]):
                hidden = HIDDEN if _is_in_comment(text, start) else stand_in(secret)
                line_ends = "".join(re.findall("[\r\n]", secret))
                space = " " if text[start - 1] == ":" and text[start - 2] != '"' else ""
                parts += text[done:start], f'{space}"{hidden}"' if is_value else hidden, line_ends
                done = end
        return "".join([*parts, text[done:]])

    def _compile(self) -> None:
        names = "|".join([*map(re.escape, sorted(self._keys)), _LOOKS_SECRET])
        anchors = "|".join(map(re.escape, self._anchors)) or "(?!)"
        self._key = re.compile(
            rf"""(?i)(?<![\w.-])(?P<quote>["']?)(?P<key>{names})(?P=quote)[ \t]*[:=](?!-)|&(?:{anchors})(?=\s)"""
        )
        self._hints = {*_HINTS, *(name.lower() for name in (*self._keys, *self._anchors))}

    def values(self) -> Iterator[str]:
        """The secrets themselves, with those that are in this process's environment."""
        for text in self._texts:
            for start, end, _ in self._find(text):
                if self._is_secret(secret := text[start:end]):
                    yield from (secret.strip("\"'"), secret.strip("\"'").partition(":")[2])
                for _, name, default in VARIABLE.findall(secret):
                    yield from (os.environ.get(name, ""), default)
            names = {name for _, name, _ in VARIABLE.findall(text) if SECRET_VARIABLE.search(name)}
            yield from (os.environ.get(name, "") for name in names)

    def _is_secret(self, value: str) -> bool:
        return not (_NO_SECRET.fullmatch(value) or (value.startswith("*") and value[1:] in self._defined))

    def _find(self, text: str) -> Iterator[_Found]:
        """It takes a line at a time: one search through a large file would hold up the lines' thread."""
        section = ""
        for line in _LINE.finditer(text):
            if top := _TOP_KEY.match(line[0]):
                section = top[1]
            lowered = line[0].lower()
            if any(hint in lowered for hint in self._hints):
                yield from self._find_in_line(text, line.start(), line.end(), section)

    def _find_in_line(self, text: str, start: int, end: int, section: str) -> Iterator[_Found]:
        comment = match.end() if (match := _COMMENT.match(text, start, end)) else end
        for pattern in _ANYWHERE:
            yield from (_Found(*match.span("secret"), False) for match in pattern.finditer(text, start, end))
        if (at := text.find("-----BEGIN", start, end)) >= 0 and (match := _PRIVATE_KEY.match(text, at)):
            yield _Found(*match.span("secret"), False)
        if match := _TELLING_COMMENT.search(text, comment, end):
            yield _Found(*match.span("secret"), False)
        in_quotes = {
            at for match in _STRINGS.finditer(text, start, end) for at in range(match.start() + 1, match.end())
        }
        for key in self._key.finditer(text, start, end):
            if key["key"] in self._plain.get(section, ()):
                continue
            at = _end_of(_ANCHOR, text, key.end())
            if key.start() >= comment:
                yield _Found(at, end, False)
            elif key[0].endswith("=") or key.start() in in_quotes:  # within another value
                yield _Found(at, _end_of(_WORD, text, at), False)
            else:
                value_end = _end_of_value(text, key.start(), at, start, end)
                yield _Found(at, value_end, True)
                if value_end < comment < end:  # A remark beside a hash may well be its password.
                    yield _Found(_end_of(_ANCHOR, text, comment), end, False)


def hider(secrets: Iterable[str]) -> Callable[[str], str]:
    """A function that hides these secrets, and any hash or password in a URL, in other text such as the log.

    Do not use it on text that a user can choose: what it hides would confirm a guess.
    """
    values = sorted({value for value in secrets if len(value) >= MIN_SECRET_LENGTH}, key=len, reverse=True)
    patterns = (re.compile(f"(?P<secret>{'|'.join(map(re.escape, values)) or '(?!)'})"), *_ANYWHERE)

    def hide(text: str) -> str:
        for pattern in patterns:
            text = pattern.sub(lambda match: match[0].replace(match["secret"] or HIDDEN, HIDDEN), text)
        return text

    return hide


def secrets_of(site: Site) -> Iterator[str]:
    """The values of the type SecretStr in a loaded site."""
    groups: list[object] = [*site.users, *site.northbounds.values()]
    for line in site.lines:
        groups += [*line.options.values(), *(device.options for device in (line.defaults, *line.devices))]
    while groups:
        if isinstance(value := groups.pop(), SecretStr):
            yield value.get_secret_value()
        elif isinstance(value, BaseModel | tuple):
            groups += value


def _end_of(pattern: re.Pattern[str], text: str, at: int) -> int:
    return match.end() if (match := pattern.match(text, at)) else at


def _end_of_value(text: str, key: int, start: int, line_start: int, line_end: int) -> int:
    if quoted := _QUOTED.match(text, start):
        return quoted.end()
    before = text[max(0, key - 500) : key]
    in_braces = before.rstrip().endswith(("{", ",")) or before.rpartition("\n")[2].count("{") > 0
    if in_braces and (stop := _END_IN_BRACES.search(text, _end_of(VARIABLE, text, start), line_end)):
        return stop.start()
    end = start + len(re.split(r"(?:^|\s)#", text[start:line_end])[0].rstrip())
    margin = key - line_start if text[key] != "&" else _indent(text[line_start:line_end].replace("- ", "  "))
    for line in _LINE.finditer(text, line_end):  # The value goes on in the lines that are indented further.
        if line[0].strip():
            if _indent(line[0]) <= margin or (in_braces and ": " in line[0]):
                break
            end = line.end()
    return end


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())


def _is_in_comment(text: str, at: int) -> bool:
    start = max(text.rfind(mark, max(0, at - 2000), at) for mark in "\r\n") + 1
    return bool(_COMMENT.match(text, start, at))


def _declared(annotation: object) -> Iterator[str]:
    """The keys of the type SecretStr, in a model and in the models within it."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            if _holds_secret(field.annotation):
                yield field.alias or name
            yield from _declared(field.annotation)
    for inner in get_args(annotation):
        yield from _declared(inner)


def _holds_secret(annotation: object) -> bool:
    return annotation is SecretStr or any(map(_holds_secret, get_args(annotation)))


def _profiles_beside(site_file: Path) -> Iterator[str]:
    for folder in (site_file.parent, site_file.parent / "profiles"):
        for path in folder.glob("*.y*ml"):
            if path != site_file and path.suffix in SUFFIXES[PROFILE]:
                with suppress(Unreadable):
                    yield Verbatim.of(read_bytes(path)).text
