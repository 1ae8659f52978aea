"""The routes that scan a port or a line, and browse a device's points. They are for engineers."""

import asyncio
import logging
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from http import HTTPStatus
from itertools import count
from typing import Any

from aiohttp import web

from gateway.core.plant import Plant
from gateway.core.scanning import Browsed, Place, PointValue, Scanner, ScanRefused
from gateway.mapping.offered_profiles import offered_profiles
from gateway.mapping.site_folder import FencedFolder
from gateway.model import Tag
from gateway.model.text import brief, printable
from gateway.north.web.access import engineer
from gateway.north.web.messages import Rejected, answer, body_of, flag, page_of, search_words
from gateway.north.web.settings import WebSettings
from gateway.north.web.time_slices import TimeSlicer

_PLACE = {"line": str, "port": str}
_BROWSED = {**_PLACE, "device": str, "found": str}
_OPTIONS = dict.fromkeys(("protocol", "baud", "address", "station", "parity", "timeout", "listen", "rts"), str)
_SEARCHED_AT_ONCE = 250

log = logging.getLogger(__name__)


class Scans:
    def __init__(self, settings: WebSettings, plant: Plant) -> None:
        self._settings = settings
        self._plant = plant

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/scan/choices", self._choices),
            web.post("/api/scan", self._scan),
            web.get("/api/scan", self._report),
            web.post("/api/scan/stop", self._stop_scan),
            web.post("/api/browse", self._browse),
            web.get("/api/browse", self._points),
            web.post("/api/browse/stop", self._stop_browse),
        ]

    def _scanner(self, request: web.Request) -> Scanner:
        engineer(request, self._settings)
        if self._plant.scanner is None:
            raise Rejected("this gateway cannot scan", HTTPStatus.CONFLICT)
        return self._plant.scanner()

    async def _choices(self, request: web.Request) -> web.Response:
        scanner = self._scanner(request)
        profiles = await asyncio.to_thread(offered_profiles, self._plant.site.path)
        return answer(
            {
                "ports": [port._asdict() for port in await scanner.serial_ports()],
                "protocols": [protocol._asdict() for protocol in await scanner.protocols()],
                "profiles": [profile._asdict() for profile in profiles],
            }
        )

    async def _scan(self, request: web.Request) -> web.Response:
        scanner = self._scanner(request)
        body = await body_of(request, {}, _PLACE | _OPTIONS)
        place = await self._place(body)
        with _refusals():
            await scanner.scan(place, {name: text for name, text in body.items() if name in _OPTIONS and text.strip()})
        log.info("%s started a scan of %s", engineer(request, self._settings).name, printable(place.line or place.port))
        return answer({})

    async def _report(self, request: web.Request) -> web.Response:
        scanner = self._scanner(request)
        if (report := scanner.report(await self._place(request.query))) is None:
            return answer({"progress": None})
        devices = [{**device._asdict(), "name": _unused(device.name, self._plant.devices)} for device in report.devices]
        return answer({**report._asdict(), "devices": devices})

    async def _stop_scan(self, request: web.Request) -> web.Response:
        scanner = self._scanner(request)
        await scanner.stop_scan(await self._place(await body_of(request, {}, _PLACE)))
        return answer({})

    async def _browse(self, request: web.Request) -> web.Response:
        scanner = self._scanner(request)
        browsed = await self._browsed(await body_of(request, {}, _BROWSED))
        with _refusals():
            await scanner.browse(browsed)
        return answer({})

    async def _stop_browse(self, request: web.Request) -> web.Response:
        scanner = self._scanner(request)
        await scanner.stop_browse(await self._browsed(await body_of(request, {}, _BROWSED)))
        return answer({})

    async def _points(self, request: web.Request) -> web.Response:
        scanner, page, words = self._scanner(request), page_of(request), search_words(request)
        browsed = await self._browsed(request.query)
        if (listing := scanner.listing(browsed)) is None:
            return answer({"progress": None})
        progress, points = listing.progress, tuple(listing.points)
        matches = await _matching(points, words)
        shown = matches[page.offset : page.end]
        values = listing.watch([point.source for point in shown]) if flag(request, "values") else {}
        device = self._plant.devices.get(browsed.device)
        names = device.tags if device else {}
        rules = self._plant.catalogue.protocols[listing.protocol]
        tagged = {live.tag.source: name for name, live in names.items()}
        return answer(
            {
                "progress": progress,
                "problem": listing.problem,
                "notes": listing.notes,
                "listed": len(points),
                "total": len(matches),
                "points": [
                    {
                        **_point(point, values.get(point.source)),
                        "name": _unused(point.name, names),
                        "tag": tagged.get(point.source),
                        "can_write": rules.point(point.source).writable,
                    }
                    for point in shown
                ],
            }
        )

    async def _place(self, given: Mapping[str, Any]) -> Place:
        line, port = given.get("line"), given.get("port")
        if bool(line) == bool(port):
            raise Rejected("give either `line` or `port`")
        if line:
            return Place(line=line)
        try:
            return Place(port=await asyncio.to_thread(FencedFolder(self._plant.site.path).check_port, str(port)))
        except (ValueError, OSError) as error:
            raise Rejected(f"port: {error}") from None

    async def _browsed(self, given: Mapping[str, Any]) -> Browsed:
        name, found = given.get("device"), given.get("found")
        if bool(name) == bool(found):
            raise Rejected("give either `device`, or `found` with the `line` or `port` that was scanned")
        if found:
            return Browsed(await self._place(given), found=found)
        if not (device := self._plant.devices.get(str(name))) or not device.line:
            raise Rejected(f"there is no device {brief(name)}", HTTPStatus.NOT_FOUND)
        return Browsed(Place(line=device.line), device=device.name)


@contextmanager
def _refusals() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise Rejected(str(error)) from None
    except ScanRefused as error:
        raise Rejected(str(error), HTTPStatus.CONFLICT) from None


async def _matching(points: Sequence[Tag], words: Sequence[str]) -> Sequence[Tag]:
    if not words:
        return points
    matches = []
    async for part in TimeSlicer().of(points, _SEARCHED_AT_ONCE):
        for point in part:
            text = f"{point.name} {point.source} {point.type} {point.unit or ''} {point.description or ''}".casefold()
            if all(word in text for word in words):
                matches.append(point)
    return matches


def _unused(name: str, taken: Container[str]) -> str:
    return next(each for number in count(1) if (each := f"{name}_{number}" if number > 1 else name) not in taken)


def _point(point: Tag, read: tuple[PointValue, float] | None) -> dict[str, object]:
    (value, problem), age = read or ((None, None), None)
    texts = {"unit": _savable(point.unit), "description": _savable(point.description)}
    return {"source": point.source, "type": point.type, **texts, "value": value, "problem": problem, "age": age}


def _savable(text: str | None) -> str | None:
    """A device's text, as the console may write it to the site file: there `${NAME}` would be a variable."""
    return text and printable(text).replace("${", "$ {")
