"""Reading requests and writing answers. Whatever is wrong with a request becomes a sentence and a status."""

import asyncio
import json
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any, NamedTuple

import orjson
from aiohttp import web

from gateway.model import Hold, rfc3339
from gateway.model.text import brief
from gateway.model.times import parse_time

MAX_BODY = 16_384
MAX_PAGE = 500
MAX_WORDS = 8
_DEFAULT_PAGE = 100
_BODY_TIMEOUT = 10.0


class Rejected(Exception):
    def __init__(
        self, reason: str, status: HTTPStatus = HTTPStatus.BAD_REQUEST, headers: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(reason)
        self.status = status
        self.headers = headers or {}


class Page(NamedTuple):
    offset: int
    limit: int

    @property
    def end(self) -> int:
        return self.offset + self.limit


def encode(document: object) -> bytes:
    try:
        return orjson.dumps(document)
    except TypeError:  # half a surrogate pair, or an integer beyond 64 bits
        return json.dumps(document).encode()


def answer(document: object, status: int = HTTPStatus.OK, headers: Mapping[str, str] | None = None) -> web.Response:
    return web.Response(body=encode(document), status=status, headers=headers, content_type="application/json")


def required(request: web.Request, name: str) -> str:
    if not request.query.get(name):
        raise Rejected(f"the parameter `{name}` is needed")
    return request.query[name]


def whole_number(request: web.Request, name: str, default: int, limit: int = 2**53) -> int:
    text = request.query.get(name) or str(default)
    if not (text.isascii() and text.isdigit() and len(text) < 20 and int(text) <= limit):
        raise Rejected(f"`{name}` must be a whole number from 0 to {limit}, not {brief(text)}")
    return int(text)


def flag(request: web.Request, name: str) -> bool:
    text = request.query.get(name) or "false"
    if text not in ("true", "false"):
        raise Rejected(f"`{name}` must be true or false, not {brief(text)}")
    return text == "true"


def search_words(request: web.Request) -> tuple[str, ...]:
    words = tuple(request.query.get("search", "").casefold().split())
    if len(words) > MAX_WORDS:
        raise Rejected(f"a search has at most {MAX_WORDS} words")
    return words


def time_or_none(time: float | None) -> str | None:
    return None if time is None else rfc3339(time)


def hold_or_none(hold: Hold | None) -> dict[str, str] | None:
    return {"by": hold.by, "since": rfc3339(hold.since), "note": hold.note} if hold else None


def moment(request: web.Request, name: str, default: float) -> float:
    try:
        return parse_time(request.query[name]) if request.query.get(name) else default
    except (ValueError, OverflowError) as error:
        raise Rejected(f"`{name}`: {error}") from None


def page_of(request: web.Request) -> Page:
    return Page(whole_number(request, "offset", 0), whole_number(request, "limit", _DEFAULT_PAGE, MAX_PAGE))


async def body_of(
    request: web.Request, needed: Mapping[str, type], optional: Mapping[str, type], timeout: float | None = None
) -> dict[str, Any]:
    """A JSON object with these fields and no others: a misspelt `expires` must not pass unnoticed."""
    timeout = timeout or _BODY_TIMEOUT
    try:
        async with asyncio.timeout(timeout):
            body = orjson.loads(await request.read())
    except TimeoutError:
        raise Rejected(f"the body did not arrive within {timeout:g} s", HTTPStatus.REQUEST_TIMEOUT) from None
    except web.HTTPRequestEntityTooLarge:
        raise Rejected(
            f"the body is over {request.client_max_size} bytes", HTTPStatus.REQUEST_ENTITY_TOO_LARGE
        ) from None
    except (orjson.JSONDecodeError, web.RequestPayloadError) as error:
        raise Rejected(f"the body is not JSON: {error}") from None
    kinds = {**needed, **optional}
    if not isinstance(body, dict) or not needed.keys() <= body.keys() <= kinds.keys():
        fields = ", ".join([*needed, *(f"{name} (optional)" for name in optional)])
        raise Rejected(f"the body must be a JSON object with the fields {fields}")
    for name, value in body.items():
        if not isinstance(value, kinds[name]):
            raise Rejected(f"`{name}` must be {'text' if kinds[name] is str else 'an object'}, not {brief(value)}")
    return body
