"""Work on a line that goes on after the request that started it has been answered."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from gateway.core.command_handler import LineError
from gateway.core.scanning import ScanRefused
from gateway.core.supervision import stop
from gateway.protocols.errors import ProtocolError
from gateway.south.probing import QueueBlocked
from gateway.south.waiting import Flag

STOP_TIMEOUT = 10.0

log = logging.getLogger(__name__)


class Job:
    def __init__(self, work: Callable[[Flag], Awaitable[None]]) -> None:
        """`work` is to return at the end of an exchange once the event is set."""
        self.problem: str | None = None
        self.may_repeat = True
        self.stopping = Flag()
        self._loop = asyncio.get_running_loop()
        self.started_at = self._loop.time()
        self.ended_at: float | None = None
        self._task = asyncio.create_task(self._run(work), name="scan")
        self._task.add_done_callback(self._ended)

    @property
    def running(self) -> bool:
        return not self._task.done()

    async def stop(self, timeout: float = STOP_TIMEOUT) -> None:
        """It is cancelled only after `timeout`: a reply that nobody waits for would collide with the next request."""
        if self.running:
            self.stopping.set()
            await asyncio.wait([self._task], timeout=timeout)
            await stop(self._task)

    async def _run(self, work: Callable[[Flag], Awaitable[None]]) -> None:
        try:
            await work(self.stopping)
        except (LineError, ProtocolError, ScanRefused) as error:
            self.problem = str(error) or "the device did not answer"
            self.may_repeat = not isinstance(error, QueueBlocked)
        except Exception as error:
            log.exception("a scan crashed")
            self.problem = f"the scan crashed with {error!r}"

    def _ended(self, _task: object) -> None:
        self.ended_at = self._loop.time()
