"""Events as messages on the plain topics."""

from collections.abc import Callable, Iterator, Mapping

from gateway.core.live import LiveDevice
from gateway.mapping.site import Device
from gateway.model import Alarm, Hold, Record, Result, Sample, Tag
from gateway.north.mqtt import documents
from gateway.north.mqtt.packets import Message
from gateway.north.mqtt.settings import MqttKeys
from gateway.north.mqtt.topics import Topics, level


class PlainMessages:
    def __init__(self, keys: MqttKeys, topics: Topics, devices: Mapping[str, LiveDevice]) -> None:
        self._topics = topics
        self._devices = devices
        self._with_states: dict[str, tuple[Device, dict[str, Tag]]] = {}
        """For each device: its settings, and the tags in them that have states."""
        self._encode = documents.encoder(keys.payload)

    def gateway_status(self, *, online: bool) -> Message:
        return Message(self._topics.status, self._encode({"online": online}), retain=True)

    def device_status(self, device: str, *, online: bool | None, holds: Mapping[str, Hold]) -> Message:
        """With nothing to tell, it clears the topic."""
        document = {"online": online, **{name: documents.of_hold(hold) for name, hold in holds.items()}}
        payload = b"" if online is None and not holds else self._encode(document)
        return Message(self._topics.of(device, b"status"), payload, retain=True)

    def event(self, event: Alarm | Record | Result) -> Message:
        match event:
            case Alarm():
                topic, document = self._topics.of(event.device, b"alarms"), documents.of_alarm(event)
            case Record():
                topic = self._topics.of(event.device, b"records", event.log)
                document = documents.of_record(event, self._devices.get(event.device))
            case Result():
                topic, document = self._topics.of(event.device, b"results"), documents.of_result(event)
        return Message(topic, self._encode(document))

    def tags(self, device: str, samples: tuple[Sample, ...]) -> list[Message]:
        stem, encode = self._topics.of(device, b"tags/"), self._encode
        batch = documents.of_samples(samples, self._tags_with_states(device))
        # The same as Message(...), in half the time.
        return [tuple.__new__(Message, (stem + level(each.pop("tag")), encode(each), True)) for each in batch]

    def cleared_tag(self, device: str, tag: str) -> Message:
        return Message(self._topics.of(device, b"tags", tag), b"", retain=True)

    def batches(
        self, device: str, kind: bytes, samples: tuple[Sample, ...], fits: Callable[[Message], bool]
    ) -> Iterator[Message]:
        """One message, or as many as it takes for each to fit."""
        batch = documents.of_samples(samples, self._tags_with_states(device))
        message = Message(self._topics.of(device, kind), self._encode(batch))
        if len(samples) == 1 or fits(message):
            yield message
        else:
            half = len(samples) // 2
            yield from self.batches(device, kind, samples[:half], fits)
            yield from self.batches(device, kind, samples[half:], fits)

    def _tags_with_states(self, name: str) -> Mapping[str, Tag]:
        if (device := self._devices.get(name)) is None:
            return {}
        config, known = device.config, self._with_states.get(name)
        if known is None or known[0] is not config:
            if len(self._with_states) > 2 * len(self._devices):  # Most entries are of retired devices.
                self._with_states.clear()
            known = self._with_states[name] = (
                config,
                {tag.name: tag for tag in config.all_tags if tag.conversion.states},
            )
        return known[1]
