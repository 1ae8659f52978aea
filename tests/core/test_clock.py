"""A gateway that starts with a wrong clock, and learns the time later or never."""

import asyncio
from datetime import UTC, datetime

import pytest

from gateway.core.clock import ALARM, MAX_WAIT
from gateway.core.journal.journal import StoreError
from gateway.mapping.site import Device
from gateway.model import GATEWAY_DEVICE, Action, Alarm, ReasonCode, Record, Tag
from tests.rig.plant import bare_site, loop_clock, running_plant

pytestmark = pytest.mark.looptime
TANK = Device("tank", "toy", tags=(Tag("level", "L", high=90),))
YEAR = 365 * 86400


class WrongClock:
    def __init__(self, start):
        self.true = loop_clock()
        self.error = start - self.true()

    def __call__(self):
        return self.true() + self.error


def record(time):
    return Record("id", "tank", "events", time, {})


@pytest.mark.parametrize("start", [86400, datetime(2019, 2, 14, tzinfo=UTC).timestamp()])
async def test_samples_are_uncertain_and_events_wait_and_are_corrected(tmp_path, start):
    clock = WrongClock(start)
    async with running_plant(bare_site(tmp_path), clock=clock) as plant:
        feed = plant.attach("line", TANK)
        happened, event = clock.true(), record(clock())
        feed.publish([("L", 95.0)])
        for active in (True, True, False):
            feed.set_alarm("door", active=active, severity=500, message="door")
        with pytest.raises(StoreError):
            await feed.store([event])
        await asyncio.sleep(8)
        assert ([alarm.name for alarm in plant.alarms], feed.can_store) == ([ALARM], False)
        clock.error = 0
        feed.publish([("L", 95.0)])
        await feed.store([event])
        assert not plant.alarms.is_active(GATEWAY_DEVICE, ALARM)
    assert [(each.quality, each.code) for each in plant.seen.samples("level")] == [
        ("uncertain", ReasonCode.CLOCK),
        ("good", None),
    ]
    events = [*plant.seen.of(Record), *(alarm for alarm in plant.seen.of(Alarm) if alarm.device == "tank")]
    assert [round(each.time - happened) for each in events] == [0, 0, 0, 8]


async def test_a_clock_that_is_never_set_does_not_silence_the_site(tmp_path):
    clock = WrongClock(86400)
    async with running_plant(bare_site(tmp_path), clock=clock) as plant:
        feed = plant.attach("line", TANK)
        feed.publish([("L", 95.0)])
        await asyncio.sleep(MAX_WAIT + 1)
        feed.publish([("L", 95.0)])
        await feed.store([record(clock()), record(clock.true())])
        assert plant.alarms.is_active("tank", "level.high")
        assert [each.values for each in plant.seen.of(Record)] == [{"time_uncertain": True}, {}]


async def test_a_time_well_before_the_last_run_is_doubted_until_an_operator_accepts_it(tmp_path):
    clock = WrongClock(loop_clock()() + YEAR)
    async with running_plant(bare_site(tmp_path), clock=clock):
        await asyncio.sleep(1)
    clock.error = 0
    async with running_plant(bare_site(tmp_path), clock=clock) as plant:
        assert plant.clock.doubt()
        acknowledge = Action(device=GATEWAY_DEVICE, action="acknowledge", arguments={"name": ALARM}, who="test")
        await plant.commands.submit(acknowledge)
        await asyncio.sleep(1)
        assert (plant.clock.doubt(), list(plant.alarms)) == (None, [])


@pytest.mark.parametrize(("seconds", "is_doubted"), [(30, False), (700, True)])
async def test_a_leap_forward_discredits_the_true_time_only_if_it_has_lasted(tmp_path, seconds, is_doubted):
    clock = WrongClock(loop_clock()())
    for error, lasts in ((0, 1), (YEAR, seconds)):
        clock.error = error
        async with running_plant(bare_site(tmp_path), clock=clock):
            await asyncio.sleep(lasts)
    clock.error = 0
    async with running_plant(bare_site(tmp_path), clock=clock) as plant:
        assert bool(plant.clock.doubt()) == is_doubted
