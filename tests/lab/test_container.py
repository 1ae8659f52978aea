"""The image, started by deploy/container.sh under the guest's podman."""

import re

import pytest

from tests.lab import disks
from tests.lab.debian import AMD64
from tests.lab.guest import ADAPTER, TIMEOUT, UART
from tests.lab.manual import command
from tests.lab.site import HOST_PACKAGES, running_site
from tests.rig.machine import ROOT, until

READY_IMAGE = "OLDWIRE_IMAGE=localhost/oldwire"
"""The image was built with the disk, since a build under emulation takes too long."""

pytestmark = pytest.mark.debian(*HOST_PACKAGES, "buildah")


@pytest.fixture
async def site(tmp_path):
    async with running_site(disks.with_image(AMD64), tmp_path) as running:
        await running.guest.boot()
        yield running


def start(heading, word):
    return command(heading, word).replace("sudo ", f"sudo {READY_IMAGE} ", 1)


async def test_the_manuals_site_runs_and_is_replaced_by_one_whose_adapter_is_pulled(site):
    guest = site.guest
    page = (ROOT / "docs" / "reference" / "site-file.md").read_text()
    await guest.write("site/site.yaml", re.search(r"```yaml\n(.*?)```", page, re.DOTALL)[1])
    assert "is running" in await guest.run(start("Container", "site.yaml"))
    await guest.run("podman healthcheck run oldwire")
    await guest.run("test -e $(podman volume inspect --format '{{.Mountpoint}}' oldwire)/journal.sqlite")

    await guest.write("site/site.yaml", site.file(servers=True, adapter=f"/host{ADAPTER}"))
    await guest.run(f"{start('A USB adapter that may be pulled', 'site.yaml')} --device {UART}")
    await site.wait_for_values()
    await site.wait_for_servers()
    await site.set_uplink(up=False)
    await site.replug_adapter()
    assert await site.operate() == ["done", "done"]
    await until(lambda: site.has_collected_all, TIMEOUT)

    await guest.run(f"{command('Container', 'podman-restart')}; sync")
    await guest.cut_power()
    await guest.boot()
    await site.wait_for_values()
    assert await site.violations() == {}
    assert await guest.run("podman stop oldwire >/dev/null; podman wait oldwire") == "0"


async def test_a_writable_site_keeps_the_journal_beside_its_file(site):
    guest = site.guest
    await guest.write("site/site.yaml", site.file(adapter="/dev/ttyUSB0"))
    await guest.run("mkdir site/data; touch site/data/journal.sqlite; chown --recursive 10001:20 site/data")
    await guest.run(command("Commissioning in a container", "chmod"))
    await guest.run(f"{start('Commissioning in a container', '--writable')} --device {UART}")
    await site.wait_for_values()
    await guest.run("podman exec oldwire touch /etc/oldwire/site.yaml /etc/oldwire/new.csv")
    await guest.run("test -s site/data/journal.sqlite; test -e site/new.csv")


async def test_the_demo_serves_its_console_and_ends_on_a_signal(site):
    guest = site.guest
    await guest.run(
        f"systemd-run --unit demo --same-dir --remain-after-exit -p KillMode=mixed {start('Container', 'demo')}"
    )
    ask = "python3 -Ic 'import urllib.request as r; print(r.urlopen(\"http://127.0.0.1:8080/api/tags\").read())'"
    await guest.run("until journalctl --unit demo | grep -q http://; do systemctl -q is-active demo; sleep 10; done")
    await guest.run(f"until {ask} 2>&1 | grep -q 'quality.:.good'; do sleep 10; done")
    await guest.run("systemctl stop demo")
    assert await guest.run("podman ps --all --quiet") == ""
