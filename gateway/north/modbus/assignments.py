"""The units and registers that were given out automatically, kept in the data folder so that they never move.

They are not in the journal, because a journal may be cleared, and because `oldwire check` allocates too.
"""

import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from gateway.mapping.atomic_write import write_atomically
from gateway.mapping.registers import ADDRESSES, BIT, FORMATS
from gateway.model import Register, Table

FILE_NAME = "modbus-map.jsonl"
_HEADER = {"version": 1}


class AssignmentsError(OSError):
    """The file cannot be read or written. The text says why, and what to do."""


class Owner(NamedTuple):
    kind: str
    """`device`, or `line` for the slots of the devices that it discovers."""
    name: str


class Grant(NamedTuple):
    tag: str
    address: int
    format: str

    @property
    def register(self) -> Register:
        return Register(table_for(self.format), self.address)


def table_for(form: str) -> Table:
    """Always a table that can be written, so that making a tag writable does not move it."""
    return Table.COILS if form == BIT else Table.HOLDING_REGISTERS


@dataclass(slots=True)
class Assignments:
    """Entries are only added, so that no address is ever used for a second tag."""

    units: dict[Owner, int] = field(default_factory=dict)
    grants: dict[Owner, list[Grant]] = field(default_factory=dict)
    changed: bool = False

    @staticmethod
    def read(folder: Path) -> "Assignments":
        path, assignments = folder / FILE_NAME, Assignments()
        try:
            with path.open(encoding="utf-8") as file:
                if json.loads(file.readline()) != _HEADER:
                    raise ValueError
                for line in file:
                    assignments._take(*json.loads(line))
        except (FileNotFoundError, NotADirectoryError):
            pass
        except OSError as error:
            raise AssignmentsError(f"cannot read {path} ({error.strerror})") from None
        except (ValueError, TypeError, RecursionError):
            raise AssignmentsError(
                f"{path} is damaged, or is from a newer version. Restore it, or delete it to allocate afresh"
            ) from None
        return assignments

    def _take(self, kind: str, name: str, *fields: object) -> None:
        match fields:
            case [int(unit)] if 0 <= unit <= 255:
                self.units[Owner(kind, name)] = unit
            case [str(tag), int(address), str(form)] if form in FORMATS and 0 <= address < ADDRESSES:
                self.grants.setdefault(Owner(kind, name), []).append(Grant(tag, address, str(FORMATS[form])))
            case _:
                raise ValueError

    def _rows(self) -> Iterator[object]:
        yield _HEADER
        yield from ([*owner, unit] for owner, unit in self.units.items())
        yield from ([*owner, *grant] for owner, grants in self.grants.items() for grant in grants)


@contextmanager
def amending(folder: Path) -> Iterator[Assignments]:
    """The assignments, under a lock. What the block adds is on the disk when it ends, or AssignmentsError is raised."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
            assignments = Assignments.read(folder)
            yield assignments
            if assignments.changed:
                write_atomically(folder / FILE_NAME, (f"{json.dumps(row)}\n".encode() for row in assignments._rows()))
        finally:
            os.close(lock)
    except AssignmentsError:
        raise
    except OSError as error:
        raise AssignmentsError(f"cannot write {folder / FILE_NAME} ({error.strerror})") from None
