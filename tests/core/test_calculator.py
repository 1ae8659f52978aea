import asyncio
from dataclasses import replace

import pytest

from gateway.mapping.expressions import parse_expression
from gateway.mapping.site import Device
from gateway.model import Alarm, Conversion, Quality, Record, Samples, Tag
from tests.rig.plant import bare_site, running_plant

pytestmark = pytest.mark.looptime


def calculated(name, text, **keys):
    return Tag(name, "", parse_expression(text).type, conversion=Conversion(calc=text), **keys)


def rtu(name="rtu", a=None, **expressions):
    tags = (Tag("a", "A", **(a or {})), Tag("b", "B"))
    return Device(name, "bsap", tags=tags, calc_tags=tuple(calculated(*item) for item in expressions.items()))


def values(plant, tag="x"):
    return [sample.value for sample in plant.seen.samples(tag)]


async def settled(plant, tag="x", device="rtu"):
    await asyncio.sleep(0.001)
    return plant.devices[device].tags[tag].sample


async def test_it_is_calculated_only_when_an_input_changes(plant):
    feed, results = plant.attach("line", rtu(x="a * 2")), []
    plant.calculator.follow("rtu", {"rule": parse_expression("a > 1")}, results.extend, fills_tags=False)
    for a, b in [(1, 1), (1, 2), (2, 2), (1, 2)]:
        feed.publish([("A", a), ("B", b)], time=1000 + b)
    assert [(sample.value, sample.time) for sample in plant.seen.samples("x")] == [(2, 1001), (4, 1002), (2, 1002)]
    assert [(result.tag, result.value) for result in results] == [("rule", False), ("rule", True), ("rule", False)]


async def test_a_chain_never_mixes_old_and_new_values_and_follows_its_inputs(plant):
    feed = plant.attach("line", rtu(x="y - a", y="z + 1", z="a + 1"))
    for a in (1, 5, 9):
        feed.publish([("A", a)])
    assert values(plant) == [2]
    assert [batch.samples[0].tag for batch in plant.seen.of(Samples)][:4] == ["a", "z", "y", "x"]


async def test_its_quality_is_the_worst_of_its_inputs(plant):
    feed = plant.attach("line", rtu(x="a / b"))
    feed.publish([("A", 6)])
    assert (await settled(plant)).code == "not_read"
    feed.publish([("B", 2)])
    feed.publish([("A", 8)], quality=Quality.UNCERTAIN, reason="in manual")
    feed.fail(["B"], "refused")
    await settled(plant)
    feed.publish([("A", 8), ("B", 0)])
    feed.publish([("B", 2)])
    await asyncio.sleep(31)
    feed.set_status(False, "no reply")
    await settled(plant)
    assert [(sample.value, sample.quality, sample.code, sample.reason) for sample in plant.seen.samples("x")] == [
        (3, "good", None, None),
        (4, "uncertain", "questionable", "a: in manual"),
        (4, "bad", "read_failed", "b: refused"),
        (None, "bad", "calculation", "division by zero"),
        (4, "good", None, None),
        (4, "uncertain", "stale", "a: stale: the device has given no fresh value"),
        (4, "bad", "offline", "a: no reply"),
    ]


async def test_it_stays_good_while_its_inputs_are_read_unchanged(plant):
    feed = plant.attach("line", rtu(x="a + 1", y="2 * 3"))
    for _ in range(100):
        feed.publish([("A", 1)])
        await asyncio.sleep(1)
    assert [(sample.value, sample.quality) for tag in "xy" for sample in plant.seen.samples(tag)] == [
        (2, "good"),
        (6, "good"),
    ]


@pytest.mark.parametrize("text", ["a * 1e308", "a * " + "9" * 400, "round(a * 1e300)"])
async def test_a_result_that_no_tag_can_hold_is_bad(plant, text):
    plant.attach("line", rtu(x=text)).publish([("A", 10)])
    assert (await settled(plant))[1:3] == (None, "bad")


async def test_it_has_limits_and_a_deadband_like_any_tag(plant):
    device = rtu(over='alarm("x.high")', count="alarms()")
    device = replace(device, calc_tags=(*device.calc_tags, calculated("x", "a * 2", high=10, deadband=1)))
    feed = plant.attach("line", device)
    for a in (1, 1.2, 6, 2):
        feed.publish([("A", a)])
        await settled(plant)
    assert values(plant) == [2, 12, 4]
    assert [(alarm.name, alarm.active) for alarm in plant.seen.of(Alarm)] == [("x.high", True), ("x.high", False)]
    assert (values(plant, "over"), values(plant, "count")) == ([False, True, False], [0, 1, 0])


async def test_online_is_good_while_the_device_is_offline(plant):
    feed = plant.attach("line", rtu(x="online()"))
    assert (await settled(plant)).code == "not_read"
    for online in (True, False):
        feed.set_status(online)
        assert (await settled(plant))[1:3] == (online, "good")


async def test_another_devices_tag_is_followed_through_its_reload_and_removal(plant):
    plant.attach("line", rtu(x='tag("other", "y") + 1'))
    plant.attach("line", rtu("other", y="a * 2")).publish([("A", 1)])
    plant.attach("line", rtu("other", a={"scale": 10}, z="a", y="z * 2")).publish([("A", 1)])
    plant.retire("other")
    assert (await settled(plant)).code == "no_such_point"
    assert [sample.value for sample in plant.seen.samples("x") if sample.quality == "good"] == [3, 21]


async def test_a_reload_changes_an_expression_or_removes_it(plant):
    plant.attach("line", rtu(x="a * 2")).publish([("A", 1)])
    plant.attach("line", rtu(x="a * 3"))
    await settled(plant)
    plant.attach("line", rtu()).publish([("A", 2)])
    assert values(plant) == [2, 3]


async def test_a_total_counts_through_rollovers_resets_and_restarts(tmp_path):
    for counts, totals in [([65530, 4, 20000], [65530, 65540, 85536]), ([3, 40000], [85539, 125536]), ([1], [151073])]:
        async with running_plant(bare_site(tmp_path)) as plant:
            feed = plant.attach("line", rtu(x='total("a", 65536)'))
            for count in counts:
                feed.publish([("A", count)])
            assert values(plant) == totals


async def test_a_doubtful_count_is_not_taken_for_a_reset(plant):
    feed = plant.attach("line", rtu(x='total("a", 65536)'))
    feed.publish([("A", 100)])
    feed.publish([("A", 0)], quality=Quality.UNCERTAIN, reason="doubted")
    feed.publish([("A", 101)])
    assert values(plant) == [100, 100, 101]


@pytest.mark.parametrize("expressions", [{"x": 'rate("a")'}, {"x": 'rate("y")', "y": 'total("a", 65536)'}])
async def test_a_rate_falls_to_zero_when_its_tag_stops_changing(plant, expressions):
    feed = plant.attach("line", rtu(**expressions))
    for a in (100, 110, 130, 130, 130, 131):
        feed.publish([("A", a)])
        await asyncio.sleep(1)
        feed.publish([("B", a)])
        await asyncio.sleep(1)
    assert values(plant) == pytest.approx([5, 10, 0, 0.5])


async def test_a_rate_sees_through_a_deadband_and_starts_again_after_an_outage(plant):
    feed = plant.attach("line", rtu(a={"deadband": 50}, x='rate("a")'))
    for a in (100, 102, None, 900, 904):
        feed.fail(["A"], "refused") if a is None else feed.publish([("A", a)])
        await asyncio.sleep(1)
    assert [sample.value for sample in plant.seen.samples("x") if sample.quality == "good"] == pytest.approx([2, 4])


async def test_last_is_the_newest_record_with_that_field_also_after_a_restart(tmp_path):
    device = rtu(x='last("hourly", "flow")')
    async with running_plant(bare_site(tmp_path)) as plant:
        feed = plant.attach("line", device)
        assert (await settled(plant)).code == "no_value"
        records = [("hourly", 20, {"flow": 7.5}), ("hourly", 10, {"flow": 1.0}), ("hourly", 30, {"gap": True})]
        records.append(("daily", 40, {"flow": 2.0}))
        await feed.store(Record(str(time), "rtu", log, time, fields) for log, time, fields in records)
        assert (await settled(plant))[1:4] == (7.5, "good", 20)
    async with running_plant(bare_site(tmp_path)) as plant:
        feed = plant.attach("line", device)
        assert (await settled(plant))[1:4] == (7.5, "good", 20)
        feed.set_status(False, "no reply")
        assert (await settled(plant))[1:3] == (7.5, "uncertain")
