"""Downloads, against a node that behaves as D4052, chapter 4 says."""

from asyncio import get_running_loop
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest

from gateway.core.command_handler import Failed, Unknown
from gateway.protocols.bsap.codes import Function
from gateway.protocols.bsap.errors import RefusedError
from gateway.protocols.bsap.frames import Message, Route
from gateway.protocols.bsap.maintenance.download import LoadRecord, RecordType
from gateway.protocols.bsap.maintenance.memory import Location
from gateway.protocols.bsap.routing import DEFAULT_TABLE
from gateway.service.lines import dial
from gateway.sim.bsap.maintenance import Maintenance
from gateway.sim.bsap.maintenance.loader import State
from gateway.sim.bsap.network import Network
from gateway.sim.bsap.node import Node
from gateway.sim.bsap.signals import Signal
from gateway.sim.line import SimulatedLine
from gateway.south.bsap.maintenance.download import Download
from gateway.south.bsap.one_off import reach
from tests.rig.bsap import bsap_site, decode_frame

pytestmark = pytest.mark.looptime

IMAGE = bytes(range(256)) * 7
RECORDS = [
    LoadRecord(RecordType.SEGMENT, 0x1200),
    *(LoadRecord(RecordType.DATA, start, IMAGE[start : start + 224]) for start in range(0, len(IMAGE), 224)),
    LoadRecord(RecordType.END),
]
PATHS = ["3", "3/12", "3/12/5"]


class Bench:
    def __init__(self, path, immediate=False):
        self.path = path
        self.top = self.node = None
        for address in path.split("/"):
            node = Node(int(address), [Signal("A", 1.0)], immediate=immediate)
            node.table = DEFAULT_TABLE
            self.target = Maintenance(node)
            self.top, self.node = self.top or node, self.node.attach(node) if self.node else node
        self.sent = []
        self.lose = lambda direction, message: False

    def _watch(self, direction, frame):
        message = decode_frame(frame).content
        if not isinstance(message, Message):
            return frame
        if direction == ">" and message.function != Function.RDB:
            self.sent.append((get_running_loop().time(), message))
        return b"" if self.lose(direction, message) else frame

    @asynccontextmanager
    async def on_line(self, folder):
        (line,) = bsap_site(folder, {"address": self.path}).lines
        async with SimulatedLine(Network([self.top]), baud=9600, tick=1.0) as simulated:
            simulated.tamper = self._watch
            async with dial(replace(line, defaults=line.devices[0]), simulated.open) as channel, reach(channel) as node:
                self.faults = simulated.faults
                yield Download(node)

    async def download(self, folder, on_record=lambda: None, **options):
        async with self.on_line(folder) as download:
            return await download.run(RECORDS, on_record, **options)

    @property
    def loaded(self):
        return self.target.memory.fetch(Location(0x1200, 0), len(IMAGE)) == IMAGE


@pytest.mark.parametrize("immediate", [True, False])
@pytest.mark.parametrize("path", PATHS)
async def test_the_load_arrives_and_its_version_is_read(tmp_path, path, immediate):
    bench = Bench(path, immediate)
    assert await bench.download(tmp_path) == 0x7725
    assert bench.loaded


@pytest.mark.parametrize(
    ("path", "command", "function", "route"),
    [("3", "10 03", 0x78, None), ("3/12", "11 0C", 0x70, Route(0x0300)), ("3/12/5", "11 05", 0x70, Route(0x0360))],
)
async def test_a_global_download_goes_to_the_master_above_with_a_global_header(
    tmp_path, path, command, function, route
):
    bench = Bench(path)
    await bench.download(tmp_path)
    initiate, *records = [message for _, message in bench.sent]
    assert (initiate.function, initiate.route, initiate.data) == (0x70, route, bytes.fromhex(f"{command} 000000"))
    assert [(record.function, record.route) for record in records] == [(function, route)] * len(RECORDS)


@pytest.mark.parametrize("path", PATHS)
async def test_a_node_that_was_reset_before_is_loaded_without_an_answer_to_the_command(tmp_path, path):
    bench = Bench(path)
    bench.target.loader.state = State.WAITING
    await bench.download(tmp_path)
    assert bench.loaded


@pytest.mark.parametrize("path", PATHS)
async def test_a_load_survives_a_line_that_loses_a_fifth_of_its_frames(tmp_path, path):
    bench = Bench(path)
    await bench.download(tmp_path, lambda: setattr(bench.faults, "drop", 0.2))
    assert bench.loaded


@pytest.mark.parametrize(("erase_time", "waited"), [(None, 20), (45, 45)])
async def test_the_flash_gets_its_time_to_erase(tmp_path, erase_time, waited):
    bench = Bench("3")
    bench.target.loader.delay_code = 20
    await bench.download(tmp_path, erase_time=erase_time)
    assert bench.sent[1][0] - bench.sent[0][0] == pytest.approx(waited, abs=1)


async def test_a_locked_node_is_sent_nothing_more(tmp_path):
    bench = Bench("3")
    bench.target.loader.locked = True
    with pytest.raises(RefusedError, match="locked"):
        await bench.download(tmp_path)
    assert len(bench.sent) == 1


@pytest.mark.parametrize("path", PATHS)
async def test_a_lost_command_is_not_taken_for_a_node_that_was_reset(tmp_path, path):
    bench = Bench(path)
    bench.lose = lambda direction, message: message.function == Function.COMMAND_REQUEST
    with pytest.raises(Failed, match="still runs its load"):
        await bench.download(tmp_path)
    assert len(bench.sent) == 1


@pytest.mark.parametrize("path", PATHS)
async def test_a_node_that_dies_half_way_is_said_to_have_no_load(tmp_path, path):
    bench = Bench(path)
    with pytest.raises(Unknown, match=r"broke off at record 5 of 10.*no working load"):
        await bench.download(tmp_path, lambda: setattr(bench.node, "alive", len(bench.sent) < 5))


@pytest.mark.parametrize("path", PATHS)
async def test_a_node_that_is_not_there_is_not_said_to_have_lost_its_load(tmp_path, path):
    bench = Bench(path)
    bench.node.alive = False
    with pytest.raises(Failed, match="answers neither"):
        await bench.download(tmp_path)


async def test_a_load_that_does_not_start_is_not_done(tmp_path):
    bench = Bench("3")
    bench.lose = lambda direction, message: message.function == Function.RDB
    with pytest.raises(Unknown, match="has not been seen to run"):
        await bench.download(tmp_path)
