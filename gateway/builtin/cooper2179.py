"""Cooper 2179."""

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


class Cooper2179(ProtocolPlugin):
    def rules(self) -> ProtocolRules:
        from gateway.south.cooper2179.settings import RULES

        return RULES

    def driver(self) -> DriverFactory:
        from gateway.south.cooper2179.driver import Cooper2179Driver

        return Cooper2179Driver

    def listener(self) -> DriverFactory:
        from gateway.south.cooper2179.listener import Listener

        return Listener

    def sharer(self) -> Sharer:
        from gateway.south.cooper2179.share import serve

        return serve

    def explainer(self) -> Explainer:
        from gateway.protocols.cooper2179 import explain

        return explain.Explainer()

    def probe(self) -> Probe:
        from gateway.south.cooper2179.probe import PROBE

        return PROBE

    def simulator(self) -> SimulatorFactory:
        from gateway.sim.cooper2179 import build

        return build

    def commands(self) -> Typer:
        from gateway.cli.cooper2179 import app

        return app

    def maintainer(self) -> type[Maintainer]:
        from gateway.south.cooper2179.maintainer import Cooper2179Maintainer

        return Cooper2179Maintainer
