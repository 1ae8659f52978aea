"""The manual's task pages, followed step by step with their own files and commands."""

import csv
import json
import re
import shlex
import shutil
import sys
import tarfile
import time
from signal import SIGHUP

import pytest

from gateway.sim.bsap.services import PAST_RECORDS
from tests.rig.machine import ROOT, free_port, is_listening, tool, until
from tests.rig.manual import Page, blocks_of
from tests.rig.postgres import Postgres
from tests.rig.sparkplug import sparkplug_host

FIRST_RTU = [block.text for block in blocks_of((ROOT / "docs/first-rtu.md").read_text()) if block.language != "text"]


def file_of_first_rtu(containing):
    return next(text for text in FIRST_RTU if containing in text)


def mosquitto_clients(port):
    return {f"{name} ": f"{tool(name)} -p {port} " for name in ("mosquitto_sub", "mosquitto_pub")}


@pytest.fixture
def cable():
    return f"tcp://127.0.0.1:{free_port()}"


async def start_bench(page, folder, cable):
    (folder / "bench.yaml").write_text(file_of_first_rtu("site: bench").replace("/tmp/cable", cable))
    simulator = await page.open_terminal("oldwire sim bench.yaml --no-pace")
    await until(lambda: "is running" in simulator.printed)


async def test_try_it(tmp_path):
    tool("mbpoll"), tool("curl")
    ports = {name: free_port() for name in ("mqtt", "opcua", "modbus", "web")}
    demo = f"from gateway.cli import demo; demo.USUAL_PORTS.update({ports}); demo.demo()"
    replacements = {"8080": ports["web"], "4840": ports["opcua"], "5020": ports["modbus"]}
    replacements |= mosquitto_clients(ports["mqtt"]) | {"make demo": shlex.join([sys.executable, "-c", demo])}
    async with Page("try-it.md", tmp_path, replacements) as page:
        page.environment["TMPDIR"] = str(tmp_path)
        terminal = await page.start("demo")
        await page.run("mosquitto_sub")
        await page.run("mosquitto_pub")
        await page.run("mbpoll")
        await page.run("curl")
        await page.run("155")
        await page.run("curl")
        await terminal.end()
        assert not list(tmp_path.glob("oldwire-demo-*"))


async def test_connect_a_first_rtu(tmp_path, broker):
    web, cable = free_port(), tmp_path / "cable"
    replacements = {
        "scan /dev/ttyUSB0": f"scan {cable} --listen 1s --protocol bsap --address 3 --baud 9600",  # to be quick
        "/tmp/cable": cable,
        "/dev/ttyUSB0": cable,
        "8080": web,
        "1883": broker.port,
        **mosquitto_clients(broker.port),
    }
    async with Page("first-rtu.md", tmp_path, replacements) as page:
        page.save("bench.yaml")
        await page.start("oldwire sim")
        await page.run("oldwire scan")
        site = tmp_path / "site.yaml"
        site.write_text(site.read_text().replace(":8080", f":{web}"))
        gateway = await page.start("oldwire run")
        await gateway.end()
        page.save("tank-farm.csv")
        page.save("site.yaml")
        await page.run("oldwire check")
        await page.start("oldwire run")
        await page.run("mosquitto_sub")
        await page.run("mosquitto_pub")
        await page.run("oldwire export")


async def test_move_over_from_an_old_host(tmp_path, cable, broker):
    tool("curl")
    share_port = free_port()
    share = f"127.0.0.1:{share_port}"
    replacements = {"/dev/ttyUSB0": cable, "8080": free_port(), "0.0.0.0:4100": share, "192.0.2.7": "127.0.0.1"}
    subscriber = await broker.subscribe("oldwire/bench/#")

    async def start_old_host(port):
        site = file_of_first_rtu("site: bench").replace("/tmp/cable", port)
        (tmp_path / "old.yaml").write_text(f"{site}data_dir: old\nmqtt: {{url: '{broker.url}', writes: true}}\n")
        return await page.open_terminal("oldwire run old.yaml")

    async with Page("old-host.md", tmp_path, replacements) as page:
        await start_bench(page, tmp_path, cable)
        page.save("site.yaml")
        listener = await page.start("oldwire run")
        old_host = await start_old_host(cable)
        await page.run("oldwire export")
        page.save("site.yaml")
        await listener.end()
        await old_host.end()
        gateway = await page.start("oldwire run")
        subscriber.messages.clear()
        old_host = await start_old_host(f"tcp://{share}")
        await page.run("curl")
        await until(lambda: any(sample["quality"] == "good" for sample in subscriber.on("rtu/tags/level")))
        await broker.publish("oldwire/bench/rtu/set/setpoint", 55)
        await page.run("oldwire export")
        assert [result["outcome"] for result in await until(lambda: subscriber.on("results"))] == ["done"]

        await old_host.end()
        site = tmp_path / "site.yaml"
        site.write_text(re.sub(r" *share.*\n", "", site.read_text()).replace("set_clock: false", "levels: [127]"))
        gateway.send(SIGHUP)
        await until(lambda: "line wells was restarted" in gateway.printed and not is_listening(share_port))


async def test_feed_ignition(tmp_path, cable, broker):
    tool("curl")
    web = free_port()
    site = file_of_first_rtu("site: north-field").partition("mqtt:")[0]
    (tmp_path / "site.yaml").write_text(site.replace("/dev/ttyUSB0", cable).replace("8080", str(web)))
    (tmp_path / "tank-farm.csv").write_text(file_of_first_rtu("name,source"))
    async with (
        sparkplug_host(broker, "Gas", "north-field") as host,
        Page("ignition.md", tmp_path, {"mqtts://broker.example.com:8883": broker.url, "8080": web}) as page,
    ):
        await start_bench(page, tmp_path, cable)
        page.save("site.yaml", append=True)
        await page.run("oldwire check")
        page.environment["MQTT_PASSWORD"] = "the password"
        await page.start("oldwire run")
        await broker.publish("spBv1.0/STATE/ignition", {"online": True, "timestamp": int(time.time() * 1000)}, True)
        await host.until(lambda: host.strict.values.get(("tank-farm", "level")) is not None)
        assert ("tank-farm", "Alarms/level_high") in host.strict.values
        await page.run("curl")
        await host.command("tank-farm", {"name": "setpoint", "type": "Double", "value": 55})
        await page.run("oldwire export")
        await host.until(lambda: [result["outcome"] for result in host.documents("Events/Result")] == ["done"])


async def test_deliver_to_accounting(tmp_path, cable):
    tool("psql")

    def ids_in_files():
        files = (tmp_path / "out/tank-farm/hourly").glob("*.csv")
        return [row["id"] for file in files for row in csv.DictReader(file.read_text().splitlines())]

    async with Postgres() as postgres:
        database = "postgresql://scada:password@db.example.com/history?sslmode=verify-full"
        replacements = {"/dev/ttyUSB0": cable, "8080": free_port(), database: postgres.url}
        async with Page("accounting.md", tmp_path, replacements) as page:
            await start_bench(page, tmp_path, cable)
            await page.run("oldwire bsap archive")
            page.save("site.yaml")
            gateway = await page.start("oldwire run")
            await page.run("head")
            await page.run("oldwire gaps")
            page.save("site.yaml", append=True)
            await gateway.end()
            await page.start("oldwire run")
            page.environment["DATABASE_URL"] = postgres.url
            await page.run("psql")
            await until(lambda: len(postgres.rows("SELECT id FROM oldwire_records")) >= PAST_RECORDS)
            await until(lambda: len(ids_in_files()) >= PAST_RECORDS - 26)  # The last day's file is not due yet.
            assert len(ids_in_files()) == len(set(ids_in_files()))


async def test_upgrade_and_go_back(tmp_path):
    tool("curl")
    release = ROOT / "tests/released/0.1.0"
    shutil.copy(release / "site.yaml", tmp_path)
    with tarfile.open(release / "data.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    journal = (tmp_path / "data/journal.sqlite").read_bytes()
    names = ("WELLS", "FEEDERS", "RADIO", "YARD", "MQTT", "OPCUA", "MODBUS", "WEB")
    ports = {name: str(free_port()) for name in names}
    async with Page("upgrade.md", tmp_path, {"8080": ports["WEB"]}) as page:
        page.environment |= ports | {"OLGA_HASH": (release / "password-hash.txt").read_text().strip()}
        await page.run("cp")
        await page.run("oldwire check")
        gateway = await page.start("oldwire run")
        status = await page.run("curl")
        assert json.loads(status)["journal"]["samples_since"]
        await gateway.end()
        await page.run("mv")
    assert (tmp_path / "data/journal.sqlite").read_bytes() == journal
