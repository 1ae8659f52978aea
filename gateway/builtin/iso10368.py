"""ISO 10368."""

from __future__ import annotations

from typing import TYPE_CHECKING

from gateway.service.plugins import ProtocolPlugin

if TYPE_CHECKING:
    from collections.abc import Callable, Mapping

    from typer import Typer

    from gateway.mapping.rules import ProtocolRules
    from gateway.protocols.explanation import Explainer
    from gateway.sim.simulator import SimulatorFactory
    from gateway.south.driver import DriverFactory
    from gateway.south.maintenance.maintainer import Maintainer
    from gateway.south.probing import Probe


class Iso10368(ProtocolPlugin):
    def rules(self) -> ProtocolRules:
        from gateway.south.iso10368.settings import RULES

        return RULES

    def driver(self) -> DriverFactory:
        from gateway.south.iso10368.driver import driver_for

        return driver_for

    def listener(self) -> DriverFactory:
        from gateway.south.iso10368.listener import Listener

        return Listener

    def explainer(self) -> Explainer:
        from gateway.protocols.iso10368 import explain

        return explain.Explainer()

    def other_explainers(self) -> Mapping[str, Callable[[], Explainer]]:
        from gateway.protocols.iso10368.explain import FORMS

        return FORMS

    def probe(self) -> Probe:
        from gateway.south.iso10368.probe import PROBE

        return PROBE

    def simulator(self) -> SimulatorFactory:
        from gateway.sim.iso10368 import build

        return build

    def commands(self) -> Typer:
        from gateway.cli.iso10368 import app

        return app

    def maintainer(self) -> type[Maintainer]:
        from gateway.south.iso10368.maintainer import Iso10368Maintainer

        return Iso10368Maintainer
