"""Whether the part that raised an alarm is still there to clear it."""

from collections.abc import Container

from gateway.core.live import LiveDevice
from gateway.mapping.limits import LIMIT_COLUMNS
from gateway.model import GATEWAY_DEVICE, OFFLINE_ALARM, Alarm, Owner, OwnerKind


def owner_exists(owner: Owner, device: LiveDevice, northbounds: Container[str], lines: Container[str]) -> bool:
    match owner.kind:
        case OwnerKind.GATEWAY:
            return True
        case OwnerKind.LINE:
            return owner.name in lines
        case OwnerKind.RULE if owner.name == OFFLINE_ALARM:
            return device.config.offline_alarm is not None
        case OwnerKind.RULE:
            return any(rule.name == owner.name and rule.when for rule in device.config.alarms)
        case OwnerKind.NORTHBOUND:
            return owner.name in northbounds
        case OwnerKind.DRIVER:
            return owner.name == device.config.protocol
        case OwnerKind.LOG:
            return any(log.name == owner.name for log in device.config.logs)
        case OwnerKind.LIMIT:
            tag, _, column = owner.name.rpartition(".")
            return tag in device.tags and getattr(device.tags[tag].tag, column) is not None


def guess_owner(alarm: Alarm, tags: Container[str]) -> Owner | None:
    """The first release stored no owners, so its alarms are known by their names. `tags` are the device's."""
    subject, _, suffix = alarm.name.rpartition(".")
    if alarm.held_by_device:
        return None
    if alarm.device == GATEWAY_DEVICE:
        return Owner(OwnerKind.NORTHBOUND, subject) if suffix == "refused" else None
    if suffix in LIMIT_COLUMNS and subject in tags:
        return Owner(OwnerKind.LIMIT, alarm.name)
    if alarm.name.startswith("log:"):
        return Owner(OwnerKind.LOG, alarm.name.removeprefix("log:"))
    return Owner(OwnerKind.LOG, subject) if suffix == "collection" else None
