"""One line of the site file, with its port and its devices."""

from dataclasses import dataclass, replace

from gateway.mapping.devices import (
    CONTENTS,
    MAX_DEVICES,
    DeviceReader,
    LineContext,
    Placed,
    choose,
    defaults_of,
    filled,
    line_wide_keys,
)
from gateway.mapping.document import Entry
from gateway.mapping.keys import LineKeys, UnitKeys
from gateway.mapping.link_keys import LinkKeys
from gateway.mapping.port_keys import PortKeys
from gateway.mapping.problems import Place, quoted
from gateway.mapping.rules import Catalogue, Objection
from gateway.mapping.sections import Entries, Sections, keys_of
from gateway.mapping.site import LineConfig
from gateway.transport.link import PortSettings

LINE_KEYS = (
    *keys_of(LineKeys),
    *keys_of(PortKeys),
    *keys_of(LinkKeys),
    *keys_of(UnitKeys),
    *CONTENTS,
    "alarms",
    "protocol",
    "radio",
    "devices",
)


@dataclass(slots=True)
class PlacedLine:
    """`line` has only the devices that are sound, and is None if its own keys are not."""

    line: LineConfig | None
    defaults: Placed
    devices: list[Placed]
    entries: Entries

    def place_of(self, objection: Objection) -> Place:
        for placed in self.devices:
            if placed.device.name == objection.device:
                return placed.place_of(key=objection.key, tag=objection.tag)
        if objection.key and objection.key in self.entries and not objection.tag:
            return self.entries[objection.key].place
        return self.defaults.place_of(tag=objection.tag)


class LineReader:
    def __init__(self, devices: DeviceReader, catalogue: Catalogue, sections: Sections) -> None:
        self._devices = devices
        self._catalogue = catalogue
        self._sections = sections
        self._problems = sections.problems
        self._device_count = 0

    def read(self, item: Entry) -> PlacedLine | None:
        if (entries := self._sections.group(item, "a line")) is None:
            return None
        name = entries["name"].value if "name" in entries else None
        what = f"line {quoted(name)}" if isinstance(name, str) else f"the line that starts on line {item.place.line}"
        keys = self._sections.read(LineKeys, entries, item.place, what)
        context = self._context(entries, item.place, what)
        defaults = defaults_of(self._catalogue.protocols[context.protocol], item.place) if context else {}
        listens = keys is not None and keys.mode == "listen"
        port = self._port(defaults | entries, item.place, what, listens=listens, mode_known=keys is not None)
        link = self._sections.read(LinkKeys, defaults | entries, item.place, what)
        if context is None:
            return None
        placed = PlacedLine(
            None, self._devices.discovered(keys.name if keys else what, context), self._listed(context, what), entries
        )
        protocols = dict.fromkeys([context.protocol, *(each.device.protocol for each in placed.devices)])
        rules = {name: self._catalogue.protocols[name] for name in filter(None, [*protocols, context.radio])}
        known = [key for each in rules.values() for key in (*keys_of(each.line_keys), *line_wide_keys(each))]
        self._sections.refuse_unknown(entries, [*LINE_KEYS, *known], what)
        options = {name: self._sections.read(each.line_keys, entries, item.place, what) for name, each in rules.items()}
        if keys is None or port is None or link is None or not placed.defaults.sound or None in options.values():
            return placed
        self._check_devices(placed, context, what, listens=listens)
        sound = tuple(each.device for each in placed.devices if each.sound)
        own = {name: settings for name, settings in options.items() if settings}
        discovers = rules[context.protocol].discovers or (listens and not placed.devices)
        placed.line = LineConfig(
            keys.name, port, context.protocol, placed.defaults.device, sound, context.radio, own, discovers
        )
        placed.line = replace(placed.line, backup=link.backup_of(port), turnaround=link.turnaround, share=link.sharing)
        if link.share and (listens or not self._catalogue.can_share(context.protocol)):
            cause = "a line that only listens" if listens else f"the protocol {context.protocol}"
            self._problems.add(entries["share"].place, f"{cause} cannot carry another master. Remove `share`.")
        if listens:
            self._note_unheard_logs(placed, what)
        for each in rules.values():
            for objection in each.review(placed.line):
                report = self._problems.note if objection.warning else self._problems.add
                report(placed.place_of(objection), objection.message)
        return placed

    def _note_unheard_logs(self, placed: PlacedLine, what: str) -> None:
        """One warning for each protocol. A log that the protocol adds by itself was not asked for."""
        warned = set()
        for each in (*placed.devices, *([] if placed.devices else [placed.defaults])):
            device, rules = each.device, self._catalogue.protocols[each.device.protocol]
            standard = list(rules.standard_logs(replace(device, logs=())))
            is_listed = filled(each.entries, "logs") or filled(placed.entries, "logs")
            given = [log for log in device.logs if is_listed or log not in standard]
            if given and not rules.hears_logs and device.protocol not in warned:
                warned.add(device.protocol)
                self._problems.note(
                    each.place_of(key="logs"),
                    f"{what} only listens, and {device.protocol} logs such as {quoted(given[0].name)} are collected "
                    "only by polling, so they will stay empty. Remove `logs`, or `mode: listen`.",
                )

    def _context(self, entries: Entries, place: Place, what: str) -> LineContext | None:
        protocols, radios = list(self._catalogue.protocols), self._catalogue.radios
        if not filled(entries, "protocol"):
            self._problems.add(place, f"{what} needs 'protocol': one of {', '.join(protocols)}.")
            return None
        protocol = choose(entries, "protocol", protocols, self._sections)
        radio = protocol if protocol and protocol in radios else None
        if filled(entries, "radio") and (radio := choose(entries, "radio", list(radios), self._sections)) is None:
            return None
        return LineContext(entries, place, protocol, radio) if protocol else None

    def _port(
        self, entries: Entries, place: Place, what: str, *, listens: bool, mode_known: bool
    ) -> PortSettings | None:
        if (keys := self._sections.read(PortKeys, entries, place, what)) is None:
            return None
        if keys.port.startswith("replay://") and mode_known and not listens:
            self._problems.add(entries["port"].place, "a recording cannot be polled. Add `mode: listen`.")
        if keys.rts and not listens and keys.port.startswith(("tcp://", "tcp-listen://", "udp://")):
            cause = "RTS cannot be keyed through raw TCP or UDP. Let the terminal server key it, or use rfc2217://."
            self._problems.add(entries["rts"].place, cause)
        if not (keys.rts or keys.rs485) and (keys.rts_lead or keys.rts_tail):
            key = "rts_lead" if keys.rts_lead else "rts_tail"
            self._problems.add(entries[key].place, f"{key} has no effect without `rts: true` or `rs485: true`.")
        return PortSettings(**dict(keys), read_only=listens)

    def _listed(self, line: LineContext, what: str) -> list[Placed]:
        items = self._devices.listed(line.entries.get("devices"), line, what)
        self._device_count += len(items)
        if self._device_count > MAX_DEVICES:
            self._problems.add(line.place, f"the site has more devices than the limit of {MAX_DEVICES:,}.")
            raise self._problems.error()
        groups = [(self._sections.group(item, "a device"), item.place) for item in items]
        devices = [self._devices.configured(entries, place, line) for entries, place in groups if entries is not None]
        return [placed for placed in devices if placed]

    def _check_devices(self, placed: PlacedLine, line: LineContext, what: str, *, listens: bool) -> None:
        listed = line.entries.get("devices", Entry(None, line.place)).value
        is_empty = (
            not (placed.devices or len(self._problems))
            if isinstance(listed, str)
            else not getattr(listed, "values", None)
        )
        if is_empty and not listens and not self._catalogue.protocols[line.protocol].discovers:
            self._problems.add(line.place, f"{what} has no devices to poll. List them, or add `mode: listen`.")
        if listens and not self._catalogue.can_listen(line.protocol):
            self._problems.add(
                line.entries["mode"].place, f"{line.protocol} can only be polled. Remove `mode: listen`."
            )
        for each in placed.devices:
            if filled(each.entries, "station") and not line.radio:
                cause = f"a station is reached by radio. Add `radio: {next(iter(self._catalogue.radios))}` to the line."
                self._problems.add(each.place_of(key="station"), cause)
