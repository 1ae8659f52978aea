"""The running gateway's state as plain data. It walks the devices but not their tags, so that it delays no line."""

import os
import resource

from gateway.core.plant import Plant
from gateway.model import rfc3339

_OF_LINE = (
    *("name", "protocol", "port", "backup_port", "on_backup", "listens", "connected", "reason", "paused"),
    *("other_masters", "bytes_sent", "bytes_received"),
)
_OF_DEVICE = ("name", "line", "online", "reason", "suspended", "tag_out", "scan_stop")
_OF_DEVICE_HEALTH = ("requests", "failures", "reply_time", "turnaround")
_OF_NORTHBOUND = ("name", "address", "up", "reason", "clients")
_OF_JOURNAL = ("used", "limit", "dropped", "fault", "migrating")


def status_of(plant: Plant) -> dict[str, object]:
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return {
        "site": plant.site.name,
        "time": rfc3339(plant.clock()),
        "stalled": plant.stalled(),
        "process": {"id": os.getpid(), "cpu_seconds": usage.ru_utime + usage.ru_stime, "peak_kb": usage.ru_maxrss},
        "journal": _fields(plant.journal, _OF_JOURNAL),
        "lines": [_fields(line, _OF_LINE) | {"errors": dict(line.errors)} for line in plant.lines.values()],
        "northbounds": [
            _fields(each, _OF_NORTHBOUND) | {"backlog": each.backlog and each.backlog(), "counters": {**each.counters}}
            for each in plant.northbounds.values()
        ],
        "devices": [
            _fields(device, _OF_DEVICE) | _fields(device.health, _OF_DEVICE_HEALTH)
            for device in plant.devices.values()
            if device.line
        ],
    }


def _fields(source: object, names: tuple[str, ...]) -> dict[str, object]:
    return {name: getattr(source, name) for name in names}
