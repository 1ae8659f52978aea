"""What a write sends, and when its feedback has followed."""

import asyncio
import struct

import pytest

from gateway.mapping.site import Device
from gateway.model import Conversion, Tag, TagType, Write, shortest_float32

pytestmark = pytest.mark.looptime


def float32(raw):
    return shortest_float32(struct.unpack("f", struct.pack("f", raw))[0])


class Point:
    """A device with one point, which is read back a moment after each write."""

    actions = ()

    def __init__(self, plant, holds, first, *tags):
        self.sent = []
        self._plant, self._holds = plant, holds
        self.feed = plant.attach("line", Device("rtu", "bsap", tags=tags))
        self.feed.set_handler(self)
        self.feed.publish([("P", first)])

    async def write(self, tag, raw, attempt):
        self.sent.append(raw)
        asyncio.get_running_loop().call_later(0.1, self.feed.publish, [("P", self._holds(raw))])

    async def outcome(self, value):
        return (await self._plant.commands.submit(Write(device="rtu", who="test", tag="t", value=value))).outcome


@pytest.mark.parametrize(
    ("keys", "holds", "value", "outcome"),
    [
        ({"scale": 0.3}, round, 10, "done"),
        ({"scale": 0.3}, float32, 10, "done"),
        ({}, float32, 123456.789, "done"),
        ({"deadband": 1}, float32, 50.5, "done"),
        ({"deadband": 1}, lambda raw: 50.0, 50.5, "unknown"),
        ({"scale": 0.3}, lambda raw: round(raw) + 1, 10, "unknown"),
        ({}, lambda raw: 123456.7, 123456.789, "unknown"),
    ],
)
async def test_feedback_has_followed_when_it_is_as_near_as_the_point_can_be(plant, keys, holds, value, outcome):
    point = Point(plant, holds, holds(50), Tag("t", "P", TagType.FLOAT, writable=True, feedback="t", **keys))
    assert await point.outcome(value) == outcome


async def test_a_write_may_give_a_states_name_and_is_inverted_on_its_way(plant):
    conversion = Conversion(invert=True, states=((0, "open"), (1, "closed")))
    point = Point(plant, bool, True, Tag("t", "P", TagType.BOOL, writable=True, feedback="t", conversion=conversion))
    assert [await point.outcome(name) for name in ("closed", "ajar", "open")] == ["done", "refused", "done"]
    assert point.sent == [False, True]


async def test_a_push_button_sends_its_value_for_true_and_nothing_for_false(plant):
    button = Tag("t", "P", TagType.BOOL, writable=True, feedback="mode", readable=False, conversion=Conversion(sends=0))
    point = Point(plant, int, 3, button, Tag("mode", "P"))
    assert (await point.outcome(False), point.sent) == ("done", [])
    assert (await point.outcome(True), point.sent) == ("done", [0])
    assert await point.outcome(2) == "refused"
    assert not plant.seen.samples("t")
