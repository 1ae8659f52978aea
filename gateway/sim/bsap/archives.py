"""A simulated node's archive files (D4052, Appendix B, 8.4)."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import dropwhile, islice

from gateway.protocols.bsap.errors import UnknownFunctionError
from gateway.protocols.bsap.julian import JulianTime
from gateway.protocols.bsap.logs.archive import (
    ARCHIVE_ERROR,
    ATTRIBUTES,
    FIRST_COLUMN,
    NO_SUCH_COLUMN,
    NO_SUCH_FILE,
    TITLES,
    ArchivePage,
    ArchiveRequest,
    Definition,
    Directory,
    Pointers,
    ReadDefinition,
    ReadDirectory,
    ReadPointers,
    ReadRecords,
    WriteDefinition,
    decode_archive_request,
)
from gateway.protocols.bsap.logs.archive_files import (
    RECORD_HEAD_SIZE,
    ArchiveRecord,
    Column,
    FileAttributes,
    pack_values,
)
from gateway.protocols.bsap.rdb.extended import UNSUPPORTED_SUBFUNCTION, ExtendedRequest, ExtendedResponse, Xfc
from gateway.sim.bsap.node import Node, Task
from gateway.sim.bsap.signals import Signal

RECORD_SPACE = 230
FILES_PER_RESPONSE = 10
TITLED_COLUMNS_PER_RESPONSE = 7
BARE_COLUMNS_PER_RESPONSE = 20
DEFINITION_UNUSABLE = -6
_INTERVAL_CODES = {60.0: 1, 300.0: 2, 900.0: 3, 3600.0: 4, 86400.0: 5}


class ArchiveFile:
    """A ring of records of some signals' values: one each `period` seconds, or with 0 only when `store` is called.

    It starts with `past_records` records, as if the node had been running for that many periods.
    """

    def __init__(
        self,
        node: Node,
        number: int,
        name: str,
        signals: Sequence[Signal],
        capacity: int,
        period: float = 0.0,
        past_records: int = 0,
    ) -> None:
        self.columns = tuple(Column(each.name, each.address, isinstance(each.value, bool)) for each in signals)
        size = RECORD_HEAD_SIZE + sum(column.size for column in self.columns)
        interval = _INTERVAL_CODES.get(period, 0)
        self.attributes = FileAttributes(name, number, bool(period), capacity, size, interval, True, True, len(signals))
        self.records: deque[ArchiveRecord] = deque(maxlen=capacity)
        self.sequence = 0
        self._node = node
        self._signals = signals
        self._period = period
        self._periods: int | None = None
        self._past_records = past_records
        node.install(Task(advance=self._advance))

    def store(self, now: float) -> ArchiveRecord:
        self.sequence = (self.sequence + 1) & 0xFFFF
        values = [each.value if isinstance(each.value, bool) else float(each.value) for each in self._signals]
        stamp = replace(self._node.clock(now), tick=0)
        self.records.append(ArchiveRecord(stamp, self.sequence, self.sequence, pack_values(values)))
        return self.records[-1]

    def _advance(self, now: float) -> None:
        if self._period:
            before, self._periods = self._periods, int(now // self._period)
            if before is None:
                for age in reversed(range(self._past_records)):
                    self.store((self._periods - age) * self._period)
            elif before != self._periods:
                self.store(now)

    def define(self, asked: ReadDefinition) -> Definition:
        first, titled = asked.column - FIRST_COLUMN, asked.selector & TITLES
        columns = self.columns[first : first + (TITLED_COLUMNS_PER_RESPONSE if titled else BARE_COLUMNS_PER_RESPONSE)]
        if not titled:
            columns = tuple(replace(column, title=None) for column in columns)
        attributes = self.attributes if asked.selector & ATTRIBUTES else None
        return Definition(self.attributes.number, len(self.columns), attributes, columns)

    def redefine(self, asked: WriteDefinition) -> bool:
        """Takes new titles and the like. Returns False for a change to the layout of its records."""
        first, given = asked.column - FIRST_COLUMN, asked.definition.columns
        columns = (*self.columns[:first], *given, *self.columns[first + len(given) :])
        if usable := [column.size for column in columns] == [column.size for column in self.columns]:
            self.columns = columns
        return usable

    def pointers(self) -> Pointers:
        oldest = self.records[0].sequence if self.records else 0
        return Pointers(self.attributes.number, self.sequence, self.sequence, oldest, 0)

    def read(self, asked: ReadRecords) -> ArchivePage:
        start = asked.start
        onward = dropwhile(
            lambda record: record.stamp < start if isinstance(start, JulianTime) else record.sequence != start,
            self.records,
        )
        records = tuple(islice(onward, min(asked.count, RECORD_SPACE // self.attributes.record_size)))
        following = ((records[-1].sequence if records else self.sequence) + 1) & 0xFFFF
        return ArchivePage(next(onward, None) is not None, following, records)


class Archives:
    """Answers the archive requests for a node's files."""

    def __init__(self, node: Node, files: Sequence[ArchiveFile]) -> None:
        self.files = sorted(files, key=lambda file: file.attributes.number)
        self._node = node
        node.install(Task(extended={Xfc.ARCHIVE: self._serve}))

    def _serve(self, request: ExtendedRequest, _now: float) -> ExtendedResponse:
        version = self._node.signals.load_version
        try:
            answer = self._answer(decode_archive_request(request))
        except UnknownFunctionError:
            return request.response(version, pes=UNSUPPORTED_SUBFUNCTION)
        if isinstance(answer, int):
            return request.response(version, pes=ARCHIVE_ERROR, ses=answer)
        return request.response(version, answer)

    def _answer(self, asked: ArchiveRequest) -> bytes | int:
        """The data of the response, or an SES."""
        if isinstance(asked, WriteDefinition):
            file = next((each for each in self.files if each.attributes.number == asked.definition.number), None)
            return b"" if file and file.redefine(asked) else DEFINITION_UNUSABLE
        if isinstance(asked, ReadDirectory):
            onward = [file.attributes for file in self.files if file.attributes.number >= asked.file]
            directory = Directory(len(self.files), tuple(onward[:FILES_PER_RESPONSE]))
            return asked.encode_response(directory) if onward else NO_SUCH_FILE
        file = next((f for f in self.files if asked.file in (f.attributes.number, f.attributes.name)), None)
        if file is None:
            return NO_SUCH_FILE
        if isinstance(asked, ReadPointers):
            return asked.encode_response(file.pointers())
        if isinstance(asked, ReadRecords):
            return asked.encode_response(file.read(asked))
        if not 0 <= asked.column - FIRST_COLUMN < len(file.columns):
            return NO_SUCH_COLUMN
        return asked.encode_response(file.define(asked))
