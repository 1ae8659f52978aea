"""How a maintenance command learns, with no site file, that a gateway on this machine has its port.

A running gateway answers on an abstract Unix socket that is named after the port, also while the line is paused. Such a
socket needs no folder that both users may use, and ends with its process. A stopped gateway has left its tag-outs in a
file in its data folder. `notice_board.py` is the gateway's end.
"""

import hashlib
import json
import os
import socket
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from gateway.transport.address import SerialAddress, parse_port, port_identity

TAG_OUTS_FILE = "tag-outs.json"
"""The tag-outs of each port that has any."""
MAX_NOTICE = 1024 * 1024
MAX_WAIT = 10.0


@dataclass(frozen=True)
class Notice:
    line: str
    listens: bool
    paused: bool
    tag_outs: list[str]
    """Each is a sentence."""
    console: str | None
    """Its URL, if it has users."""
    fingerprint: str | None
    """The SHA-256 of the console's certificate."""


def socket_names(port: str) -> list[str]:
    """A serial port also goes by the name of its link, which leads nowhere while the adapter is pulled."""
    address = parse_port(port)
    link = str(Path(address.path).absolute()) if isinstance(address, SerialAddress) else None
    places = filter(None, [link, port_identity(port)])
    return [f"\0oldwire/port/{hashlib.sha256(os.fsencode(place)).hexdigest()}" for place in dict.fromkeys(places)]


def notice_for(port: str) -> Notice | None:
    """Raises TimeoutError if a gateway has the port, but does not answer."""
    for name in socket_names(port):
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(MAX_WAIT)
            try:
                connection.connect(name)
            except OSError:
                continue
            with connection.makefile("rb") as stream, suppress(ConnectionError, ValueError, KeyError, TypeError):
                notice = json.loads(stream.read(MAX_NOTICE))
                return Notice(**{field: notice[field] for field in Notice.__dataclass_fields__})
    return None


def stored_tag_outs(port: str, data_dir: Path) -> list[str]:
    """Raises OSError or ValueError if the folder is there, but its tag-outs cannot be read."""
    try:
        stored: dict[str, list[str]] = json.loads((data_dir / TAG_OUTS_FILE).read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return []
    names = set(socket_names(port))
    return [words for other, tag_outs in stored.items() if names & set(socket_names(other)) for words in tag_outs]
