"""What a protocol or a northbound gives the gateway, and how each is found by its entry point.

A plug-in gives its parts through methods, so that it can import a part only when that part is needed. This module
imports none of them either, which keeps short commands quick.
"""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterator, Mapping
from functools import cached_property
from importlib.metadata import EntryPoint, entry_points
from typing import TYPE_CHECKING, Any, Generic, TypeVar

if TYPE_CHECKING:
    from typer import Typer

    from gateway.core.health import NorthHealth
    from gateway.core.plant import Plant
    from gateway.mapping.rules import NorthRules, ProtocolRules
    from gateway.mapping.site import Site
    from gateway.protocols.explanation import Explainer
    from gateway.sim.simulator import RadioSimulatorFactory, SimulatorFactory
    from gateway.south.channel import RadioFactory
    from gateway.south.driver import DriverFactory
    from gateway.south.maintenance.maintainer import Maintainer
    from gateway.south.probing import Probe
    from gateway.south.share import Sharer

    Server = Callable[[Any, Plant, NorthHealth], Awaitable[None]]

P = TypeVar("P")
T = TypeVar("T")

log = logging.getLogger(__name__)


class ProtocolPlugin(ABC):
    """Its entry point in the group `oldwire.protocols` names the subclass, and gives the protocol its name."""

    @abstractmethod
    def rules(self) -> ProtocolRules:
        """Its site-file keys, and how to read a tag's and a log's `source`."""

    @abstractmethod
    def driver(self) -> DriverFactory:
        """For a line that polls."""

    def listener(self) -> DriverFactory | None:
        """For a line with `mode: listen`."""
        return None

    def sharer(self) -> Sharer | None:
        """For a line with `share`. Without it, `oldwire check` refuses that key."""
        return None

    def explainer(self) -> Explainer | None:
        """A new one, for `oldwire decode` or the line monitor."""
        return None

    def other_explainers(self) -> Mapping[str, Callable[[], Explainer]]:
        """For `oldwire decode --as FORM`."""
        return {}

    def probe(self) -> Probe | None:
        """For `oldwire scan`."""
        return None

    def simulator(self) -> SimulatorFactory | None:
        """For `oldwire sim`."""
        return None

    def commands(self) -> Typer | None:
        """Maintenance commands, which become `oldwire <name> ...`."""
        return None

    def maintainer(self) -> type[Maintainer] | None:
        """Serves those commands in the gateway. Without it, each of their frames is carried as a change."""
        return None


class RadioPlugin(ProtocolPlugin):
    """A protocol that carries others. Its own driver reports on the stations."""

    @abstractmethod
    def radio(self) -> RadioFactory: ...

    @abstractmethod
    def carrying_explainer(self, explainer_for: Callable[[str, int], Explainer]) -> Explainer:
        """Explains the carried frames with `explainer_for(protocol, station)`."""

    @abstractmethod
    def network_simulator(self) -> RadioSimulatorFactory: ...


class NorthboundPlugin(ABC):
    """Its entry point in the group `oldwire.northbounds` names the subclass, and gives its key in the site file."""

    signs_in = False
    """It keeps the sessions of the site's `users`, so it is restarted when they change."""
    starts_last = False
    """The lines start before it is imported. So it must take no cursor, raise no alarm, and need no earlier event."""

    @abstractmethod
    def rules(self) -> NorthRules: ...

    @abstractmethod
    def server(self) -> Server:
        """`serve(settings, plant, health)`, which runs until it is cancelled and is called again after a crash."""

    def check(self, settings: Any, running: Site) -> None:  # noqa: B027
        """Raises OSError if it could not start with these settings, so that a reload is refused. It runs on a thread.

        Nothing has been stopped yet: the northbounds of `running` still hold their ports.
        """

    def reloaded(self, plant: Plant) -> None:  # noqa: B027
        """The site file has been read again, whether or not this northbound's keys have changed."""


class PluginError(ImportError):
    """An installed plug-in cannot be used. The text names its package."""


class Installed(Mapping[str, P], Generic[P]):
    """The plug-ins of one entry-point group, in the order of their names. Each is loaded when it is first asked for."""

    def __init__(self, group: str, kind: type[Any]) -> None:
        self._group = group
        self._kind = kind
        self._loaded: dict[str, P] = {}

    @cached_property
    def _entry_points(self) -> dict[str, list[EntryPoint]]:
        found: dict[str, list[EntryPoint]] = {}
        for entry in sorted(entry_points(group=self._group), key=lambda entry: entry.name):
            found.setdefault(entry.name, []).append(entry)
        return found

    def __getitem__(self, name: str) -> P:
        if name not in self._loaded:
            self._loaded[name] = self._load(self._entry_points[name])
        return self._loaded[name]

    def __contains__(self, name: object) -> bool:
        return name in self._entry_points

    def __iter__(self) -> Iterator[str]:
        return iter(self._entry_points)

    def __len__(self) -> int:
        return len(self._entry_points)

    def usable(self) -> dict[str, P]:
        """All that can be loaded. A broken plug-in is reported where it is named, and must not stop the others."""
        for name in self:
            try:
                self[name]
            except PluginError:
                continue
        return {name: self._loaded[name] for name in self if name in self._loaded}

    def offering(self, part: Callable[[P], T | None]) -> dict[str, T]:
        """That part of each plug-in that has it. A plug-in that fails to give it is left out, with a warning."""
        parts = {}
        for name, plugin in self.usable().items():
            try:
                if given := part(plugin):
                    parts[name] = given
            except Exception as error:
                log.warning("the plug-in %s is left out: %r", name, error)
        return parts

    def _load(self, entries: list[EntryPoint]) -> P:
        name, packages = entries[0].name, " and ".join(entry.dist.name for entry in entries if entry.dist)
        if len(entries) > 1:
            raise PluginError(f"the packages {packages} both have a plug-in called {name}. Uninstall one of them.")
        try:
            plugin: P = entries[0].load()()
        except Exception as error:
            raise PluginError(f"the plug-in {name} of the package {packages} cannot be loaded: {error!r}") from error
        if not isinstance(plugin, self._kind):
            raise PluginError(f"the plug-in {name} of the package {packages} is not a {self._kind.__name__}.")
        return plugin


PROTOCOLS = Installed[ProtocolPlugin]("oldwire.protocols", ProtocolPlugin)
NORTHBOUNDS = Installed[NorthboundPlugin]("oldwire.northbounds", NorthboundPlugin)


def radios() -> dict[str, RadioPlugin]:
    return {name: plugin for name, plugin in PROTOCOLS.usable().items() if isinstance(plugin, RadioPlugin)}
