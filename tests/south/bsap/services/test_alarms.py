import asyncio
from dataclasses import replace
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from gateway.model import Action, Alarm, Outcome, Record, Severity
from gateway.protocols.bsap.alarms.messages import AlarmElement, AlarmReport, Change, Condition, Kind, Priority
from gateway.protocols.bsap.codes import Function
from gateway.protocols.bsap.frames import Message, Poll, UpAck
from gateway.protocols.bsap.julian import JulianTime
from gateway.protocols.bsap.routing import DEFAULT_TABLE, RoutingTable
from gateway.sim.bsap.alarms import AlarmSystem
from gateway.sim.bsap.maintenance import Maintenance
from gateway.sim.bsap.node import Node
from gateway.sim.bsap.signals import Signal
from gateway.south.bsap.timekeeper import Timekeeper
from tests.rig.bsap import polling, sent
from tests.rig.machine import until
from tests.rig.plant import break_disk

pytestmark = pytest.mark.looptime

LIMITS = {Kind.LOW_LOW: 10.0, Kind.LOW: 20.0, Kind.HIGH: 80.0, Kind.HIGH_HIGH: 90.0}


class Well:
    def __init__(self, address=1, master=None):
        self.level, self.door = Signal("TANK.LEVEL.", 50.0, units="%", descriptor="Tank level"), Signal("DOOR..", False)
        self.node = Node(address, [self.level, self.door])
        if master:
            master.node.attach(self.node)
        self.alarms = AlarmSystem(self.node, master and master.alarms)
        self.watch = self.alarms.watch(self.level, LIMITS)


def alarms(plant):
    return [alarm for alarm in plant.seen.of(Alarm) if alarm.device != "_gateway"]


async def put(signal, *values):
    for value in values:
        signal.value = value
        await asyncio.sleep(3)


async def acknowledge(plant, name, device="rtu"):
    return await plant.commands.submit(
        Action(device=device, who="test", action="acknowledge", arguments={"name": name})
    )


@pytest.mark.parametrize("extended", [False, True])
async def test_all_four_limits_are_collected_with_no_tags_and_with_the_nodes_time(tmp_path, extended):
    well = Well()
    well.alarms.extended = well.alarms.long = extended
    async with polling(tmp_path, [well.node], {"set_clock": False}) as plant:
        well.node.clock_error = -3600
        await put(well.level, 50.0, 85.0, 95.0, 5.0, 50.0)
        assert [(alarm.name.partition(":")[2], alarm.active) for alarm in alarms(plant)] == [
            *[("high", True), ("high_high", True)],
            *[("low", True), ("high", False), ("low_low", True), ("high_high", False)],
            *[("low", False), ("low_low", False)],
        ]
        first = alarms(plant)[0]
        assert (first.value, first.severity, first.acknowledged) == (85.0, Severity.CRITICAL, False)
        assert first.message == (
            "Tank level: high alarm (85 %, limit 80)" if extended else "TANK.LEVEL.: high alarm (85 %)"
        )
        assert plant.clock() - first.time == pytest.approx(3612, abs=1)
        assert sent(plant, Function.ALARM_INITIALIZE)


@pytest.mark.parametrize(
    ("kind", "states"),
    [(Kind.TRUE_STATE, [True, False]), (Kind.FALSE_STATE, [True, False, True]), (Kind.CHANGE_OF_STATE, [True])],
)
async def test_logical_kinds(tmp_path, kind, states):
    well = Well()
    well.alarms.watch(well.door, kind, Priority.OPERATOR_GUIDE)
    async with polling(tmp_path, [well.node], {}) as plant:
        await put(well.door, False, True, False)
        assert [(alarm.name, alarm.active, alarm.severity) for alarm in alarms(plant)] == [
            ("DOOR..", state, Severity.LOW) for state in states
        ]


async def test_acknowledgement_reaches_the_node_even_after_a_restart_of_the_gateway(tmp_path):
    well = Well()
    door = well.alarms.watch(well.door, Kind.CHANGE_OF_STATE)
    async with polling(tmp_path, [well.node], {}) as plant:
        await put(well.door, False, True)
    async with polling(tmp_path, [well.node], {}) as plant:
        await asyncio.sleep(3)
        assert not alarms(plant)  # The node has reported it again, which is no news.
        assert (await acknowledge(plant, "DOOR..")).outcome is Outcome.DONE
        assert door.acknowledged
        await until(lambda: not list(plant.alarms))


async def test_acknowledgement_that_the_node_refuses_leaves_the_alarm_standing(tmp_path):
    well = Well()
    async with polling(tmp_path, [well.node], {}) as plant:
        await put(well.level, 50.0, 85.0)
        well.node.on_message[Function.ALARM_ACKNOWLEDGE] = lambda message, now: b"\x80"
        result = await acknowledge(plant, "TANK.LEVEL.:high")
        assert (result.outcome, result.reason) == (
            Outcome.REFUSED,
            "the node has no alarm signal at that address (RER 80h)",
        )
        assert not plant.alarms.get("rtu", "TANK.LEVEL.:high").acknowledged


async def test_alarms_that_another_master_took_are_reported_again_at_the_start(tmp_path):
    well = Well()
    over = Signal("FLOW..", 95.0)
    well.alarms.watch(well.node.signals.add(over), LIMITS)
    well.level.value = 85.0
    for now, value in enumerate((95.0, 50.0)):
        over.value = value
        well.node.advance(1_800_000_000 + now)
        well.node.outbox.clear()
    async with polling(tmp_path, [well.node], {}) as plant:
        await asyncio.sleep(3)
        standing = {(alarm.name, alarm.active, alarm.acknowledged) for alarm in plant.alarms}
        assert standing == {("TANK.LEVEL.:high", True, False), ("FLOW..", False, False)}
        assert all("reported again" in alarm.message for alarm in plant.alarms)


async def test_compacted_alarms_go_to_the_device_that_raised_them(tmp_path):
    top = Well(3)
    named, unnamed = Well(12, top), Well(13, top)
    unnamed.alarms.extended = False
    devices = {"name": "top", "address": 3}, {"name": "named", "address": "3/12"}
    async with polling(tmp_path, [top.node], *devices) as plant:
        await asyncio.sleep(3)
        top.level.value = named.level.value = unnamed.level.value = 85.0
        await asyncio.sleep(3)
        assert {(alarm.device, alarm.name) for alarm in alarms(plant)} == {
            ("top", "TANK.LEVEL.:high"),
            ("named", "TANK.LEVEL.:high"),
            ("top", "3/13:TANK.LEVEL.:high"),
        }
        assert (await acknowledge(plant, "TANK.LEVEL.:high", "named")).outcome is Outcome.DONE
        assert [well.watch.acknowledged for well in (top, named, unnamed)] == [False, True, False]


async def test_momentary_alarms_with_no_valid_stamp_are_each_an_event_to_acknowledge(tmp_path):
    well, elements = Well(), []
    well.alarms.on_report.append(elements.append)
    async with polling(tmp_path, [well.node], {}) as plant:
        await put(well.level, 50.0, 85.0)
        await acknowledge(plant, "TANK.LEVEL.:high")
        await put(well.level, 50.0)
        conditions = tuple(replace(each, change=each.change * 2) for each in elements[-1].conditions)
        data = AlarmReport((replace(elements[-1], conditions=conditions, stamp_invalid=True),)).encode()
        for sequence in (100, 101):
            well.node.queue(Message(Function.ALARM_REPORT, sequence, data, Function.ALARM_REPORT))
        await asyncio.sleep(3)
        *_, normal, first, second = alarms(plant)
        assert (normal.acknowledged, first.acknowledged, first.active) == (True, False, False)
        assert first.message == "Tank level: high alarm returned to normal, momentary (50 %, time of receipt)"
        assert first.id != second.id


async def test_node_keeps_its_alarms_while_the_journal_cannot_store(tmp_path):
    well = Well()
    async with polling(tmp_path, [well.node], {}) as plant:
        await asyncio.sleep(3)
        break_disk(plant)
        plant.frames.clear()
        await put(well.level, 85.0, 85.0, 85.0)
        contents = [frame.content for frame in plant.frames if frame.from_master]
        assert contents[-1] == Poll(accept_alarms=False)
        assert not any(isinstance(content, UpAck) for content in contents)
        assert (alarms(plant), well.node.queued(Function.ALARM_REPORT)) == ([], 1)
        break_disk(plant, False)
        await until(lambda: not well.node.outbox)
        assert [alarm.name for alarm in alarms(plant)] == ["TANK.LEVEL.:high"]


async def test_report_that_was_stored_and_not_acknowledged_before_a_restart_is_not_stored_twice(tmp_path):
    well = Well()
    async with polling(tmp_path, [well.node], {}) as plant:
        await asyncio.sleep(3)
        plant.line.tamper = lambda direction, frame: b"" if direction == ">" and frame[4] == 0x8B else frame
        well.level.value = 85.0
        await until(lambda: alarms(plant))
    assert well.node.queued(Function.ALARM_REPORT)
    async with polling(tmp_path, [well.node], {}) as plant:
        await until(lambda: not well.node.outbox)
        assert not alarms(plant)


@pytest.mark.parametrize("function", [Function.ALARM_REPORT, Function.RBE_MANAGER, Function.PEER_SLAVE])
async def test_report_that_cannot_be_read_is_stored_raw_before_it_is_acknowledged(tmp_path, function):
    well = Well()
    async with polling(tmp_path, [well.node], {"rbe": True}) as plant:
        await asyncio.sleep(3)
        break_disk(plant)
        well.node.queue(Message(function, 7, b"\x85\x00\x09", function))
        await asyncio.sleep(5)
        assert well.node.queued(function) == 1
        break_disk(plant, False)
        await until(lambda: not well.node.queued(function))
        (record,) = plant.seen.of(Record)
        assert (record.log, record.values["function"], record.values["data"]) == (
            "undecoded",
            function.name,
            "85 00 09",
        )
        assert plant.errors["malformed"] == 1
        await put(well.level, 85.0)
        assert plant.alarms.get("rtu", "TANK.LEVEL.:high")


@pytest.mark.parametrize("load_version", [0x7724, 0x8054])
async def test_alarm_whose_signal_a_new_load_has_removed_is_ended(tmp_path, load_version):
    well = Well()
    well.node.signals.load_version = load_version
    async with polling(tmp_path, [well.node], {}) as plant:
        await put(well.level, 50.0, 85.0)
        well.node.signals.load([well.door])
        await until(lambda: not plant.alarms.is_active("rtu", "TANK.LEVEL.:high"), timeout=130)
        assert alarms(plant)[-1].message == "TANK.LEVEL.:high: the node's new load does not have this alarm"
        assert (await acknowledge(plant, "TANK.LEVEL.:high")).outcome is Outcome.DONE
        assert not list(plant.alarms)


async def test_only_the_alarms_whose_return_to_normal_was_lost_are_ended(tmp_path):
    well = Well()
    well.alarms.watch(well.door, Kind.TRUE_STATE)
    async with polling(tmp_path, [well.node], {}) as plant:
        well.door.value = True
        await put(well.level, 50.0, 95.0)
        well.level.value = 85.0
        well.node.advance(plant.clock())
        well.node.outbox.clear()
        await asyncio.sleep(300)
        assert {alarm.name: alarm.active for alarm in plant.alarms} == {
            "DOOR..": True,
            "TANK.LEVEL.:high": True,
            "TANK.LEVEL.:high_high": False,
        }


@pytest.mark.parametrize("why", ["security", "not an alarm signal", "no such name"])
async def test_alarm_stands_if_a_read_cannot_show_its_state_in_the_same_load(tmp_path, why):
    well = Well()
    well.node.signals.load_version = 0x8054
    async with polling(tmp_path, [well.node], {"security_level": 1}) as plant:
        await put(well.level, 50.0, 85.0)
        if why == "security":
            well.level.read_security = 7
        elif why == "no such name":
            well.node.signals.named = lambda name: None
        else:
            well.level.flags = 0
        await asyncio.sleep(300)
        assert sent(plant)
        assert plant.alarms.is_active("rtu", "TANK.LEVEL.:high")


async def test_alarm_that_outlives_a_load_is_acknowledged_at_its_new_address(tmp_path):
    well = Well()
    well.node.signals.load_version = 0x8054
    async with polling(tmp_path, [well.node], {}) as plant:
        await put(well.level, 50.0, 85.0)
        well.watch.forget = lambda: None
        well.node.signals.load([well.door, well.level])
        await asyncio.sleep(200)
        assert plant.alarms.is_active("rtu", "TANK.LEVEL.:high")
        await acknowledge(plant, "TANK.LEVEL.:high")
        assert well.watch.acknowledged


def network_with_its_own_table(immediate=True):
    top = Well(1)
    below = Well(2, top)
    top.node.table = below.node.table = RoutingTable.for_network((127, 127))
    top.node.immediate = immediate
    assert below.node.global_address == 0x0082
    return top, below


@pytest.mark.parametrize("immediate", [True, False])
async def test_alarm_of_an_unlisted_node_is_placed_by_the_stations_own_table_and_acknowledged_there(
    tmp_path, immediate
):
    top, below = network_with_its_own_table(immediate)
    Maintenance(top.node)
    async with polling(tmp_path, [top.node], {"set_clock": False}) as plant:
        await put(below.level, 50.0, 85.0)
        assert [alarm.name for alarm in alarms(plant)] == ["1/2:TANK.LEVEL.:high"]
    async with polling(tmp_path, [top.node], {"set_clock": False}) as plant:
        await until(lambda: plant.devices["rtu"].online)
        assert not below.watch.acknowledged
        assert (await acknowledge(plant, "1/2:TANK.LEVEL.:high")).outcome is Outcome.DONE
        assert below.watch.acknowledged
        await asyncio.sleep(200)
        assert plant.alarms.is_active("rtu", "1/2:TANK.LEVEL.:high")
        below.watch.forget()
        below.level.value = 50.0
        await until(lambda: not alarms(plant)[-1].active, timeout=130)
        assert "the node no longer has this alarm" in alarms(plant)[-1].message


async def test_alarm_that_overtakes_the_first_time_sync_is_given_to_its_own_node(tmp_path, monkeypatch):
    send_time = Timekeeper.send_time

    async def send_late(*arguments):
        await asyncio.sleep(6)
        await send_time(*arguments)

    monkeypatch.setattr(Timekeeper, "send_time", send_late)
    top = Well(1)
    below = Well(2, top)
    top.node.table = below.node.table = DEFAULT_TABLE  # From before the gateway's restart. The node cannot show it.
    async with polling(tmp_path, [top.node], {}, {"name": "below", "address": "1/2"}) as plant:
        below.level.value = 85.0
        await until(lambda: alarms(plant), timeout=30)
        assert [(alarm.device, alarm.name) for alarm in alarms(plant)] == [("below", "TANK.LEVEL.:high")]


async def test_alarm_is_given_to_its_own_node_after_a_restart_at_which_the_time_may_not_be_sent(tmp_path):
    top = Well(1)
    below = Well(2, top)
    devices = {}, {"name": "below", "address": "1/2"}
    async with polling(tmp_path, [top.node], *devices) as plant:
        await until(lambda: plant.devices["rtu"].online and sent(plant, Function.TIME_SYNC))
        await asyncio.sleep(1)
        await plant.commands.submit(Action(device="rtu", action="tag-out", arguments={"note": "crew"}, who="test"))
    async with polling(tmp_path, [top.node], *devices) as plant:
        below.level.value = 85.0
        await until(lambda: alarms(plant), timeout=30)
        assert [(alarm.device, alarm.name) for alarm in alarms(plant)] == [("below", "TANK.LEVEL.:high")]
        assert not sent(plant, Function.TIME_SYNC)


async def test_alarm_of_unsure_origin_is_never_ended_nor_acknowledged_at_a_node(tmp_path):
    top, below = network_with_its_own_table()  # Its firmware cannot show the table.
    async with polling(tmp_path, [top.node], {"set_clock": False}) as plant:
        await put(below.level, 50.0, 85.0)
        await asyncio.sleep(200)
        assert [(alarm.name, alarm.active) for alarm in alarms(plant)] == [("0082h:TANK.LEVEL.:high", True)]
        assert (await acknowledge(plant, "0082h:TANK.LEVEL.:high")).outcome is Outcome.DONE
        assert not sent(plant, Function.ALARM_ACKNOWLEDGE)


LONG_NAMES = "@GV.CompressorStation1.Trip", "@GV.CompressorStation2.Trip"


@pytest.mark.parametrize(
    ("max_name", "reads", "names"),
    [
        (None, "work", LONG_NAMES),
        (20, "work", LONG_NAMES),
        (21, "work", LONG_NAMES),
        (21, "fail", ("@GV.CompressorStation", "@GV.CompressorStation#0008")),
        (21, "hang", ("@GV.CompressorStation", "@GV.CompressorStation#0008")),
    ],
)
async def test_signals_whose_names_are_cut_alike_have_an_alarm_each(tmp_path, max_name, reads, names):
    node = Node(1, [Signal(name, False) for name in (*"ABCDEFG", *LONG_NAMES)], immediate=False)
    system, first, second = AlarmSystem(node), node.signals.at(7), node.signals.at(8)
    system.max_name = max_name
    system.watch(first, Kind.TRUE_STATE)
    system.watch(second, Kind.TRUE_STATE)
    if reads != "work":
        node.on_message[Function.RDB] = lambda message, now: b"\xc0" if reads == "fail" else None
    async with polling(tmp_path, [node], {}) as plant:
        await asyncio.sleep(3)
        first.value = second.value = True
        await until(lambda: len(alarms(plant)) == 2, timeout=15)
    async with polling(tmp_path, [node], {}) as plant:
        await put(second, True, False)
        await asyncio.sleep(130)
        assert {alarm.name: alarm.active for alarm in plant.alarms} == {names[0]: True, names[1]: False}


def report_of_a_door(stamp, count=1, after=b""):
    condition = Condition(Kind.TRUE_STATE, True, Change.SINGLE, Priority.CRITICAL)
    data = bytes((0, count)) + AlarmElement(0, 0x7724, 1, "DOOR..", True, (condition,), stamp).encode() + after
    return Message(Function.ALARM_REPORT, 9, data, Function.ALARM_REPORT)


@pytest.mark.parametrize(("count", "after", "unreadable"), [(1, b"\0", False), (1, b"\7", True), (2, b"\0\4", True)])
async def test_whole_elements_are_published_and_what_is_unreadable_raises_an_alarm(tmp_path, count, after, unreadable):
    well = Well()
    async with polling(tmp_path, [well.node], {}) as plant:
        well.node.queue(report_of_a_door(JulianTime(18000, 0), count, after))
        await until(lambda: not well.node.outbox)
        assert plant.alarms.is_active("rtu", "DOOR..")
        assert plant.alarms.is_active("rtu", "alarm-report") == bool(plant.seen.of(Record)) == unreadable
        await put(well.level, 85.0)
        assert not plant.alarms.is_active("rtu", "alarm-report")


@pytest.mark.parametrize("hour", [6, 7])
async def test_live_alarm_in_the_repeated_autumn_hour_has_the_time_nearest_to_now(tmp_path, hour):
    well, zone = Well(), "America/Chicago"
    now = datetime(2031, 11, 2, hour, 20, tzinfo=UTC).timestamp()
    well.node.queue(report_of_a_door(JulianTime.from_unix(now, ZoneInfo(zone))))
    async with polling(tmp_path, [well.node], {"timezone": zone}, clock=lambda: now + 2) as plant:
        (alarm,) = await until(lambda: alarms(plant))
        assert alarm.time == now
