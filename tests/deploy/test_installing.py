"""The product installed away from the checkout. These tests fetch its dependencies, as an installation does."""

import asyncio
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import aiohttp
import pytest
from asyncua import Client

from tests.rig.demo import running_demo
from tests.rig.machine import ROOT, free_port, is_listening, tool, until
from tests.rig.modbus import mbpoll
from tests.rig.packaging import copy_build_context, copy_project, project_files

NOBODY = 65534
DOCKERFILE = (ROOT / "deploy" / "Dockerfile").read_text()

pytestmark = pytest.mark.timeout(900)


@pytest.fixture
def folder():
    """Unlike tmp_path, another user can reach it."""
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        yield Path(name)


def unprivileged():
    """A Python that a user who is not root can run, and the arguments that run it as one."""
    if os.geteuid():
        return sys.executable, {}
    as_nobody = {"user": NOBODY, "group": NOBODY, "extra_groups": []}
    for python in (os.path.realpath(sys.executable), "/usr/bin/python3"):
        try:
            subprocess.run([python, "-c", "import ensurepip, tomllib"], check=True, **as_nobody)
        except (OSError, subprocess.CalledProcessError):
            continue
        return python, as_nobody
    return pytest.skip("there is no Python 3.11 with venv that a user other than root can run")


def compose_site(folder, broker):
    """The Compose file's site, on free ports."""
    text = (ROOT / "deploy" / "compose" / "site" / "site.yaml").read_text()
    text = re.sub(
        r"127\.0\.0\.1:(\d+)", lambda at: f"127.0.0.1:{broker.port if at[1] == '1883' else free_port()}", text
    )
    (site := folder / "site.yaml").write_text(text.replace("/var/lib/oldwire", str(folder / "volume")))
    return site


async def test_the_images_steps_give_a_gateway_that_runs_unprivileged_and_stops_cleanly(folder, broker):
    python, as_user = unprivileged()
    source = copy_build_context(folder / "source")
    variables = {"PYTHON": python, "OLDWIRE_DEMO": "yes"}
    subprocess.run([source / "deploy" / "install.sh", folder / "opt"], env=os.environ | variables, check=True)
    subprocess.run([folder / "opt" / "bin" / "python", "-c", "import iotcore"], check=True)
    shutil.rmtree(source)
    (folder / "volume").mkdir()
    (folder / "volume").chmod(0o777)
    site = compose_site(folder, broker)
    environment = {"PATH": f"{folder}/opt/bin:/usr/bin:/bin", "OLDWIRE_HEARTBEAT": str(folder / "volume" / "beat")}
    setting = {"env": environment, "cwd": "/", **as_user}
    entry_point = json.loads(re.search(r"^ENTRYPOINT (.*)", DOCKERFILE, re.MULTILINE)[1])
    health_check = json.loads(re.search(r"^    CMD (.*)", DOCKERFILE, re.MULTILINE)[1])
    assert subprocess.run(health_check, **setting).returncode == 1
    heard = await broker.subscribe()
    devices, gateway = (subprocess.Popen([*entry_point, command, site], **setting) for command in ("sim", "run"))
    try:
        for tag in ("level", "current_a", "control_temperature"):
            await until(lambda tag=tag: "good" in {sample["quality"] for sample in heard.on(f"/tags/{tag}")}, 120)
        assert subprocess.run(health_check, **setting).returncode == 0
    finally:
        gateway.terminate()
        devices.terminate()
        statuses = [await asyncio.to_thread(process.wait, 30) for process in (gateway, devices)]
    assert statuses == [0, 0]


@pytest.mark.parametrize("lock", ["requirements/run.txt", "requirements/dev.txt", "tests/clients/package-lock.json"])
def test_a_lock_file_leaves_the_choice_of_registry_to_the_machine(lock):
    addresses = [line for line in (ROOT / lock).read_text().splitlines() if "://" in line]
    assert [line for line in addresses if '"url":' not in line] == []  # npm's `url` is a link for donations.


def as_a_wheel(source):
    """Built from the source archive, so that what that lacks is missed too."""
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", source], check=True)
    [wheel] = source.glob("dist/*.whl")
    return wheel.as_uri()


def as_a_git_url(source):
    git = (tool("git"), "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.com")
    for step in (["init", "--quiet"], ["add", "."], ["commit", "--quiet", "--message", "The files of a release"]):
        subprocess.run([*git, *step], check=True)
    return f"git+file://localhost{source}"


async def level_on_mqtt(demo):
    command = tool("mosquitto_sub"), "-h", "127.0.0.1", "-p", demo.mqtt, "-t", "oldwire/demo/rtu1/tags/level"
    heard = await asyncio.to_thread(subprocess.run, [*command, "-C", "1", "-W", "10"], capture_output=True)
    return heard.stdout and json.loads(heard.stdout)["value"]


async def level_on_opcua(demo):
    if not is_listening(int(demo.opcua)):
        return None
    async with Client(f"opc.tcp://127.0.0.1:{demo.opcua}", timeout=30) as client:
        node = client.get_node(f"ns={await client.get_namespace_index('urn:oldwire:demo')};s=rtu1/level")
        return (await node.read_data_value(raise_on_bad_status=False)).Value.Value


async def level_on_modbus(demo):
    read = await mbpoll("-p", demo.modbus, "-a", 1, "-t", "4:float", "-B", "-r", 1, "127.0.0.1")
    return isinstance(read, dict) and float(read[1])


@pytest.mark.parametrize("packed", [as_a_wheel, as_a_git_url])
async def test_installed_in_a_clean_venv_it_is_whole_and_serves_a_devices_value(folder, packed):
    source, venv = copy_project(folder / "source", "."), folder / "venv"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    pip = (sys.executable, "-m", "pip", "--python", venv / "bin" / "python", "install", "--quiet", "--no-compile")
    subprocess.run([*pip, f"--constraint={ROOT}/requirements/dev.txt", f"oldwire[demo] @ {packed(source)}"], check=True)
    shutil.rmtree(source)

    [package] = venv.glob("lib/*/site-packages/gateway")
    installed = {str(path.relative_to(package)) for path in package.rglob("*") if path.is_file()}
    assert installed == {name.removeprefix("gateway/") for name in project_files("gateway", "mappings")}

    async with running_demo([venv / "bin" / "oldwire"], cwd=folder) as demo:
        for level in (level_on_mqtt, level_on_opcua, level_on_modbus):
            assert 0 < await until(partial(level, demo), 120, level.__name__) <= 100
        async with aiohttp.ClientSession(f"http://127.0.0.1:{demo.web}", raise_for_status=True) as console:
            for name in project_files("gateway/north/web/static"):
                route = name.removeprefix("gateway/north/web").replace("/static/index.html", "/")
                served = await (await console.get(route)).read()
                assert (
                    b"@import" not in served if route.endswith("console.css") else served == (ROOT / name).read_bytes()
                )
