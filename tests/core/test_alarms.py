"""The life of an alarm: its occurrence and times, acknowledging, shelving and removal."""

import asyncio

import pytest

from gateway.core.alarms import MAX_STANDING
from gateway.mapping.site import Device
from gateway.model import Action, Alarm, Cause, Outcome, Tag
from gateway.model.actions import MAX_SHELVING
from tests.core.test_clock import WrongClock
from tests.rig.plant import bare_site, loop_clock, running_plant

pytestmark = pytest.mark.looptime
TANK = Device("tank", "toy", tags=(Tag("level", "L", high=90),))
HIGH = "level.high"


@pytest.fixture
async def plant(plant):
    plant.feed = plant.attach("line", TANK)
    return plant


async def do(plant, action, **arguments):
    arguments = {name.rstrip("_"): value for name, value in arguments.items()}
    return await plant.commands.submit(Action(device="tank", who="web:ann", action=action, arguments=arguments))


def read(feed, *levels):
    for level in levels:
        feed.publish([("L", float(level))])


def report(key, *, active, acknowledged=False, time=1.8e9, name="door", held=False):
    return Alarm(key, "tank", name, active, acknowledged, 500, None, time, "door", held)


def changes(plant):
    return [(alarm.change, alarm.shelved) for alarm in plant.seen.of(Alarm)]


async def test_each_time_is_kept_with_who_acknowledged(plant):
    start = plant.clock()
    read(plant.feed, 50, 95)
    await asyncio.sleep(10)
    await do(plant, "acknowledge", name=HIGH)
    await asyncio.sleep(10)
    read(plant.feed, 50)
    raised, acknowledged, cleared = plant.seen.of(Alarm)
    assert [round(each.time - start) for each in (raised, acknowledged, cleared)] == [0, 10, 20]
    assert (cleared.raised_at, cleared.acknowledged_at) == (raised.time, acknowledged.time)
    assert (cleared.cleared_at, cleared.acknowledged_by, cleared.occurrence) == (cleared.time, "web:ann", raised.id)
    assert (raised.first_seen, cleared.stands) == (False, False)


async def test_a_limit_that_the_first_reading_exceeds_has_no_known_start(plant):
    read(plant.feed, 95, 50, 95)
    assert [alarm.first_seen for alarm in plant.seen.of(Alarm)] == [True, True, False]


async def test_an_acknowledgement_of_an_earlier_occurrence_is_refused(plant):
    read(plant.feed, 95, 50, 95)
    first, _, second = plant.seen.of(Alarm)
    result = await do(plant, "acknowledge", name=HIGH, occurrence=first.id)
    assert (result.outcome, second.id in result.reason) == (Outcome.REFUSED, True)
    assert not plant.alarms.get("tank", HIGH).acknowledged
    read(plant.feed, 50)
    assert (await do(plant, "acknowledge", name=HIGH, occurrence=second.id)).outcome is Outcome.DONE
    assert not plant.alarms.of("tank")


async def test_a_device_that_repeats_itself_starts_no_new_occurrence(plant):
    over = report("b", active=False, time=1.8e9 + 5)
    await plant.feed.store([report("a", active=True), report("a", active=True), over])
    await plant.feed.store([over, report("c", active=False, time=1.8e9 + 9)])
    assert [(each.occurrence, each.raised_at) for each in plant.seen.of(Alarm)] == [*[("a", 1.8e9)] * 4, ("c", None)]


async def test_acknowledge_all_leaves_shelved_alarms_and_says_which_it_could_not_reach(plant):
    read(plant.feed, 95)
    await plant.feed.store([report("a", active=True, name="held", held=True), report("b", active=True)])
    await do(plant, "shelve", name="door", for_="1h")
    result = await do(plant, "acknowledge-all")
    assert (result.outcome, result.reason[:50]) == (
        Outcome.REFUSED,
        "1 of 2 alarms were acknowledged, but not held: tan",
    )
    assert {each.name for each in plant.alarms if each.acknowledged} == {HIGH}


async def test_acknowledge_all_takes_a_full_table(plant):
    await plant.feed.store(report(str(n), active=False, name=f"a{n}") for n in range(MAX_STANDING))
    assert (await do(plant, "acknowledge-all")).values == {"acknowledged": MAX_STANDING}
    assert not list(plant.alarms)


async def test_a_shelved_alarm_is_still_stored_and_comes_back_by_itself(plant):
    assert (await do(plant, "shelve", name=HIGH, for_=600)).outcome is Outcome.DONE
    read(plant.feed, 95, 50, 95)
    await asyncio.sleep(599)
    assert changes(plant) == [("shelved", True), ("raised", True), ("cleared", True), ("raised", True)]
    await asyncio.sleep(2)
    alarm = plant.alarms.get("tank", HIGH)
    assert (alarm.change, alarm.shelved, alarm.active, alarm.acknowledged) == ("unshelved", False, True, False)


async def test_one_shot_shelving_ends_when_the_alarm_clears_and_unshelve_ends_any(plant):
    await plant.feed.store([report("a", active=True)])
    await do(plant, "shelve", name="door", for_="7d", one_shot=True)
    await plant.feed.store([report("b", active=False, acknowledged=True)])
    await do(plant, "shelve", name="door", for_="1h")
    assert plant.feed.alarm("door") is None
    await do(plant, "unshelve", name="door")
    assert changes(plant)[1:] == [("shelved", True), ("cleared", False), ("shelved", True), ("unshelved", False)]
    assert not list(plant.alarms)


@pytest.mark.parametrize(
    ("name", "time", "cause"),
    [
        (HIGH, MAX_SHELVING + 1, Cause.OUT_OF_RANGE),
        (HIGH, "0s", Cause.OUT_OF_RANGE),
        (HIGH, "soon", Cause.WRONG_TYPE),
        (HIGH, float("nan"), Cause.WRONG_TYPE),
        (HIGH, ["1h"], Cause.WRONG_TYPE),
        ("level.low", "1h", Cause.NO_SUCH_TARGET),
    ],
)
async def test_a_bad_shelving_is_refused(plant, name, time, cause):
    assert (await do(plant, "shelve", name=name, for_=time)).cause is cause
    assert not plant.seen.of(Alarm)


@pytest.mark.parametrize("stopped_for", [100, 5000])
async def test_shelving_outlasts_a_restart_and_still_ends_on_time(tmp_path, stopped_for):
    clock = loop_clock()
    async with running_plant(bare_site(tmp_path), clock=clock) as plant:
        read(plant.attach("line", TANK), 95)
        await do(plant, "shelve", name=HIGH, for_="1h")
        before = plant.alarms.get("tank", HIGH)
    await asyncio.sleep(stopped_for)
    async with running_plant(bare_site(tmp_path), clock=clock) as plant:
        assert list(plant.alarms) == [before]
        await asyncio.sleep(3600)
    (ended,) = plant.seen.of(Alarm)
    assert (ended.shelved, ended.time - before.time) == (False, pytest.approx(max(3600, stopped_for), abs=1))


async def test_setting_the_clock_neither_shortens_nor_lengthens_a_shelving(tmp_path):
    clock = WrongClock(86400)
    async with running_plant(bare_site(tmp_path), clock=clock) as plant:
        plant.attach("line", TANK)
        await do(plant, "shelve", name=HIGH, for_="1h")
        await asyncio.sleep(600)
        clock.error = 0
        await asyncio.sleep(2990)
        assert plant.alarms.get("tank", HIGH).shelved_until == pytest.approx(clock() + 10, abs=1)
        await asyncio.sleep(11)
        assert not plant.alarms.of("tank")


async def test_a_flood_does_not_push_a_shelved_alarm_out_of_the_table(plant):
    await do(plant, "shelve", name=HIGH, for_="1h")
    await plant.feed.store(report(str(n), active=True, name=f"a{n}") for n in range(MAX_STANDING))
    assert (len(plant.alarms.of("tank")), plant.alarms.get("tank", "a0")) == (MAX_STANDING, None)
    assert plant.alarms.get("tank", HIGH).shelved


async def test_the_alarms_of_a_deleted_device_end_as_removed_and_not_as_acknowledged(plant):
    read(plant.feed, 95)
    await do(plant, "shelve", name=HIGH, for_="1h")
    plant.retire("tank")
    last = plant.seen.of(Alarm)[-1]
    assert (last.removed, last.active, last.acknowledged, last.stands) == (True, False, False, False)
    plant.attach("line", TANK)
    await asyncio.sleep(3700)
    assert plant.seen.of(Alarm)[-1] is last
    assert not plant.journal.keys("alarm")
