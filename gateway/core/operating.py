"""What an operator does with devices and lines: poll, stop-scan, tag-out and pause-line, and their opposites."""

import asyncio
from collections.abc import Callable, Mapping

from gateway.core.command_handler import Failed, Refused, Unknown
from gateway.core.feed import Feed
from gateway.core.health import LineHealth
from gateway.core.holds import HoldKind, Holds
from gateway.core.journal.journal import Journal, StoreError
from gateway.core.live import DeviceChanged, LiveDevice
from gateway.model import GATEWAY_DEVICE, ActionSpec, Cause, Hold, Value
from gateway.model.actions import LINE_ACTIONS, PAUSE_LINE, STOP_SCAN, TAG_IN, TAG_OUT
from gateway.model.commands import tagged_out
from gateway.model.text import brief

MAX_NOTE_LENGTH = 200
MAX_POLL_SILENCE = 30.0
"""A poll is given up once none of the missing values has come for this long, beyond the time of a request's tries."""
_POLL_CHECK_INTERVAL = 0.05


class Operating:
    def __init__(
        self,
        devices: Mapping[str, LiveDevice],
        feeds: Mapping[str, Feed],
        lines: Mapping[str, LineHealth],
        holds: Holds,
        journal: Journal,
        clock: Callable[[], float],
        notify: Callable[[DeviceChanged], None],
    ) -> None:
        self._devices = devices
        self._feeds = feeds
        self._lines = lines
        self._holds = holds
        self._journal = journal
        self._clock = clock
        self._notify = notify

    async def change_hold(self, spec: ActionSpec, device: LiveDevice, arguments: Mapping[str, Value], who: str) -> None:
        """The change is in force before it is stored, so that a bad disk cannot keep a crew unprotected."""
        hold = Hold(who, self._clock(), str(arguments.get("note", "")).strip())
        if spec in LINE_ACTIONS:
            await self._set_pause(str(arguments["line"]), hold if spec is PAUSE_LINE else None)
        elif spec in (TAG_OUT, TAG_IN):
            self._set_tag_out(device.name, hold if spec is TAG_OUT else None)
        else:
            self._holds.set(HoldKind.SCAN_STOP, device.name, hold if spec is STOP_SCAN else None)
            self._show(device.name)
            await self._holds.tell(device.line)
        try:
            await self._journal.commit()
        except StoreError as error:
            raise Unknown(f"it is in force, but a restart would undo it, because {error}", Cause.GATEWAY) from None

    def refuse_if_tagged_out(self, name: str) -> None:
        """It need not be a device now: a container keeps its tag-out while it is away."""
        if hold := self._holds.get(HoldKind.TAG_OUT, name):
            raise Refused(tagged_out(name, hold), Cause.FORBIDDEN)

    def _set_tag_out(self, name: str, hold: Hold | None) -> None:
        if hold and not 0 < len(hold.note) <= MAX_NOTE_LENGTH:
            raise Refused(f"note: say who is working and why, in at most {MAX_NOTE_LENGTH} characters", Cause.MALFORMED)
        standing = self._holds.get(HoldKind.TAG_OUT, name)
        if hold and standing and hold.note != standing.note:  # The first crew's note must not vanish.
            raise Refused(f"{name} is already tagged out by {standing.by}: {standing.note}", Cause.FORBIDDEN)
        self._holds.set(HoldKind.TAG_OUT, name, hold and (standing or hold))
        self._show(name)

    async def _set_pause(self, line: str, hold: Hold | None) -> None:
        if line not in self._lines:
            raise Refused(f"there is no line {brief(line)}", Cause.NO_SUCH_TARGET)
        self._holds.set(HoldKind.PAUSE, line, hold)
        self._lines[line].paused = hold
        self._notify(DeviceChanged(GATEWAY_DEVICE, ()))
        for name in [name for name, device in self._devices.items() if device.line == line]:
            self._show(name)
        await self._holds.tell(line)

    def _show(self, name: str) -> None:
        if feed := self._feeds.get(name):
            self._holds.show_on(feed.device)
            self._notify(DeviceChanged(name, ()))
            feed.set_held(self._holds.suspension(feed.device))

    async def poll(self, device: LiveDevice) -> Mapping[str, Value]:
        """Returns once the driver has given each tag a value, or has said why it cannot."""
        loop = asyncio.get_running_loop()
        with self._feeds[device.name].polling() as awaited:
            total, progress, progress_at = len(awaited), None, loop.time()
            while awaited:
                if device.online is False or device.suspended:
                    raise Failed(device.suspended or f"{device.name} is offline: {device.reason}", Cause.UNREACHABLE)
                if progress != len(awaited):
                    progress, progress_at = len(awaited), loop.time()
                if loop.time() - progress_at > MAX_POLL_SILENCE + device.config.timeout * (device.config.retries + 1):
                    raise Failed(
                        f"{total - len(awaited)} of {total} points were read, but not {brief(sorted(awaited))}"
                    )
                await asyncio.sleep(_POLL_CHECK_INTERVAL)
        if device.online is False:
            raise Failed(f"{device.name} is offline: {device.reason}", Cause.UNREACHABLE)
        return {"points": total}
