"""What the running gateway does with one node through RDB: it signs on, scans, writes and collects logs."""

import asyncio
import logging
from collections.abc import Callable
from typing import NoReturn

from gateway.core.command_handler import Attempt, LineError
from gateway.core.supervision import together
from gateway.model import Severity, Tag, Value
from gateway.protocols.bsap.errors import BsapError
from gateway.protocols.bsap.rdb.security import sign_on_request
from gateway.protocols.bsap.rdb.status import RequestRefusedError
from gateway.protocols.bsap.rdb.writes import Change
from gateway.south.bsap.logs.collector import NodeLog
from gateway.south.bsap.rdb.access import change_for, sign_on, write, write_by_address
from gateway.south.bsap.rdb.keys import RdbKeys
from gateway.south.bsap.rdb.node import RdbNode
from gateway.south.bsap.rdb.scan import Scan
from gateway.south.bsap.rdb.sources import SignalSource, parse_source
from gateway.south.logs import collect_action
from gateway.south.schedule import RETRY_PAUSE
from gateway.south.session import DeviceSession
from gateway.south.waiting import Flag

SIGN_ON_ALARM = "sign-on"

log = logging.getLogger(__name__)


class RdbServices:
    """A driver runs it, and makes `Commands` of its `write` and `actions`. The device's keys extend `RdbKeys`."""

    def __init__(
        self, session: DeviceSession, node: RdbNode, signals_changed: Callable[[], None] = lambda: None
    ) -> None:
        """`signals_changed` is called when names have been resolved, and when a new load has made them invalid."""
        self._feed = session.feed
        self._node = node
        self._keys = session.device.own(RdbKeys)
        self._logs = [NodeLog(session, node, each) for each in session.device.logs]
        self._sign_on_due = Flag()
        self._sign_on_due.set()
        self.scan = Scan(session.device, node, session.feed, signals_changed)
        self.actions = collect_action(
            {each.name: each.collector.collect for each in self._logs},
            {each.name: each.reread for each in self._logs if each.can_reread},
        )
        if self._keys.password:
            session.conceal(sign_on_request(self._keys.password.get_secret_value()).encode())

    async def run(self) -> None:
        password = self._keys.password
        signing_on = [self._keep_signed_on(password.get_secret_value())] if password else []
        await together([*signing_on, self.scan.run(), *(each.collector.run() for each in self._logs)])

    def came_online(self) -> None:
        """Call it when the node first answers, and when it is back after being offline or after a restart."""
        self._sign_on_due.set()
        self.scan.start_over()

    async def write(self, tag: Tag, raw: Value, attempt: Attempt) -> None:
        source = parse_source(tag.source)
        assert isinstance(source, SignalSource)  # No other source is writable.
        signal = self.scan.table.by_name.get(source.name)
        try:
            await self._write(source.name, change_for(source, raw, signal.type if signal else None), attempt)
        finally:
            self.scan.hurry(source.name)

    async def _write(self, name: str, change: Change, attempt: Attempt) -> None:
        """A node with a new load refuses the old address without acting, so the write then goes by name."""
        table = self.scan.table
        if self._keys.write_by == "address" and table.version is not None and (signal := table.by_name.get(name)):
            try:
                return await write_by_address(self._node, table.version, signal.address, change, attempt)
            except RequestRefusedError as refusal:
                if not refusal.version_mismatch:
                    raise
                table.forget()
        return await write(self._node, name, change, attempt)

    async def _keep_signed_on(self, password: str) -> NoReturn:
        while True:
            await self._sign_on_due.wait()
            try:
                level = await sign_on(self._node, password)
            except LineError:
                await asyncio.sleep(RETRY_PAUSE)
                continue
            except BsapError as error:
                log.warning("%s: sign-on failed: %s", self._node.session.label, error)
                self._feed.set_alarm(SIGN_ON_ALARM, active=True, severity=Severity.MEDIUM, message=str(error))
            else:
                message = f"signed on at level {level}"
                self._feed.set_alarm(SIGN_ON_ALARM, active=False, severity=Severity.MEDIUM, message=message)
                self.scan.start_over()
            self._sign_on_due.clear()
