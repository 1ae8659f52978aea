"""A tag-out goes by the device's name. No change from the console may reach that device under another name."""

from collections.abc import Iterable

from gateway.core.live import LiveDevice
from gateway.mapping.site import LineConfig, Site
from gateway.model.commands import tagged_out
from gateway.transport.address import port_identity


def tag_out_objection(devices: Iterable[LiveDevice], old: Site, new: Site) -> str | None:
    """The line of a tagged-out device keeps its ports, its devices and their addresses, and shares no port anew."""
    before, after = ({line.name: line for line in site.lines} for site in (old, new))
    for line, device in {device.line: device for device in devices if device.tag_out}.items():
        assert device.tag_out
        cause = f"{tagged_out(device.name, device.tag_out)}."
        if line not in before:
            continue
        if line not in after or _addressing(after[line]) != _addressing(before[line]):
            return f"{cause} Until it is tagged in, line {line} keeps its ports, its devices and their addresses."
        for other in new.lines:
            if (_sends_on(other) - _sends_on(before.get(other.name))) & _places(before[line]):
                return f"{cause} Until it is tagged in, line {other.name} cannot have the port of line {line}."
    return None


def _addressing(line: LineConfig) -> object:
    devices = {each.name: (each.protocol, each.station, each.options) for each in (line.defaults, *line.devices)}
    return _places(line), line.listens, line.protocol, line.radio, line.options, devices


def _sends_on(line: LineConfig | None) -> set[str]:
    return _places(line) if line and not line.listens else set()


def _places(line: LineConfig) -> set[str]:
    return {port_identity(settings.port) or settings.port for settings in (line.port, line.backup) if settings}
