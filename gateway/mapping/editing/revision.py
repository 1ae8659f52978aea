"""The site file as an engineer's changes would leave it: checked, and ready to be shown, saved or downloaded."""

import difflib
import io
import zipfile
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

from gateway.mapping.editing.changes import BadChange, Edit, SetSheet
from gateway.mapping.editing.draft import Draft, Misread
from gateway.mapping.editing.marks import Shared
from gateway.mapping.loader import load_through
from gateway.mapping.problems import Problems, SiteError, Unreadable
from gateway.mapping.rules import Catalogue
from gateway.mapping.secrets import Secrets
from gateway.mapping.site import Site
from gateway.mapping.site_folder import FencedFolder, SiteFolder
from gateway.mapping.text import Verbatim, with_line_feeds

_CONTEXT = 3
_BY_HAND = "Make this change on the gateway's machine."
_DOWNLOAD_NOTE = (
    "The download holds no secrets: {} in their place. Put the secrets back, or set those environment variables."
)


@dataclass(frozen=True, slots=True)
class Revision:
    old: bytes
    new: bytes
    sheets: dict[Path, bytes]
    site: Site
    summary: list[str]
    warnings: list[str]
    secrets: Secrets

    def diff(self) -> str:
        old, new = (
            with_line_feeds(self.secrets.hide_in_yaml(Verbatim.of(data).text)).splitlines()
            for data in (self.old, self.new)
        )
        name = self.site.path.name
        return "".join(f"{line}\n" for line in difflib.unified_diff(old, new, name, name, n=_CONTEXT, lineterm=""))

    def download(self) -> tuple[str, bytes]:
        """The name and the contents of the site file, or of a zip file that also holds its new sheets."""
        name, (data, _) = self.site.path.name, self._without_secrets()
        if not self.sheets:
            return name, data
        with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(name, data)
            for path, sheet in self.sheets.items():
                archive.writestr(path.name, sheet)
        return f"{self.site.path.stem}.zip", packed.getvalue()

    def download_note(self) -> str | None:
        data, count = self._without_secrets()
        if count:
            return _DOWNLOAD_NOTE.format(
                f"${{SECRET_1}} to ${{SECRET_{count}}} stand" if count > 1 else "${SECRET_1} stands"
            )
        return None if data == self.new else "The download hides what comments say about passwords."

    def _without_secrets(self) -> tuple[bytes, int]:
        """Such a file does not load until each variable is set, so a stand-in is never taken for a password."""
        numbers: dict[str, int] = {}
        source = Verbatim.of(self.new)
        text = self.secrets.hide_in_yaml(
            source.text, lambda secret: f"${{SECRET_{numbers.setdefault(secret, len(numbers) + 1)}}}"
        )
        return self.new if text == source.text else source.encode(text), len(numbers)


def revise(path: Path, old: bytes, edits: Sequence[Edit], catalogue: Catalogue) -> Revision:
    """Raises BadChange."""
    source = Verbatim.of(old)
    try:
        draft = Draft(source.text)
        summary = [edit.make(draft) for edit in edits]
        new = source.encode(draft.checked_text())
        if source.encode(source.text) != old:
            raise BadChange(f"{path.name} has bytes that are not {source.encoding} text. Save it as UTF-8.")
    except Unreadable as error:
        raise BadChange(f"{path.name}:{error.line}: {error}") from None
    except (Shared, Misread):
        cause = "this part of the site file is shared through an anchor or `<<`, or cannot be changed on its own."
        raise BadChange(f"{cause} {_BY_HAND}") from None
    except UnicodeEncodeError:
        raise BadChange(f"{path.name} is not UTF-8, and cannot hold this text. Save it as UTF-8.") from None
    except SiteError as error:
        raise BadChange(_told(error, path)) from None
    del draft
    sheets = {path.parent / edit.file_name: edit.data for edit in edits if isinstance(edit, SetSheet)}
    files = FencedFolder(path, {**sheets, path: new}, cache(partial(_named_by, path, old, catalogue)))
    return _loaded(path, old, new, sheets, summary, files, catalogue)


def revert(path: Path, old: bytes, earlier: bytes, catalogue: Catalogue) -> Revision:
    """It needs no fence, since the earlier version ran here before. Raises BadChange."""
    files = SiteFolder(path.parent, {path: earlier})
    return _loaded(path, old, earlier, {}, ["restore the version before the last change"], files, catalogue)


def _loaded(
    path: Path,
    old: bytes,
    new: bytes,
    sheets: dict[Path, bytes],
    summary: list[str],
    files: SiteFolder,
    catalogue: Catalogue,
) -> Revision:
    problems = Problems()
    try:
        site = load_through(files, path, catalogue, problems)
    except (SiteError, ImportError) as error:
        raise BadChange(_told(error, path)) from None
    secrets = Secrets(path, [Verbatim.of(data).text for data in (old, new)], catalogue)
    warnings = [_told(note, path) for note in problems.notes]
    return Revision(old, new, sheets, site, [*map(secrets.hide_in_yaml, summary)], warnings, secrets)


def _named_by(path: Path, data: bytes, catalogue: Catalogue) -> Collection[tuple[str, Path]]:
    files = SiteFolder(path.parent, {path: data})
    with suppress(SiteError):
        load_through(files, path, catalogue, Problems())
    return files.named


def _told(problem: object, site_file: Path) -> str:
    return "\n".join(line.removeprefix(f"{site_file.parent}/") for line in str(problem).split("\n"))
