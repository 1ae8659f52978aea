"""The payloads of the plain topics, as JSON or msgpack."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import msgpack
import orjson

from gateway.core.live import LiveDevice
from gateway.model import Alarm, Hold, Record, Result, Sample, Tag, rfc3339

Document = dict[str, Any]
Encoder = Callable[[object], bytes]

_WHOLE_NUMBERS = range(-(2**63), 2**64)


def encoder(payload: str) -> Encoder:
    dump: Encoder = msgpack.Packer().pack if payload == "msgpack" else orjson.dumps

    def encode(document: object) -> bytes:
        try:
            return dump(document)
        except (TypeError, ValueError, OverflowError):  # One odd value must not block all that is queued behind it.
            return dump(_encodable(document))

    return encode


def _encodable(value: object) -> object:
    """What both formats can carry: no NaN, no number beyond 64 bits, no half of a surrogate pair."""
    if isinstance(value, Mapping):
        return {_encodable(str(key)): _encodable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_encodable(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or (isinstance(value, int) and int(value) in _WHOLE_NUMBERS):
        return value
    return str(value).encode(errors="backslashreplace").decode()


def time_text(time: float | None) -> str | None:
    """None also for a time that no calendar has, as from a device whose clock is garbage."""
    try:
        return None if time is None else rfc3339(time)
    except (OverflowError, ValueError):
        return None


def of_samples(samples: tuple[Sample, ...], with_states: Mapping[str, Tag]) -> list[Document]:
    """`with_states` are the tags that have states. A value that has no name there gets a `state` of None."""
    batch: list[Document] = []
    shared_time, text = None, None
    for tag, value, quality, time, reason, unit in samples:
        if time != shared_time:  # The samples of one reply share a time.
            shared_time, text = time, time_text(time)
        document = {"tag": tag, "value": value, "quality": quality, "time": text}
        if unit is not None:
            document["unit"] = unit
        if reason is not None:
            document["reason"] = reason
        if with_states and tag in with_states:
            document["state"] = with_states[tag].state_of(value)
        batch.append(document)
    return batch


def of_alarm(alarm: Alarm) -> Document:
    return {
        "id": alarm.id,
        "name": alarm.name,
        "active": alarm.active,
        "acknowledged": alarm.acknowledged,
        "severity": int(alarm.severity),
        "value": _encodable(alarm.value),
        "time": time_text(alarm.time),
        "message": alarm.message,
        "change": alarm.change,
        "occurrence": alarm.occurrence,
        "raised_at": time_text(alarm.raised_at),
        "first_seen": alarm.first_seen,
        "cleared_at": time_text(alarm.cleared_at),
        "acknowledged_at": time_text(alarm.acknowledged_at),
        "acknowledged_by": alarm.acknowledged_by,
        "shelved": alarm.shelved,
        "shelved_until": time_text(alarm.shelved_until),
        "shelved_by": alarm.shelved_by,
        "removed": alarm.removed,
    }


def of_hold(hold: Hold) -> dict[str, str | None]:
    return {"by": hold.by, "since": time_text(hold.since), **({"note": hold.note} if hold.note else {})}


def of_record(record: Record, device: LiveDevice | None) -> Document:
    document: Document = {"id": record.id, "time": time_text(record.time), "values": _encodable(record.values)}
    logs = (log for log in (*device.config.logs, *device.config.radio_logs) if log.name == record.log) if device else ()
    if units := {column.name: column.unit for log in logs for column in log.columns if column.unit}:
        document["units"] = units
    return document


def of_result(result: Result) -> Document:
    target = {"action": result.action} if result.tag is None else {"tag": result.tag}
    values = {} if result.values is None else {"values": _encodable(result.values)}
    return {"id": result.id, **target, "outcome": result.outcome, "reason": result.reason, **values}
