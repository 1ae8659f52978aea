"""A scan that the console has started, and how it stands."""

import asyncio
from collections.abc import Iterable

from gateway.core.scanning import FoundDevice, Keys, Progress, ScanReport
from gateway.service.scan.job import STOP_TIMEOUT, Job
from gateway.service.scan.line_search import LineSearch
from gateway.service.scan.plan import Step
from gateway.service.scan.proposal import device_name, device_settings, devices_of, effects, line_settings
from gateway.service.scan.search import Find, Search
from gateway.service.scan.verdict import line_verdict, verdict
from gateway.south.probing import Setting


class Scan:
    def __init__(self, search: Search | LineSearch, line_protocol: str | None = None) -> None:
        """`line_protocol` is that of a line which runs."""
        self.search = search
        self._line_protocol = line_protocol
        self._job = Job(search.run if isinstance(search, LineSearch) else lambda _: search.run())

    @property
    def is_busy(self) -> bool:
        return self._job.running

    @property
    def finds(self) -> dict[str, Find]:
        search = self.search
        finds = search.finds if isinstance(search, LineSearch) else devices_of(search)
        return {_id_of(find.step): find for find in finds}

    async def stop(self, timeout: float = STOP_TIMEOUT) -> None:
        """With a port to itself it stops at once, as there is no other work to collide with."""
        await self._job.stop(timeout if isinstance(self.search, LineSearch) else 0)

    def report(self) -> ScanReport:
        search, job, finds = self.search, self._job, self.finds
        line_keys = {} if isinstance(search, LineSearch) else _keys(line_settings(search))
        protocol = self._line_protocol or str(line_keys.get("protocol"))
        modem = [] if isinstance(search, LineSearch) or not (finds and search.modem) else [search.modem]
        whole_line = next((find for find in finds.values() if find.finding.name is None), None)
        return ScanReport(
            self._progress,
            search.doing,
            (job.ended_at or asyncio.get_running_loop().time()) - job.started_at,
            search.time_left if job.running else 0.0,
            whole_line and " ".join([f"Found {whole_line.describe(search.scope)}.", *whole_line.finding.notes]),
            line_keys or None,
            [self._device(id_, find, protocol) for id_, find in finds.items() if find.finding.name],
            effects([*finds.values(), *modem]),
            self._advice() if self._progress is Progress.FINISHED else [],
            job.problem,
        )

    @property
    def _progress(self) -> Progress:
        if self._job.running:
            return Progress.RUNNING
        if self._job.problem:
            return Progress.FAILED
        return Progress.STOPPED if self._job.stopping.is_set() else Progress.FINISHED

    def _advice(self) -> list[str]:
        search = self.search
        return line_verdict(search, _as_field) if isinstance(search, LineSearch) else verdict(search, _as_field)

    def _device(self, id_: str, find: Find, line_protocol: str) -> FoundDevice:
        label, keys = find.describe(self.search.scope), _keys(device_settings(find, line_protocol))
        return FoundDevice(id_, label, device_name(find), find.step.protocol, keys, find.finding.notes)


def _id_of(step: Step) -> str:
    return "/".join(str(part) for part in (step.protocol, step.station, step.address) if part is not None)


def _keys(settings: Iterable[Setting]) -> Keys:
    return {setting.key: setting.value for setting in settings}


def _as_field(option: str, value: str) -> str:
    return f"“{'RTS' if option == 'rts' else option.capitalize()}: {value}”"
