"""The site file on disk, and the version before the console's last change."""

import errno
import hashlib
import os
import stat
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from gateway.mapping.atomic_write import write_atomically
from gateway.mapping.text import read_bytes


class ChangedMeanwhile(Exception):
    def __str__(self) -> str:
        return "someone else has changed the site file since you opened it. Look at it again, and repeat your change."


class SiteStorage:
    def __init__(self, site_file: Path, data_dir: Path) -> None:
        self._site_file = site_file
        self._kept = data_dir / "site-file"

    def read(self) -> bytes:
        """Raises Unreadable."""
        return read_bytes(self._site_file)

    def is_writable(self, *, with_sheets: bool = False) -> bool:
        return os.access(self._site_file, os.W_OK) and (not with_sheets or os.access(self._site_file.parent, os.W_OK))

    def version_before(self, present: bytes) -> bytes | None:
        """None once the file has been edited by other means. Going back would undo that, such as a user's removal."""
        with suppress(OSError):
            return self._before(present).read_bytes()
        return None

    def save(self, old: bytes, new: bytes, sheets: Mapping[Path, bytes]) -> None:
        """Raises ChangedMeanwhile, OSError or Unreadable, and then leaves the old file."""
        self._kept.mkdir(mode=0o700, exist_ok=True)
        write_atomically(self._before(new), old, 0o600)
        real = self._site_file.resolve()  # A link stays a link.
        status = real.stat()
        added = [path for path in sheets if not os.path.lexists(path)]
        try:
            for path, data in sheets.items():
                write_atomically(path, data, stat.S_IMODE(status.st_mode))
            if self.read() != old:
                raise ChangedMeanwhile
            _replace(real, status, old, new)
        except Exception:
            for path in added:
                path.unlink(missing_ok=True)
            raise
        with suppress(OSError):
            for path in set(self._kept.iterdir()) - {self._before(new)}:
                path.unlink()

    def _before(self, data: bytes) -> Path:
        return self._kept / f"before-{hashlib.sha256(data).hexdigest()[:32]}"


def _replace(path: Path, status: os.stat_result, old: bytes, new: bytes) -> None:
    """A new file cannot take the place of one that is bind-mounted, is in a closed folder, or has another owner.

    Such a file is written in place. If the power fails just then, its old text is in the data folder.
    """
    try:
        write_atomically(path, new, stat.S_IMODE(status.st_mode), (status.st_uid, status.st_gid))
    except OSError as error:
        if error.errno not in (errno.EBUSY, errno.EXDEV, errno.EACCES, errno.EPERM, errno.EROFS):
            raise
        try:
            _overwrite(path, new)
        except OSError:
            _overwrite(path, old)
            raise


def _overwrite(path: Path, data: bytes) -> None:
    with path.open("r+b") as file:
        file.write(data)
        file.truncate()
        os.fsync(file.fileno())
