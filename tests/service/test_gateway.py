"""Starts and reloads, in this process."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from gateway.core.journal.history import History
from gateway.core.journal.rows import Kind
from gateway.core.plant import ReloadError
from gateway.mapping.loader import load_site
from gateway.mapping.site import Device
from gateway.model import Alarm, Tag
from gateway.north.mqtt.packets import Message
from gateway.north.mqtt.refusals import Refusals
from gateway.service import gateway as gateway_module
from gateway.service.catalogue import CATALOGUE
from gateway.service.gateway import Gateway
from gateway.service.plugins import NORTHBOUNDS
from tests.core.journal.test_journal import bulk, record
from tests.rig.machine import free_port, until
from tests.rig.plant import running_plant
from tests.rig.process import write_site


def line(name, *devices):
    tags = [{"name": "level", "source": "@GV.S1."}]
    listed = [{"name": device, "address": address, "tags": tags} for address, device in enumerate(devices, 1)]
    return {"name": name, "port": f"unplugged-{name}", "protocol": "bsap", "devices": listed}


def gateway_of(path):
    return Gateway(load_site(path, CATALOGUE))


@asynccontextmanager
async def running(path):
    gateway = gateway_of(path)
    try:
        await gateway.start()
        yield gateway
    finally:
        await gateway.close()


@pytest.mark.parametrize(
    ("lines", "places"),
    [
        ([line("east", "a"), line("west", "c", "b")], {"a": "east", "b": "west", "c": "west"}),
        ([line("north", "a", "b"), line("west", "c")], {"a": "north", "b": "north", "c": "west"}),
        ([line("west", "c", "b")], {"b": "west", "c": "west"}),
    ],
    ids=["moved", "renamed", "removed"],
)
async def test_a_device_keeps_its_alarms_and_pointers_on_another_line(tmp_path, lines, places):
    async with running(write_site(tmp_path, lines=[line("east", "a", "b"), line("west", "c")])) as gateway:
        plant = gateway.plant
        plant._feeds["b"].set_alarm("door", active=True, severity=500, message="open")
        plant._feeds["b"].remember({"pointer": 7})
        write_site(tmp_path, lines=lines)
        await gateway.reload()
        assert {name: device.line for name, device in plant.devices.items() if device.line} == places
        assert set(plant.lines) == set(places.values())
        assert plant.alarms.is_active("b", "door")
        assert plant._feeds["b"].state("pointer") == 7


async def test_a_device_that_is_not_found_again_retires_even_if_a_bad_file_is_being_read(tmp_path, monkeypatch):
    monkeypatch.setattr(gateway_module, "REDISCOVERY_TIME", 0)
    path = write_site(tmp_path, lines=[line("east", "a")])
    async with running(path) as gateway:
        gateway.plant.attach("east", Device("gone", "bsap"), discovered=True)
        path.write_text("sight: test")
        with pytest.raises(ReloadError):
            await gateway._reload()
        await until(lambda: "gone" not in gateway.plant.devices)


async def test_a_reload_that_cannot_load_a_northbound_leaves_the_lines_running(tmp_path, monkeypatch):
    def missing():
        raise ImportError("No module named 'aiohttp'")

    async with running(write_site(tmp_path, lines=[line("east", "a")])) as gateway:
        before = gateway.plant.lines["east"]
        monkeypatch.setattr(NORTHBOUNDS["web"], "server", missing)
        write_site(tmp_path, lines=[line("east", "a", "b")], web={"listen": f"127.0.0.1:{free_port()}"})
        with pytest.raises(ReloadError, match="aiohttp"):
            await gateway.reload()
        assert gateway.plant.lines["east"] is before
        assert "b" not in gateway.plant.devices


async def test_a_sync_before_the_broker_has_its_cursor_does_not_take_the_backlog_for_delivered(tmp_path):
    mqtt = {"url": f"mqtt://127.0.0.1:{free_port()}"}
    path = write_site(tmp_path, lines=[line("east", "a")], mqtt=mqtt, journal_limit="1MB")
    async with running(path) as gateway:
        await gateway.plant.journal.commit([record(number, size=5000) for number in range(120)])
        for _ in range(5):
            await gateway.plant.journal.commit([bulk() for _ in range(10)])
    gateway = gateway_of(path)
    await gateway.plant.journal.commit([bulk() for _ in range(10)])
    await gateway.start()
    await gateway.plant.journal.commit([bulk()])
    await gateway.close()
    assert len(list(History(gateway.plant.journal.path).events([Kind.RECORD]))) == 120
    assert gateway.plant.journal.used < 1_000_000


def broker(name):
    return {"name": name, "url": f"mqtt://127.0.0.1:{free_port()}", "prefix": name}


async def test_a_northbound_that_is_removed_lets_go_of_its_port_and_of_the_journal(tmp_path):
    port = free_port()
    northbounds = {"mqtt": broker("one"), "web": {"listen": f"127.0.0.1:{port}"}}
    async with running(write_site(tmp_path, lines=[line("east", "a")], journal_limit="1MB", **northbounds)) as gateway:
        plant = gateway.plant
        await until(lambda: plant.northbounds["web"].up)
        write_site(tmp_path, lines=[line("east", "a")], journal_limit="1MB")
        assert sorted(await gateway.reload()) == ["mqtt:one was stopped", "web was stopped"]
        assert plant.northbounds == {}
        with pytest.raises(ConnectionRefusedError):
            await asyncio.open_connection("127.0.0.1", port)
        for _ in range(25):
            await plant.journal.commit([bulk() for _ in range(10)])
        assert plant.journal.dropped == 0


async def test_the_journal_keeps_nothing_for_one_of_two_brokers_that_is_removed(tmp_path):
    kept, site = broker("kept"), {"lines": [line("east", "a")], "journal_limit": "1MB"}
    async with running(write_site(tmp_path, mqtt=[kept, broker("gone")], **site)) as gateway:
        journal = gateway.plant.journal
        write_site(tmp_path, mqtt=[kept], **site)
        assert await gateway.reload() == ["mqtt:gone was stopped"]
        for _ in range(25):
            await journal.commit([bulk() for _ in range(10)])
            journal.cursor("mqtt:kept").confirm(journal.head)
        assert journal.dropped == 0


async def test_the_alarm_of_a_broker_ends_when_the_broker_is_removed(tmp_path):
    kept = broker("kept")
    async with running(write_site(tmp_path, lines=[line("east", "a")], mqtt=[kept, broker("gone")])) as gateway:
        plant = gateway.plant
        for health in plant.northbounds.values():
            refusals = Refusals(plant, health)
            refusals.passed_over(Message(b"topic", b"payload"))
            refusals.close()
        write_site(tmp_path, lines=[line("east", "a")], mqtt=[kept])
        await gateway.reload()
        assert [alarm.name for alarm in plant.alarms] == ["mqtt:kept.refused"]


async def test_an_alarm_that_is_being_stored_does_not_outlive_its_removed_device(tmp_path, monkeypatch):
    async with running(write_site(tmp_path, lines=[line("east", "a", "b")])) as gateway:
        plant = gateway.plant
        monkeypatch.setattr(plant.journal, "sync_soon", lambda: None)
        with monkeypatch.context() as slow_disk:
            slow_disk.setattr(plant.journal, "sync_now", lambda: None)
            alarm = Alarm("1", "b", "door", True, False, 500, None, 0.0, "open")
            storing = asyncio.create_task(plant._feeds["b"].store([alarm]))
            await asyncio.sleep(0)
        write_site(tmp_path, lines=[line("east", "a")])
        await gateway.reload()
        await plant.journal.commit()
        await storing
        assert list(plant.alarms) == []


async def test_a_reload_that_waits_behind_a_stop_starts_nothing(tmp_path):
    gateway = gateway_of(write_site(tmp_path, lines=[line("east", "a")]))
    await gateway.start()
    _, refusal = await asyncio.gather(gateway.close(), gateway.reload(), return_exceptions=True)
    assert str(refusal) == "the gateway is stopping"


async def test_a_tag_that_is_learned_just_before_a_stop_is_known_after_it(tmp_path):
    site = write_site(tmp_path, lines=[line("east", "a")])
    async with running(site) as gateway:
        gateway.plant._feeds["a"].add_tags([Tag("late", "LATE..")])
    async with running_plant(load_site(site, CATALOGUE)) as plant:
        assert "late" in plant.known_devices.tags_of("a")


async def test_each_line_starts_later_than_the_last_by_its_number_of_devices(tmp_path, monkeypatch):
    started = {}

    async def note_start(runner):
        started[runner.line.config.name] = asyncio.get_running_loop().time()
        await asyncio.Future()

    monkeypatch.setattr(gateway_module, "START_GAP", 0.05)
    monkeypatch.setattr(gateway_module.LineRunner, "run", note_start)
    async with running(write_site(tmp_path, lines=[line("east", "a"), line("west", "b", "c", "d")])):
        await until(lambda: len(started) == 2)
    assert started["west"] - started["east"] > 0.1
