"""MQTT, OPC UA, Modbus, the console, and the deliveries to files and to PostgreSQL."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from gateway.service.plugins import NorthboundPlugin

if TYPE_CHECKING:
    from gateway.core.plant import Plant
    from gateway.mapping.rules import NorthRules
    from gateway.mapping.site import Site
    from gateway.service.plugins import Server


class Mqtt(NorthboundPlugin):
    def rules(self) -> NorthRules:
        from gateway.north.mqtt.settings import RULES

        return RULES

    def server(self) -> Server:
        from gateway.north.mqtt.server import serve

        return serve

    def reloaded(self, plant: Plant) -> None:
        from gateway.north.mqtt.server import reloaded

        reloaded(plant)


class OpcUa(NorthboundPlugin):
    signs_in = True

    def rules(self) -> NorthRules:
        from gateway.north.opcua.settings import RULES

        return RULES

    def server(self) -> Server:
        from gateway.north.opcua.northbound import serve

        return serve


class Modbus(NorthboundPlugin):
    def rules(self) -> NorthRules:
        from gateway.north.modbus.settings import RULES

        return RULES

    def server(self) -> Server:
        from gateway.north.modbus.server import serve

        return serve


class Web(NorthboundPlugin):
    signs_in = True
    starts_last = True

    def rules(self) -> NorthRules:
        from gateway.north.web.settings import RULES

        return RULES

    def server(self) -> Server:
        from gateway.north.web.server import serve

        return serve

    def check(self, settings: Any, running: Site) -> None:
        from gateway.north.web.server import check

        check(settings, running)


class Files(NorthboundPlugin):
    def rules(self) -> NorthRules:
        from gateway.north.files.settings import RULES

        return RULES

    def server(self) -> Server:
        from gateway.north.files.server import serve

        return serve


class Postgres(NorthboundPlugin):
    def rules(self) -> NorthRules:
        from gateway.north.postgres.settings import RULES

        return RULES

    def server(self) -> Server:
        from gateway.north.postgres.server import serve

        return serve
