"""The gateway as a process: signals, the event loop and the interpreter's settings."""

import asyncio
import ctypes
import gc
import logging
import signal
import sys
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from pathlib import Path

from gateway.core.plant import ReloadError
from gateway.core.supervision import stop, supervise
from gateway.mapping.site import Site
from gateway.service.gateway import Gateway
from gateway.service.logs import Note
from gateway.service.notice_board import NoticeBoard
from gateway.service.support.recorder import Recorder
from gateway.service.watchdog import keep_beating, notify_systemd

COLLECTION_INTERVAL = 60.0
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from glibc's malloc.h

log = logging.getLogger(__name__)


async def serve(
    site: Site,
    log_traffic: Collection[str] = (),
    heartbeat: Path | None = None,
    on_ready: Callable[[], None] = lambda: None,
    recent_log: Collection[Note] = (),
) -> None:
    """Runs a site until SIGTERM or SIGINT, and reloads it on SIGHUP."""
    loop = asyncio.get_running_loop()
    stopping, reloading = asyncio.Event(), asyncio.Event()
    for number, event in ((signal.SIGTERM, stopping), (signal.SIGINT, stopping), (signal.SIGHUP, reloading)):
        loop.add_signal_handler(number, event.set)
    _tune_heap()
    # Other threads must hand the interpreter back to the lines within a byte time or so.
    sys.setswitchinterval(0.001)
    gateway = Gateway(site, log_traffic)
    recorder = Recorder(gateway.plant, recent_log, gateway.recent_traffic)
    notices = NoticeBoard(gateway.plant)
    jobs = []
    try:
        await gateway.start()
        await notices.update()
        _tune_garbage_collector()
        for name, job in (
            ("watchdog", partial(keep_beating, gateway.plant, heartbeat)),
            ("reload", partial(_reload_when, reloading, gateway)),
            ("support", recorder.run),
            ("port notices", notices.run),
        ):
            jobs.append(asyncio.create_task(supervise(name, job)))
        notify_systemd("READY=1")
        log.info("site %s is running", site.name)
        on_ready()
        await stopping.wait()
        notify_systemd("STOPPING=1")
    finally:
        await stop(*jobs)
        await recorder.save_around(gateway.close)
        await notices.close()
    log.info("site %s has stopped", site.name)


async def _reload_when(asked: asyncio.Event, gateway: Gateway) -> None:
    while await asked.wait():
        asked.clear()
        with suppress(ReloadError):
            await gateway.reload()


def _tune_heap() -> None:
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        # glibc would give each thread a heap of its own, whose free memory no other thread can use.
        mallopt(_M_ARENA_MAX, 1)
        # glibc raises these two limits when a large buffer is freed, and then keeps the memory of all later ones.
        mallopt(_M_MMAP_THRESHOLD, 2**20)
        mallopt(_M_TRIM_THRESHOLD, 2**20)


def _tune_garbage_collector() -> None:
    # A full collection would stop the lines to walk every tag, and find no garbage there.
    gc.freeze()
    gc.set_threshold(10_000, 10, 10)
    collect_garbage_regularly()


def collect_garbage_regularly() -> None:
    """Lost connections leave cycles behind, too few to reach those thresholds for hours, while memory creeps up."""
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):  # glibc would keep what a backlog once needed.
        trim(0)
    asyncio.get_running_loop().call_later(COLLECTION_INTERVAL, collect_garbage_regularly)
