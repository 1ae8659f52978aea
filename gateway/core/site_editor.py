"""Shows, applies and audits an engineer's changes to the site file. Reading and parsing run on a thread."""

import asyncio
import hmac
import logging
import secrets
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from uuid import uuid4

from gateway.core.journal.journal import StoreError
from gateway.core.plant import Plant, ReloadError
from gateway.core.tag_out_guard import tag_out_objection
from gateway.mapping.editing.changes import MAX_SHEET_BYTES, BadChange, Proposal, Restore
from gateway.mapping.editing.outline import outline
from gateway.mapping.editing.revision import Revision, revert, revise
from gateway.mapping.editing.storage import ChangedMeanwhile, SiteStorage
from gateway.mapping.problems import SiteError, Unreadable
from gateway.mapping.secrets import Secrets
from gateway.mapping.text import Verbatim
from gateway.model import GATEWAY_DEVICE, Cause, Outcome, Result
from gateway.model.text import printable

MAX_AUDITED = 1000
"""Characters of a change's summary, and of a refusal's reason."""

log = logging.getLogger(__name__)


class ReadOnly(Exception):
    """The gateway may not write the site file, or a sheet beside it."""


class SiteEditor:
    """Its methods raise BadChange, or ChangedMeanwhile. One runs at a time, since each may hold a whole site."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._path = plant.site.path
        self._storage = SiteStorage(self._path, plant.data_dir)
        self._version_key = secrets.token_bytes(32)
        self._busy = asyncio.Lock()

    async def describe(self) -> dict[str, object]:
        async with self._busy:
            return await asyncio.to_thread(self._describe)

    async def preview(self, proposal: Proposal) -> dict[str, object]:
        async with self._busy:
            return await asyncio.to_thread(self._preview, await self._checked(proposal))

    async def download(self, proposal: Proposal) -> tuple[str, bytes]:
        async with self._busy:
            return await asyncio.to_thread((await self._checked(proposal)).download)

    async def apply(self, proposal: Proposal, who: str) -> dict[str, object]:
        """Also raises ReadOnly. It runs to its end even if its caller is cancelled."""
        return await asyncio.shield(self._apply(proposal, who))

    async def _apply(self, proposal: Proposal, who: str) -> dict[str, object]:
        async with self._busy:
            is_restore = any(isinstance(change, Restore) for change in proposal.changes)
            audit = partial(self._audit, "restore-site" if is_restore else "change-site", who)
            summary: list[str] = [change.op for change in proposal.changes]
            try:
                revision = await self._checked(proposal)
                summary = revision.summary
                changes = await self._switch(revision, partial(audit, summary, None))
            except (BadChange, ChangedMeanwhile, ReadOnly) as error:
                await audit(summary, str(error))
                raise
            version = await asyncio.to_thread(self._version, revision.new)
            return {"version": version, "summary": summary, "warnings": revision.warnings, "changes": changes}

    async def _switch(self, revision: Revision, audit: Callable[[], Awaitable[None]]) -> list[str]:
        if revision.new == revision.old:
            raise BadChange("this would change nothing.")
        if self._plant.switch is None:
            raise BadChange("this gateway cannot reload its site file.")
        try:
            return await self._plant.switch(revision.site, partial(self._save, revision, audit))
        except ReloadError as error:
            raise BadChange(str(error)) from None

    async def _save(self, revision: Revision, audit: Callable[[], Awaitable[None]]) -> None:
        await self._check_against_running(revision)  # Again, since a tag-out or a reload may have come between.
        if not await asyncio.to_thread(self._storage.is_writable, with_sheets=bool(revision.sheets)):
            what = f"{self._path.name} or its folder" if revision.sheets else self._path.name
            raise ReadOnly(f"{what} is read-only here. Download the result, and deploy that.")
        try:
            await asyncio.to_thread(self._storage.save, revision.old, revision.new, revision.sheets)
        except (OSError, Unreadable) as error:
            raise BadChange(f"the change could not be saved, and the old site still runs: {error}") from None
        await audit()  # Before the lines restart, which may take seconds.

    async def _checked(self, proposal: Proposal) -> Revision:
        revision = await asyncio.to_thread(self._revise, proposal)
        await self._check_against_running(revision)
        return revision

    async def _check_against_running(self, revision: Revision) -> None:
        old, new = self._plant.site, revision.site
        if (old.users, old.northbounds) != (new.users, new.northbounds):
            raise BadChange("the site file has changes to users or northbounds that are not running. Reload first.")
        if objection := await asyncio.to_thread(tag_out_objection, [*self._plant.devices.values()], old, new):
            raise BadChange(objection)

    def _revise(self, proposal: Proposal) -> Revision:
        present = self._read()
        if proposal.version != self._version(present):
            raise ChangedMeanwhile
        edits = [change for change in proposal.changes if not isinstance(change, Restore)]
        if len(edits) == len(proposal.changes):
            return revise(self._path, present, edits, self._plant.catalogue)
        if len(proposal.changes) > 1:
            raise BadChange("a restore cannot go together with other changes.")
        if (earlier := self._storage.version_before(present)) is None:
            raise BadChange("there is nothing to restore: the last change to the site file was not made here.")
        return revert(self._path, present, earlier, self._plant.catalogue)

    def _describe(self) -> dict[str, object]:
        present = self._read()
        text = Verbatim.of(present).text
        try:
            lines = outline(text, Secrets(self._path, [text], self._plant.catalogue))
        except (Unreadable, SiteError):
            raise BadChange(f"{self._path.name} is not valid YAML. `oldwire check` says where.") from None
        return {
            "file": self._path.name,
            "version": self._version(present),
            "writable": self._storage.is_writable(),
            "can_restore": self._storage.version_before(present) is not None,
            "max_sheet_bytes": MAX_SHEET_BYTES,
            "lines": lines,
        }

    def _preview(self, revision: Revision) -> dict[str, object]:
        return {
            "diff": revision.diff(),
            "summary": revision.summary,
            "warnings": revision.warnings,
            "writable": self._storage.is_writable(with_sheets=bool(revision.sheets)),
            "download_note": revision.download_note(),
        }

    def _read(self) -> bytes:
        try:
            return self._storage.read()
        except Unreadable as error:
            raise BadChange(f"{self._path.name}: {error}") from None

    def _version(self, data: bytes) -> str:
        """With a plain hash, whoever has the rest of the file could try passwords until one fits."""
        return hmac.digest(self._version_key, data, "sha256").hex()[:32]

    async def _audit(self, action: str, who: str, summary: list[str], refusal: str | None) -> None:
        request, reason = printable("; ".join(summary))[:MAX_AUDITED], refusal and refusal[:MAX_AUDITED]
        outcome, cause = (Outcome.DONE, None) if refusal is None else (Outcome.REFUSED, Cause.MALFORMED)
        log.info("%s from %s: %s: %s%s", action, who, request, outcome, f" ({reason})" if reason else "")
        now = self._plant.clock()
        self._plant.journal.append(
            Result(uuid4().hex, GATEWAY_DEVICE, None, action, request, who, now, outcome, reason, cause)
        )
        with suppress(StoreError):  # The journal keeps the entry, and raises its own alarm.
            await self._plant.journal.commit()
