"""The gateway as a process: signals, the event loop and the interpreter's settings."""

import asyncio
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
from gateway.service import memory
from gateway.service.gateway import Gateway
from gateway.service.logs import Note
from gateway.service.notice_board import NoticeBoard
from gateway.service.support.recorder import Recorder
from gateway.service.watchdog import keep_beating, notify_systemd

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
    memory.tune_heap()
    # Each read or write of a port releases the GIL, so other threads must give it back to the lines quickly.
    sys.setswitchinterval(0.0005)
    gateway = Gateway(site, log_traffic)
    recorder = Recorder(gateway.plant, recent_log, gateway.recent_traffic)
    notices = NoticeBoard(gateway.plant)
    jobs = []
    try:
        await gateway.start()
        await notices.update()
        memory.freeze_site()
        for name, job in (
            ("young garbage", memory.collect_young),
            ("old garbage", memory.collect_old),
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
