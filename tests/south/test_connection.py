"""Terminal servers that hang up or freeze, and a backup port, with the real 2179 driver and a breaker."""

import asyncio
from collections import Counter
from contextlib import asynccontextmanager
from random import Random

import pytest

from gateway.model import DeviceStatus, Outcome
from gateway.transport.link import PortError
from tests.rig.field import BACKUP, MAIN, field
from tests.rig.garbage import cyclic_garbage
from tests.rig.machine import until

pytestmark = pytest.mark.looptime


def statuses(site):
    return [status.online for status in site.seen.of(DeviceStatus)]


@pytest.mark.parametrize(("idle", "interval"), [(3, 5), (3, 6), (3, 3.1), (1, 60), (30, 900)])
async def test_a_server_that_closes_idle_connections_leaves_the_device_online_and_commands_done(
    tmp_path, idle, interval
):
    async with field(tmp_path, interval=f"{interval}s", idle_close=idle) as site:
        random = Random(1)
        for _ in range(60):
            await asyncio.sleep(random.uniform(0, 2 * interval))
            assert (await site.operate()).outcome is Outcome.DONE
        assert statuses(site) == [True]
        assert site.operations == 60
        assert site.opened[MAIN] > 1
        assert not +site.health.errors


async def test_a_server_that_closes_idle_connections_is_called_once_a_poll(tmp_path):
    async with field(tmp_path, interval="10m", idle_close=3) as site:
        await asyncio.sleep(6100)
        assert site.opened[MAIN] <= 12


async def test_a_command_that_is_due_as_the_server_hangs_up_waits_for_the_new_connection(tmp_path):
    async with field(tmp_path, interval="1h", idle_close=3) as site:
        await asyncio.sleep(10)
        await site.operate()
        await asyncio.sleep(2.9)
        opened = site.opened[MAIN]
        assert (await site.operate()).outcome is Outcome.DONE
        assert site.opened[MAIN] == opened + 1


async def test_a_hang_up_between_select_and_operate_fails_the_command(tmp_path):
    async with field(tmp_path, turnaround="100ms", interval="1h") as site:
        await asyncio.sleep(5)
        result = site.operate()
        await site.has_sent("Select")
        await asyncio.sleep(0.07)
        site.line.hang_up()
        assert (await result).outcome is Outcome.FAILED
        assert "Operate" not in site.sent(MAIN)
        assert statuses(site) == [True]


async def test_a_read_that_a_hang_up_cuts_off_is_repeated_even_with_no_retries(tmp_path):
    async with field(tmp_path, interval="10s", retries=0) as site:
        await asyncio.sleep(5)
        count = len(site.sent(MAIN))
        await site.has_sent("BasicScan")
        site.line.hang_up()
        await asyncio.sleep(3)
        assert len(site.sent(MAIN)) == count + 2
        assert statuses(site) == [True]


async def test_a_server_that_accepts_and_hangs_up_at_once_is_a_lost_port(tmp_path):
    async with field(tmp_path) as site:
        site.line.faults.idle_close, site.line.faults.drop = 0.01, 1
        await asyncio.sleep(120)
        assert statuses(site)[-1] is False
        assert site.opened[MAIN] < 25


async def test_a_server_that_hangs_up_and_stays_away_takes_the_device_offline_at_once(tmp_path):
    async with field(tmp_path, interval="1h") as site:
        await asyncio.sleep(5)
        site.unplugged.add(MAIN)
        site.line.hang_up()
        await asyncio.sleep(0.1)
        assert statuses(site) == [True, False]


async def test_a_connection_that_passes_nothing_is_opened_again(tmp_path):
    async with field(tmp_path) as site:
        await asyncio.sleep(20)
        site.line.freeze()
        await asyncio.sleep(7)
        assert statuses(site) == [True, False, True]
        assert site.opened[MAIN] == 2


async def test_a_device_that_is_seldom_asked_does_not_keep_a_frozen_connection_open(tmp_path):
    async with field(tmp_path, others=[{"interval": "1d"}]) as site:
        await asyncio.sleep(20)
        site.line.freeze()
        await asyncio.sleep(75)
        assert site.plant.devices["r"].online


async def test_one_dead_device_among_live_ones_does_not_reopen_the_port(tmp_path):
    async with field(tmp_path, others=[{"interval": "20s"}]) as site:
        site.rtu.dead = True
        await asyncio.sleep(600)
        assert site.opened[MAIN] == 1


async def test_a_line_of_dead_devices_is_reopened_ever_less_often(tmp_path):
    async with field(tmp_path) as site:
        site.rtu.dead = True
        await asyncio.sleep(3600)
        assert 25 <= site.opened[MAIN] <= 36


async def test_a_listener_stays_online_when_its_server_hangs_up_and_reopens_when_it_freezes(tmp_path):
    async with field(tmp_path / "master") as master, field(tmp_path / "tap", line=master.line, mode="listen") as tap:
        await asyncio.sleep(5)
        tap.links[MAIN].hang_up()
        await asyncio.sleep(5)
        assert statuses(tap) == [True]
        master.line.frozen.add(tap.links[MAIN])
        await asyncio.sleep(40)
        assert statuses(tap) == [True, False, True]


@asynccontextmanager
async def with_backup(folder, **keys):
    async with field(folder, backup_port=BACKUP, **keys) as site:
        await asyncio.sleep(20)
        yield site


async def test_the_backup_carries_the_line_while_the_port_is_lost_and_the_line_falls_back(tmp_path):
    async with with_backup(tmp_path) as site:
        assert site.opened == Counter({MAIN: 1})
        site.unplug(MAIN)
        await asyncio.sleep(300)
        assert site.health.on_backup
        assert (await site.operate()).outcome is Outcome.DONE
        assert site.sent(BACKUP).count("Operate") == 1
        site.unplugged.clear()
        await asyncio.sleep(125)
        assert not site.health.on_backup
        assert site.line.ends == [site.links[MAIN]]
        assert statuses(site) == [True]


@pytest.mark.parametrize("retries", [0, 2])
async def test_a_port_that_opens_but_stays_silent_is_tried_without_harm_to_devices_or_commands(tmp_path, retries):
    async with with_backup(tmp_path, retries=retries) as site:
        site.silence(MAIN)
        await until(lambda: site.health.on_backup and site.plant.devices["r"].online, timeout=10)
        before = len(site.sent(MAIN))
        for _ in range(60):
            await asyncio.sleep(1.3)
            assert (await site.operate()).outcome is Outcome.DONE
        assert statuses(site) == [True, False, True]
        assert set(site.sent(MAIN)[before:]) == {"BasicScan"}
        site.silent.clear()
        await until(lambda: not site.health.on_backup, timeout=130)


async def test_a_switch_between_select_and_operate_sends_no_operate_on_either_path(tmp_path):
    async with with_backup(tmp_path, turnaround="100ms") as site:
        result = site.operate()
        await site.has_sent("Select")
        await asyncio.sleep(0.07)
        site.unplug(MAIN)
        assert (await result).outcome is Outcome.FAILED
        await asyncio.sleep(5)
        assert site.health.on_backup
        assert site.operations == 0


async def test_an_operate_whose_path_is_lost_is_unknown_and_is_not_repeated_on_the_backup(tmp_path):
    async with with_backup(tmp_path) as site:
        result = site.operate()
        await site.has_sent("Operate")
        site.unplug(MAIN)
        assert (await result).outcome is Outcome.UNKNOWN
        await asyncio.sleep(5)
        assert site.operations == 1
        assert site.sent(BACKUP)
        assert "Operate" not in site.sent(BACKUP)


async def test_with_both_paths_lost_the_reason_names_both_and_either_brings_the_line_back(tmp_path):
    async with with_backup(tmp_path) as site:
        for path in (BACKUP, MAIN):
            site.unplug(MAIN)
            site.unplug(BACKUP)
            await asyncio.sleep(30)
            assert MAIN in site.health.reason
            assert BACKUP in site.health.reason
            site.unplugged.remove(path)
            await until(lambda: site.plant.devices["r"].online, timeout=15)
            assert site.health.on_backup is (path == BACKUP)


async def test_a_slow_line_falls_back_to_a_server_that_closes_idle_connections(tmp_path):
    async with with_backup(tmp_path, interval="5m", idle_close=3) as site:
        site.unplugged.add(MAIN)
        await until(lambda: site.health.on_backup, timeout=400)
        site.unplugged.clear()
        await until(lambda: not site.health.on_backup, timeout=700)
        assert statuses(site) == [True]


async def test_a_port_that_does_not_open_leaves_nothing_for_the_garbage_collector(tmp_path):
    async with field(tmp_path) as site:
        await asyncio.sleep(5)
        site.unplug(MAIN)
        await asyncio.sleep(60)
        with cyclic_garbage() as garbage:
            await asyncio.sleep(600)
        assert not site.health.connected
    assert PortError not in garbage
