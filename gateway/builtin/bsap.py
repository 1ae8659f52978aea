"""Bristol BSAP."""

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
    from gateway.south.share import Sharer


class Bsap(ProtocolPlugin):
    def rules(self) -> ProtocolRules:
        from gateway.south.bsap.settings import RULES

        return RULES

    def driver(self) -> DriverFactory:
        from gateway.south.bsap.driver import BsapDriver

        return BsapDriver

    def listener(self) -> DriverFactory:
        from gateway.south.bsap.overheard import ReportListener

        return ReportListener

    def sharer(self) -> Sharer:
        from gateway.south.bsap.share import serve

        return serve

    def explainer(self) -> Explainer:
        from gateway.protocols.bsap import explain

        return explain.Explainer()

    def probe(self) -> Probe:
        from gateway.south.bsap.probe import PROBE

        return PROBE

    def simulator(self) -> SimulatorFactory:
        from gateway.sim.bsap import build

        return build

    def commands(self) -> Typer:
        from gateway.cli.bsap import app

        return app

    def maintainer(self) -> type[Maintainer]:
        from gateway.south.bsap.maintenance.maintainer import BsapMaintainer

        return BsapMaintainer
