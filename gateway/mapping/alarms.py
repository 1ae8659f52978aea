"""A device's `alarms` in the site file: rules, and changes to the alarms that it has anyway."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Annotated

from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema, field_validator

from gateway.mapping.columns import MAX_TEXT
from gateway.mapping.document import Entry
from gateway.mapping.expressions import parse_expression
from gateway.mapping.keys import Name
from gateway.mapping.limits import limits_of
from gateway.mapping.problems import quoted
from gateway.mapping.registers import parse_register
from gateway.mapping.sections import Entries, Sections, keys_of
from gateway.mapping.settings import Duration, Settings
from gateway.mapping.site import AlarmRule, Device
from gateway.model import OFFLINE_ALARM, Register, Severity, TagType

MAX_ALARMS = 1000
"""Entries in one list."""
MAX_DELAY = 7 * 86400.0

PlacedRules = dict[str, tuple[AlarmRule, Entries]]
"""By name, each rule with the keys that it was read from."""

_SEVERITIES = {level.name.lower(): level.value for level in Severity}


def _severity(value: object) -> object:
    if isinstance(value, str) and not value.strip().isdigit():
        if (level := _SEVERITIES.get(value.strip().lower())) is None:
            raise ValueError(f"give a number from 1 to 1000, or one of {', '.join(_SEVERITIES)}")
        return level
    return value


_SeverityKey = Annotated[
    int, Field(ge=1, le=1000), BeforeValidator(_severity), WithJsonSchema({"type": ["string", "integer"]})
]
_RegisterKey = Annotated[
    Register, PlainValidator(lambda value: parse_register(str(value))), WithJsonSchema({"type": ["string", "number"]})
]


class AlarmKeys(Settings):
    name: Name
    when: str | None = None
    """An expression. The alarm is active while it is true. Without `when`, the entry changes an alarm that exists."""
    delay: Duration | None = None
    """How long the condition must last before the alarm is raised."""
    severity: _SeverityKey | None = None
    """From 1 to 1000, or event, low, medium, high or critical. A rule's default is 500."""
    message: str | None = Field(default=None, min_length=1, max_length=MAX_TEXT)
    """What the operator reads."""
    modbus_register: _RegisterKey | None = Field(default=None, alias="register")
    """The Modbus bit that shows whether the alarm is active."""

    @field_validator("when")
    @classmethod
    def _is_a_condition(cls, text: str | None) -> str | None:
        if text is not None and parse_expression(text := text.strip()).type is TagType.STRING:
            raise ValueError("the expression gives text, but it must be true or false. Compare it, as in mode == 'off'")
        return text

    @field_validator("delay")
    @classmethod
    def _is_within_limit(cls, seconds: float | None) -> float | None:
        if seconds and seconds > MAX_DELAY:
            raise ValueError(f"it must be at most {MAX_DELAY / 86400:g}d")
        return seconds


class AlarmReader:
    """Devices that share a profile or a line share the work of reading its list."""

    def __init__(self, sections: Sections) -> None:
        self._sections = sections
        self._lists: dict[Entry, PlacedRules] = {}

    def read(self, layers: Sequence[Entries]) -> PlacedRules:
        """A later layer's entry changes the earlier one of its name, key by key."""
        rules: PlacedRules = {}
        for entry in filter(None, (layer.get("alarms") for layer in layers)):
            if entry not in self._lists:
                self._lists[entry] = self._read_list(entry)
            for name, (rule, entries) in self._lists[entry].items():
                if name in rules:
                    earlier, earlier_entries = rules[name]
                    given = {key: value for key in entries if (value := getattr(rule, key, None)) is not None}
                    rule, entries = replace(earlier, **given), {**earlier_entries, **entries}
                rules[name] = rule, entries
        return rules

    def _read_list(self, entry: Entry) -> PlacedRules:
        sections, rules = self._sections, PlacedRules()
        items = sections.listed(entry, "alarms")
        if len(items) > MAX_ALARMS:
            sections.problems.add(entry.place, f"a list has at most {MAX_ALARMS:,} alarms.")
            return rules
        for item in items:
            if (entries := sections.group(item, "an alarm")) is None:
                continue
            sections.refuse_unknown(entries, keys_of(AlarmKeys), "an alarm")
            if (keys := sections.read(AlarmKeys, entries, item.place, "the alarm")) is None:
                continue
            rule = AlarmRule(keys.name, keys.when, keys.delay, keys.severity, keys.message, keys.modbus_register)
            if rule.name in rules:
                sections.problems.add(item.place, f"there is already an alarm {quoted(rule.name)}.")
            elif rule == AlarmRule(rule.name) and entries.keys() <= set(keys_of(AlarmKeys)):
                sections.problems.add(item.place, f"the alarm {quoted(rule.name)} needs 'when', or a key to change.")
            rules[rule.name] = rule, entries
        return rules


def built_in_alarms(device: Device) -> Iterator[str]:
    """The names of the alarms that the device's other settings give it."""
    for tag in device.all_tags:
        yield from (f"{tag.name}.{limit.column}" for limit in limits_of(tag))
    yield from (f"{log.name}.missing" for log in device.logs + device.radio_logs if log.period)
    if device.offline_alarm is not None:
        yield OFFLINE_ALARM


def alarm_names(device: Device) -> list[str]:
    """The alarms that the site file declares or names. The device may report others."""
    return list(dict.fromkeys([*built_in_alarms(device), *(rule.name for rule in device.alarms)]))
