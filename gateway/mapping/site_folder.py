"""The loader's way to the files and ports that a site names, and the fence around those that an engineer names."""

import os
import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

from gateway.mapping.problems import quoted
from gateway.mapping.text import read_bytes
from gateway.transport.address import ReplayAddress, SerialAddress, parse_port
from gateway.transport.ports import check_port

_PACKAGE = Path(__file__).parent.parent
MAPPINGS = _PACKAGE / "mappings" if (_PACKAGE / "mappings").is_dir() else _PACKAGE.parent / "mappings"
"""The shipped profiles and examples: inside the package when installed, and beside it in a checkout."""

TABLE, PROFILE, RECORDING, SERIAL_PORT = "table", "profile", "recording", "serial port"
"""What a path is used as. For any other path, the use is the name of its key, such as `netfile`."""
SUFFIXES = {
    TABLE: (".csv", ".tsv", ".txt", ".xls", ".xlsx", ".xlsm"),
    PROFILE: (".yaml", ".yml"),
    RECORDING: (".pcap", ".pcapng", ".cap", ".trace"),
}
_OTHER_SUFFIXES = (".dat",)
_SERIAL_DEVICE = re.compile(r"/dev/(tty[A-Za-z]\w*\d|rfcomm\d+|pts/\d+|serial/by-(id|path)/[^/]+)")
"""Not /dev/tty1 or /dev/watchdog, for example: merely opening some devices has an effect."""


class SiteFolder:
    """Whoever edits the site file on the gateway's machine may name any path."""

    def __init__(self, path: Path, unsaved: Mapping[Path, bytes] | None = None) -> None:
        """`unsaved` files are read in place of those on disk."""
        self.path = path
        self._unsaved = unsaved or {}
        self.named: set[tuple[str, Path]] = set()
        """Each path that the loader has asked about, with its use."""

    def objection(self, path: Path, use: str) -> str | None:
        """Why the path may not be used so. Ask before looking for the file, or an error could reveal that it exists."""
        self.named.add((use, path.absolute()))
        return None

    def has(self, path: Path) -> bool:
        return path.absolute() in self._unsaved or os.path.isfile(path)  # noqa: PTH113 - never raises

    def read(self, path: Path) -> bytes:
        """Raises Unreadable."""
        return self._unsaved[path.absolute()] if path.absolute() in self._unsaved else read_bytes(path)

    def check_port(self, text: str) -> str:
        """Returns the port with its path made absolute. Raises ValueError, in words for the user."""
        address = parse_port(text.strip())
        if isinstance(address, SerialAddress | ReplayAddress):
            use = SERIAL_PORT if isinstance(address, SerialAddress) else RECORDING
            if objection := self.objection(self.path / address.path, use):
                raise ValueError(objection)
        return check_port(text, self.path)


class FencedFolder(SiteFolder):
    """For what an engineer sends from a browser: only serial devices, and files of the right kind in the folder.

    The kind matters because the folder also holds secrets, and an error about a bad file may quote from it.
    """

    def __init__(
        self,
        site_file: Path,
        unsaved: Mapping[Path, bytes] | None = None,
        named_before: Callable[[], Collection[tuple[str, Path]]] = tuple,
    ) -> None:
        """What the site has `named_before` stays allowed."""
        super().__init__(site_file.absolute().parent, unsaved)
        self._named_before = named_before

    def objection(self, path: Path, use: str) -> str | None:
        objection = self._fence(Path(os.path.realpath(path)), use, path.name)
        return None if objection is None or (use, path.absolute()) in self._named_before() else objection

    def _fence(self, real: Path, use: str, name: str) -> str | None:
        is_inside = real.is_relative_to(os.path.realpath(self.path))
        if use == SERIAL_PORT:
            is_link_to_come = is_inside and not os.path.lexists(real)  # as `oldwire sim` makes
            if is_link_to_come or _SERIAL_DEVICE.fullmatch(str(real)):
                return None
            return f"{quoted(name)} is not a serial device such as /dev/ttyUSB0, so the console cannot use it."
        if not is_inside and not real.is_relative_to(os.path.realpath(MAPPINGS)):
            return f"{quoted(name)} is outside the site's folder, so the console cannot use it."
        suffixes = SUFFIXES.get(use, _OTHER_SUFFIXES)
        if real.suffix.lower() not in suffixes:
            return f"from the console, a {use} must be a file that ends in {', '.join(suffixes)}."
        return None
