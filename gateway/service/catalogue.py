"""The site-file rules of the installed plug-ins, each loaded only when a site file names it."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Generic, TypeVar

from gateway.mapping.rules import Catalogue
from gateway.service.plugins import NORTHBOUNDS, PROTOCOLS, PluginError, RadioPlugin, radios

R = TypeVar("R")


class _OnDemand(Mapping[str, R], Generic[R]):
    def __init__(self, names: Collection[str], load: Callable[[str], R]) -> None:
        self._names = names
        self._load = load

    def __getitem__(self, name: str) -> R:
        return self._load(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class _Radios(Collection[str]):
    """Asking about one name loads only that plug-in. Listing them loads all."""

    def __contains__(self, name: object) -> bool:
        try:
            return isinstance(PROTOCOLS.get(str(name)), RadioPlugin)
        except PluginError:  # It is reported where its rules are asked for.
            return False

    def __iter__(self) -> Iterator[str]:
        return iter(radios())

    def __len__(self) -> int:
        return len(radios())


CATALOGUE = Catalogue(
    protocols=_OnDemand(PROTOCOLS, lambda name: PROTOCOLS[name].rules()),
    radios=_Radios(),
    northbounds=_OnDemand(NORTHBOUNDS, lambda name: NORTHBOUNDS[name].rules()),
    can_listen=lambda name: PROTOCOLS[name].listener() is not None,
    can_share=lambda name: PROTOCOLS[name].sharer() is not None,
)
