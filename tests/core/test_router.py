import asyncio
import math
import shutil
from dataclasses import replace

import pytest

from gateway.core.command_handler import LineError
from gateway.core.router import MAX_WAIT
from gateway.mapping.site import Device
from gateway.model import Action, ActionSpec, Alarm, Cause, Result, Tag, TagType, Write
from tests.rig.plant import bare_site, break_disk, running_plant

pytestmark = pytest.mark.looptime

RTU = Device(
    "rtu",
    "bsap",
    commands_per_minute=10,
    tags=(
        Tag("valve", "V", TagType.FLOAT, scale=0.1, writable=True, min=0, max=100),
        Tag("level", "L", high=90),
        Tag("breaker", "B", TagType.BOOL, writable=True, feedback="closed", readable=False),
        Tag("closed", "C", TagType.BOOL),
    ),
)


class Hands:
    """A driver that takes a second to get the line and a second to be answered."""

    actions = (
        ActionSpec("collect", "", {"log": TagType.STRING}, frozenset({"log"})),
        ActionSpec("backfill", "", takes_turns=False),
    )

    def __init__(self, plant):
        self.acted = []
        self.error_before = self.error_after = None
        self.feed = plant.attach("line", RTU)
        self.feed.set_handler(self)

    async def write(self, tag, raw, attempt):
        await self.act(tag.source, raw, attempt)

    async def act(self, action, arguments, attempt):
        await asyncio.sleep(1)
        if self.error_before:
            raise self.error_before
        attempt.begin()
        self.acted.append((action, arguments))
        await asyncio.sleep(1)
        if self.error_after:
            raise self.error_after
        return {"count": 3}


@pytest.fixture
async def hands(plant):
    return Hands(plant)


def write(value=50, tag="valve", **details):
    return Write(device="rtu", who="test", tag=tag, value=value, **details)


def action(action, /, **arguments):
    return Action(device="rtu", who="test", action=action, arguments=arguments)


async def test_a_write_is_unscaled_sent_and_audited(plant, hands):
    result = await plant.commands.submit(write(12.3, id="a"))
    assert hands.acted == [("V", 123)]
    assert (result.id, result.tag, result.request, result.who, result.outcome) == ("a", "valve", "12.3", "test", "done")
    assert plant.seen.of(Result) == [result]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (replace(write(), device="other"), Cause.NO_SUCH_TARGET),
        (write(tag="other"), Cause.NO_SUCH_TARGET),
        (write(tag="level"), Cause.NOT_WRITABLE),
        (write("50"), Cause.WRONG_TYPE),
        (write(101), Cause.OUT_OF_RANGE),
        (write(math.nan), Cause.OUT_OF_RANGE),
        (write(10**5000), Cause.OUT_OF_RANGE),
        (write(expires=1.0), Cause.EXPIRED),
        (write(expires=math.nan), Cause.EXPIRED),
        (write(id="x" * 129), Cause.MALFORMED),
        (action("reboot"), Cause.NO_SUCH_TARGET),
        (action("collect", other=1), Cause.MALFORMED),
        (action("collect", log=1), Cause.WRONG_TYPE),
        (action("acknowledge"), Cause.MALFORMED),
        (action("acknowledge", name="none"), Cause.NO_SUCH_TARGET),
    ],
)
async def test_a_refusal_is_audited_and_never_reaches_the_device(plant, hands, command, cause):
    result = await plant.commands.submit(command)
    assert (result.outcome, result.cause) == ("refused", cause)
    assert hands.acted == []
    assert plant.seen.of(Result) == [result]


async def test_a_command_never_waits_for_a_dead_device(plant, hands):
    hands.feed.set_status(False, "no reply")
    answer = plant.commands.submit(write())
    assert answer.result().reason == "rtu is offline: no reply"


async def test_a_command_that_expires_while_it_waits_is_not_sent(plant, hands):
    result = await plant.commands.submit(write(expires=plant.clock() + 0.5))
    assert (result.outcome, result.cause, hands.acted) == ("refused", Cause.EXPIRED, [])


@pytest.mark.parametrize("lifetime", [5, None])
async def test_a_command_behind_a_long_one_is_refused_when_its_time_is_up(plant, hands, lifetime):
    async def collect(action, arguments, attempt):
        await asyncio.sleep(300)

    hands.act = collect
    long = plant.commands.submit(action("collect"))
    await asyncio.sleep(1)
    del hands.act
    late = plant.commands.submit(write(id="a", expires=lifetime and plant.clock() + lifetime))
    await asyncio.sleep((lifetime or MAX_WAIT) + 1)
    assert (late.result().outcome, late.result().cause, long.done()) == ("refused", Cause.EXPIRED, False)
    assert ((await long).outcome, hands.acted) == ("done", [])
    assert (await plant.commands.submit(write(id="a"))).outcome == "done"


async def test_a_write_does_not_wait_for_an_action_that_takes_no_turn(plant, hands):
    hands.act = lambda *_: asyncio.sleep(300)
    long = plant.commands.submit(action("backfill"))
    await asyncio.sleep(1)
    del hands.act
    assert ((await plant.commands.submit(write())).outcome, long.done()) == ("done", False)


@pytest.mark.parametrize("error", [LineError("no reply"), RuntimeError("a bug")])
async def test_a_break_is_failed_before_the_acting_frame_and_unknown_after(plant, hands, error):
    hands.error_after = error
    assert (await plant.commands.submit(write())).outcome == "unknown"
    hands.error_before = error
    assert (await plant.commands.submit(write())).outcome == "failed"
    assert len(hands.acted) == 1


async def test_commands_run_in_order_up_to_the_devices_rate(plant, hands):
    results = await asyncio.gather(*[plant.commands.submit(write(value)) for value in range(11)])
    assert [raw for _, raw in hands.acted] == list(range(0, 100, 10))
    assert results[-1].cause is Cause.TOO_MANY
    assert (await plant.commands.submit(write())).outcome == "done"


async def test_an_id_acts_once_even_across_a_restart(tmp_path):
    async with running_plant(bare_site(tmp_path)) as plant:
        hands = Hands(plant)
        twins = await asyncio.gather(*[plant.commands.submit(write(id="a")) for _ in range(2)])
        assert [result.outcome for result in twins] == ["done", "refused"]
        assert len(hands.acted) == 1
    async with running_plant(bare_site(tmp_path)) as plant:
        hands = Hands(plant)
        result = await plant.commands.submit(write(id="a"))
        assert (result.cause, hands.acted) == (Cause.REPEAT, [])
        assert "done" in result.reason


async def test_a_command_cut_off_by_a_crash_is_told_as_unknown_and_not_replayed(plant, hands, tmp_path):
    plant.commands.submit(write(id="a"))
    await asyncio.sleep(1.5)
    shutil.copytree(plant.data_dir, tmp_path / "crashed" / "data")
    async with running_plant(bare_site(tmp_path / "crashed")) as restarted:
        new_hands = Hands(restarted)
        entries, _ = await restarted.journal.read(0, 10)
        assert [(entry.event.id, entry.event.outcome) for entry in entries] == [("a", "unknown")]
        assert (await restarted.commands.submit(write(id="a"))).cause is Cause.REPEAT
        assert new_hands.acted == []


async def test_a_bad_disk_stops_only_the_commands_that_need_it(plant, hands):
    break_disk(plant)
    assert (await plant.commands.submit(write(id="a"))).outcome == "refused"
    assert (await plant.commands.submit(write())).outcome == "done"
    assert len(hands.acted) == 1
    break_disk(plant, False)
    assert (await plant.commands.submit(write(id="a"))).outcome == "done"


async def test_feedback_must_be_read_after_the_operation(plant, hands):
    hands.feed.publish([("C", True)])
    assert (await plant.commands.submit(write(True, "breaker"))).outcome == "unknown"
    asyncio.get_running_loop().call_later(5, hands.feed.publish, [("C", False)])
    assert (await plant.commands.submit(write(False, "breaker"))).outcome == "done"


async def test_an_actions_answer_is_in_its_result(plant, hands):
    assert (await plant.commands.submit(action("collect"))).values == {"count": 3}


async def test_only_the_devices_own_alarms_are_acknowledged_in_the_device(plant, hands):
    hands.feed.publish([("L", 95.0)])
    await hands.feed.store([Alarm("1", "rtu", "DOOR", True, False, 500, True, 0.0, "open", held_by_device=True)])
    for name in ("level.high", "DOOR"):
        assert (await plant.commands.submit(action("acknowledge", name=name))).outcome == "done"
    assert hands.acted == [("acknowledge", {"name": "DOOR"})]
    assert [(alarm.active, alarm.acknowledged) for alarm in plant.alarms] == [(True, True)] * 2
