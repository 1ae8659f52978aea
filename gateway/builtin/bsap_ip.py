"""BSAP on a ControlWave's Ethernet port."""

from __future__ import annotations

from typing import TYPE_CHECKING

from gateway.service.plugins import ProtocolPlugin

if TYPE_CHECKING:
    from typer import Typer

    from gateway.mapping.rules import ProtocolRules
    from gateway.protocols.explanation import Explainer
    from gateway.sim.simulator import SimulatorFactory
    from gateway.south.driver import DriverFactory
    from gateway.south.maintenance.maintainer import Maintainer
    from gateway.south.probing import Probe


class BsapIp(ProtocolPlugin):
    def rules(self) -> ProtocolRules:
        from gateway.south.bsap_ip.settings import RULES

        return RULES

    def driver(self) -> DriverFactory:
        from gateway.south.bsap_ip.driver import BsapIpDriver

        return BsapIpDriver

    def listener(self) -> DriverFactory:
        from gateway.south.bsap_ip.listener import Listener

        return Listener

    def explainer(self) -> Explainer:
        from gateway.protocols.bsap_ip import explain

        return explain.Explainer()

    def probe(self) -> Probe:
        from gateway.south.bsap_ip.probe import PROBE

        return PROBE

    def simulator(self) -> SimulatorFactory:
        from gateway.sim.bsap_ip import build

        return build

    def commands(self) -> Typer:
        from gateway.cli.bsap_ip import app

        return app

    def maintainer(self) -> type[Maintainer]:
        from gateway.south.bsap_ip.maintainer import BsapIpMaintainer

        return BsapIpMaintainer
