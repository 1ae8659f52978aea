import asyncio

import pytest

from gateway.model import Action, Outcome, Quality
from gateway.protocols.bsap.codes import Function
from gateway.protocols.bsap.rbe.requests import DemandRequest, InitRequest, ReportAck, decode_request
from gateway.protocols.bsap.rdb.elements import Flag
from gateway.protocols.bsap.rdb.reads import ReadByName
from gateway.sim.bsap.node import Node
from gateway.sim.bsap.rbe import RbeTask
from gateway.sim.bsap.signals import Signal
from tests.rig.bsap import polling, sample, sent, tags
from tests.rig.machine import until
from tests.rig.plant import break_disk

pytestmark = pytest.mark.looptime

NAMES = [f"A{number}" for number in range(50)]
DEVICE = {"rbe": True, "tags": tags(*NAMES, "PUMP")}


def rbe_node(address=1, **options):
    node = Node(address, [*(Signal(name, 1.0) for name in NAMES), Signal("PUMP", False)])
    return node, RbeTask(node, **options)


def asked(plant, kind):
    requests = [decode_request(message.data) for message in sent(plant, Function.RBE_TASK)]
    return [request for request in requests if isinstance(request, kind)]


async def settled(plant):
    """Waits until the scan has been slowed, so that only exception reports can bring a change."""
    await asyncio.sleep(20)
    plant.frames.clear()
    await asyncio.sleep(3)
    assert not sent(plant)


async def change(node, plant, value, name="A7"):
    node.signals.named(name).value = value
    await asyncio.sleep(3)
    assert (sample(plant, name.lower()).value, sample(plant, name.lower()).quality) == (value, Quality.GOOD)


async def act(plant, action, **arguments):
    return await plant.commands.submit(Action(device="rtu", who="test", action=action, arguments=arguments))


@pytest.mark.parametrize("rbe", [True, {"format": "long", "window": 1, "scan": "500ms"}])
async def test_changes_come_unasked_with_the_nodes_time_and_flags(tmp_path, rbe):
    node, _ = rbe_node()
    async with polling(tmp_path, [node], DEVICE | {"rbe": rbe, "inhibits": True}) as plant:
        await settled(plant)
        node.clock_error = -600
        await change(node, plant, 0.1)
        assert plant.clock() - sample(plant, "a7").time == pytest.approx(602.5, abs=1)
        await change(node, plant, True, "PUMP")
        node.signals.named("A7").flags = Flag.QUESTIONABLE | Flag.MANUAL_INHIBIT
        await asyncio.sleep(3)
        assert (sample(plant, "a7").quality, sample(plant, "a7.manual_inhibit").value) == (Quality.UNCERTAIN, True)
        assert not sent(plant)


async def test_integrity_scan_runs_beside_it_and_no_tag_goes_stale(tmp_path):
    node, _ = rbe_node()
    async with polling(tmp_path, [node], DEVICE | {"rbe": {"integrity": "100s"}}) as plant:
        await settled(plant)
        await asyncio.sleep(200)
        assert len(sent(plant)) == 2 * 3  # two blocks of analogs and one of logicals
        assert {each.quality for each in plant.seen.samples("a7")} == {Quality.GOOD}


async def test_report_numbers_wrap_with_no_gap_and_no_wait(tmp_path):
    node, _ = rbe_node()
    async with polling(tmp_path, [node], DEVICE) as plant:
        await settled(plant)
        node.signals.named("A7").swing = 5
        await asyncio.sleep(140)
        assert len(plant.seen.samples("a7")) >= 138
        assert len(asked(plant, ReportAck)) == pytest.approx(35, abs=1)
        assert not asked(plant, DemandRequest | InitRequest)


async def test_report_that_is_lost_on_the_way_is_demanded(tmp_path):
    node, task = rbe_node()
    async with polling(tmp_path, [node], DEVICE) as plant:
        await settled(plant)
        lost = task.rsn + 1
        node.signals.named("A1").value = 5.0
        node.advance(plant.clock() + 1)
        node.outbox.clear()
        await asyncio.sleep(2)
        await change(node, plant, 6.0)
        assert (sample(plant, "a1").value, asked(plant, DemandRequest)) == (5.0, [DemandRequest(lost)])
        assert plant.errors["rbe_gap"] == 1


@pytest.mark.parametrize("goes_active", [False, True])
@pytest.mark.parametrize("upset", ["restart", "switchover", "new load"])
async def test_reports_resume_after(tmp_path, upset, goes_active):
    node, task = rbe_node(goes_active=goes_active)
    async with polling(tmp_path, [node], DEVICE) as plant:
        await settled(plant)
        if upset == "restart":
            node.restart(plant.clock())
        elif upset == "switchover":
            task.switch_over()
        else:
            node.signals.load(reversed(list(node.signals)))
        node.signals.named("A1").value = 5.0
        await settled(plant)
        await change(node, plant, 6.0)
        assert [each.value for each in plant.seen.samples("a1")] == [1.0, 5.0]
        assert [each.value for each in plant.seen.samples("a43")] == [1.0]


async def test_gateway_that_restarts_takes_over_an_active_task(tmp_path):
    node, _ = rbe_node()
    for value in (2.0, 3.0):
        async with polling(tmp_path, [node], DEVICE) as plant:
            await settled(plant)
            await change(node, plant, value)


async def test_node_on_a_lower_level(tmp_path):
    top = Node(3)
    node, _ = rbe_node(12)
    top.attach(node)
    async with polling(tmp_path, [top], DEVICE | {"address": "3/12"}) as plant:
        await settled(plant)
        await change(node, plant, 2.0)


async def test_signal_that_the_node_does_not_report_is_scanned_at_its_own_interval(tmp_path):
    node, _ = rbe_node(left_out=["A7"])
    async with polling(tmp_path, [node], DEVICE) as plant:
        await asyncio.sleep(20)
        await change(node, plant, 2.0)


async def test_node_with_no_rbe_task_is_scanned_and_raises_an_alarm(tmp_path):
    node = Node(1, [Signal("A7", 1.0)])
    async with polling(tmp_path, [node], {"rbe": True, "tags": tags("A7")}) as plant:
        await asyncio.sleep(40)
        await change(node, plant, 2.0)
        assert plant.alarms.get("rtu", "rbe").message == "the RBE task does not answer, so its signals are scanned"
        RbeTask(node)
        await until(lambda: not plant.alarms.get("rtu", "rbe").active)


async def test_reports_are_not_acknowledged_while_they_cannot_be_stored(tmp_path):
    node, task = rbe_node()
    async with polling(tmp_path, [node], DEVICE) as plant:
        await settled(plant)
        break_disk(plant)
        node.signals.named("A7").swing = 5
        await asyncio.sleep(30)
        assert (asked(plant, ReportAck), task.rsn - task.acknowledged) == ([], 8)
        break_disk(plant, False)
        await until(lambda: asked(plant, ReportAck))


async def test_deactivate_activate_and_status(tmp_path):
    node, _ = rbe_node()
    async with polling(tmp_path, [node], DEVICE) as plant:
        await settled(plant)
        for signals in ("a7", "logicals"):
            assert (await act(plant, "rbe-deactivate", signals=signals)).outcome is Outcome.DONE
        status = (await act(plant, "rbe-status")).values
        assert (status["active_analogs"], status["active_logicals"], status["window"]) == (49, 0, 8)
        await change(node, plant, 2.0)  # by the scan
        assert (await act(plant, "rbe-activate", signals="all")).outcome is Outcome.DONE
        await settled(plant)
        await change(node, plant, 3.0)
        assert (await act(plant, "rbe-activate", signals="nothing")).outcome is Outcome.REFUSED


async def test_switching_a_signal_that_is_not_an_rbe_signal_is_refused_in_words(tmp_path):
    node, _ = rbe_node(left_out=["A7"])
    async with polling(tmp_path, [node], DEVICE) as plant:
        await asyncio.sleep(20)
        result = await act(plant, "rbe-activate", signals="a7")
        assert (result.outcome, "not an RBE signal" in result.reason) == (Outcome.REFUSED, True)


async def test_report_that_comes_while_a_missing_name_is_asked_for_again_is_acknowledged(tmp_path):
    node, _ = rbe_node()
    serve = node.on_rdb[ReadByName.FUNCTION]

    def report_first(message, now):
        node.signals.named("A1").value += 1
        node.advance(now + 1)
        return serve(message, now)

    async with polling(tmp_path, [node], {"rbe": {"window": 1}, "tags": tags(*NAMES, "ABSENT")}) as plant:
        await settled(plant)
        node.immediate, node.on_rdb[ReadByName.FUNCTION] = False, report_first
        await until(lambda: sample(plant, "a1").value == 2.0, timeout=100)
        await change(node, plant, 6.0)


async def test_alarm_ends_when_rbe_is_turned_off(tmp_path):
    async with polling(tmp_path, [Node(1)], {"rbe": True}) as plant:
        await until(lambda: plant.alarms.is_active("rtu", "rbe"), timeout=100)
    async with polling(tmp_path, [Node(1)], {}) as plant:
        await until(lambda: not plant.alarms.is_active("rtu", "rbe"))


async def test_alarm_ends_on_a_device_with_no_tags(tmp_path):
    node = Node(1, [Signal("A7", 1.0)])
    async with polling(tmp_path, [node], {"rbe": True}) as plant:
        await until(lambda: plant.alarms.is_active("rtu", "rbe"), timeout=100)
        RbeTask(node)
        await until(lambda: not plant.alarms.is_active("rtu", "rbe"), timeout=100)


async def test_reports_that_the_node_held_while_out_of_reach_are_uncertain_and_the_present_is_good(tmp_path):
    node, _ = rbe_node()
    async with polling(tmp_path, [node], DEVICE) as plant:
        await settled(plant)
        node.alive = False
        node.signals.named("A1").value = 5.0
        for value in range(2, 60):
            node.signals.named("A7").value = float(value)
            await asyncio.sleep(1)
        node.alive = True
        await asyncio.sleep(45)
        assert {each.value for each in plant.seen.samples("a7") if each.quality is Quality.GOOD} == {1.0, 59.0}
        assert [each.value for each in plant.seen.samples("a7") if each.quality is Quality.UNCERTAIN][:2] == [2.0, 3.0]
        assert [sample(plant, name)[1:3] for name in ("a1", "a7")] == [(5.0, Quality.GOOD), (59.0, Quality.GOOD)]
        await settled(plant)
        await change(node, plant, 70.0)


async def test_reports_that_the_node_held_during_a_stopped_scan_are_not_good(tmp_path):
    node, _ = rbe_node()
    async with polling(tmp_path, [node], DEVICE) as plant:
        await settled(plant)
        await act(plant, "stop-scan")
        for value in range(2, 60):
            node.signals.named("A7").value = float(value)
            await asyncio.sleep(1)
        await act(plant, "start-scan")
        await asyncio.sleep(45)
        assert {each.value for each in plant.seen.samples("a7") if each.quality is Quality.GOOD} == {1.0, 59.0}
        assert sample(plant, "a7")[1:3] == (59.0, Quality.GOOD)


async def test_load_version_need_not_be_the_msd_version(tmp_path):
    node = Node(1, [Signal(name, 1.0) for name in (*NAMES, "PUMP")])
    node.signals.load_version = 0x8054
    RbeTask(node)
    async with polling(tmp_path, [node], DEVICE) as plant:
        await settled(plant)
        await change(node, plant, 2.0)
        assert not sent(plant)
        node.signals.load(reversed(list(node.signals)))
        await settled(plant)
        await change(node, plant, 3.0)
        assert not sent(plant)
        assert {each.value for each in plant.seen.samples("a43")} == {1.0}


async def test_value_that_an_integrity_read_catches_in_passing_is_read_again(tmp_path):
    node, _ = rbe_node()
    async with polling(tmp_path, [node], DEVICE | {"rbe": {"integrity": "100s"}}) as plant:
        await settled(plant)
        read = node.on_rdb[0]

        def read_a_spike(message, now):
            node.on_rdb[0], node.signals.named("A7").value = read, 9.0
            response = read(message, now)
            node.signals.named("A7").value = 1.0
            return response

        node.on_rdb[0] = read_a_spike
        await until(lambda: sample(plant, "a7").value == 9.0, timeout=100)
        await asyncio.sleep(4)
        assert sample(plant, "a7").value == 1.0
