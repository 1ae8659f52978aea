"""Serial numbers, retries, NAKs and the poll loops."""

from asyncio import get_running_loop, sleep
from itertools import pairwise

import pytest

from gateway.model import DeviceStatus, Quality
from gateway.protocols.bsap.codes import Function, LinkFunction
from gateway.protocols.bsap.frames import Ack, Frame, Message, Poll, UpAck
from gateway.sim.bsap.node import Node
from gateway.sim.bsap.signals import Signal
from gateway.south.scheduler import Priority
from tests.rig.bsap import decode_frame, polling, sample, sent, tags

pytestmark = pytest.mark.looptime

ONE_TAG = {"tags": tags("A")}


def rtu(address=1, value=1.0, **keys):
    return Node(address, [Signal("A", value)], **keys)


def fleet(count, **keys):
    return [{"name": f"rtu{address}", "address": address, **ONE_TAG, **keys} for address in range(1, count + 1)]


def kind(frame):
    content = frame.content
    return content.kind.name if isinstance(content, Ack) else type(content).__name__


def lose(plant, direction, count, wanted=lambda content: isinstance(content, Message)):
    lost = []

    def tamper(way, frame):
        if way == direction and len(lost) < count and wanted(decode_frame(frame).content):
            lost.append(decode_frame(frame))
            return b""
        return frame

    plant.line.tamper = tamper
    return lost


async def test_a_polled_response_follows_chapter_8(tmp_path):
    async with polling(tmp_path, [rtu(immediate=False)], {**ONE_TAG, "interval": "10s", "poll_period": "1h"}) as plant:
        await sleep(5)
        plant.frames.clear()
        await sleep(10)
        assert [kind(frame) for frame in plant.frames] == [
            "Message",
            "DOWN_ACK",
            "Poll",
            "Message",
            "UpAck",
            "DOWN_ACK",
        ]
        assert plant.frames[4].content.serial == plant.frames[2].serial != plant.frames[4].serial


async def test_an_immediate_response_gets_no_up_ack_and_serial_numbers_skip_zero(tmp_path):
    async with polling(tmp_path, [rtu()], {**ONE_TAG, "interval": "0s"}) as plant:
        await sleep(20)
        assert not any(isinstance(frame.content, UpAck) for frame in plant.frames)
        assert {frame.serial for frame in plant.frames} == set(range(1, 256))


async def test_a_message_is_repeated_with_its_serial_number_and_a_poll_with_a_new_one(tmp_path):
    async with polling(tmp_path, [rtu()], {**ONE_TAG, "timeout": "100ms"}) as plant:
        await sleep(2.5)
        messages = lose(plant, ">", 2)
        await sleep(3)
        assert messages[0] == messages[1]
        polls = lose(plant, ">", 2, lambda content: isinstance(content, Poll))
        await sleep(3)
        assert polls[0].serial != polls[1].serial
        assert [status.online for status in plant.seen.of(DeviceStatus)] == [True]


async def test_a_late_reply_is_not_taken_for_the_next_nodes(tmp_path):
    async with polling(tmp_path, [rtu(1, 1.0), rtu(2, 2.0)], *fleet(2, interval="0s", timeout="100ms")) as plant:
        plant.line.faults.delay, plant.line.faults.delay_time = 0.2, 0.13
        await sleep(20)
        assert plant.errors["late_reply"] > 10
        assert {s.value for s in plant.seen.samples("a", "rtu1")} - {None} == {1.0}
        assert {s.value for s in plant.seen.samples("a", "rtu2")} - {None} == {2.0}


async def test_a_stale_polled_response_is_cleared_out_and_not_taken_for_the_next(tmp_path):
    node = rtu(immediate=False)
    async with polling(tmp_path, [node], {**ONE_TAG, "poll_period": "1h"}) as plant:
        await sleep(2.5)
        node.queue(sent(plant)[-1].response(bytes.fromhex("00 01 02 0000C642")))
        await sleep(3)
        assert [s.value for s in plant.seen.samples("a")] == [1.0]
        assert (plant.errors["late_reply"], node.outbox) == (1, [])


async def test_after_a_nak_the_node_is_polled_and_the_message_sent_again(tmp_path):
    node = rtu(immediate=False)
    async with polling(tmp_path, [node], {**ONE_TAG, "interval": "5s", "poll_period": "1h"}) as plant:
        await sleep(2)
        for sequence in range(16):
            node.queue(Message(Function.HOST, sequence, b"", Function.RDB))
        node.signals.named("A").value = 2.0
        await sleep(5)
        assert (plant.errors["nak"], sample(plant, "a").value) == (1, 2.0)


@pytest.mark.parametrize("earlier_response", [False, True])
async def test_a_first_try_that_is_taken_for_a_repeat_gets_a_new_serial_number(tmp_path, earlier_response):
    async with polling(tmp_path, [rtu()], {**ONE_TAG, "interval": "5s", "poll_period": "1h"}) as plant:
        await sleep(2)
        answer = sent(plant)[-1].response(b"\0\0") if earlier_response else Ack(LinkFunction.ACK_DISCARDED, 1)
        plant.frames.clear()

        def discard_once(direction, frame):
            if direction == "<" and len(plant.frames) == 1:
                return Frame(0, decode_frame(frame).serial, answer).encode()
            return frame

        plant.line.tamper = discard_once
        await sleep(4)
        assert plant.frames[1].content == answer
        assert [kind(frame) for frame in plant.frames[2:]] == ["Message", "Message"]
        assert plant.frames[0].serial != plant.frames[2].serial


@pytest.mark.parametrize("immediate", [True, False])
async def test_values_keep_coming_on_a_bad_line(tmp_path, immediate):
    node = rtu(immediate=immediate)
    async with polling(tmp_path, [node], {**ONE_TAG, "timeout": "200ms"}) as plant:
        faults = plant.line.faults
        faults.drop = faults.corrupt = 0.1
        faults.noise = faults.split = 0.3
        faults.echo = True
        for value in range(2, 7):
            node.signals.named("A").value = float(value)
            await sleep(20)
        assert {s.value for s in plant.seen.samples("a")} - {None} == set(range(2, 7))
        assert plant.errors["noise_bytes"]
        assert plant.errors["bad_crc"]


async def test_a_node_that_misses_three_polls_is_offline_until_it_answers_again(tmp_path):
    node = rtu()
    async with polling(tmp_path, [node], {**ONE_TAG, "interval": "1h", "timeout": "100ms"}) as plant:
        await sleep(2.5)
        before = sample(plant, "a")
        node.alive = False
        await sleep(2)
        assert plant.devices["rtu"].online
        await sleep(1)
        dead = sample(plant, "a")
        assert (dead.value, dead.time, dead.quality) == (1.0, before.time, Quality.BAD)
        assert dead.reason == "no reply from rtu (address 1) after 3 tries"
        plant.frames.clear()
        await sleep(20)
        assert sent(plant, Function.TIME_SYNC)
        node.alive = True
        await sleep(40)
        assert sample(plant, "a").quality is Quality.GOOD


async def test_offline_nodes_take_at_most_a_tenth_of_the_line(tmp_path):
    devices = fleet(6, interval="0s")
    async with polling(tmp_path, [rtu()], *devices, baud=1200) as plant:
        await sleep(30)
        plant.frames.clear()
        await sleep(120)
        live = [frame for frame in plant.frames if frame.address in (0, 1)]
        assert sum(len(frame.encode()) for frame in live) / (120 * 120) >= 0.9
        assert {frame.address for frame in plant.frames} == set(range(7))


async def test_a_node_with_a_long_queue_is_drained_at_once_without_shutting_out_the_others(tmp_path):
    nodes = [rtu(1), rtu(2)]
    async with polling(tmp_path, nodes, *fleet(2, interval="1h")) as plant:
        await sleep(2.5)
        times = []
        plant.lines["wells"].taps.append(
            lambda t: t.data[:3] == b"\x10\x02\x02" and times.append(get_running_loop().time())
        )
        for sequence in range(100):
            nodes[0].queue(Message(0xEF, sequence, b"user data"))
        await sleep(10)
        assert (nodes[0].outbox, plant.errors) == ([], {"unexpected_message": 100})
        assert max(later - earlier for earlier, later in pairwise(times)) < 1.2


async def test_127_nodes_share_a_line(tmp_path):
    nodes = [rtu(address, float(address), immediate=address % 2 == 0) for address in range(1, 128)]
    async with polling(tmp_path, nodes, *fleet(127, interval="1h", poll_period="1h"), baud=None) as plant:
        await sleep(5)
        assert [sample(plant, "a", f"rtu{address}").value for address in range(1, 128)] == list(range(1, 128))
        assert not plant.errors


async def test_polling_goes_on_after_the_port_comes_back(tmp_path):
    async with polling(tmp_path, [rtu(immediate=False)], {**ONE_TAG, "interval": "0s"}) as plant:
        await sleep(2)
        plant.line.unplug()
        await sleep(5)
        assert sample(plant, "a").quality is Quality.BAD
        await plant.line.plug()
        await sleep(15)
        assert sample(plant, "a").quality is Quality.GOOD


@pytest.mark.parametrize(("immediate", "polls"), [(True, 0), (False, 2)])
async def test_a_poll_period_of_zero_polls_only_for_responses(tmp_path, immediate, polls):
    node = rtu(immediate=immediate)
    async with polling(tmp_path, [node], {**ONE_TAG, "interval": "10s", "poll_period": "0s"}) as plant:
        await sleep(5)
        plant.frames.clear()
        await sleep(20)
        assert [kind(frame) for frame in plant.frames].count("Poll") == polls
        node.alive = False
        await sleep(30)
        assert sample(plant, "a").quality is Quality.BAD
        node.alive = True
        await sleep(60)
        assert sample(plant, "a").quality is Quality.GOOD


async def test_a_vsat_slave_is_polled_by_the_up_ack(tmp_path):
    node = rtu(immediate=False)
    async with polling(tmp_path, [node], {**ONE_TAG, "vsat": True}) as plant:
        await sleep(2.5)
        for sequence in range(5):
            node.queue(Message(0xEF, sequence, b"user data"))
        plant.frames.clear()
        node.signals.named("A").value = 2.0
        await sleep(3)
        assert (node.outbox, plant.errors, sample(plant, "a").value) == ([], {"unexpected_message": 5}, 2.0)
        up_acks = [(frame, answer) for frame, answer in pairwise(plant.frames) if kind(frame) == "UpAck"]
        assert {frame.encode().replace(b"\x10\x10", b"\x10")[4] for frame, _ in up_acks} == {0x8A}
        assert [kind(answer) for _, answer in up_acks].count("Message") >= 4


async def test_stations_do_not_all_fall_due_at_the_same_moment(tmp_path):
    """With thousands of them, that one turn of the event loop would hold up every line."""
    async with polling(tmp_path, [rtu(n) for n in range(1, 11)], *fleet(10, poll_period="30s", interval="1h")) as plant:
        await sleep(20)
        queue, waiting = plant.running_lines["wells"].channel.scheduler._waiting[Priority.POLL], []
        plant.lines["wells"].taps.append(lambda traffic: traffic.direction == ">" and waiting.append(len(queue)))
        await sleep(20)
        assert len(waiting) == 10
        assert max(waiting) <= 1
