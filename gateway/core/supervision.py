"""Restarts failed work with back-off, without stopping anything else."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from typing import Any, NoReturn

SETTLED_AFTER = 60.0
"""Work that has run this long before failing starts its back-off from the beginning."""

log = logging.getLogger(__name__)


class Backoff:
    def __init__(self, first: float = 0.5, longest: float = 30.0) -> None:
        self._first = self._next = first
        self._longest = longest

    def next(self) -> float:
        delay, self._next = self._next, min(2 * self._next, self._longest)
        return delay

    def reset(self) -> None:
        self._next = self._first


async def supervise(
    name: str, work: Callable[[], Awaitable[object]], on_failure: Callable[[str], None] = lambda reason: None
) -> NoReturn:
    """Runs `work` until this is cancelled. A failure that only repeats the last one is not logged again.

    An OSError comes from outside, and is logged in one line. Any other error is a bug, and gets its traceback.
    """
    loop = asyncio.get_running_loop()
    supervisor = asyncio.current_task()
    assert supervisor
    backoff = Backoff()
    reported = None
    while True:
        started = loop.time()
        try:
            # In a task of its own, since a TaskGroup that fails can leave its task marked as being cancelled.
            await asyncio.ensure_future(work())
            if supervisor.cancelling():
                raise asyncio.CancelledError
            await loop.create_future()  # The work has finished. Wait to be cancelled.
        except (Exception, asyncio.CancelledError) as error:
            if supervisor.cancelling():  # The work may have turned the cancellation into another error.
                raise asyncio.CancelledError from error
            if loop.time() - started > SETTLED_AFTER:
                backoff.reset()
                reported = None
            cause = _innermost(error)
            reason = str(cause) if isinstance(cause, OSError) else f"it crashed with {cause!r}"
            if reason != reported:
                log.error("%s: %s; trying again", name, reason, exc_info=not isinstance(cause, OSError))
                reported = reason
            on_failure(reason)
        await asyncio.sleep(backoff.next())


def _innermost(error: BaseException) -> BaseException:
    return _innermost(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


async def together(jobs: Iterable[Coroutine[Any, Any, object]]) -> None:
    """Runs jobs side by side. If one fails the others are cancelled, so that a supervisor restarts them as a whole."""
    async with asyncio.TaskGroup() as group:
        for job in jobs:
            group.create_task(job)


async def stop(*tasks: asyncio.Task[Any]) -> None:
    for task in tasks:
        task.cancel()
    for outcome in await asyncio.gather(*tasks, return_exceptions=True):
        if isinstance(outcome, OSError):
            drop_traceback(outcome)


def drop_traceback(error: BaseException | None) -> None:
    """Clears the tracebacks of a handled error that may come often, such as a lost connection.

    A traceback holds each frame's variables, which often hold the error. Only a full garbage collection frees such a
    cycle, and with it the connection's buffers and tables.
    """
    while error:
        error.__traceback__, error = None, error.__context__
