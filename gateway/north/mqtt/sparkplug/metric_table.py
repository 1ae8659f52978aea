"""The metrics of one device: their names, aliases and types, as its birth declares them.

The set is fixed by the device's first birth after an NBIRTH. A later DBIRTH repeats it. Only a new NBIRTH changes it.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import count

from gateway.core.live import LiveDevice, LiveTag
from gateway.core.plant import Plant
from gateway.mapping.alarms import alarm_names
from gateway.mapping.site import Device
from gateway.model import (
    GATEWAY_DEVICE,
    HOLD_NAMES,
    ActionSpec,
    Event,
    Hold,
    Quality,
    Record,
    Sample,
    Samples,
    Tag,
    TagType,
    Value,
)
from gateway.north.holds import holds_of
from gateway.north.mqtt.sparkplug import metrics
from gateway.north.mqtt.sparkplug.metrics import DATATYPES, Metric
from gateway.north.mqtt.sparkplug.names import (
    DEVICE_ACTION,
    NODE_CONTROL,
    IgnitionFolder,
    Role,
    ignition_path,
    unchanged_path,
)
from gateway.north.mqtt.sparkplug.schema import DataType

MAX_ALARM_METRICS = 2000

_FIRST_COMMAND_ALIAS = 1 << 32


class Aliases:
    """The aliases of one connection. None is given out twice.

    Numbers start again at each connection, so a host that is behind could operate the wrong point. To prevent that,
    the alias of a metric that takes commands has the connection's `bdSeq` in its upper half.
    """

    def __init__(self, bd_seq: int) -> None:
        self._numbers = count(1)
        self._mark = (bd_seq + 1) * _FIRST_COMMAND_ALIAS

    def new(self, *, commandable: bool) -> int:
        return next(self._numbers) + (self._mark if commandable else 0)


class MetricTable:
    """The node has one too, for the gateway's own alarms and for the results of commands."""

    def __init__(
        self, plant: Plant, name: str, aliases: Aliases | None, raised: dict[str, None], *, for_ignition: bool
    ) -> None:
        self.name = name
        self.is_declared = False
        """Whether the device has had a birth since the last NBIRTH."""
        # No object for each metric: 100,000 of them would make the garbage collector stop the lines.
        self.types: dict[Role, dict[str, DataType]] = {role: {} for role in Role}
        self.keys: dict[Role, dict[str, int | str]] = {role: {} for role in Role}
        """How data refers to each metric: by alias, or by name where aliases are off."""
        self.commandable: dict[int | str, str] = {}
        """The names of writable tags and of actions, by alias and by metric name."""
        self.clashes: dict[tuple[Role, str], str] = {}
        """Metrics that are left out because their name is taken, each with a sentence that says so."""
        self.not_good: set[str] = set()
        """Tags whose quality at the host is not good."""
        self.with_states: dict[str, Tag] = {}
        self.holds: dict[str, Hold] = {}
        """The operating states that the host has been told."""
        self._plant = plant
        self._aliases = aliases
        self._for_ignition = for_ignition
        self._config: Device | None = None
        self._alarm_names = raised
        self._logs: dict[str, None] = {}
        self._stored_types: dict[str, DataType | None] = {}
        """Types taken from stored samples, for tags that are gone or have not been read since the start."""

    def __len__(self) -> int:
        return sum(map(len, self.types.values()))

    def is_outdated(self, tags: Iterable[str]) -> bool:
        """Whether the device has new settings or actions, or one of these tags is new or has another type."""
        device, config = self._plant.devices.get(self.name), self._config
        if device is None or self.name == GATEWAY_DEVICE:
            return False
        if config is None or (config is not device.config and config.all_tags != device.config.all_tags):
            return True
        if config is not device.config and any(self._lacks(Role.ALARM, name) for name in alarm_names(device.config)):
            return True
        if any(self._lacks(Role.ACTION, name) for name in device.actions):
            return True
        return any(self._lacks_tag(name, device.tags.get(name)) for name in tags)

    def note(self, event: Event) -> None:
        """Makes sure that the next set of metrics has all that this event needs."""
        if isinstance(event, Record):
            self.needs_rebirth_for_log(event.log)
        elif isinstance(event, Samples):
            for sample in event.samples:
                self.needs_rebirth_for_sample(sample)

    def needs_rebirth_for_log(self, name: str) -> bool:
        self._logs[name] = None
        return self._lacks(Role.RECORD, name)

    def needs_rebirth_for_alarm(self, name: str) -> bool:
        if self.name != GATEWAY_DEVICE and len(self._alarm_names) < MAX_ALARM_METRICS:
            self._alarm_names[name] = None
        return name in self._alarm_names and self._lacks(Role.ALARM, name)

    def needs_rebirth_for_sample(self, sample: Sample) -> bool:
        device = self._plant.devices.get(self.name)
        live = device.tags.get(sample.tag) if device else None
        kind = None if sample.value is None else DATATYPES[TagType.of(sample.value)]
        if (live is None or live.type is None) and self._stored_types.get(sample.tag) is None:
            self._stored_types[sample.tag] = kind
        declared = self.types[Role.TAG].get(sample.tag)
        return not (declared and kind in (None, declared)) and self._lacks_tag(sample.tag, live)

    def remove_tags(self, tags: tuple[str, ...]) -> None:
        """They stay in the present set, and are left out of the next."""
        for name in tags:
            self._stored_types.pop(name, None)

    def _lacks(self, role: Role, name: str) -> bool:
        return name not in self.types[role] and (role, name) not in self.clashes

    def _lacks_tag(self, name: str, live: LiveTag | None) -> bool:
        is_declared = self.types[Role.TAG].get(name) is self._tag_type(name, live)
        return not is_declared and (Role.TAG, name) not in self.clashes

    def _tag_type(self, name: str, live: LiveTag | None) -> DataType:
        return DATATYPES[live.type] if live and live.type else self._stored_types.get(name) or DataType.DOUBLE

    def birth(self, timestamp: int) -> Iterator[Metric]:
        """Every metric, with its value as it is at this call. The work is done as the caller takes them."""
        device = self._plant.devices.get(self.name)
        tags = dict(device.tags) if device else {}
        samples = {name: live.sample for name, live in tags.items()}
        actions = self._actions(device)
        standing = {alarm.name: alarm for alarm in self._plant.alarms.of(self.name)}
        wanted: Iterator[tuple[Role, str, DataType]]
        if self.is_declared:
            wanted = ((role, name, kind) for role, types in self.types.items() for name, kind in types.items())
            earlier_keys: dict[Role, dict[str, int | str]] = {}  # Tahu refuses an alias seen since the last NBIRTH.
        else:
            for name in standing:
                self.needs_rebirth_for_alarm(name)
            wanted, earlier_keys = self._declare(device, tags), self.keys
        self.is_declared = True
        self.keys = {role: {} for role in Role}
        self.not_good.clear()
        self.holds = holds = holds_of(self._plant, self.name)
        self.with_states = {name: live.tag for name, live in tags.items() if live.tag.conversion.states}

        def each_metric() -> Iterator[Metric]:
            commandable: dict[int | str, str] = {}
            for role, name, datatype in wanted:
                live = tags.get(name) if role is Role.TAG else None
                takes_commands = role is Role.ACTION or (live is not None and live.tag.writable)
                path = self.path_of(role, name)
                key = self._key(path, earlier_keys.get(role, {}).get(name), commandable=takes_commands)
                self.keys[role][name] = key
                if takes_commands:
                    commandable[key] = commandable[path] = role.value + name
                metric = {"name": path, **metrics.key_field(key), "timestamp": timestamp, "datatype": datatype}
                if role is Role.TAG:
                    yield metric | self._tag_fields(name, datatype, samples.get(name), live)
                elif role is Role.ACTION:
                    yield metric | _action_fields(actions.get(name), datatype)
                elif role is Role.HOLD:
                    yield metric | metrics.hold_fields(holds.get(name))
                elif role is Role.ALARM:
                    yield metric | metrics.alarm_fields(standing.get(name))
                else:
                    yield metric | metrics.value_field(datatype, None)
            self.commandable = commandable

        return each_metric()

    def path_of(self, role: Role, name: str) -> str:
        if role is Role.ACTION and self.name == GATEWAY_DEVICE:
            return NODE_CONTROL + name
        if self._for_ignition:
            return ignition_path(role.value + name)
        return unchanged_path(role, name, self.types[Role.TAG])

    def _key(self, path: str, earlier: int | str | None, *, commandable: bool) -> int | str:
        if self._aliases is None:
            return path
        if isinstance(earlier, int) and (earlier >= _FIRST_COMMAND_ALIAS) == commandable:
            return earlier
        return self._aliases.new(commandable=commandable)

    def _declare(self, device: LiveDevice | None, tags: dict[str, LiveTag]) -> Iterator[tuple[Role, str, DataType]]:
        """Makes a new set of metrics from what the device has now."""
        self._config = device.config if device else None
        self.types, self.clashes = {role: {} for role in Role}, {}
        folder = IgnitionFolder.of_device() if self._for_ignition else None
        for role, name, datatype in self._present_metrics(device, tags):
            if folder and (clash := folder.add(role, name)):
                self.clashes[role, name] = clash
            else:
                self.types[role][name] = datatype
                yield role, name, datatype

    def _present_metrics(
        self, device: LiveDevice | None, tags: dict[str, LiveTag]
    ) -> Iterator[tuple[Role, str, DataType]]:
        for name, live in tags.items():
            yield Role.TAG, name, self._tag_type(name, live)
            for limit in live.limits:
                self._alarm_names[f"{name}.{limit.column}"] = None
        if device and self.name != GATEWAY_DEVICE:
            self._alarm_names.update(dict.fromkeys(alarm_names(device.config)))
            yield from ((Role.HOLD, name, DataType.BOOLEAN) for name in HOLD_NAMES)
        yield from ((Role.TAG, name, self._tag_type(name, None)) for name in self._stored_types if name not in tags)
        yield Role.EVENT, "Alarm", DataType.STRING
        if self.name == GATEWAY_DEVICE:
            yield from ((Role.EVENT, name, DataType.STRING) for name in ("Result", "Record"))
        yield from ((Role.ALARM, name, DataType.BOOLEAN) for name in self._alarm_names)
        if device:
            self._logs.update((log.name, None) for log in (*device.config.logs, *device.config.radio_logs))
        yield from ((Role.RECORD, name, DataType.STRING) for name in self._logs)
        for name, spec in self._actions(device).items():
            yield Role.ACTION, name, DataType.STRING if spec.arguments.keys() - spec.optional else DataType.BOOLEAN

    def _actions(self, device: LiveDevice | None) -> Mapping[str, ActionSpec]:
        actions = device.actions if device else {}
        return {**actions, DEVICE_ACTION.name: DEVICE_ACTION} if self.name == GATEWAY_DEVICE else actions

    def _tag_fields(self, name: str, datatype: DataType, sample: Sample | None, live: LiveTag | None) -> Metric:
        if sample and live and live.tag.is_button:  # Like an action, it rests at false. A host shows no fault on it.
            sample = Sample(name, False, Quality.GOOD, sample.time)
        value, quality = metrics.sample_fields(datatype, sample)
        if quality["Quality"] != metrics.QUALITY_CODES[Quality.GOOD]:
            self.not_good.add(name)
        described = (
            metrics.description_of(live.tag) | metrics.state_of(live.tag, sample.value) if live and sample else {}
        )
        return value | {"properties": metrics.properties(quality | described)}


def _action_fields(spec: ActionSpec | None, datatype: DataType) -> Metric:
    idle: Value = "" if datatype is DataType.STRING else False
    described = metrics.properties({"documentation": spec.description if spec else None})
    return metrics.value_field(datatype, idle) | {"properties": described}
