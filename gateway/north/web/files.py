"""The console's own files. They are read once, at import, which runs on a thread and so delays no line."""

import re
import zlib
from functools import partial
from http import HTTPStatus
from pathlib import Path

from aiohttp import hdrs, web

_FOLDER = Path(__file__).with_name("static")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_FILES = {path: path.read_bytes() for path in _FOLDER.rglob("*") if path.suffix in _TYPES}
_STYLES = _FOLDER / "console.css"
_FILES[_STYLES] = re.sub(rb'@import "(.+)";', lambda found: _FILES[_FOLDER / found[1].decode()], _FILES[_STYLES])


def routes() -> list[web.RouteDef]:
    paths = {f"/static/{path.relative_to(_FOLDER).as_posix()}": path for path in _FILES if path.suffix != ".html"}
    return [web.get(url, partial(_send, path)) for url, path in {"/": _FOLDER / "index.html", **paths}.items()]


async def _send(path: Path, request: web.Request) -> web.Response:
    body = _FILES[path]
    headers = {"ETag": f'"{zlib.crc32(body):08x}"', "Cache-Control": "no-cache"}
    if request.headers.get(hdrs.IF_NONE_MATCH) == headers["ETag"]:
        return web.Response(status=HTTPStatus.NOT_MODIFIED, headers=headers)
    return web.Response(body=body, headers=headers, content_type=_TYPES[path.suffix], charset="utf-8")
