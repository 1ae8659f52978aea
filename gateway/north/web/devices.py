"""The devices, found by folder and by words, with those in trouble first."""

from collections import Counter, defaultdict
from collections.abc import Callable
from functools import cache
from http import HTTPStatus
from itertools import chain, islice

from aiohttp import web

from gateway.core.live import LiveDevice, LiveTag
from gateway.core.plant import Plant
from gateway.mapping.site import Log
from gateway.model import ActionSpec, ReasonCode
from gateway.model.actions import ALARM_ACTIONS
from gateway.model.text import brief
from gateway.north.web.counts import Count, SiteCounter
from gateway.north.web.messages import Rejected, answer, flag, hold_or_none, page_of, required, search_words
from gateway.north.web.tags import tag_document
from gateway.north.web.time_slices import TimeSlicer

MAX_COLUMNS = 30
MAX_GROUPS = 100
_AT_ONCE = 50
_SHOWN_AT_ONCE = 10
_CELL_FIELDS = ("value", "state", "unit", "quality", "reason", "code", "time", "age", "alarm", "readable")

Counted = tuple[LiveDevice, Count]


class Devices:
    def __init__(self, plant: Plant, counter: SiteCounter) -> None:
        self._plant = plant
        self._counter = counter

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/devices", self._list),
            web.get("/api/like-devices", self._like),
            web.get("/api/columns", self._columns),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        page, found = page_of(request), await self._find(request)
        documents: list[object] = []
        async for some in TimeSlicer().of(found[page.offset : page.end], _SHOWN_AT_ONCE):
            documents += (_document(device, count) for device, count in some)
        return answer(
            {"total": len(found), "devices": documents, "folders": await _folders(found, len(_path(request)))}
        )

    async def _like(self, request: web.Request) -> web.Response:
        """Devices are alike if their tags have the same names. Without `like`, it gives the largest group."""
        page, slicer = page_of(request), TimeSlicer()
        groups: dict[frozenset[str], list[Counted]] = {}
        as_set: Callable[[tuple[str, ...]], frozenset[str]] = cache(frozenset)
        async for some in slicer.of(await self._find(request), _AT_ONCE):
            for counted in some:
                groups.setdefault(as_set(tuple(counted[0].tags)), []).append(counted)
        largest = sorted(groups.values(), key=lambda group: (-len(group), group[0][0].name))[:MAX_GROUPS]
        model = self._plant.devices.get(request.query.get("like", ""))
        found = (model and groups.get(frozenset(model.tags))) or next(iter(largest), [])
        shown = found[page.offset : page.end]
        columns = _column_names([device for device, _ in shown])
        documents: list[object] = []
        for device, count in shown:
            tags = [(live := device.tags.get(name)) and self._cell(device, live) for name in columns]
            documents.append({**_document(device, count), "values": tags})
            await slicer.pause()
        return answer(
            {
                "groups": [_group(group) | {"chosen": group is found} for group in largest],
                "columns": columns,
                "total": len(found),
                "devices": documents,
                "folders": await _folders(found, len(_path(request))),
            }
        )

    def _cell(self, device: LiveDevice, live: LiveTag) -> dict[str, object]:
        document = tag_document(self._plant.alarms, device, live)
        return {field: document[field] for field in _CELL_FIELDS}

    async def _find(self, request: web.Request) -> list[Counted]:
        """The devices that the request selects: by trouble, and then in the order of the site file."""
        path, counts = _path(request), await self._counter.counts()
        words, with_logs = search_words(request), flag(request, "with_logs")
        ranks: defaultdict[tuple[int, bool], list[Counted]] = defaultdict(list)
        async for devices in TimeSlicer().of(self._named(request.query.get("device")), _AT_ONCE):
            for device in devices:
                selected = device.line and (not path or device.config.path[: len(path)] == path)
                if selected and (not with_logs or _logs(device)) and (not words or _matches(device, words)):
                    count = counts.devices.get(device.name) or Count()
                    ranks[_trouble(device, count), count.no_fault > 0].append((device, count))
        return list(chain.from_iterable(ranks[rank] for rank in sorted(ranks, reverse=True)))

    def _named(self, name: str | None) -> list[LiveDevice]:
        """With no name, all devices."""
        devices = self._plant.devices
        if name is None:
            return list(devices.values())
        return [devices[name]] if name in devices else []

    async def _columns(self, request: web.Request) -> web.Response:
        device = self._plant.devices.get(name := required(request, "device"))
        if device is None:
            raise Rejected(f"there is no device {brief(name)}", HTTPStatus.NOT_FOUND)
        columns = [
            {
                "log": log.name,
                "name": column.name,
                "unit": column.unit,
                "description": column.description,
                "states": column.conversion.states,
            }
            for log in _logs(device)
            for column in log.columns
        ]
        return answer({"columns": columns})


def _path(request: web.Request) -> tuple[str, ...]:
    return tuple(filter(None, request.query.get("path", "").split("/")))


def _logs(device: LiveDevice) -> tuple[Log, ...]:
    return *device.config.logs, *device.config.radio_logs


def _trouble(device: LiveDevice, count: Count) -> int:
    """0 if there is none. Each kind outweighs all the lesser kinds together."""
    return (
        8 * (device.online is False) + 4 * (count.unacknowledged > 0) + 2 * (count.active > 0) + count.has_faulty_tags
    )


def _matches(device: LiveDevice, words: tuple[str, ...]) -> bool:
    config, state = device.config, {True: "online", False: "offline", None: "waiting"}[device.online]
    suspended = device.suspended and f"not polled {device.suspended}"
    tag_out = device.tag_out and f"tagged out {device.tag_out.note}"
    holds = tag_out, device.scan_stop and "scan stopped", suspended
    shown = (device.name, device.line, "/".join(config.path), config.description, state, device.reason, *holds)
    text = " ".join(filter(None, shown)).casefold()
    return all(word in text for word in words)


def _group(group: list[Counted]) -> dict[str, object]:
    model = min((device for device, _ in group), key=lambda device: device.name)
    descriptions = {device.config.description for device, _ in group}
    return {
        "like": model.name,
        "description": descriptions.pop() if len(descriptions) == 1 else None,
        "devices": len(group),
    }


def _column_names(devices: list[LiveDevice]) -> list[str]:
    """Quantities and states come first. A tag that none of the devices has fitted is left out."""

    def is_fitted(name: str) -> bool:
        return any(
            (live := device.tags.get(name)) and live.sample.code is not ReasonCode.NOT_FITTED for device in devices
        )

    tags = [live for device in devices[:1] for live in device.tags.values() if live.tag.readable]
    tags.sort(key=lambda live: not (live.sample.unit or live.tag.unit or live.tag.conversion.states))
    return list(islice(filter(is_fitted, (live.tag.name for live in tags)), MAX_COLUMNS))


async def _folders(found: list[Counted], depth: int) -> list[dict[str, object]]:
    """The folders that lie directly in the chosen one."""
    devices: Counter[str] = Counter()
    in_trouble: Counter[str] = Counter()
    async for some in TimeSlicer().of(found, _AT_ONCE):
        inside = [(path[depth], device, count) for device, count in some if len(path := device.config.path) > depth]
        devices.update([name for name, _, _ in inside])
        in_trouble.update([name for name, device, count in inside if _trouble(device, count)])
    return [{"name": name, "devices": devices[name], "in_trouble": in_trouble[name]} for name in sorted(devices)]


def _document(device: LiveDevice, count: Count) -> dict[str, object]:
    return {
        "name": device.name,
        "line": device.line,
        "path": "/".join(device.config.path),
        "protocol": device.config.protocol,
        "description": device.config.description,
        "online": device.online,
        "reason": device.reason,
        "suspended": device.suspended,
        "tag_out": hold_or_none(device.tag_out),
        "scan_stop": hold_or_none(device.scan_stop),
        "reply_time": device.health.reply_time,
        "requests": device.health.requests,
        "failures": device.health.failures,
        **count.as_document(),
        "logs": [log.name for log in _logs(device)],
        "actions": [_action(spec) for spec in device.actions.values() if spec not in ALARM_ACTIONS],
    }


def _action(spec: ActionSpec) -> dict[str, object]:
    arguments = [
        {"name": name, "type": kind, "optional": name in spec.optional} for name, kind in spec.arguments.items()
    ]
    return {"name": spec.name, "description": spec.description, "arguments": arguments}
