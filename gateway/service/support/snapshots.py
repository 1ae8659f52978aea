"""Where the gateway's snapshots are. Each is its status, recent log and recent traffic, as gzipped MessagePack."""

import gzip
import os
import socket
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgpack

FOLDER = "support"
LATEST_RUN, EARLIER_RUN = "latest-run", "earlier-run"
MAX_WAIT = 15.0
_MAX_SOCKET_PATH = 100


@contextmanager
def socket_in(folder: Path) -> Iterator[str]:
    """The socket's address. Its length is limited, so a deep folder is reached through a file descriptor."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        path = str(folder / "socket")
        yield path if len(os.fsencode(path)) <= _MAX_SOCKET_PATH else f"/proc/self/fd/{descriptor}/socket"
    finally:
        os.close(descriptor)


def ask_gateway(folder: Path) -> bytes:
    """Raises OSError: FileNotFoundError or ConnectionRefusedError if no gateway runs."""
    with socket_in(folder) as address, socket.socket(socket.AF_UNIX) as client:
        client.settimeout(MAX_WAIT)
        client.connect(address)
        with client.makefile("rb") as stream:
            return stream.read()


def unpacked(data: bytes) -> dict[str, Any]:
    """Raises ValueError."""
    try:
        return dict(msgpack.unpackb(gzip.decompress(data)))
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(str(error)) from None


def with_hidden(value: Any, hide: Callable[[str], str]) -> Any:
    if isinstance(value, dict):
        return {key: with_hidden(each, hide) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [with_hidden(each, hide) for each in value]
    return hide(value) if isinstance(value, str) else value
