"""The live table: the state of each device and tag. Northbounds read it, and only a device's feed writes it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from gateway.core.command_handler import CommandHandler, Refused
from gateway.core.health import DeviceHealth
from gateway.mapping.limits import Limit
from gateway.mapping.scaling import to_value
from gateway.mapping.site import Device
from gateway.model import GATEWAY_DEVICE, ActionSpec, Cause, Hold, Sample, Tag, TagType, Value
from gateway.model.actions import ACKNOWLEDGE as ACKNOWLEDGE
from gateway.model.actions import ALARM_ACTIONS, LINE_ACTIONS, OPERATING_ACTIONS
from gateway.model.commands import tagged_out


@dataclass(slots=True, eq=False)
class LiveTag:
    tag: Tag
    sample: Sample
    """As last published. Until the first read it is bad, with no value."""
    type: TagType | None
    """The site file's, or else that of the last value. None while neither is known."""
    lifetime: float
    """How long a reading stays good. Infinite for a calculated tag, which follows its inputs."""
    limits: tuple[Limit, ...]
    read_at: float
    """When the device last gave a value, changed or not, on the event loop's clock. At first, when the tag was made."""
    raw: Value | None = None

    @property
    def last_reading(self) -> Value | None:
        """The value that was last read. Unlike the sample's, it is not held back by the deadband."""
        if self.tag.deadband and self.raw is not None and self.sample.value is not None:
            return to_value(self.tag, self.raw)
        return self.sample.value


@dataclass(slots=True, eq=False)
class LiveDevice:
    config: Device
    line: str
    """Empty for the gateway's own device."""
    slot: int | None = None
    """Only for a discovered device: the lowest number, from 0, that was free on its line. Kept until it retires."""
    online: bool | None = None
    """None until the device has either answered or failed to."""
    reason: str | None = None
    suspended: str | None = None
    """Why nothing is sent to it now, as while it is asleep. That does not make it offline."""
    tag_out: Hold | None = None
    scan_stop: Hold | None = None
    tags: dict[str, LiveTag] = field(default_factory=dict)
    health: DeviceHealth = field(default_factory=DeviceHealth)
    handler: CommandHandler | None = None
    """None while nothing can be sent to the device, as in listen mode."""
    expect_command: Callable[[], None] = lambda: None
    """Tells the device's line that a write is coming. The line gives it to `Plant.attach`."""

    @property
    def name(self) -> str:
        return self.config.name

    @property
    def actions(self) -> Mapping[str, ActionSpec]:
        offered = self.handler.actions if self.handler else ()
        operating = LINE_ACTIONS if self.name == GATEWAY_DEVICE else OPERATING_ACTIONS
        return {spec.name: spec for spec in (*offered, *ALARM_ACTIONS, *operating)}

    def refuse_if_tagged_out(self) -> None:
        if self.tag_out:
            raise Refused(tagged_out(self.name, self.tag_out), Cause.FORBIDDEN)


class DeviceChanged(NamedTuple):
    """A device is new, or its settings, actions or holds changed, or these tags are new or have a new type or settings.

    Watchers get it before any sample of those tags. It is not stored: read the new shape from the live table.
    """

    device: str
    tags: tuple[str, ...]
