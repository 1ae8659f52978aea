"""BSAP/IP through the `oldwire` command: a real ControlWave's capture, and a simulated one over UDP."""

import json

import pytest

from gateway.sim.line import SimulatedLine
from tests.rig.bsap_ip import controlwave
from tests.rig.capture import check_opcua, values_heard
from tests.rig.machine import capture, free_port, until
from tests.rig.modbus import mbpoll
from tests.rig.process import GatewayProcess, oldwire, write_site

# As the captures' README lists them.
VALUES = {
    "@GV.AS2": [80],
    "@GV.AS3": [-0.25561148],
    "@GV.AS4": [-0.25550938],
    "@GV.ManualSwitch": [True, False, True],
}
REGISTERS = [{"register": number, "format": "float32"} for number in (30001, 30003, 30005)] + [{"register": 10001}]


def replayed_line(**keys):
    port = f"replay://{capture('bsap-ip.pcap')}?speed=100"
    return {"name": "plant", "port": port, "protocol": "bsap-ip", "mode": "listen", **keys}


@pytest.fixture
async def line():
    async with SimulatedLine(controlwave()) as line:
        line.url = await line.serve_udp()
        yield line


async def test_the_captures_values_reach_all_three_northbounds(tmp_path, broker):
    opcua, modbus, heard = free_port(), free_port(), await broker.subscribe()
    tags = [{"name": name, "source": name, **keys} for name, keys in zip(VALUES, REGISTERS, strict=True)]
    site = write_site(
        tmp_path,
        lines=[replayed_line(devices=[{"name": "rtu", "modbus_unit": 1, "stale_after": "10m", "tags": tags}])],
        mqtt={"url": broker.url},
        opcua={"listen": f"127.0.0.1:{opcua}"},
        modbus={"listen": f"127.0.0.1:{modbus}"},
    )
    async with GatewayProcess(site):
        await until(lambda: values_heard(heard, VALUES) == VALUES)

        floats = await mbpoll("-p", modbus, "-t", "3:float", "-c", 3, "-B", "127.0.0.1")
        assert floats == {1: "80", 3: "-0.255611", 5: "-0.255509"}
        assert await mbpoll("-p", modbus, "-t", "1", "127.0.0.1") == {1: "1"}

        await check_opcua(opcua, "rtu", VALUES)


async def test_with_no_device_the_rtu_and_its_signals_appear(tmp_path, broker):
    heard = await broker.subscribe()
    async with GatewayProcess(write_site(tmp_path, lines=[replayed_line()], mqtt={"url": broker.url})):
        await until(lambda: values_heard(heard, VALUES) == VALUES)
        assert heard.on("/plant-rtu/tags/@GV.Tank1Bypass")


async def test_decode_gives_one_entry_for_each_datagram():
    ended = await oldwire("decode", "--protocol", "bsap-ip", "--json", capture("bsap-ip.pcap"))
    entries = [json.loads(line) for line in ended.stdout.splitlines()]
    assert [entry["crc_ok"] for entry in entries] == [True] * 4290
    assert sum(entry["direction"] == "<" for entry in entries) == 1430


async def test_a_scan_names_the_protocol_of_the_capture():
    ended = await oldwire("scan", f"replay://{capture('bsap-ip.pcap')}?speed=10")
    assert "Another master is talking bsap-ip" in ended.stderr
    assert "protocol: bsap-ip\n    mode: listen" in ended.stdout


async def test_a_scan_finds_the_rtu_and_its_site_file_runs(tmp_path, line):
    ended = await oldwire("scan", line.url, "--listen", "0s", "--timeout", "2s", "--protocol", "bsap,bsap-ip")
    assert "Found a BSAP/IP RTU, with 3 points." in ended.stderr
    (site := tmp_path / "site.yaml").write_text(ended.stdout.partition("\nweb:")[0])
    assert f"polls bsap-ip on {line.url}\n" in (await oldwire("check", site)).stdout
    async with GatewayProcess(site) as gateway:
        await until(lambda: "rtu is online" in gateway.log)


async def test_maintenance_commands(line):
    written = await oldwire("bsap-ip", "write", line.url, "@GV.SETPOINT", "-5.5", "--timeout", "10s")
    assert written.stdout == "done\n"
    read = await oldwire("bsap-ip", "read", line.url, "@GV.SETPOINT", "@GV.PUMP")
    assert read.stdout.split() == ["@GV.SETPOINT", "-5.5", "@GV.PUMP", "off"]
    assert "level,'@GV.LEVEL,float" in (await oldwire("bsap-ip", "browse", line.url)).stdout


@pytest.mark.parametrize("command", [("bsap-ip", "version"), ("scan", "--protocol", "bsap-ip")])
async def test_a_port_that_is_not_udp_is_refused(tmp_path, command):
    ended = await oldwire(*command, tmp_path / "tty")
    assert (ended.returncode, "bsap-ip runs over UDP" in ended.stderr) == (2, True)
