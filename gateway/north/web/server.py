"""Puts the console together, and serves it until cancelled."""

import asyncio
from contextlib import AsyncExitStack
from functools import partial
from http import HTTPStatus

from aiohttp import web

from gateway.core.health import NorthHealth
from gateway.core.plant import Plant
from gateway.core.supervision import together
from gateway.mapping.site import Site
from gateway.north.web import alarms, files
from gateway.north.web.access import AccessControl, add_headers
from gateway.north.web.certificate import Certificate
from gateway.north.web.commands import Commands
from gateway.north.web.connections import Listener, bind
from gateway.north.web.counts import SiteCounter
from gateway.north.web.devices import Devices
from gateway.north.web.history import HistoryRoutes
from gateway.north.web.maintenance import Maintenance
from gateway.north.web.messages import MAX_BODY
from gateway.north.web.metrics import Metrics
from gateway.north.web.monitor import Monitor
from gateway.north.web.overview import Overview
from gateway.north.web.scans import Scans
from gateway.north.web.settings import WebSettings
from gateway.north.web.tags import Tags
from gateway.north.web.trip_report import add_trip_report

_SHUTDOWN_TIMEOUT = 1.0


async def serve(settings: WebSettings, plant: Plant, health: NorthHealth) -> None:
    health.address = f"{'https' if settings.certificate else 'http'}://{settings.listen}"
    access, counter = AccessControl(settings, plant.site, health), SiteCounter(plant)
    overview, metrics, tags = Overview(settings, plant, counter), Metrics(plant, counter), Tags(plant)
    history, monitor, commands = HistoryRoutes(plant), Monitor(plant), Commands(settings, plant)

    app = web.Application(middlewares=[access.middleware], client_max_size=MAX_BODY)
    app.on_response_prepare.append(add_headers)
    app.add_routes([web.get("/healthz", partial(_healthz, plant)), *files.routes(), *alarms.routes(plant)])
    for part in (access, overview, Devices(plant, counter), metrics, tags, history, monitor, commands):
        app.add_routes(part.routes())
    if settings.commissioning:
        app.add_routes(await asyncio.to_thread(_site_file_routes, settings, plant))
        if plant.scanner:
            await asyncio.to_thread(plant.scanner)
    app.add_routes(Scans(settings, plant).routes())
    app.add_routes(Maintenance(settings, plant).routes())
    add_trip_report(app, plant)

    async with AsyncExitStack() as stack:
        stack.callback(plant.watch(metrics.on_event))
        stack.callback(plant.watch(tags.on_event))
        stack.enter_context(counter)
        stack.callback(history.close)
        stack.callback(monitor.close)
        certificate = None
        if settings.certificate:
            certificate = await asyncio.to_thread(Certificate, settings.certificate, settings.key)
        runner = web.AppRunner(app, shutdown_timeout=_SHUTDOWN_TIMEOUT)
        await runner.setup()
        assert runner.server
        listener = Listener(runner.server, certificate, health)
        stack.push_async_callback(listener.close)
        stack.push_async_callback(runner.cleanup)
        stack.callback(commands.close)
        port = stack.enter_context(await asyncio.to_thread(bind, settings.listen))
        health.up, health.reason, health.clients = True, None, 0
        renewals = [certificate.follow_renewals()] if certificate else []
        await together([listener.accept_forever(port), overview.sample_lines(), *renewals])


def _site_file_routes(settings: WebSettings, plant: Plant) -> list[web.RouteDef]:
    """Most sites leave commissioning off, and need not hold its code in memory."""
    from gateway.north.web.site_file import SiteFileRoutes

    return SiteFileRoutes(settings, plant).routes()


def check(settings: WebSettings, running: Site) -> None:
    """Raises OSError where `serve` would. If the running console holds the port, only the address is tried."""
    if settings.certificate:
        Certificate(settings.certificate, settings.key)
    held = {old.listen.port for old in running.northbounds.get("web", ()) if isinstance(old, WebSettings)}
    bind(settings.listen._replace(port=0) if settings.listen.port in held else settings.listen).close()


async def _healthz(plant: Plant, request: web.Request) -> web.Response:
    """This route needs no sign-in, so the reason for a stall is only in /api/status."""
    if plant.stalled():
        return web.Response(status=HTTPStatus.SERVICE_UNAVAILABLE, text="stalled\n")
    return web.Response(text="ok\n")
