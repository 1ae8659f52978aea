"""The master of a 2179 line: for each RTU, its scans, history, error file, clock and commands."""

from gateway.core.supervision import together
from gateway.protocols.cooper2179 import messages as m
from gateway.protocols.cooper2179.errors import MalformedError
from gateway.protocols.cooper2179.explain import Explainer
from gateway.protocols.cooper2179.frames import BROADCAST, SCANS, Address, Reply, Request, Status
from gateway.protocols.cooper2179.points import Kind
from gateway.protocols.cooper2179.requests import read_request
from gateway.south.commands import Commands
from gateway.south.cooper2179.client import RtuClient
from gateway.south.cooper2179.clock import Clock, ClockKeeper
from gateway.south.cooper2179.commands import Controls
from gateway.south.cooper2179.errorfile import ErrorFile
from gateway.south.cooper2179.history_files import HistoryFiles
from gateway.south.cooper2179.readings import Readings
from gateway.south.cooper2179.scanner import Scanner
from gateway.south.cooper2179.second_replies import SecondReplies, watch_replies
from gateway.south.cooper2179.settings import NAME, DeviceKeys
from gateway.south.line import Line
from gateway.south.logs import collect_action
from gateway.south.session import DeviceSession, Session


class Cooper2179Driver:
    def __init__(self, line: Line) -> None:
        self._line = line
        self._rtus = [_Rtu(line, session) for session in line.sessions(NAME)]

    async def run(self) -> None:
        by_radio = {(rtu.station, rtu.address): rtu.second_replies for rtu in self._rtus if rtu.second_replies}
        watcher = [watch_replies(self._line, by_radio)] if by_radio else []
        await together([*watcher, *(rtu.run() for rtu in self._rtus)])

    def explainer(self, station: int | None) -> Explainer:
        return Explainer({rtu.address: rtu.layout for rtu in self._rtus if rtu.station == station})

    def find_client(self, session: Session) -> RtuClient | None:
        return next((rtu.client for rtu in self._rtus if rtu.client.session is session), None)

    async def overheard(self, station: int | None, request: Request, reply: Reply | None) -> None:
        """Takes an exchange that another master made on this line. Raises StoreError if its history is not stored."""
        rtus = [rtu for rtu in self._rtus if rtu.station == station and request.address.rtu in (rtu.address, BROADCAST)]
        try:
            message = read_request(request)
        except MalformedError:  # Other masters have functions that the manual lacks.
            for rtu in rtus:
                rtu.overheard_unknown(request, reply)
            return
        for rtu in rtus:
            await rtu.overheard(message, reply)


class _Rtu:
    """Everything that runs for one RTU. It is also the `Observer` of that RTU's client."""

    def __init__(self, line: Line, session: DeviceSession) -> None:
        device, feed = session.device, session.feed
        self._keys = keys = device.own(DeviceKeys)
        session.label = f"{device.name} (address {keys.address})"
        address = Address(keys.address, keys.master_address)
        self.client = client = RtuClient(session, address, keys.read_function, observer=self)
        self._readings = Readings(feed, line.clock)
        self._scanner = Scanner(device, client, self._readings)
        self.station, self.address, self.layout = device.station, keys.address, self._scanner.basic.layout
        self.second_replies = SecondReplies(self._scanner, self._readings) if client.may_duplicate else None
        self._error_file = ErrorFile(client, feed, line.clock)
        clock = Clock(client, device.timezone, line.clock)
        self._clock_keeper = ClockKeeper(clock, feed, keys.sync_time)
        self._history = HistoryFiles(session, client, self._clock_keeper)
        self._needs_configuring = False
        controls = Controls(device, client, self._scanner, self._readings.totals, clock)
        collect = collect_action({log.name: log.collect for log in self._history.collectors})
        feed.set_handler(Commands(controls.write, [self._clock_keeper.action, *controls.actions, *collect]))

    async def run(self) -> None:
        async with self._readings.changes.scanning():
            logs = (log.run() for log in self._history.collectors)
            jobs = [self._scanner.run(), self._error_file.watch(), *logs, self._clock_keeper.watch()]
            await together([*jobs, self._clock_keeper.run()] if self._keys.sync_time else jobs)

    def reply_received(self, message: m.Message, reply: Reply) -> None:
        self._take_status(reply)
        if self.second_replies:
            self.second_replies.taken(message, reply)

    def reply_lost(self, message: m.Message) -> None:
        self._scanner.reply_lost(message)
        if isinstance(message, m.ReadHistory):
            self._history.reply_lost(message)

    async def overheard(self, message: m.Message, reply: Reply | None) -> None:
        self.client.overheard(message, reply)
        if reply:
            self.reply_received(message, reply)
            if reply.refused:
                return
        if isinstance(message, m.ReadHistory):
            await self._history.overheard(message, reply)
        elif isinstance(message, m.ResetCounter) and reply:
            self._readings.totals.settle(message.number, was_reset=True)
        elif isinstance(message, m.ResetCounter):
            self._readings.totals.doubt(message.number)
        elif isinstance(message, m.SetTime):
            self._clock_keeper.check_soon()
        else:
            await self._scanner.overheard(message, reply)

    def overheard_unknown(self, request: Request, reply: Reply | None) -> None:
        """A scan in a form that the manual lacks may have cleared any change flag."""
        if reply:
            self.reply_received(m.Message(), reply)
        if request.function in SCANS and not (reply and reply.refused):
            self._readings.lose_words(Kind.CHANGE.numbers)

    def _take_status(self, reply: Reply) -> None:
        self._readings.take_status(reply)
        self._error_file.note(Status.ERROR in reply.status)
        # Only a rise of the flag shows a restart, because an RTU that is given no tables never clears it.
        flagged, self._needs_configuring = self._needs_configuring, Status.NEEDS_CONFIGURING in reply.status
        if self._needs_configuring and not flagged:
            self._scanner.rtu_restarted()
            self._clock_keeper.rtu_restarted()
            if self._keys.clear_restart_flag:  # Then a flag in the first reply is a new restart too.
                self._readings.totals.rtu_restarted()
