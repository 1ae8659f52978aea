"""The columns of each device's logs. They are known only from records, so they are stored for the next start."""

from collections.abc import Iterator

from gateway.core.journal.journal import Journal
from gateway.model import Record, Value
from gateway.north.opcua.ipc import MAX_COLUMNS

_PREFIX = "north/opcua/columns/"

Columns = dict[str, tuple[Value | None, float]]
"""By name, the newest value and its time."""


class LogColumns:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._logs: dict[str, dict[str, Columns]] = {
            key.removeprefix(_PREFIX): journal.state(key) for key in journal.keys(_PREFIX)
        }
        self._unsaved: set[str] = set()

    def of(self, device: str) -> Iterator[tuple[str, Columns]]:
        yield from self._logs.get(device, {}).items()

    def take(self, record: Record) -> None:
        if record.time is None:
            return
        columns = self._logs.setdefault(record.device, {}).setdefault(record.log, {})
        for name, value in record.values.items():
            if record.time >= columns[name][1] if name in columns else len(columns) < MAX_COLUMNS:
                columns[name] = (value, record.time)
        self._unsaved.add(record.device)

    def forget(self, device: str) -> None:
        if self._logs.pop(device, None):
            self._unsaved.add(device)

    def save(self) -> None:
        if self._unsaved:
            self._journal.append(state={_PREFIX + device: self._logs.get(device) for device in self._unsaved})
            self._unsaved.clear()
