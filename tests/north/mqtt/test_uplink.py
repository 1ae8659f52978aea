"""Links that break, links that are slow, and brokers with limits."""

import asyncio
import time
from bisect import bisect_left
from itertools import pairwise

import pytest

from gateway.model import GATEWAY_DEVICE, Alarm, Record
from gateway.north.mqtt import client, held, refusals, takeover
from gateway.north.mqtt.connection import Connection
from gateway.north.mqtt.present import PresentState
from gateway.north.mqtt.sparkplug.metric_table import MetricTable
from tests.rig.broker import Broker
from tests.rig.garbage import cyclic_garbage
from tests.rig.machine import until
from tests.rig.mqtt import Relay, Rtu, backlog_of_samples, plant_in, serving, values


def alarm(number, size=4):
    return Alarm(f"a{number}", "rtu", "DOOR", True, False, 700, True, 0.0, "x" * size)


def ids(subscriber, ending="rtu/alarms"):
    return list(dict.fromkeys(document["id"] for document in subscriber.on(ending)))


def cut_at(relay, sign, times):
    """Breaks the link whenever these bytes are on their way. Returns the list of cuts so far."""
    cuts = []

    def upward(data):
        if sign in data and len(cuts) < times:
            cuts.append(data)
            raise ConnectionResetError
        return data

    relay.upward = upward
    return cuts


@pytest.fixture
def quick_retries(monkeypatch):
    monkeypatch.setattr(client, "MIN_BACKOFF", 0.01)
    monkeypatch.setattr(refusals, "MIN_BLOCK_TIME", 0.5)
    monkeypatch.setattr(held, "OFFER_INTERVAL", 0.05)


@pytest.mark.parametrize("version", ["5", "3.1.1"])
@pytest.mark.parametrize(("times", "size"), [(8, 4), (8, 2000), (22, 4)])
async def test_alarms_arrive_in_order_however_often_the_link_is_cut_at_one(
    plant, broker, quick_retries, version, times, size
):
    subscriber = await broker.subscribe()
    async with Relay(broker) as relay, serving(plant, relay.url, version=version) as health:
        rtu = Rtu(plant)
        cuts = cut_at(relay, b"rtu/alarms", times)
        await rtu.feed.store([alarm(0, size)])
        await until(lambda: len(cuts) >= min(times, 20))
        await rtu.feed.store([alarm(number, size + 1) for number in range(1, 21)])
        await until(lambda: len(ids(subscriber)) == 21)
    assert ids(subscriber) == [f"a{number}" for number in range(21)]
    if (times, size) == (8, 4):
        assert not health.counters["refused_by_broker"]
        assert not list(plant.alarms.of(GATEWAY_DEVICE))


@pytest.mark.parametrize("setting", ["max_packet_size 2000", "acl_file {folder}/acl"])
async def test_a_refused_record_outlasts_a_restart_and_goes_to_the_brokers_successor(tmp_path, broker, setting):
    (tmp_path / "acl").write_text("topic readwrite #\ntopic deny oldwire/test/rtu/records/log\n")
    records = [Record(f"r{number}", "rtu", "log", 0, {"a": "x" * 3000}) for number in range(5)]
    async with (
        Broker(tmp_path, setting.format(folder=tmp_path)) as strict,
        plant_in(tmp_path) as plant,
        serving(plant, strict.url) as health,
    ):
        await Rtu(plant).feed.store(records)
        await until(lambda: health.counters["refused_by_broker"] and not health.backlog())
    subscriber = await broker.subscribe()
    async with plant_in(tmp_path) as plant, serving(plant, broker.url):
        await Rtu(plant).feed.store([Record("r5", "rtu", "log", 0, {})])
        await until(lambda: len(ids(subscriber, "/log")) == 6 and not plant.journal.keys("north/mqtt/held/"))
    assert ids(subscriber, "/log") == [f"r{number}" for number in range(6)]


async def test_what_is_held_for_a_denied_topic_is_bounded_and_holds_up_no_other(tmp_path, plant, monkeypatch):
    monkeypatch.setattr(held, "MAX_HELD_BYTES", 10_000)
    async with Broker(tmp_path, "max_packet_size 900") as broker, serving(plant, broker.url):
        subscriber = await broker.subscribe()
        rtu = Rtu(plant)
        for number in range(50):
            await rtu.feed.store([Record(f"r{number}", "rtu", "big", 0, {"a": "x" * 1000})])
            await rtu.feed.store([Record(f"s{number}", "rtu", "small", 0, {})])
        await until(lambda: len(ids(subscriber, "/small")) == 50)
    assert 0 < len(plant.journal.keys("north/mqtt/held/")) < 50


@pytest.mark.parametrize("keys", [{}, {"layout": "batch"}, {"live_first": True}, {"version": "3.1.1"}], ids=str)
async def test_on_a_slow_link_an_alarm_and_a_result_have_little_backlog_ahead_of_them(plant, broker, keys):
    """Counted in bytes, which load on the machine cannot stretch: 2 s of this link are 16 kB."""
    subscriber = await broker.subscribe("oldwire/test/rtu/#")
    relay = Relay(broker)
    relay.bytes_a_second, relay.round_trip = 8000, 0.1
    async with serving(plant, relay.url, wait=False, writes=True, **keys) as health:
        rtu = Rtu(plant)
        backlog_of_samples(plant, 20_000)
        await rtu.feed.store([*(Record(f"r{n}", "away", "log", 0, {"a": n}) for n in range(2000)), alarm(0)])
        bulk = await broker.subscribe("oldwire/test/away/#")
        async with relay:
            await until(lambda: len(b"".join(relay.connections)) > 20_000)
            arrived = sum(len(message.topic) + len(message.payload) for message in bulk.messages)
            await rtu.feed.store([alarm(1)])
            await broker.publish("oldwire/test/rtu/set/count", 7)
            await until(lambda: len(ids(subscriber)) == 2 and subscriber.on("/results"))
            assert health.backlog() > 1000
    sent = b"".join(relay.connections)
    assert sent.index(b'"a0"') < 4000
    assert sent.index(b'"a1"') - arrived < 16_000
    assert bulk.on("/records/log")
    assert len(bulk.on("/records/log")) < len(bulk.messages)


@pytest.mark.parametrize("layout", ["tags", "batch"])
async def test_live_first_gives_present_values_and_puts_the_backlog_on_its_own_topic(plant, broker, layout):
    def live():
        batched = [sample["value"] for batch in subscriber.on("rtu/samples") for sample in batch]
        return batched if layout == "batch" else [sample["value"] for sample in subscriber.on("/tags/count")]

    subscriber = await broker.subscribe("oldwire/test/rtu/#")
    relay = Relay(broker)
    async with serving(plant, relay.url, wait=False, live_first=True, layout=layout) as health:
        rtu = Rtu(plant)
        for number in range(300):
            rtu.read(count=number)
        async with relay:
            await until(live)
            rtu.read(count=300)
            await until(lambda: len(live()) == 2 and len(subscriber.on("/backlog")) == 300 and not health.backlog())
    assert live() == [299, 300]
    assert [sample["value"] for batch in subscriber.on("rtu/backlog") for sample in batch] == list(range(300))
    assert not next(message for message in subscriber.messages if "status" not in message.topic).topic.endswith("log")


@pytest.mark.parametrize("live_first", [False, True])
async def test_a_device_that_was_retired_and_came_back_in_an_outage_keeps_its_topics(plant, broker, live_first):
    async with serving(plant, broker.url, live_first=live_first) as health:
        Rtu(plant).read(level=1.0, count=1)
        await until(lambda: not health.backlog())
    plant.retire("rtu")
    Rtu(plant).read(level=2.0)
    async with serving(plant, broker.url, live_first=live_first) as health:
        await until(lambda: not health.backlog())
    kept = await broker.subscribe("oldwire/test/rtu/#")
    assert (kept.on("/status"), values(kept), values(kept, "count")) == ([{"online": True}], [2.0], [])


@pytest.mark.parametrize("payload", ["json", "sparkplug"])
async def test_max_rate_holds_for_every_second(plant, broker, payload, monkeypatch):
    times, publish = [], client.Codec.publish
    monkeypatch.setattr(
        client.Codec, "publish", lambda *given, **named: times.append(time.monotonic()) or publish(*given, **named)
    )
    async with serving(plant, broker.url, payload=payload, max_rate=40) as health:
        rtu = Rtu(plant)
        count = 0
        while len(times) < 70:
            rtu.read(count=(count := count + 1))
            await asyncio.sleep(0.015)
        await until(lambda: not health.backlog())
    assert max(bisect_left(times, start + 1) - index for index, start in enumerate(times)) <= 41


@pytest.mark.parametrize("keys", [{}, {"version": "3.1.1", "retain": False}], ids=str)
async def test_a_broker_without_retained_messages_gets_everything(tmp_path, plant, keys):
    async with Broker(tmp_path, "retain_available false") as broker:
        subscriber = await broker.subscribe()
        async with serving(plant, broker.url, **keys) as health:
            Rtu(plant).read(level=1.0)
            await until(lambda: values(subscriber))
        await until(lambda: subscriber.on("test/status") == [{"online": True}, {"online": False}])
    assert health.counters["connections"] == 1


async def test_under_3_1_1_the_reason_names_the_retain_key(tmp_path, plant):
    async with (
        Broker(tmp_path, "retain_available false") as broker,
        serving(plant, broker.url, wait=False, version="3.1.1") as health,
    ):
        await until(lambda: "`retain: false`" in health.reason)


@pytest.mark.parametrize("keys", [{}, {"version": "3.1.1"}, {"payload": "sparkplug"}], ids=str)
async def test_a_shared_client_id_is_named_and_its_alarm_clears(tmp_path, plant, broker, keys, caplog, monkeypatch):
    monkeypatch.setattr(client, "MIN_BACKOFF", 0.05)
    async with serving(plant, broker.url, client_id="twin", **keys):
        async with plant_in(tmp_path / "twin") as twin, serving(twin, broker.url, wait=False, client_id="twin", **keys):
            await until(lambda: plant.alarms.is_active(GATEWAY_DEVICE, "mqtt.client_id"))
            monkeypatch.setattr(takeover, "CLEAR_AFTER", 0.1)
        assert "the same client id, 'twin'" in caplog.text
        await until(lambda: not plant.alarms.is_active(GATEWAY_DEVICE, "mqtt.client_id"))


@pytest.mark.looptime
async def test_in_a_short_outage_the_broker_is_tried_every_second_and_later_less_often(plant, monkeypatch):
    def refuse(keys):
        tries.append(asyncio.get_running_loop().time())
        raise ConnectionRefusedError

    tries = []
    monkeypatch.setattr(client, "open_stream", refuse)
    async with serving(plant, "mqtt://127.0.0.1:1", wait=False):
        await asyncio.sleep(400)
    waits = [(after - tries[0], after - before) for before, after in pairwise(tries)]
    assert max(wait for when, wait in waits if when < 290) == pytest.approx(1)
    assert waits[-1][1] == pytest.approx(8)


@pytest.mark.parametrize("payload", ["json", "sparkplug"])
@pytest.mark.parametrize("fault", ["cut while idle", "cut with messages in flight", "cut at CONNECT", "silence"])
async def test_a_lost_connection_is_freed_without_the_garbage_collector(plant, broker, quick_retries, payload, fault):
    """On a large site, minutes pass between collections, and each connection holds something for every tag."""
    async with Relay(broker) as relay, serving(plant, relay.url, payload=payload, keepalive="1s") as health:
        rtu = Rtu(plant)
        rtu.read(level=1)
        await until(lambda: health.backlog() == 0)
        with cyclic_garbage() as garbage:
            connections = health.counters["connections"]
            if fault in ("cut with messages in flight", "silence"):
                relay.is_silent = True
                rtu.read(level=2)
                await until(lambda: relay.swallowed)
            if fault == "silence":
                await until(lambda: not health.up)
            relay.is_silent = False
            cut_at(relay, b"MQTT", 2 * (fault == "cut at CONNECT"))
            await relay.cut()
            await until(lambda: health.up and health.counters["connections"] > connections)
    assert not garbage & {Connection, PresentState, MetricTable}
