"""The log: text or JSON lines, with repeats folded, written by a thread so that a blocked pipe holds up no line."""

import json
import logging
import queue
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import NamedTuple, TextIO

from gateway.model import rfc3339
from gateway.model.text import printable

TRAFFIC_LOGGER = "gateway.traffic"
FOLD_WINDOW = 60.0
MAX_FOLDED = 1000
MAX_QUEUED = 10_000
MAX_MESSAGE = 4000
MAX_RECENT = 500


class Note(NamedTuple):
    time: float
    level: str
    message: str
    trace: str = ""
    repeats: int = 0


def as_text(note: Note) -> str:
    repeats = f" (and {note.repeats} more like it)" if note.repeats else ""
    trace = "".join(f"\n    {printable(line)}" for line in note.trace.splitlines())
    return f"{rfc3339(note.time)} {note.level:<7} {printable(note.message)}{repeats}{trace}"


def as_json(note: Note) -> str:
    optional = {name: value for name in ("repeats", "trace") if (value := getattr(note, name))}
    return json.dumps({"time": rfc3339(note.time), "level": note.level, "message": note.message, **optional})


@dataclass(slots=True)
class _Fold:
    until: float
    last: Note | None = None
    count: int = 0


class Folder:
    """Lets a message through once a minute, and then tells how many were held back."""

    def __init__(self) -> None:
        self._folds: dict[str, _Fold] = {}

    def admits(self, note: Note, now: float) -> bool:
        if fold := self._folds.get(note.message):
            fold.last = note
            fold.count += 1
        elif len(self._folds) < MAX_FOLDED:
            self._folds[note.message] = _Fold(now + FOLD_WINDOW)
        return fold is None

    def due(self, now: float) -> list[Note]:
        """The last of each run of repeats whose minute is over, at its own time."""
        over = [self._folds.pop(message) for message, fold in list(self._folds.items()) if fold.until <= now]
        return sorted(fold.last._replace(trace="", repeats=fold.count - 1) for fold in over if fold.last)


class _Writer(logging.Handler):
    def __init__(self, stream: TextIO, render: Callable[[Note], str]) -> None:
        super().__init__()
        self._stream = stream
        self._render = render
        # Not queue.Queue: the garbage collector may log while this thread holds the Queue's lock, and deadlock.
        self._notes: queue.SimpleQueue[tuple[Note, bool] | None] = queue.SimpleQueue()
        self._lost = 0
        self.recent: deque[Note] = deque(maxlen=MAX_RECENT)
        self._thread = threading.Thread(target=self._keep_writing, name="log", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else None
        trace = "".join(traceback.format_exception(error)) if error else ""
        note = Note(record.created, record.levelname.lower(), record.getMessage()[:MAX_MESSAGE], trace)
        if self._notes.qsize() < MAX_QUEUED:
            self._notes.put((note, record.name != TRAFFIC_LOGGER))
        else:
            self._lost += 1

    def finish(self) -> None:
        self._notes.put(None)
        self._thread.join(3)

    def _keep_writing(self) -> None:
        folder = Folder()
        next_review = 0.0
        while True:
            with suppress(queue.Empty):
                if (item := self._notes.get(timeout=1)) is None:
                    self._write(*folder.due(float("inf")))
                    return
                note, may_fold = item
                if not may_fold:
                    self._print(note)  # Traffic is not kept: it would crowd out the rest, and may hold passwords.
                elif folder.admits(note, time.monotonic()):
                    self._write(note)
            if (now := time.monotonic()) >= next_review:
                next_review = now + 1
                self._write(*folder.due(now))
                if lost := self._lost:
                    self._lost -= lost
                    self._write(Note(time.time(), "warning", f"{lost} log lines came too fast, and were dropped"))

    def _write(self, *notes: Note) -> None:
        self.recent.extend(notes)
        self._print(*notes)

    def _print(self, *notes: Note) -> None:
        with suppress(OSError, ValueError):  # There is nowhere left to tell of a log that cannot be written.
            self._stream.writelines(self._render(note) + "\n" for note in notes)
            self._stream.flush()


@contextmanager
def logging_to(stream: TextIO, render: Callable[[Note], str] = as_text, level: str = "info") -> Iterator[deque[Note]]:
    """Logs the warnings and errors of libraries, and the gateway's own messages from `level` up.

    It gives the most recent notes, for `oldwire support`.
    """
    writer = _Writer(stream, render)
    logging.getLogger().addHandler(writer)
    logging.getLogger("gateway").setLevel(level.upper())
    logging.getLogger(TRAFFIC_LOGGER).setLevel(logging.INFO)
    try:
        yield writer.recent
    finally:
        logging.getLogger().removeHandler(writer)
        writer.finish()
