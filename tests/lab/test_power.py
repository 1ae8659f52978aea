"""Power cuts under load. Each strikes just after the gateway has made a promise that only its disk can keep."""

import asyncio
import itertools
from random import Random

import pytest

from gateway.protocols.bsap.codes import Function
from tests.lab import disks
from tests.lab.debian import AMD64
from tests.lab.guest import TIMEOUT
from tests.lab.site import HOST_PACKAGES, running_site
from tests.rig.machine import until

CUTS = 20
LOAD_SECONDS = (3, 10)
NO_SYNCS = "[Service]\nSystemCallFilter=\nSystemCallFilter=~fsync:0 fdatasync:0\n"
"""With this in the unit, both calls report success and do nothing."""

pytestmark = pytest.mark.debian(*HOST_PACKAGES)


async def falls(count):
    """Returns within milliseconds of a fall in `count()`. `until` looks too seldom for that."""
    async with asyncio.timeout(TIMEOUT):
        before = count()
        while (now := count()) >= before:
            before = now
            await asyncio.sleep(0.003)


async def alarm_is_acknowledged(site):
    await falls(lambda: site.meter.node.queued(Function.ALARM_REPORT))


async def audit_record_is_deleted(site):
    await falls(lambda: len(site.meter._trail.records))


async def history_is_acknowledged(site):
    await falls(lambda: len(site.recloser.rtu.history[1]))


async def command_acts(site):
    await falls(lambda: -len(site.evidence.acts))


async def any_moment(site):
    pass


async def keep_commanding(site, sent):
    for device in itertools.cycle(site.field.devices):
        sent.append(await site.send_command(device))
        await asyncio.sleep(2.5)


async def cut_power_at(moments, site):
    """The historian is out of reach throughout. After each cut, the commands before it are sent again."""
    random = Random(1)
    await site.start_unit(site.file())
    await site.guest.run("sync")
    await site.set_uplink(up=False)
    for number, moment in enumerate(moments, 1):
        site.field.makes_events = True
        commanding = asyncio.create_task(keep_commanding(site, sent := []))
        try:
            await asyncio.sleep(random.uniform(*LOAD_SECONDS))
            await moment(site)
            await site.guest.cut_power()
        finally:
            commanding.cancel()
        print(f"Cut {number}, at {moment.__name__}: {site.events} events, {len(site.evidence.acts)} acts", flush=True)
        await site.make_events(2)
        await site.guest.boot()
        await site.wait_for_values()
        assert await site.guest.unit_property("NRestarts") == "0", "the journal did not open at the first try"
        for identity in sent:
            await site.send_again(identity)
    assert await site.operate() == ["done", "done"]
    await until(lambda: site.has_collected_all, TIMEOUT)


async def test_power_cuts_lose_nothing_and_repeat_no_command(tmp_path, record_property):
    moments = alarm_is_acknowledged, audit_record_is_deleted, history_is_acknowledged, command_acts, any_moment
    async with running_site(disks.with_product(AMD64), tmp_path) as site:
        await site.guest.boot()
        await cut_power_at(itertools.islice(itertools.cycle(moments), CUTS), site)
        violations = await site.violations()
        repeats = sum(each.outcomes.count("refused") for each in site.evidence.commands)
        record_property(f"{CUTS} cuts", f"{site.events} alarms and records, {len(site.evidence.acts)} commands acted")
        record_property("commands refused when sent again", repeats)
        assert violations == {}
        assert repeats >= CUTS
        assert site.alarms("journal.damaged") == site.alarms("journal.unwritable") == []


async def test_power_cuts_fail_the_check_when_syncs_are_sabotaged(tmp_path, record_property):
    async with running_site(disks.with_product(AMD64), tmp_path) as site:
        await site.guest.boot()
        await site.guest.write("/etc/systemd/system/oldwire.service.d/sabotage.conf", NO_SYNCS)
        await cut_power_at([command_acts], site)
        found = {rule: len(each) for rule, each in (await site.violations(timeout=90)).items()}
        record_property("violations after one cut", found)
        assert found.keys() >= {"nothing_lost", "at_most_once"}
