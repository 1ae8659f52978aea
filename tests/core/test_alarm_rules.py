"""Alarms with a `when`, and the site file's changes to the alarms that a device has anyway."""

import asyncio
from dataclasses import replace

import pytest

from gateway.core.journal.journal import StoreError
from gateway.mapping.site import AlarmRule, Device
from gateway.model import Alarm, Quality, Tag
from tests.core.test_alarms import report
from tests.core.test_clock import WrongClock
from tests.rig.plant import bare_site, break_disk, running_plant

pytestmark = pytest.mark.looptime
DRY = AlarmRule("dry", "pump and flow < 1", 30, 800, "The pump runs dry")
SLOW_DOOR = AlarmRule("door", delay=30, severity=900, message="The hut is open")


def tank(*rules):
    tags = (Tag("pump", "P"), Tag("flow", "F", high=90, hysteresis=5))
    return Device("tank", "toy", tags=tags, alarms=rules, stale_after=9999)


async def run(feed, flow, seconds=1):
    feed.publish([("P", True), ("F", float(flow))])
    await asyncio.sleep(seconds)


def seen(plant):
    return [(alarm.name, alarm.change) for alarm in plant.seen.of(Alarm)]


async def test_a_rule_is_raised_only_once_its_condition_has_lasted(plant):
    feed = plant.attach("line", tank(DRY))
    for flow, seconds in [(5, 1), (0, 29), (5, 1), (0, 20), (0.5, 9)]:
        await run(feed, flow, seconds)
    assert not seen(plant)
    await asyncio.sleep(2)
    (alarm,) = plant.alarms
    assert (alarm.severity, alarm.message, alarm.first_seen) == (800, "The pump runs dry", False)
    assert alarm.raised_at == pytest.approx(plant.clock() - 1)
    await run(feed, 5, 0)
    assert seen(plant) == [("dry", "raised"), ("dry", "cleared")]


async def test_a_condition_that_lasts_for_one_reading_is_seen(plant):
    feed = plant.attach("line", tank(AlarmRule("dry", "flow < 1")))
    for flow in (0, 5, 0, 5):
        feed.publish([("F", flow)])
    assert [(each.active, each.first_seen) for each in plant.seen.of(Alarm)][::2] == [(True, True), (True, False)]
    assert [(each.severity, each.message) for each in plant.alarms] == [(500, "flow < 1")]


@pytest.mark.parametrize(("rule", "flow"), [(DRY, 0), (AlarmRule("flow.high", delay=30), 95)])
async def test_a_value_that_is_not_good_neither_raises_nor_clears(plant, rule, flow):
    feed = plant.attach("line", tank(rule))
    await run(feed, flow, 10)
    feed.set_status(False)
    await asyncio.sleep(25)
    feed.set_status(True)
    assert not seen(plant)
    await run(feed, flow, 2)
    feed.publish([("F", 5.0)], quality=Quality.UNCERTAIN, reason="in manual")
    await asyncio.sleep(1)
    assert seen(plant) == [(rule.name, "raised")]


async def test_a_clock_that_is_not_set_does_not_silence_rules(tmp_path):
    async with running_plant(bare_site(tmp_path), clock=WrongClock(86400)) as plant:
        await run(plant.attach("line", tank(DRY)), 0, 200)
        assert plant.alarms.is_active("tank", "dry")


async def test_a_rule_that_counts_alarms_does_not_count_itself(plant):
    feed = plant.attach("line", tank(AlarmRule("any", "alarms() > 0")))
    await run(feed, 95)
    await run(feed, 5)
    assert [each.active for each in plant.seen.of(Alarm) if each.name == "any"] == [True, False]


async def test_a_reload_keeps_a_running_delay_and_ends_a_rule_that_is_gone(plant):
    await run(plant.attach("line", tank(DRY, replace(DRY, name="gone"))), 0, 20)
    plant.attach("line", tank(DRY))
    await asyncio.sleep(11)
    plant.attach("line", tank())
    assert seen(plant) == [("dry", "raised"), ("dry", "removed")]


async def test_a_standing_rule_is_not_raised_again_by_a_restart(tmp_path):
    async with running_plant(bare_site(tmp_path)) as plant:
        await run(plant.attach("line", tank(DRY)), 0, 31)
    async with running_plant(bare_site(tmp_path)) as plant:
        feed = plant.attach("line", tank(DRY))
        await run(feed, 0, 60)
        await run(feed, 5)
        assert seen(plant) == [("dry", "cleared")]


async def test_a_limit_takes_a_delay_and_a_severity_and_keeps_its_hysteresis(plant):
    feed = plant.attach("line", tank(AlarmRule("flow.high", delay=10, severity=900)))
    for flow, seconds in [(95, 9), (50, 9), (95, 5), (88, 6)]:
        await run(feed, flow, seconds)
    assert [(each.severity, each.message) for each in plant.seen.of(Alarm)] == [
        (900, "flow is above its high limit of 90")
    ]


async def test_a_device_s_alarm_is_passed_on_only_if_it_lasts(plant):
    feed = plant.attach("line", tank(SLOW_DOOR))
    await feed.store([report("a", active=True)])
    assert feed.alarm("door").active
    await feed.store([report("b", active=False, time=1.8e9 + 29)])
    await asyncio.sleep(60)
    await feed.store([report("c", active=True), report("d", active=False, time=1.8e9 + 31), report("e", active=True)])
    assert [each.id for each in plant.seen.of(Alarm)] == ["c", "d"]
    await asyncio.sleep(31)
    assert [(each.id, each.severity, each.message) for each in plant.alarms] == [("e", 900, "The hut is open")]
    assert not plant.journal.keys("alarm-delayed/")


async def test_a_device_s_alarm_survives_a_restart_and_a_bad_disk_in_its_delay(tmp_path):
    async with running_plant(bare_site(tmp_path)) as plant:
        await plant.attach("line", tank(SLOW_DOOR)).store([report("a", active=True)])
    async with running_plant(bare_site(tmp_path)) as plant:
        feed = plant.attach("line", tank(SLOW_DOOR))
        break_disk(plant)
        with pytest.raises(StoreError):
            await feed.store([report("b", active=False)])
        break_disk(plant, False)
        await asyncio.sleep(31)
        assert [(each.id, each.active) for each in plant.alarms.of("tank")] == [("a", True)]
