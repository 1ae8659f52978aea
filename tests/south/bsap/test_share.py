"""Another master on a polled BSAP line, through a real socket."""

from contextlib import asynccontextmanager
from datetime import UTC

import pytest

from gateway.model import Action, Alarm, Outcome, Record, Result
from gateway.protocols.bsap.alarms.messages import AlarmReport, Kind
from gateway.protocols.bsap.codes import Function, LinkFunction
from gateway.protocols.bsap.frames import Frame, Message, Route
from gateway.protocols.bsap.julian import JulianTime
from gateway.protocols.bsap.logs.audit import ReadAudit
from gateway.protocols.bsap.logs.audit_records import Layout
from gateway.protocols.bsap.rdb.extended import ExtendedResponse
from gateway.protocols.bsap.read_only import is_read_only
from gateway.protocols.bsap.routing import DEFAULT_TABLE, TimeSync
from gateway.sim.bsap.alarms import AlarmSystem
from gateway.sim.bsap.audit import AuditTrail
from gateway.sim.bsap.node import Node
from gateway.sim.bsap.signals import Signal
from tests.rig.bsap import captured_frames, decode_frame, polling, tags
from tests.rig.machine import free_port, until
from tests.rig.other_master import other_master
from tests.rig.process import oldwire

WRITE = Message(Function.RDB, 7, bytes.fromhex("84 0F 01") + b"LEVEL..\0" + bytes.fromhex("0B 0000 2842"))
"""Writes 42.0 by name."""


@asynccontextmanager
async def shared(folder, node, device=None, **keys):
    port = free_port()
    device = {"address": node.address, "tags": tags("LEVEL.."), **(device or {})}
    async with (
        polling(folder, [node], device, baud=0, share=port, poll_period="50ms", interval="50ms", **keys) as plant,
        other_master(port) as plant.other,
    ):
        plant.port, plant.url = port, f"tcp://127.0.0.1:{port}"
        await until(lambda: plant.devices["rtu"].online)
        yield plant


def audit(plant):
    return [result.outcome for result in plant.seen.of(Result) if result.action == "share"]


@pytest.mark.parametrize(("immediate", "writes"), [(True, True), (False, True), (False, False)])
async def test_the_maintenance_commands_read_and_write_only_if_allowed(tmp_path, immediate, writes):
    level = Signal("LEVEL..", 12.5)
    async with shared(tmp_path, Node(1, [level], immediate=immediate), share_writes=writes) as plant:
        read = await oldwire("bsap", "read", plant.url, "LEVEL..", "--timeout", "10s")
        assert "12.5" in read.stdout
        written = await oldwire("bsap", "write", plant.url, "LEVEL..", "55.5", "--timeout", "10s")
        assert (written.returncode, level.value) == ((0, 55.5) if writes else (1, 12.5))
        assert audit(plant) == [Outcome.DONE if writes else Outcome.REFUSED]
        assert not +plant.errors


async def test_a_tag_out_of_a_lower_node_stops_a_time_sync_to_its_station(tmp_path):
    station, port = Node(1, [Signal("LEVEL..", 12.5)]), free_port()
    station.attach(Node(2, [Signal("LEVEL..", 1.0)]))
    devices = [{"address": 1, "tags": tags("LEVEL..")}, {"name": "below", "address": "1/2", "tags": tags("LEVEL..")}]
    sync = Message(Function.TIME_SYNC, 7, TimeSync(JulianTime.from_unix(2e9, UTC), DEFAULT_TABLE).encode())
    async with (
        polling(tmp_path, [station], *devices, baud=0, share=port, share_writes=True) as plant,
        other_master(port) as other,
    ):
        await until(lambda: plant.devices["below"].online)
        await plant.commands.submit(Action(device="below", who="test", action="tag-out", arguments={"note": "Crew"}))
        assert (await other.ask_bsap(1, sync)).kind is LinkFunction.NAK
        assert (audit(plant), abs(station.clock_error) < 60) == ([Outcome.REFUSED], True)


async def test_a_write_that_the_other_master_repeats_is_sent_once(tmp_path):
    level = Signal("LEVEL..", 12.5)
    async with shared(tmp_path, Node(1, [level], immediate=False), share_writes=True) as plant:
        frame = Frame(1, 9, WRITE).encode()
        assert (await plant.other.send_bsap(frame)).kind is LinkFunction.DOWN_ACK
        assert (await plant.other.send_bsap(frame)).kind is LinkFunction.ACK_DISCARDED
        response = await until(lambda: plant.other.poll_bsap(1))
        assert (response.sequence, response.data[0], level.value) == (7, 0, 42.0)
        assert [getattr(each.content, "data", None) for each in plant.frames].count(WRITE.data) == 1


async def test_a_write_that_is_repeated_on_a_new_connection_is_sent_once(tmp_path):
    """D4052, Appendix A, 3.5.2: a repeat has the same serial number, and gets the same response."""
    async with shared(tmp_path, Node(1, [Signal("LEVEL..", 12.5)], immediate=True), share_writes=True) as plant:
        frame = Frame(1, 9, WRITE).encode()
        response = await plant.other.send_bsap(frame)
        async with other_master(plant.port) as again:
            assert await again.send_bsap(frame) == response
        assert audit(plant) == [Outcome.DONE]


async def test_the_same_write_is_sent_again_once_the_serial_numbers_have_come_round(tmp_path):
    level = Signal("LEVEL..", 12.5)
    async with shared(tmp_path, Node(1, [level], immediate=True), share_writes=True) as plant:
        await plant.other.ask_bsap(1, WRITE)
        for _ in range(254):
            await plant.other.poll_bsap(1)
        level.value = 1.0
        await plant.other.ask_bsap(1, WRITE)
        assert level.value == 42.0


async def test_a_write_that_is_obeyed_in_part_is_not_audited_as_refused(tmp_path):
    level = Signal("LEVEL..", 12.5)
    two = Message(Function.RDB, 7, b"\x84\x0f\x02" + WRITE.data[3:] + b"NONE..\0\x09")
    async with shared(tmp_path, Node(1, [level], immediate=True), share_writes=True) as plant:
        await plant.other.ask_bsap(1, two)
        assert (await until(lambda: audit(plant)), level.value) == ([Outcome.UNKNOWN], 42.0)


async def test_the_audit_log_names_a_node_that_the_site_file_does_not_list(tmp_path):
    async with shared(tmp_path, Node(1, [Signal("LEVEL..", 12.5)]), levels=[127, 127]) as plant:
        await plant.other.ask_bsap(1, Message(Function.RDB, 7, WRITE.data, route=Route(0x0082)))
        (result,) = [result for result in plant.seen.of(Result) if result.action == "share"]
        assert "for the node with global address 0082h" in result.request


async def test_both_masters_get_each_alarm(tmp_path):
    level = Signal("LEVEL..", -1.0)
    node = Node(1, [level])
    AlarmSystem(node).watch(level, {Kind.HIGH: 0.0})
    async with shared(tmp_path, node) as plant:
        assert await plant.other.poll_bsap(1) is None
        level.value = 5.0
        report = await until(lambda: plant.other.poll_bsap(1))
        assert [element.value for element in AlarmReport.decode(report.data).elements] == [5.0]
        assert [alarm.value for alarm in plant.seen.of(Alarm) if alarm.name == "LEVEL..:high"] == [5.0]


async def test_audit_records_are_stored_before_the_other_master_deletes_them(tmp_path):
    level = Signal("LEVEL..", 1.0)
    node = Node(1, [level], immediate=True)
    trail = AuditTrail(node, 50)
    logs = {"logs": [{"name": "audit", "source": "audit", "interval": "1d"}]}

    async def ask(read):
        response = await plant.other.ask_bsap(1, Message(Function.RDB, 1, read.request().encode()))
        return read.decode_response(ExtendedResponse.decode(response.data))

    async with shared(tmp_path, node, logs, share_writes=True) as plant:
        await until(lambda: plant.devices["rtu"].health.requests > 20)
        for _ in range(3):
            trail.record_change(level, 0.0, plant.line.clock())
        page = await ask(ReadAudit(Layout.NAMES, index=1))
        assert not plant.seen.of(Record)
        left = await ask(ReadAudit(Layout.NAMES, count=14, delete=3, delete_code=page.delete_code))
        assert (left.remaining, len(plant.seen.of(Record))) == (0, 3)
        assert await until(lambda: audit(plant)) == [Outcome.DONE]  # SES -3 only warns that fewer than 14 came.


async def test_the_requests_of_a_real_host_are_answered_under_its_own_numbers(tmp_path):
    frames = [data for direction, data in captured_frames() if direction == ">"][:60]
    async with shared(
        tmp_path, Node(decode_frame(frames[0]).address, [Signal("LEVEL..", 1.0)], immediate=True)
    ) as plant:
        reads = 0
        for data in frames:
            request, answer = decode_frame(data).content, await plant.other.send_bsap(data)
            if isinstance(request, Message) and is_read_only(request):
                reads += 1
                assert (answer.sequence, answer.function) == (request.sequence, request.sender)
        assert reads > 20
        assert plant.devices["rtu"].online


async def test_text_that_another_master_writes_is_not_audited(tmp_path):
    write = Message(Function.RDB, 7, bytes.fromhex("84 0F 01") + b"CODE..\0\x0d" + b"s3cret\0")
    code = Signal("CODE..", "old")
    async with shared(tmp_path, Node(1, [Signal("LEVEL..", 1.0), code], immediate=True), share_writes=True) as plant:
        await plant.other.ask_bsap(1, write)
        (result,) = await until(lambda: plant.seen.of(Result))
        assert code.value == "s3cret"
        assert b"s3cret".hex(" ") not in result.request
