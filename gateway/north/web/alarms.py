"""The alarms that are active or unacknowledged, or those that are shelved, the most urgent first."""

import heapq
from collections import Counter

from aiohttp import web

from gateway.core.plant import Plant
from gateway.model import Alarm
from gateway.north.web.messages import answer, flag, page_of, time_or_none
from gateway.north.web.time_slices import TimeSlicer

_AT_ONCE = 100
_FIELDS = (
    *("device", "name", "active", "acknowledged", "severity", "value", "message", "id"),
    *("occurrence", "first_seen", "acknowledged_by", "shelved", "shelved_by", "one_shot"),
)
_TIMES = ("time", "raised_at", "cleared_at", "acknowledged_at", "shelved_until")


def routes(plant: Plant) -> list[web.RouteDef]:
    async def standing(request: web.Request) -> web.Response:
        page, name, slicer = page_of(request), request.query.get("device"), TimeSlicer()
        shelved = flag(request, "shelved")
        unacknowledged: Counter[str] = Counter()
        heap: list[tuple[bool, bool, int, float, str, str, Alarm]] = []
        async for alarms in slicer.of(plant.alarms.of(name) if name else list(plant.alarms), _AT_ONCE):
            for alarm in alarms:
                if alarm.shelved == shelved and alarm.device in plant.devices:
                    unacknowledged[alarm.device] += not alarm.acknowledged
                    began = alarm.raised_at or alarm.time
                    urgency = (alarm.acknowledged, not alarm.active, -alarm.severity, -began)
                    heapq.heappush(heap, (*urgency, alarm.device, alarm.name, alarm))
        total, documents = len(heap), []
        for place in range(min(total, page.end)):
            alarm = heapq.heappop(heap)[-1]
            if place >= page.offset:
                documents.append(_document(alarm))
            await slicer.pause()
        by_device = {"unacknowledged": dict(+unacknowledged)} if flag(request, "by_device") else {}
        return answer({"total": total, "alarms": documents, **by_device})

    return [web.get("/api/alarms", standing)]


def _document(alarm: Alarm) -> dict[str, object]:
    times = {field: time_or_none(getattr(alarm, field)) for field in _TIMES}
    return times | {field: getattr(alarm, field) for field in _FIELDS}
