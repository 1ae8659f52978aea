"""The site-file keys for what a scan has found. `oldwire scan` prints them, and the console offers them."""

from collections.abc import Iterable

from gateway.service.plugins import radios
from gateway.service.scan.scope import Scope, probes
from gateway.service.scan.search import Find, Search
from gateway.service.scan.serial_ports import lasting_name
from gateway.south.probing import Setting

USUAL_TIMEOUT, USUAL_TIMEOUT_BY_RADIO = 1.0, 10.0


def devices_of(search: Search) -> list[Find]:
    """With the radio stations that lead to no device. What was found before another master spoke is not offered."""
    if search.is_busy:
        return []
    served = {find.step.station for find in search.finds}
    return search.finds + [station for station in search.stations if station.step.station not in served]


def line_settings(search: Search) -> list[Setting]:
    """Empty if there is nothing to run."""
    scope = search.scope
    if search.is_busy and (talk := search.listener.talk):
        radio = [Setting("radio", talk.protocol)] if talk.carried else []
        protocol = Setting("protocol", next(iter(talk.carried), talk.protocol))
        return [*_port(scope, talk.protocol, talk.baud), *radio, protocol, Setting("mode", "listen")]
    if not (finds := devices_of(search)):
        return []
    step, finding = finds[0]
    settings = _port(scope, step.protocol, step.baud)
    if scope.port.rts:
        lead, tail = _duration(scope.port.rts_lead), _duration(scope.port.rts_tail)
        settings += [Setting("rts", True), Setting("rts_lead", lead), Setting("rts_tail", tail)]
    settings += [Setting("radio", search.modem.step.protocol)] if search.modem else []
    settings.append(Setting("protocol", step.protocol))
    settings += [Setting("interval", "10s", "to spare the radio channel")] if search.modem else []
    if scope.reply_timeout > (USUAL_TIMEOUT_BY_RADIO if search.modem else USUAL_TIMEOUT):
        settings.append(Setting("timeout", _duration(scope.reply_timeout)))
    return settings + finding.settings if finding.name is None else settings


def device_name(find: Find) -> str:
    step, finding = find
    is_behind_a_station = step.station is not None and step.protocol not in radios()
    return f"station{step.station}-{finding.name}" if is_behind_a_station else str(finding.name)


def device_settings(find: Find, line_protocol: str) -> list[Setting]:
    step, finding = find
    settings = [Setting("protocol", step.protocol)] if step.protocol != line_protocol else []
    settings += [Setting("station", step.station)] if step.station is not None else []
    return settings + finding.settings


def effects(finds: Iterable[Find]) -> list[str]:
    return [probes()[protocol].effects for protocol in dict.fromkeys(find.step.protocol for find in finds)]


def _port(scope: Scope, protocol: str, baud: int) -> list[Setting]:
    port = scope.port
    settings = [Setting("port", lasting_name(port.port) if scope.scheme == "serial" else port.port)]
    if not probes()[protocol].native_udp:
        is_known = scope.sets_baud or scope.bauds
        settings.append(Setting("baud", baud, "" if is_known else "a guess: give the serial line's real rate"))
    if port.parity != "none":
        settings.append(Setting("parity", port.parity))
    return settings


def _duration(seconds: float) -> str:
    return f"{seconds:g}s" if seconds >= 1 else f"{round(seconds * 1000)}ms"
