"""Conel RDS92 radios."""

from __future__ import annotations

from typing import TYPE_CHECKING

from gateway.service.plugins import RadioPlugin

if TYPE_CHECKING:
    from collections.abc import Callable

    from typer import Typer

    from gateway.mapping.rules import ProtocolRules
    from gateway.protocols.explanation import Explainer
    from gateway.sim.simulator import RadioSimulatorFactory
    from gateway.south.channel import RadioFactory
    from gateway.south.driver import DriverFactory
    from gateway.south.maintenance.maintainer import Maintainer
    from gateway.south.probing import Probe


class Rds92(RadioPlugin):
    def rules(self) -> ProtocolRules:
        from gateway.south.rds92.settings import RULES

        return RULES

    def driver(self) -> DriverFactory:
        from gateway.south.rds92.driver import Rds92Driver

        return Rds92Driver

    def listener(self) -> DriverFactory:
        from gateway.south.rds92.listener import Listener

        return Listener

    def explainer(self) -> Explainer:
        from gateway.protocols.rds92 import explain

        return explain.Explainer()

    def carrying_explainer(self, explainer_for: Callable[[str, int], Explainer]) -> Explainer:
        from gateway.protocols.rds92 import explain

        return explain.Explainer(explainer_for)

    def radio(self) -> RadioFactory:
        from gateway.south.rds92.radio import Radio

        return Radio

    def probe(self) -> Probe:
        from gateway.south.rds92.probe import PROBE

        return PROBE

    def network_simulator(self) -> RadioSimulatorFactory:
        from gateway.sim.rds92 import build

        return build

    def commands(self) -> Typer:
        from gateway.cli.rds92 import app

        return app

    def maintainer(self) -> type[Maintainer]:
        from gateway.south.rds92.maintainer import Rds92Maintainer

        return Rds92Maintainer
