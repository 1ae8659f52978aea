"""The unit under the guest's own systemd: in service, with no clock, with a full disk, and through an upgrade."""

import time
from datetime import datetime

import pytest
import yaml

from tests.lab import disks
from tests.lab.debian import AMD64
from tests.lab.guest import TIMEOUT
from tests.lab.site import HOST_PACKAGES, running_site
from tests.rig.machine import until

FILL_DISK = """
filler=$(mktemp /filler.XXXX)
for size in 256M 16M 1M 64k 4k; do
    while fallocate --offset $(stat --format %s $filler) --length $size $filler 2>/dev/null; do :; done
done
sync
"""

pytestmark = pytest.mark.debian(*HOST_PACKAGES)


@pytest.fixture
async def site(tmp_path):
    async with running_site(disks.with_product(AMD64), tmp_path) as running:
        await running.guest.boot()
        yield running


async def may_write(guest, path):
    """As the gateway's user, inside its sandbox."""
    sandbox = f"nsenter --mount --target {await guest.unit_property('MainPID')}"
    status, _ = await guest.attempt(f"{sandbox} setpriv --reuid oldwire touch {path}")
    return status == 0


def for_the_release(site_file):
    """It has no calculated tags and no alarm rules."""
    keys = yaml.safe_load(site_file)
    for device in (device for line in keys["lines"] for device in line["devices"]):
        device["tags"] = [tag for tag in device["tags"] if "calc" not in tag]
        del device["alarms"]
    return yaml.safe_dump(keys | {"data_dir": "/var/lib/oldwire"})


async def test_the_unit_serves_a_uart_and_an_adapter_that_is_pulled(site, record_property):
    guest = site.guest
    await site.start_unit(site.file(servers=True))
    await site.wait_for_servers()
    await site.replug_adapter()
    await guest.run("systemctl reload oldwire")
    assert await site.operate() == ["done", "done"]
    assert await site.violations() == {}
    assert "EVENT..:high" in await guest.follow("Export and backup under systemd")
    assert await guest.unit_property("NRestarts") == "0"
    assert not await may_write(guest, "/etc/oldwire/new.csv")

    await guest.follow("Commissioning under systemd")
    assert await may_write(guest, "/etc/oldwire/site.yaml /etc/oldwire/new.csv")
    assert not await may_write(guest, "/etc/oldwire/environment")
    await site.wait_for_values()

    await guest.run("systemctl stop oldwire")
    assert await guest.unit_property("Result") == "success"
    assert "Traceback" not in await guest.run("journalctl --unit oldwire")
    record_property("systemd-analyze", (await guest.run("systemd-analyze security oldwire")).splitlines()[-1])


async def test_a_boot_with_no_clock_and_no_adapter(site, record_property):
    guest, start = site.guest, time.time()
    await site.start_unit(site.file())
    await guest.pull_adapter()
    await guest.run("sync")
    await guest.cut_power()

    await guest.boot("-rtc", "base=1970-01-02")
    record_property("systemd set the clock to", await guest.run("date --iso-8601"))
    await until(lambda: any(each["active"] for each in site.alarms("clock.doubted")), TIMEOUT)
    doubted = len(site.evidence.samples)
    await guest.plug_adapter()
    await until(
        lambda: {each.device for each in site.evidence.samples[doubted:] if each.value} == {"meter", "recloser"},
        TIMEOUT,
    )
    await site.make_events(3)
    assert not [each for each in site.evidence.samples[doubted:] if each.good]
    assert max(abs(site.meter.node.clock_error), abs(site.recloser.rtu.clock_error)) < 60

    await guest.run(f"date --set @{time.time()}")
    await site.wait_for_values()
    assert await site.violations() == {}
    assert not site.alarms("clock.doubted")[-1]["active"]
    stamps = [each.fields["time"] for each in site.evidence.deliveries if (each.device, each.log) in site.evidence.logs]
    assert [each for each in stamps if not start < datetime.fromisoformat(each).timestamp() < time.time() + 60] == []


async def test_a_full_disk_and_a_boot_on_it(site, record_property):
    guest = site.guest
    await site.start_unit(site.file())
    await site.set_uplink(up=False)
    await site.make_events(3)
    await guest.run(FILL_DISK)
    assert (await guest.run("df --output=avail /")).split()[-1] == "0"
    await site.make_events(10)
    await site.wait_for_values()

    await guest.run(FILL_DISK)
    await guest.cut_power()
    await guest.boot()
    await site.wait_for_values()
    await site.make_events(5)
    alarms = {each.log for each in site.evidence.deliveries if each.device == "_gateway"}
    record_property("the gateway's alarms", sorted(alarms))

    await guest.run("rm /filler*")
    assert await site.violations() == {}
    assert await site.operate() == ["done", "done"]
    assert await guest.unit_property("NRestarts") == "0"


async def test_an_upgrade_from_the_release_delivers_its_backlog(tmp_path, record_property):
    async with running_site(disks.with_release(AMD64), tmp_path) as site:
        historian = await site.broker.subscribe("historian/test/meter/samples")
        await site.guest.boot()
        await site.start_unit(for_the_release(site.file()), disks.RELEASED_CLONE)
        await site.set_uplink(up=False)
        first = len(site.evidence.samples)
        before = await site.send_command(site.recloser)
        await site.make_events(20)
        await until(lambda: site.has_collected_all and site.evidence.acts, TIMEOUT)
        backlog = {each.value for each in site.evidence.samples[first:] if each.device == "meter" and each.good}

        await site.guest.follow("Upgrades")
        await site.wait_for_values()
        await site.send_again(before)
        assert await site.operate() == ["done", "done"]
        await site.make_events(2)
        assert await site.violations() == {}
        await until(lambda: backlog <= {each["value"] for batch in historian.on("") for each in batch}, TIMEOUT)
        assert site.evidence.commands[0].outcomes[-1] == "refused"
        assert "EVENT..:high" in await site.guest.follow("Export and backup under systemd")
        record_property("delivered", f"{site.events} alarms and records, and {len(backlog)} stored samples")
