"""What a protocol or a northbound tells the site-file loader about itself, so that the loader imports none of them."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from gateway.mapping.settings import Settings
from gateway.mapping.site import Device, LineConfig, Log, Site
from gateway.model import Tag, TagType


class Point(NamedTuple):
    """What a tag's source is."""

    source: str
    """In the one spelling that the driver publishes it under."""
    type: TagType | None = None
    writable: bool = False
    readable: bool = True


class Objection(NamedTuple):
    """A fault that shows only when several keys are seen together. The loader finds its line."""

    message: str
    device: str | None = None
    key: str | None = None
    tag: str | None = None
    warning: bool = False
    """The site file still loads, and the user is warned."""


def _no_logs(source: str) -> None:
    raise ValueError("this protocol has no logs")


@dataclass(frozen=True, slots=True)
class ProtocolRules:
    point: Callable[[str], Point]
    """Reads a tag's source, or raises ValueError in words."""
    log: Callable[[str], object] = _no_logs
    """Checks a log's source, or raises ValueError in words."""
    device_keys: type[Settings] = Settings
    """A profile may give any of these. Those that have a default may also stand on the line, for all its devices."""
    line_keys: type[Settings] = Settings
    log_keys: type[Settings] = Settings
    defaults: Mapping[str, object] = field(default_factory=dict)
    """Other defaults for the keys that all lines have, as a user would write them: `{"interval": "10m"}`."""
    discovers: bool = False
    """A polled line needs no `devices`."""
    serial: bool = True
    """False if it has no serial line, so that a baud rate and parity mean nothing."""
    divides_by_factor: bool = False
    """The maker's point lists divide by their "scale factor", so a table with that heading gets a warning."""
    hears_logs: bool = False
    """In listen mode it stores the records that another master reads."""
    standard_tags: Callable[[Device], Iterable[Tag]] = lambda device: ()
    """Tags that every device has, unless the site file has one of the same name. A radio gives its own."""
    standard_logs: Callable[[Device], Iterable[Log]] = lambda device: ()
    review: Callable[[LineConfig], Iterable[Objection]] = lambda line: ()
    """Finds two devices at one address, and the like."""
    secret_marks: tuple[bytes, ...] = ()
    """The bytes that stand just before a password on the line. `oldwire support` leaves out what follows them."""


@dataclass(frozen=True, slots=True)
class NorthRules:
    keys: type[Settings]
    many: bool = False
    """The site file may give a list of them."""
    review: Callable[[Site], Iterable[Objection]] = lambda site: ()


@dataclass(frozen=True, slots=True)
class Catalogue:
    """Rules by name. Looking one up may import it, so ask only for those that the site file names."""

    protocols: Mapping[str, ProtocolRules]
    radios: Collection[str]
    northbounds: Mapping[str, NorthRules]
    can_listen: Callable[[str], bool] = lambda protocol: True
    can_share: Callable[[str], bool] = lambda protocol: True
