"""The alarm `offline` of each device, and the gateway's `<line>.lost`, which stands for all of a line's devices."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from gateway.core.annunciator import Annunciator
from gateway.core.health import LineHealth
from gateway.core.live import LiveDevice
from gateway.mapping.site import Site
from gateway.model import GATEWAY_DEVICE, OFFLINE_ALARM, DeviceStatus, Owner, OwnerKind, Severity

MIN_SILENT_LINE = 3
"""A line whose port is open is lost if all its devices have fallen silent, and they are at least this many."""
MIN_FLOOD = 10
"""It is also lost if this many have fallen silent since its last answer. Asking all the others could take long."""
MAX_REVIEW_INTERVAL = 10.0
MIN_REVIEW_INTERVAL = 0.2
"""A review goes through all devices, so many changes share one."""


@dataclass(slots=True)
class _Outage:
    began: float
    """On the event loop's clock, like `counted_until`."""
    counted_until: float
    seconds: float = 0.0
    """How long it has lasted, without the time in which nothing could be sent on purpose."""

    def count(self, now: float, *, suspended: bool) -> None:
        self.seconds += 0 if suspended else now - self.counted_until
        self.counted_until = now


class OfflineAlarms:
    def __init__(
        self,
        site: Callable[[], Site],
        devices: Mapping[str, LiveDevice],
        lines: Mapping[str, LineHealth],
        annunciator: Annunciator,
    ) -> None:
        self._site = site
        self._devices = devices
        self._lines = lines
        self._annunciator = annunciator
        self._loop = asyncio.get_running_loop()
        self._outages: dict[str, _Outage] = {}
        self._closed_ports: dict[str, _Outage] = {}
        """Of lines that have no devices yet."""
        self._answered: set[str] = set()
        self._due = self._loop.time() + MIN_REVIEW_INTERVAL
        self._timer = self._loop.call_later(MIN_REVIEW_INTERVAL, self._review)

    def take(self, status: DeviceStatus) -> None:
        """Only takes note, since an alarm must not reach watchers before the status that caused it."""
        if status.online:
            self._outages.pop(status.device, None)
            self._answered.add(status.device)
        elif status.device not in self._outages:
            self._outages[status.device] = _Outage(self._loop.time(), self._loop.time())
        self._review_within(MIN_REVIEW_INTERVAL)

    def before_suspension_changes(self, device: LiveDevice) -> None:
        if outage := self._outages.get(device.name):
            outage.count(self._loop.time(), suspended=bool(device.suspended))
            self._review_within(MIN_REVIEW_INTERVAL)

    def close(self) -> None:
        self._timer.cancel()

    def _review_within(self, seconds: float) -> None:
        seconds = max(seconds, MIN_REVIEW_INTERVAL)
        if self._loop.time() + seconds < self._due:
            self._timer.cancel()
            self._due = self._loop.time() + seconds
            self._timer = self._loop.call_later(seconds, self._review)

    def _review(self) -> None:
        self._due = self._loop.time() + MAX_REVIEW_INTERVAL
        self._timer = self._loop.call_later(MAX_REVIEW_INTERVAL, self._review)
        answered, self._answered = self._answered, set()
        for name in answered:
            if name in self._devices:
                self._set_offline(self._devices[name], active=False, message=f"{name} is online again")
        self._outages = {name: outage for name, outage in self._outages.items() if name in self._devices}
        troubled = {self._devices[name].line for name in self._outages}
        troubled.update(name for name, line in self._lines.items() if not line.connected or self._is_lost(name))
        members: dict[str, list[LiveDevice]] = defaultdict(list)
        for device in self._devices.values() if troubled else ():
            members[device.line].append(device)
        self._closed_ports = {name: outage for name, outage in self._closed_ports.items() if name in troubled}
        for name in troubled:
            self._review_line(name, members[name])

    def _review_line(self, name: str, devices: list[LiveDevice]) -> None:
        awake = [device for device in devices if not device.suspended]
        outages = {device: outage for device in devices if (outage := self._outages.get(device.name))}
        for device, outage in outages.items():
            outage.count(self._loop.time(), suspended=bool(device.suspended))
        line = self._lines.get(name)
        if (devices and not awake) or (line and line.paused):
            return
        loss = self._why_lost(line, awake) if line else None
        if loss is None and self._is_lost(name):
            if not any(device.online for device in awake) and any(device.online is None for device in awake):
                return  # The gateway has just started, and does not know yet.
            self._set_lost(name, active=False, message=f"line {name} is back")
            for outage in outages.values():  # Each device gets its time again, or those not yet asked would flood.
                outage.seconds = 0.0
        overdue = [
            each for each in awake if each in outages and self._is_over(outages[each], each.config.offline_alarm)
        ]
        if loss is None:
            for device in overdue:
                self._set_offline(device, active=True, message=f"{device.name} is offline: {device.reason}")
        elif overdue or (not devices and self._port_is_overdue(name)):
            self._set_lost(name, active=True, message=f"line {name} is lost: {loss}")

    def _why_lost(self, line: LineHealth, awake: list[LiveDevice]) -> str | None:
        if not line.connected:
            return line.reason or "the port is closed"
        outages = [outage for device in awake if (outage := self._outages.get(device.name))]
        silent = sum(outage.began >= line.answered_at for outage in outages)
        if silent >= (MIN_SILENT_LINE if len(outages) == len(awake) else MIN_FLOOD):
            return f"{silent} devices have fallen silent, and none answers. Check the cable, modem or radio"
        return None

    def _port_is_overdue(self, name: str) -> bool:
        now = self._loop.time()
        outage = self._closed_ports.setdefault(name, _Outage(now, now))
        outage.count(now, suspended=False)
        return any(
            self._is_over(outage, line.defaults.offline_alarm) for line in self._site().lines if line.name == name
        )

    def _is_over(self, outage: _Outage, delay: float | None) -> bool:
        """If it is not over yet, a review is planned for when it will be."""
        if delay is not None and outage.seconds < delay:
            self._review_within(delay - outage.seconds)
        return delay is not None and outage.seconds >= delay

    def _is_lost(self, line: str) -> bool:
        return self._annunciator.holds(GATEWAY_DEVICE, f"{line}.lost")

    def _set_lost(self, line: str, *, active: bool, message: str) -> None:
        self._annunciator.set(
            GATEWAY_DEVICE,
            f"{line}.lost",
            active=active,
            severity=Severity.CRITICAL,
            value=None,
            message=message,
            owner=Owner(OwnerKind.LINE, line),
        )

    def _set_offline(self, device: LiveDevice, *, active: bool, message: str) -> None:
        self._annunciator.set(
            device.name,
            OFFLINE_ALARM,
            active=active,
            severity=Severity.HIGH,
            value=None,
            message=message,
            owner=Owner(OwnerKind.RULE, OFFLINE_ALARM),
        )
