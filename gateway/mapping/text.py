"""A user's file as text, in whichever encoding an editor or a spreadsheet saved it."""

# ruff: noqa: RUF001 - look-alike characters are this module's subject

import codecs
import re
import stat
from pathlib import Path
from typing import NamedTuple

from gateway.mapping.problems import Place, Problems, Unreadable, quoted

MAX_FILE_BYTES = 32 * 10**6

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WESTERN = "cp1252"
_LETTER = "À-ÖØ-öø-ÿ"
# What other code pages look like when they are read as the Western one.
_NOT_WESTERN = re.compile(
    f"[{_LETTER}]{{3}}"  # Cyrillic, Greek, Hebrew or Arabic words
    f"|[\ufffd\x7fƒ†‡ˆ‹›˜¤¦¨¬¯¸ŠšŽžŒœŸ¥ÐðÞþÝý]"  # East Asian, Central European, Turkish and DOS letters
    f"|[a-z{_LETTER}][¹³£¾¼¿±¶¡‚„][a-gi-z{_LETTER}]"  # Polish letters, as signs within a word
    r"|(?<![A-Za-z])[ø¡][CF](?![A-Za-z])"  # the degree sign of DOS and of the Macintosh
)
_IN_DOUBT = re.compile("[^\x00-\x7f°µ±§©®·\xa0–—‘’“”•…™]")  # these are alike in all Windows code pages
_WORD_EDGE = re.compile(r'[\s,;"]')


def read_bytes(path: Path) -> bytes:
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise Unreadable("this is a folder, not a file.")
        with path.open("rb") as file:
            data = b"" if status.st_size > MAX_FILE_BYTES else file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise Unreadable("there is no such file.") from None
    except OSError as error:
        raise Unreadable(f"the file cannot be read: {error.strerror}.") from None
    if max(status.st_size, len(data)) > MAX_FILE_BYTES:
        raise Unreadable(f"the file is larger than the limit of {MAX_FILE_BYTES // 10**6} MB.")
    return data


def decode(data: bytes, file: str, problems: Problems, code_page: str | None = None, remedy: str = "") -> str:
    """Lines end in LF. A file that is not Unicode is in `code_page`, or else must look like Western European text."""
    marked = _marked_encoding(data)
    try:
        text = data.decode(marked or "utf-8")
    except UnicodeDecodeError:
        if named := marked or code_page or ("utf-8" if _is_mostly_utf8(data) else None):
            text = _decode_strictly(data, named)
        else:
            text = _decode_western(data, file, problems, f"Save the file as UTF-8{remedy}.")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS ended its files with Ctrl-Z
    text = with_line_feeds(text)
    if (null := text.find("\x00")) >= 0:
        raise Unreadable("this is not plain text: there is a NUL character.", text.count("\n", 0, null) + 1)
    return text


def with_line_feeds(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(data: bytes) -> str | None:
    return next((name for mark, name in _MARKS if data.startswith(mark)), None) or _unmarked_utf16(data)


class Verbatim(NamedTuple):
    """A file's text with its own line ends, and what it takes to give back the same bytes."""

    text: str
    encoding: str
    before: str
    after: str

    @classmethod
    def of(cls, data: bytes) -> "Verbatim":
        """It never fails: a byte that means nothing in the file's encoding reads as U+FFFD."""
        encoding = _marked_encoding(data) or ("utf-8" if _is_mostly_utf8(data) else _WESTERN)
        if encoding in ("utf-16", "utf-32"):
            encoding += "-le" if data.startswith(codecs.BOM_LE) else "-be"
        whole = data.decode(encoding, "replace")
        start, end = len(whole) - len(whole.lstrip("\ufeff")), len(whole.rstrip("\x1a"))
        return cls(whole[start:end], encoding, whole[:start], whole[end:])

    def encode(self, text: str) -> bytes:
        """Another text, saved as this one was. Raises UnicodeEncodeError."""
        return (self.before + text + self.after).encode(self.encoding)


def _unmarked_utf16(data: bytes) -> str | None:
    start = data[:512]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) * 4 <= len(start):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _is_mostly_utf8(data: bytes) -> bool:
    """As when one line of a UTF-8 file was pasted in from elsewhere."""
    text = data.decode(errors="replace")
    faults = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - faults >= faults


def _decode_strictly(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise Unreadable(f"this line is not valid {encoding} text. Save the file as UTF-8.", line) from None


def _decode_western(data: bytes, file: str, problems: Problems, remedy: str) -> str:
    if b"\x00" in data:
        raise Unreadable("this is not plain text.")
    text = data.decode(_WESTERN, "replace")
    if odd := _NOT_WESTERN.search(text) or re.search("[ÂÃ][\xa0-\xbf]", text):
        cause = f"the file is not UTF-8, and its encoding cannot be told: {_word(text, odd.start())} looks wrong."
        raise Unreadable(f"{cause} {remedy}", text.count("\n", 0, odd.start()) + 1)
    if doubt := _IN_DOUBT.search(text):
        remark = f"the file is not UTF-8, and was read as Windows-1252. Is {_word(text, doubt.start())} right?"
        problems.note(Place(file, text.count("\n", 0, doubt.start()) + 1), f"{remark} {remedy}")
    return text


def _word(text: str, at: int) -> str:
    before, after = text[max(0, at - 20) : at], text[at : at + 20]
    return quoted(_WORD_EDGE.split(before)[-1] + _WORD_EDGE.split(after)[0])
