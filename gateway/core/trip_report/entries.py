"""The records of a trip log, as the report reads them. docs/reference/iso10368.md lists their values."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

from gateway.model import Record

READING, HEADER, EVENT, TRIP_START, GAP = KINDS = ("reading", "header", "event", "trip_start", "gap")
MAX_INTERVAL = 240
"""Minutes between readings, at most."""
SERIES = {
    "control_temperature": "Control sensor",
    "set_point": "Set-point",
    "other_temperature": "Other air sensor",
    "auxiliary_a": "Auxiliary A",
    "auxiliary_b": "Auxiliary B",
}
"""The most important first."""
# The other temperature is logged relative to the control one, so it fails with it.
_FAILED_SENSORS = {
    "control_sensor_failure": ("control_temperature", "other_temperature"),
    "other_sensor_failure": ("other_temperature",),
    "auxiliary_sensor_a_failure": ("auxiliary_a",),
    "auxiliary_sensor_b_failure": ("auxiliary_b",),
}


@dataclass(frozen=True, slots=True, eq=False)
class Entry:
    record: Record
    kind: str
    alarms: list[str] | None
    """None where the log does not say."""
    measured: dict[str, float]
    """The temperatures, without those of a failed sensor."""

    @classmethod
    def of(cls, record: Record) -> Self:
        values = record.values
        alarms = None if values.get("alarms") is None else str(values["alarms"]).split()
        failed = {name for alarm in alarms or () for name in _FAILED_SENSORS.get(alarm, ())}
        numbers = {name: value for name in SERIES if isinstance(value := values.get(name), int | float)}
        return cls(record, str(values["kind"]), alarms, {name: numbers[name] for name in numbers if name not in failed})

    @property
    def time(self) -> float | None:
        return self.record.time

    def text(self, name: str) -> str:
        value = self.record.values.get(name)
        return "" if value is None else str(value)

    def flag(self, name: str) -> bool:
        return bool(self.record.values.get(name))


def is_trip_record(record: Record) -> bool:
    return record.values.get("kind") in KINDS and "time_known" in record.values


def in_log_order(records: Iterable[Record]) -> list[Record]:
    """Takes records in the order in which they were stored, and gives each once, in the order of the log.

    Sorting by time would mix two voyages where a header sets the clock back. The stored order is right, except after
    a log was read again: the records that were missing then come just before one that was stored already.
    """
    ordered: list[Record] = []
    seen: dict[str, Record] = {}
    for record in records:
        first = seen.setdefault(record.id, record)
        if first is record:
            ordered.append(record)
            continue
        start = len(ordered)
        while _is_before(ordered[start - 1], first):
            start -= 1
        if missing := ordered[start:]:
            del ordered[start:]
            place = ordered.index(first)
            ordered[place:place] = missing
    return ordered


def _is_before(one: Record, other: Record) -> bool:
    """A mark comes before the reading that has the same time."""
    if one.time is None or other.time is None:
        return False
    return (one.time, one.values["kind"] == READING) < (other.time, other.values["kind"] == READING)


def voyages_of(entries: Iterable[Entry]) -> list[list[Entry]]:
    voyages: list[list[Entry]] = []
    for entry in entries:
        if not voyages or (entry.kind in (HEADER, TRIP_START) and _is_over(voyages[-1], entry)):
            voyages.append([])
        voyages[-1].append(entry)
    return voyages


def _is_over(voyage: Sequence[Entry], mark: Entry) -> bool:
    """A header and a start-of-trip mark open one voyage if only the first one's own report lies between them."""
    marks = [entry.kind for entry in voyage if entry.kind in (HEADER, TRIP_START)]
    readings = sum(entry.kind == READING for entry in voyage)
    return mark.kind in marks or readings > (1 if marks else 0)
