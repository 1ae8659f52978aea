"""The operating states of a device, under the names that the northbounds show."""

from gateway.core.plant import Plant
from gateway.model import HOLD_NAMES, Hold


def holds_of(plant: Plant, name: str) -> dict[str, Hold]:
    """Only those that are in force."""
    if (device := plant.devices.get(name)) is None:
        return {}
    line = plant.lines.get(device.line)
    holds = device.tag_out, device.scan_stop, line.paused if line else None
    return {name: hold for name, hold in zip(HOLD_NAMES, holds, strict=True) if hold}
