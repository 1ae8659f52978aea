"""The install from the lock on an arm64 machine with no network, and a real RTU's values through it."""

import asyncio
import base64
import time

import pytest

from tests.lab import arm64
from tests.lab.disks import HOST_PACKAGES
from tests.lab.guest import TIMEOUT, Guest
from tests.lab.manual import command
from tests.rig.capture import check_modbus, check_mqtt, check_opcua, listening_site
from tests.rig.machine import capture, free_port, until
from tests.rig.process import write_site

pytestmark = pytest.mark.debian(*HOST_PACKAGES, "qemu-system-arm", "cpio", "mosquitto", "mosquitto-clients", "mbpoll")

LONG_TIMEOUT = 3600
# The compiled libraries that this site has no use for, and so would not load.
OTHER_LIBRARIES = "psycopg, psycopg_binary.pq, python_calamine, msgpack._cmsgpack, google._upb._message, aiohttp.web"


async def test_on_arm64_the_lock_installs_and_the_capture_reaches_all_three_northbounds(
    tmp_path, broker, record_property
):
    recording = base64.b64encode(capture("bsap-controlwave.pcapng").read_bytes()).decode()
    opcua, modbus = free_port(), free_port()
    site = write_site(tmp_path, **listening_site("replay:///srv/capture.pcapng?speed=10", broker, opcua, modbus))
    async with Guest(arm64.with_clone(tmp_path), tmp_path, inward=(opcua, modbus), outward=(broker.port,)) as guest:
        await guest.boot()
        assert await guest.run("uname --machine") == "aarch64"

        began = time.monotonic()
        await guest.run(command("systemd", "install.sh").removeprefix("sudo "), timeout=LONG_TIMEOUT)
        record_property("install", f"{time.monotonic() - began:.0f} s under emulation")
        await guest.run(f"/opt/oldwire/bin/python -c 'import {OTHER_LIBRARIES}'")

        heard = await broker.subscribe()
        await guest.run("base64 --decode >/srv/capture.pcapng", recording)
        await guest.run("cat >/srv/site.yaml", site.read_text())
        start = "cd /; echo $$ >/srv/pid; exec /opt/oldwire/bin/oldwire run /srv/site.yaml"
        gateway = asyncio.create_task(guest.attempt(start, timeout=LONG_TIMEOUT))
        try:
            await until(lambda: heard.messages or gateway.done(), TIMEOUT)
            assert not gateway.done()
            await check_mqtt(heard, TIMEOUT)
            await until(lambda: _listens(guest, modbus), TIMEOUT)
            await check_modbus(modbus)
            await until(lambda: _listens(guest, opcua), TIMEOUT)
            await check_opcua(opcua)
        finally:
            await guest.attempt("kill $(cat /srv/pid)")
            status, log = await gateway
            print(log)
        assert status == 0
        assert "Traceback" not in log


async def _listens(guest, port):
    """Our end of the tunnel takes a connection even while the guest's server does not."""
    await asyncio.sleep(5)
    return f"127.0.0.1:{port} " in await guest.run("busybox netstat -ltn")
