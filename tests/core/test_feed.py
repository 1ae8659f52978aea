import asyncio
import math
from dataclasses import replace
from types import SimpleNamespace

import pytest

from gateway.core.journal.history import History
from gateway.core.journal.rows import Kind
from gateway.core.live import DeviceChanged
from gateway.mapping.site import Device
from gateway.model import Action, Alarm, DeviceStatus, Quality, Reason, ReasonCode, Retired, Tag, TagType
from tests.rig.plant import bare_site, running_plant

pytestmark = pytest.mark.looptime


def attach(plant, name="rtu", discovered=False, **settings):
    return plant.attach("line", Device(name, "bsap", tags=(Tag("level", "L", **settings),)), discovered=discovered)


def give(feed, *values, **details):
    for value in values:
        feed.publish([("L", value)], **details)


def states(plant):
    return [(sample.value, sample.quality) for sample in plant.seen.samples("level")]


def alarms(plant):
    return [(alarm.name, alarm.active, alarm.value) for alarm in plant.seen.of(Alarm)]


async def test_only_changes_are_published(plant):
    give(attach(plant), 1.0, 1.0, 2.0, 2.0)
    assert states(plant) == [(1.0, "good"), (2.0, "good")]


async def test_a_slow_drift_is_measured_from_the_last_published_value(plant):
    give(attach(plant, scale=0.1, deadband=0.5), 100, 103, 105, 106, 109)
    assert states(plant) == [(10.0, "good"), (10.6, "good")]


async def test_a_change_of_quality_passes_the_deadband(plant):
    feed = attach(plant, deadband=5)
    give(feed, 1.0)
    give(feed, 1.0, quality=Quality.UNCERTAIN, reason="questionable")
    give(feed, 2.0)
    assert states(plant) == [(1.0, "good"), (1.0, "uncertain"), (2.0, "good")]


async def test_nan_and_infinity_are_no_value_and_bad(plant):
    give(attach(plant), 1.0, math.nan, math.nan, 1.0, math.inf)
    assert states(plant) == [(1.0, "good"), (None, "bad"), (1.0, "good"), (None, "bad")]


async def test_a_dead_devices_value_keeps_its_time_and_is_good_again_only_when_read(plant):
    feed = attach(plant)
    give(feed, 70.0)
    await asyncio.sleep(5)
    feed.set_status(False, "no reply")
    await asyncio.sleep(100)
    feed.set_status(True)
    good, bad = plant.seen.samples("level")
    assert bad == good._replace(quality=Quality.BAD, reason="no reply")
    assert [status.online for status in plant.seen.of(DeviceStatus)] == [False, True]
    give(feed, 70.0)
    assert states(plant)[-1] == (70.0, "good")


async def test_a_value_goes_stale_unless_it_is_read_again(plant):
    feed = attach(plant, interval=60)
    for _ in range(10):
        give(feed, 70.0)
        await asyncio.sleep(179)
    assert states(plant) == [(70.0, "good")]
    await asyncio.sleep(2)
    assert states(plant) == [(70.0, "good"), (70.0, "uncertain")]


async def test_a_limit_alarm_has_hysteresis_and_sees_through_the_deadband(plant):
    give(attach(plant, high=90, high_high=95, low=10, hysteresis=2, deadband=50), 90.0, 91.0, 89.0, 96.0, 88.0, 9.0)
    assert alarms(plant) == [
        ("level.high", True, 91.0),
        ("level.high_high", True, 96.0),
        ("level.high", False, 88.0),
        ("level.high_high", False, 88.0),
        ("level.low", True, 9.0),
    ]


async def test_a_standing_alarm_is_not_raised_again_by_a_restart_and_ends_with_its_limit(tmp_path):
    async with running_plant(bare_site(tmp_path)) as plant:
        give(attach(plant, high=90), 91.0)
    async with running_plant(bare_site(tmp_path)) as plant:
        give(attach(plant, high=90), 92.0)
        assert alarms(plant) == []
        attach(plant)
        assert alarms(plant) == [("level.high", False, 91.0)]
        assert list(plant.alarms) == []


async def test_northbounds_learn_a_tags_type_before_its_first_value(plant):
    feed = attach(plant)
    plant.seen.clear()
    give(feed, True)
    assert plant.seen[0] == DeviceChanged("rtu", ("level",))
    assert plant.devices["rtu"].tags["level"].type is TagType.BOOL


async def test_a_tag_removed_while_the_gateway_was_down_is_retired(tmp_path):
    async with running_plant(bare_site(tmp_path)) as plant:
        attach(plant)
    async with running_plant(bare_site(tmp_path)) as plant:
        plant.attach("line", Device("rtu", "bsap"))
        assert plant.seen.of(Retired) == [Retired("rtu", ("level",), whole_device=False)]


async def test_a_discovered_device_keeps_its_slot_until_it_retires(tmp_path):
    async with running_plant(bare_site(tmp_path)) as plant:
        assert [attach(plant, name, discovered=True).device.slot for name in "abc"] == [0, 1, 2]
        plant.retire("a")
    async with running_plant(bare_site(tmp_path)) as plant:
        assert [attach(plant, name, discovered=True).device.slot for name in "cde"] == [2, 0, 3]


async def test_a_crashing_watcher_does_not_reach_the_driver(plant):
    feed = attach(plant)
    plant.watch(lambda event: 1 / 0)
    give(feed, 1.0)
    assert states(plant) == [(1.0, "good")]


async def test_an_acknowledgement_does_not_bring_back_a_state_that_the_device_has_just_ended(tmp_path):
    raised = Alarm("1", "rtu", "DOOR", True, False, 500, True, 0.0, "open", held_by_device=True)

    async def act(*_):
        reports.create_task(feed.store([replace(raised, id="2", active=False)]))
        await asyncio.sleep(0)

    async with running_plant(bare_site(tmp_path)) as plant, asyncio.TaskGroup() as reports:
        feed = attach(plant)
        feed.set_handler(SimpleNamespace(actions=(), act=act))
        await feed.store([raised])
        command = Action(device="rtu", who="test", action="acknowledge", arguments={"name": "DOOR"})
        assert (await plant.commands.submit(command)).outcome == "done"
    assert [entry.event.active for entry in History(plant.journal.path).events([Kind.ALARM])] == [True, False, False]
    async with running_plant(bare_site(tmp_path)) as plant:
        assert list(plant.alarms) == []


async def test_a_tag_that_is_expected_more_often_goes_stale_sooner(plant):
    feed = attach(plant)
    feed.expect_every(3600, ["L"])
    give(feed, 1.0)
    await asyncio.sleep(100)
    feed.expect_every(1, ["L"])
    give(feed, 1.0)
    await asyncio.sleep(31)
    assert states(plant) == [(1.0, "good"), (1.0, "uncertain")]


async def test_each_loss_of_quality_has_its_code(plant):
    feed = attach(plant)
    assert feed.device.tags["level"].sample.code == "not_read"
    await asyncio.sleep(31)
    give(feed, 1.0)
    await asyncio.sleep(31)
    give(feed, math.nan)
    give(feed, 2.0, quality=Quality.UNCERTAIN, reason="in manual")
    feed.fail(["L"], "no reply")
    feed.set_status(False, Reason(ReasonCode.NO_REPLY, "no reply"))
    codes = [sample.code for sample in plant.seen.samples("level")]
    assert codes == ["no_value", None, "stale", "not_a_number", "questionable", "read_failed", "offline"]
    assert plant.seen.of(DeviceStatus)[-1].code == "no_reply"
