"""The live table, searched and paged here, so that a browser holds a hundred tags however many there are."""

import asyncio
import math
from collections.abc import Sequence
from http import HTTPStatus

from aiohttp import web

from gateway.core.alarms import AlarmTable
from gateway.core.live import DeviceChanged, LiveDevice, LiveTag
from gateway.core.plant import Plant
from gateway.model import Event, Quality, Retired, rfc3339
from gateway.model.reasons import NO_FAULT, ReasonCode
from gateway.model.text import brief
from gateway.north.web.counts import TAGS_AT_ONCE
from gateway.north.web.messages import Page, Rejected, answer, flag, hold_or_none, page_of, required, search_words
from gateway.north.web.time_slices import TimeSlicer, batches

MAX_CACHED_SEARCHES = 4
MAX_SEARCH_AGE = 5.0
"""A search also looks in states and qualities, which change."""
_SEARCHED_AT_ONCE = 250
_SHOWN_AT_ONCE = 50
_SETTINGS = ("min", "max", "low_low", "low", "high", "high_high", "feedback")
_NO_FAULT_WORDS: dict[ReasonCode | None, str] = {
    ReasonCode.NOT_READ: "not read yet",
    ReasonCode.NOT_FITTED: "not fitted",
    ReasonCode.WRITE_ONLY: "write only",
}

Found = list[tuple[LiveDevice, list[LiveTag]]]


class Tags:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._searches: dict[tuple[str | None, tuple[str, ...]], tuple[float, Found]] = {}
        """Cached results, and when each expires. A page repeats its search each second."""
        self._searching = asyncio.Lock()

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/tags", self._list), web.get("/api/tag", self._one)]

    def on_event(self, event: Event | DeviceChanged) -> None:
        if isinstance(event, DeviceChanged | Retired):
            self._searches = {}

    async def _list(self, request: web.Request) -> web.Response:
        page, qualities = page_of(request), _qualities(request)
        words = search_words(request)
        async with self._searching:
            found = await self._search(request.query.get("device") or None, words)
            if qualities:
                found = await _of_quality(found, qualities, NO_FAULT if flag(request, "faults") else frozenset())
            documents: list[object] = []
            async for some in TimeSlicer().of(_cut(found, page), _SHOWN_AT_ONCE):
                documents += (tag_document(self._plant.alarms, device, live) for device, live in some)
        return answer({"total": sum(len(tags) for _, tags in found), "tags": documents})

    async def _search(self, name: str | None, words: tuple[str, ...]) -> Found:
        searches = self._searches  # If tags change during the search, the result goes into the discarded cache.
        now = asyncio.get_running_loop().time()
        expires, found = searches.pop((name, words), (now, []))
        if expires <= now:
            expires = now + MAX_SEARCH_AGE if words else math.inf
            found, slicer = [], TimeSlicer()
            for device in [device for device in self._plant.devices.values() if name in (None, device.name)]:
                found.append((device, await _matching(device, words, slicer)))
                await slicer.pause()
        searches[name, words] = expires, found
        if len(searches) > MAX_CACHED_SEARCHES:
            del searches[next(iter(searches))]
        return found

    async def _one(self, request: web.Request) -> web.Response:
        device, live = live_tag(self._plant, required(request, "device"), required(request, "tag"))
        feedback = device.tags.get(live.tag.feedback or "")
        places = {name: north.locate(device.name, live.tag.name) for name, north in self._plant.northbounds.items()}
        return answer(
            {
                **tag_document(self._plant.alarms, device, live),
                **{key: getattr(live.tag, key) for key in _SETTINGS},
                "line": device.line,
                "tag_out": hold_or_none(device.tag_out),
                "feedback_tag": feedback and tag_document(self._plant.alarms, device, feedback),
                "places": {name: place for name, place in places.items() if place},
            }
        )


def live_tag(plant: Plant, name: str, tag: str) -> tuple[LiveDevice, LiveTag]:
    device = plant.devices.get(name)
    if device is None or tag not in device.tags:
        raise Rejected(f"there is no tag {brief(tag)} on a device {brief(name)}", HTTPStatus.NOT_FOUND)
    return device, device.tags[tag]


def _qualities(request: web.Request) -> set[Quality]:
    try:
        return {Quality(word) for word in request.query.get("quality", "").split(",") if word}
    except ValueError:
        raise Rejected(f"`quality` is one or more of {', '.join(Quality)}, with commas between") from None


async def _matching(device: LiveDevice, words: Sequence[str], slicer: TimeSlicer) -> list[LiveTag]:
    tags = list(device.tags.values())
    if not words:
        return tags
    matching, name = [], device.name
    for some in batches(tags, _SEARCHED_AT_ONCE):
        for live in some:
            text = _shown(name, live).casefold()
            for word in words:
                if word not in text:
                    break
            else:
                matching.append(live)
        await slicer.pause()
    return matching


def _shown(device: str, live: LiveTag) -> str:
    """The words in a tag's row. Numbers are left out, or a search for a name with a digit would find them too."""
    tag, (_, value, quality, _, reason, unit) = live.tag, live.sample
    words = f"{device}/{tag.name} {tag.source or tag.conversion.calc} {tag.description or ''} {unit or tag.unit or ''} "
    if tag.conversion.states or type(value) is not float:
        words += f"{tag.state_of(value) or (value if isinstance(value, str | bool) else '')} "
    return words + (f"{reason} {_NO_FAULT_WORDS.get(live.sample.code, quality)}" if reason else quality)


async def _of_quality(found: Found, qualities: set[Quality], left_out: frozenset[ReasonCode]) -> Found:
    narrowed: Found = []
    slicer = TimeSlicer()
    for device, tags in found:
        kept: list[LiveTag] = []
        for some in batches(tags, TAGS_AT_ONCE):
            of_quality = [live for live in some if live.sample.quality in qualities and live.tag.readable]
            kept += [live for live in of_quality if live.sample.code not in left_out]
            await slicer.pause()
        narrowed.append((device, kept))
    return narrowed


def _cut(found: Found, page: Page) -> list[tuple[LiveDevice, LiveTag]]:
    cut: list[tuple[LiveDevice, LiveTag]] = []
    passed = 0
    for device, tags in found:
        if passed >= page.end:
            break
        cut += [(device, live) for live in tags[max(0, page.offset - passed) : page.end - passed]]
        passed += len(tags)
    return cut


def tag_document(alarms: AlarmTable, device: LiveDevice, live: LiveTag) -> dict[str, object]:
    tag, sample = live.tag, live.sample
    passed = [limit.column for limit in live.limits if alarms.is_active(device.name, f"{tag.name}.{limit.column}")]
    has_value = sample.value is not None
    return {
        "device": device.name,
        "tag": tag.name,
        "value": sample.value,
        "state": tag.state_of(sample.value),
        "states": tag.conversion.states,
        "button": tag.is_button,
        "calc": tag.conversion.calc,
        "unit": sample.unit or tag.unit,
        "quality": sample.quality,
        "reason": sample.reason,
        "code": sample.code,
        "time": rfc3339(sample.time) if has_value else None,
        "age": round(asyncio.get_running_loop().time() - live.read_at, 1) if has_value else None,
        "type": live.type,
        "source": tag.source,
        "description": tag.description,
        "readable": tag.readable,
        "writable": tag.writable,
        "alarm": passed[-1] if passed else None,
    }
