"""The routes that show and change the site file."""

import asyncio
from collections.abc import Awaitable
from http import HTTPStatus
from typing import TypeVar
from urllib.parse import quote

from aiohttp import hdrs, web
from pydantic import ValidationError

from gateway.core.plant import Plant
from gateway.core.site_editor import ReadOnly, SiteEditor
from gateway.mapping.editing.changes import MAX_SHEET_BYTES, BadChange, Proposal
from gateway.mapping.editing.storage import ChangedMeanwhile
from gateway.north.web.access import engineer
from gateway.north.web.messages import Rejected, answer, body_of
from gateway.north.web.settings import WebSettings

MAX_PROPOSAL_BYTES = MAX_SHEET_BYTES * 3 // 2
"""Base64 makes a sheet a third larger."""
_UPLOAD_TIMEOUT = 120.0

T = TypeVar("T")


class SiteFileRoutes:
    def __init__(self, settings: WebSettings, plant: Plant) -> None:
        self._settings = settings
        self._editor = SiteEditor(plant)

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/site", self._describe),
            web.post("/api/site/preview", self._preview),
            web.post("/api/site/apply", self._apply),
            web.post("/api/site/download", self._download),
        ]

    async def _describe(self, request: web.Request) -> web.Response:
        engineer(request, self._settings)
        return answer(await _or_rejected(self._editor.describe()))

    async def _preview(self, request: web.Request) -> web.Response:
        engineer(request, self._settings)
        return answer(await _or_rejected(self._editor.preview(await _proposal(request))))

    async def _apply(self, request: web.Request) -> web.Response:
        user = engineer(request, self._settings)
        return answer(await _or_rejected(self._editor.apply(await _proposal(request), f"web:{user.name}")))

    async def _download(self, request: web.Request) -> web.Response:
        engineer(request, self._settings)
        name, data = await _or_rejected(self._editor.download(await _proposal(request)))
        headers = {hdrs.CONTENT_DISPOSITION: f'attachment; filename="{quote(name)}"'}
        return web.Response(body=data, content_type="application/octet-stream", headers=headers)


async def _proposal(request: web.Request) -> Proposal:
    if (request.content_length or 0) > MAX_PROPOSAL_BYTES:
        reason = f"the request is over {MAX_PROPOSAL_BYTES // 10**6} MB. A sheet may have {MAX_SHEET_BYTES // 10**6} MB"
        raise Rejected(reason, HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
    larger = request.clone(client_max_size=MAX_PROPOSAL_BYTES)
    body = await body_of(larger, {"version": str, "changes": object}, {}, _UPLOAD_TIMEOUT)
    try:
        return await asyncio.to_thread(Proposal.model_validate, body)
    except ValidationError as failure:
        error = failure.errors()[0]
        if error["type"] == "value_error":
            raise Rejected(f"{error['ctx']['error']}.", HTTPStatus.UNPROCESSABLE_ENTITY) from None
        raise Rejected(f"`{'.'.join(map(str, error['loc'][:4]))}`: {error['msg']}") from None


async def _or_rejected(work: Awaitable[T]) -> T:
    try:
        return await work
    except BadChange as error:
        raise Rejected(str(error), HTTPStatus.UNPROCESSABLE_ENTITY) from None
    except ChangedMeanwhile as error:
        raise Rejected(str(error), HTTPStatus.CONFLICT) from None
    except ReadOnly as error:
        raise Rejected(str(error), HTTPStatus.LOCKED) from None
