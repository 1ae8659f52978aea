"""The BSAP/IP master of one line, which has one RTU."""

from gateway.core.journal.journal import StoreError
from gateway.model import Record, Value, stable_id
from gateway.protocols.bsap_ip.datagrams import Message
from gateway.south.bsap import undecoded
from gateway.south.bsap.rdb.services import RdbServices
from gateway.south.bsap_ip.node import Node, new_numbering
from gateway.south.bsap_ip.settings import NAME, DeviceKeys
from gateway.south.commands import Commands
from gateway.south.line import Line


class BsapIpDriver:
    """It is its node's `NodeObserver`."""

    def __init__(self, line: Line) -> None:
        (session,) = line.sessions(NAME)
        self._session = session
        self._clock = line.clock
        self.node = Node(session, session.device.own(DeviceKeys), new_numbering(), observer=self)
        self._rdb = RdbServices(session, self.node)
        session.feed.set_handler(Commands(self._rdb.write, self._rdb.actions))

    async def run(self) -> None:
        await self._rdb.run()

    def came_online(self) -> None:
        self._rdb.came_online()

    async def keep(self, message: Message) -> None:
        """It may be an alarm report, whose layout is not known. The RTU forgets it once it is acknowledged."""
        device = self._session.device.name
        identity = stable_id(device, undecoded.LOG, message.type, message.number, message.body)
        values: dict[str, Value] = {"type": message.type, "number": message.number, "data": message.body.hex(" ")}
        try:
            await self._session.feed.store([Record(identity, device, undecoded.LOG, self._clock(), values)])
        except StoreError:
            self._session.errors["not_stored"] += 1
