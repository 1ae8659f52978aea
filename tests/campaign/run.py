"""One run: a quiet start, the faults, time to recover, and then every device dies."""

import asyncio
import json
import logging
import time
from contextlib import AsyncExitStack, suppress

import msgpack

from tests.campaign import checker
from tests.campaign.clients import Ports, keep_watching, watch_modbus, watch_opc_ua, watch_web
from tests.campaign.evidence import BATCH, BROKERED, MQTT, MSGPACK, SPARKPLUG, VIEWS, Evidence
from tests.campaign.faults import Storm
from tests.campaign.field import simulated_field
from tests.campaign.operators import Operators, publisher
from tests.campaign.stores import Stores
from tests.campaign.subject import Subject
from tests.campaign.subscribers import EventFollower, PlainFollower, SparkplugFollower
from tests.rig.broker import Broker
from tests.rig.journal import small_disk
from tests.rig.machine import free_port
from tests.rig.mqtt import Relay
from tests.rig.postgres import Postgres

KILLING_SHARE = 0.4
"""SIGKILL strikes in this first part of a run. The rest is the final stretch, in which one process has to last."""
PATIENCE = 120.0
STORING_TIME = 60.0
"""A file appears at the end of its period, or up to four periods later if the clock has stepped back."""
DISK_BYTES = 64 * 2**20


async def run_campaign(folder, seconds, seed, *, sabotage=False, only_kills=False):
    for library in ("asyncua", "pymodbus"):
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)  # They would report each connection that is cut.
    evidence = Evidence(subscribers=(*BROKERED, MSGPACK, BATCH))
    ports = Ports(free_port(), free_port(), free_port())
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        field = await enter(simulated_field(evidence, folder, seed))
        brokers = {via: await enter(Broker(folder)) for via in BROKERED}
        relays = {via: await enter(Relay(brokers.get(via, brokers[MQTT]))) for via in evidence.subscribers}
        plain = PlainFollower(evidence, await brokers[MQTT].subscribe("oldwire/#"))
        sparkplug = SparkplugFollower(evidence, await brokers[SPARKPLUG].subscribe("spBv1.0/#"))
        packed = EventFollower(evidence, await brokers[MQTT].subscribe("packed/#"), MSGPACK, msgpack.unpackb)
        batched = EventFollower(evidence, await brokers[MQTT].subscribe("batched/#"), BATCH, json.loads)
        operators = Operators(evidence, ports, stack.enter_context(publisher(brokers[MQTT].port)), plain.awaited, seed)
        stores = Stores(evidence, folder / "out", await enter(Postgres()))
        site = field.write_site(folder, {via: relay.url for via, relay in relays.items()}, ports, stores.keys)
        has_own_disk = stack.enter_context(small_disk(folder / "data", DISK_BYTES))
        subject = Subject(evidence, site, has_own_disk=has_own_disk, sabotage=sabotage)
        stack.push_async_callback(subject.kill)
        storm = Storm(evidence, field, subject, brokers, relays, ports, stores)
        diary = stack.enter_context((folder / "faults.log").open("w", buffering=1))

        async with asyncio.TaskGroup() as group:
            watchers = (watch_modbus, watch_opc_ua, watch_web)
            jobs = [field.live(), *(follower.follow() for follower in (plain, sparkplug, packed, batched))]
            jobs += [keep_watching(watch, evidence, ports, field.devices) for watch in watchers]
            background = list(map(group.create_task, jobs))
            await subject.start()
            await _warm_up(evidence)

            field.makes_events = True
            commanding = [group.create_task(operators.work(device)) for device in field.devices]
            tracks = () if only_kills else storm.others
            faults = [group.create_task(storm.run(track, seed, seconds, diary)) for track in tracks]
            await storm.run(storm.kills, seed, seconds * KILLING_SHARE * 0.7, diary)
            if not only_kills:
                await storm.run(storm.storage, seed, seconds * KILLING_SHARE * 0.3, diary)
            background.append(group.create_task(subject.measure()))
            await asyncio.gather(*faults)

            await _recover(evidence, field, operators, commanding)
            background.pop().cancel()
            await _let_all_die(evidence, field, storm)
            await _until_none(lambda: stores.read() or list(checker.nothing_lost(evidence)), STORING_TIME)
            await subject.stop()
            for task in background:
                task.cancel()
    return evidence


async def _warm_up(evidence):
    """A container's alarms count from when its log was first read, and a broker's backlog from its first start."""

    def unseen():
        seen = {(each.via, each.device, each.tag) for each in evidence.views if each.good}
        return {(via, *tag) for via in VIEWS for tag in evidence.values} - seen or checker.undelivered(evidence)

    await _until_none(unseen)
    assert not unseen(), f"before any fault, nothing came of {unseen()}"


async def _recover(evidence, field, operators, commanding):
    evidence.calm = time.monotonic()
    await _until_none(lambda: checker.unrecovered(evidence) or checker.uncommanded(evidence))
    operators.is_working = False
    await asyncio.gather(*commanding)
    field.makes_events = False
    await _until_none(lambda: checker.undelivered(evidence))


async def _let_all_die(evidence, field, storm):
    """Random outages may all be brief, or fall where nobody can see them. This one lasts until all have seen it."""
    await asyncio.sleep(checker.CATCH_UP)
    for device in field.devices:
        device.set_dead(True)

    def still_good():
        shown = {(seen.via, seen.device, seen.tag): seen.good for seen in evidence.views[-1000:]}
        return any(shown.values()) or checker.unmourned(evidence)

    with storm.outage(field.devices):
        await _until_none(still_good, checker.NOTICE_DEATH + 10)


async def _until_none(wanting, patience=PATIENCE):
    """What is still wanting after that is for the checker to tell. It looks from a thread, to spare the simulators."""
    with suppress(TimeoutError):
        async with asyncio.timeout(patience):
            while await asyncio.to_thread(wanting):
                await asyncio.sleep(1)
