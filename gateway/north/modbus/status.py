"""A device's `status_register`: one register for its operating state, and the next for the code of an action."""

from gateway.core.live import LiveDevice
from gateway.core.plant import Plant
from gateway.model import GATEWAY_DEVICE, HOLD_NAMES, Action
from gateway.north.holds import holds_of

STATUS_WIDTH = 2
STATE_BITS = ("online", *HOLD_NAMES)
"""From bit 0."""
ACTION_CODES = {
    1: "poll",
    2: "acknowledge-all",
    3: "stop-scan",
    4: "start-scan",
    5: "tag-out",
    6: "tag-in",
    7: "pause-line",
    8: "resume-line",
}


def state_of(plant: Plant, device: LiveDevice) -> int:
    states = {*holds_of(plant, device.name), *(["online"] if device.online else [])}
    return sum(1 << bit for bit, name in enumerate(STATE_BITS) if name in states)


def action_for(code: int, device: LiveDevice, who: str, expires: float) -> Action:
    name = ACTION_CODES[code]
    if name in ("pause-line", "resume-line"):
        return Action(device=GATEWAY_DEVICE, who=who, expires=expires, action=name, arguments={"line": device.line})
    arguments = {"note": "tagged out over Modbus"} if name == "tag-out" else {}
    return Action(device=device.name, who=who, expires=expires, action=name, arguments=arguments)
