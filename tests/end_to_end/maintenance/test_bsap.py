"""`oldwire bsap` and `oldwire bsap-ip`, through a gateway that has the port."""

import signal
from contextlib import asynccontextmanager

import pytest

from gateway.protocols.bsap.alarms.messages import Kind
from gateway.protocols.bsap.maintenance.memory import Location
from gateway.protocols.bsap.routing import DEFAULT_TABLE
from gateway.sim.bsap.alarms import AlarmSystem
from gateway.sim.bsap.archives import ArchiveFile, Archives
from gateway.sim.bsap.arrays import DataArray, DataArrays
from gateway.sim.bsap.audit import AuditTrail
from gateway.sim.bsap.maintenance import Maintenance
from gateway.sim.bsap.maintenance.loader import State
from gateway.sim.bsap.network import Network
from gateway.sim.bsap.node import Node
from gateway.sim.bsap.signals import Signal
from gateway.sim.line import SimulatedLine
from tests.rig.machine import free_port, until
from tests.rig.maintenance import maintained

LEVEL = [{"name": "level", "source": "LEVEL.."}]
READS = [
    *("read PORT LEVEL.. NOTE..", "browse PORT", "list PORT 7", "inhibits PORT", "version PORT", "crashes PORT"),
    *("archive PORT", "array PORT 4", "io PORT 01F0", "memory PORT 1200:0030 300", "routing PORT", "group PORT"),
]
CHANGES = {
    "write PORT LEVEL.. 55.5": "write LEVEL.. = 55.5",
    "write PORT NOTE.. s3cret": "write NOTE.., with text that is not shown",
    "list-write PORT 7 56 --yes": "write list 7 entry 1 = 56.0",
    "inhibit PORT LEVEL.. alarm on": "write LEVEL.. alarm inhibit",
    "questionable PORT LEVEL.. off": "write LEVEL.. clear questionable",
    "protect PORT LEVEL.. write 7 --yes": "write LEVEL.. write security 7",
    "memory-write PORT 1200:0030 '01 ff' --yes": "memory write: 2 bytes at 1200:0030",
    "array-write PORT 4 1.5 --yes": "array",
    "audit-note PORT 'PLATE CHANGED' --yes": "note",
    "audit-pointer PORT 1 --yes": "pointer",
    "archive-title PORT 1 1 FLOW --yes": "archive",
    "statistics PORT A --reset --yes": "reset",
    "crashes PORT --clear --yes": "crash",
    "group PORT 0 --yes": "group",
    "gfc set-clock PORT --timezone UTC --yes": "set the GFC's clock",
}


def equipped(address, **options):
    node = Node(address, [Signal("LEVEL..", 10.0 * address), Signal("NOTE..", "hi")], **options)
    node.signals.lists[7] = [node.signals.named("LEVEL..")]
    node.table, node.parts, node.trail = DEFAULT_TABLE, Maintenance(node), AuditTrail(node)
    Archives(node, [ArchiveFile(node, 1, "HOURLY", node.signals.lists[7], 10, 3600.0)])
    DataArrays(node).add(4, DataArray(3, 2))
    return node


@asynccontextmanager
async def wells(folder, baud=0, one=None, **web):
    """Nodes 1, 1/2 and 3 are listed, and node 5 is not."""
    nodes = {address: equipped(address, immediate=address != 1) for address in (1, 2, 3, 5)}
    nodes[1].attach(nodes[2])
    devices = [
        {"name": name, "address": address, "tags": LEVEL, **keys}
        for name, address, keys in (("one", 1, one or {}), ("below", "1/2", {}), ("three", 3, {}))
    ]
    line = {"protocol": "bsap", "timezone": "UTC", "interval": "200ms", "poll_period": "200ms", "timeout": "2s"}
    async with SimulatedLine(Network([nodes[1], nodes[3], nodes[5]]), baud=baud or None) as simulated:
        await simulated.serve_pty(folder / "tty")
        async with maintained(folder, line | {"devices": devices}, simulated, **web) as site:
            site.nodes = nodes
            await site.online("one", "below", "three")
            yield site


def load(records):
    """Intel HEX, with gaps so that no two records are joined."""
    lines = [bytes([16, *(32 * n).to_bytes(2), 0, *[n % 256] * 16]) for n in range(records)]
    return ":020000021200EA\n" + "".join(f":{each.hex()}{-sum(each) & 255:02x}\n" for each in lines) + ":00000001FF\n"


async def test_each_read_prints_what_it_prints_on_the_port_itself(tmp_path):
    async with wells(tmp_path) as site:
        assert await site.shell("bsap read PORT LEVEL..") == "LEVEL..  10.0\n"
        commands = [f"bsap {command} -a {address}" for address in ("1", "1/2", "5") for command in READS]
        through = [await site.run(command) for command in commands]
        for command in ("audit PORT", "archive PORT 1", "statistics PORT A", "gfc clock PORT"):
            assert await site.run(f"bsap {command}", user="vic")
        await site.act("_gateway", "pause-line", line="line")
        assert through == [await site.run(f"{command} --timeout 10s") for command in commands]
        assert (await site.get("history/commands", name="maintenance"))["rows"] == []


async def test_each_change_is_made_once_and_audited_with_no_password(tmp_path):
    async with wells(tmp_path) as site:
        site.nodes[3].security_codes = ["ABC123"]
        for command in CHANGES:
            await site.run(f"bsap {command} -a 3 --password ABC123")
        audit = await site.audit(len(CHANGES))
        assert {(who, device, outcome) for who, device, _, outcome in audit} == {("maintenance:olga", "three", "done")}
        assert [
            (part, words) for part, (*_, words, _) in zip(CHANGES.values(), audit, strict=True) if part not in words
        ] == []
        assert not any(secret in site.gateway.log for secret in ("s3cret", "ABC123"))
        await site.shows("three", "level", 56.0)

        assert "no such security code" in await site.run("bsap read PORT LEVEL.. -a 3 --password NO", status=1)
        await site.run("bsap gfc set-address PORT 6 -a 5 --yes")
        await until(lambda: site.nodes[5].address == 6)
        *_, last = await site.audit(len(CHANGES) + 1)
        assert last[1:] == ("_gateway", "line: line, for node 5: change the local address to 6", "done")


async def test_a_time_sync_keeps_the_routing_table_that_the_gateway_needs(tmp_path):
    async with wells(tmp_path) as site:
        site.nodes[1].clock_error = 500
        await site.run("bsap sync-time PORT --timezone UTC --yes")
        assert abs(site.nodes[1].clock_error) < 30
        await site.run("bsap send-table PORT -a 3 --levels 7,7 --yes")
        assert "wrong nodes" in await site.run("bsap send-table PORT --levels 7,7 --yes", status=1)
        assert (site.nodes[1].table.levels, len(site.nodes[3].table.levels)) == (DEFAULT_TABLE.levels, 2)
        assert [row[-1] for row in await site.audit(3)] == ["done", "done", "refused"]


async def test_a_tag_out_stops_all_that_would_reach_the_node_but_no_read(tmp_path):
    (tmp_path / "load.hex").write_text(load(1))
    async with wells(tmp_path) as site:
        await site.act("below", "tag-out", note="Crew at the meter")
        for command in (
            "write PORT LEVEL.. 1 -a 1/2",
            "sync-time PORT --timezone UTC --yes -a 1",
            f"download PORT {tmp_path}/load.hex --yes -a 1/2",
            "diagnostic PORT 01 --yes -a 1",
        ):
            refusal = await site.run(f"bsap {command}", status=1)
            assert refusal == "refused: below is tagged out by web:olga: Crew at the meter\n"
        assert await site.run("bsap read PORT LEVEL.. -a 1/2") == "LEVEL..  20.0\n"
        assert await site.run("bsap write PORT LEVEL.. 1 -a 1") == "done\n"
        assert site.nodes[1].parts.loader.state is site.nodes[2].parts.loader.state is State.RUNNING


async def test_records_are_stored_before_a_command_that_may_discard_them(tmp_path):
    async with wells(tmp_path, one={"logs": [{"name": "audit", "source": "audit", "interval": "1d"}]}) as site:
        await site.act("one", "collect")
        await site.run("bsap audit-note PORT FAREWELL --yes")
        await site.run("bsap gfc reset PORT --yes")
        assert "FAREWELL" in str(await site.rows("records", 1, device="one"))


@pytest.mark.parametrize(("address", "number", "device"), [("1", 1, "one"), ("1/2", 2, "below")])
async def test_a_download_outlives_its_client_while_other_nodes_are_polled(tmp_path, address, number, device):
    (tmp_path / "load.hex").write_text(load(120))
    async with wells(tmp_path, baud=38400) as site:
        loader, level = site.nodes[number].parts.loader, site.nodes[3].signals.named("LEVEL..")
        AlarmSystem(site.nodes[3]).watch(level, {Kind.HIGH: 90.0})
        client = await site.start(f"bsap download PORT {tmp_path}/load.hex --yes -a {address}")
        try:
            await until(lambda: loader.state is State.LOADING)
            client.send_signal(signal.SIGSTOP)
            asked, level.value = (await site.device("three"))["requests"], 95.0
            await until(lambda: loader.state is State.RUNNING)
            assert (await site.device("three"))["requests"] >= asked + 4
        finally:
            client.kill()
            await client.wait()
        assert await site.audit(1) == [("maintenance:olga", device, "download a load of 1,920 bytes", "done")]
        assert site.nodes[number].parts.memory.fetch(Location(0x1200, 119 * 32), 1) == bytes([119])
        assert "LEVEL" in str(await site.rows("alarms", 1, device="three"))
        site.nodes[number].signals.named("LEVEL..").value = 77.0
        await site.shows(device, "level", 77.0)


async def test_a_node_that_has_no_load_takes_a_download(tmp_path):
    (tmp_path / "load.hex").write_text(load(2))
    async with wells(tmp_path) as site:
        site.nodes[3].parts.loader.state = State.WAITING
        assert "done: the node took 32 bytes" in await site.shell(f"bsap download PORT {tmp_path}/load.hex --yes -a 3")
        await site.shows("three", "level", 30.0)


async def test_bsap_ip(tmp_path):
    device = {"name": "rtu", "tags": [{"name": "level", "source": "@GV.LEVEL", "writable": True}]}
    line = {"protocol": "bsap-ip", "port": f"udp://127.0.0.1:{free_port()}", "same_local_port": False}
    async with maintained(tmp_path, line | {"devices": [device]}) as site:
        await site.online("rtu")
        assert await site.shell("bsap-ip write PORT @GV.LEVEL 42") == "done\n"
        assert await site.run("bsap-ip read PORT @GV.LEVEL") == "@GV.LEVEL  42.0\n"
        assert "load version" in await site.run("bsap-ip version PORT")
        await site.shows("rtu", "level", 42.0)
        await site.act("rtu", "tag-out", note="Crew")
        for user in ("olga", None):  # With no user, it would be a second client of the RTU.
            assert "tagged out" in await site.run("bsap-ip write PORT @GV.LEVEL 43", user, status=1)
        assert [row[2:] for row in await site.audit(2)] == [
            ("write @GV.LEVEL = 42.0", "done"),
            ("write @GV.LEVEL = 43.0", "refused"),
        ]


async def test_the_monitor_hides_what_may_be_a_password(tmp_path):
    async with wells(tmp_path) as site:
        await site.get("monitor", line="line")
        await site.run("bsap write PORT NOTE.. s3cret -a 3")
        await site.run(f"bsap memory-write PORT 1200:0030 '{b'MEMPWD'.hex(' ')}' --yes -a 3")
        await site.run("bsap memory PORT 1200:0030 6 -a 3")
        shown = str((await site.get("monitor", line="line"))["frames"]).lower()
        assert [word for word in (b"s3cret", b"MEMPWD") if word.hex(" ") in shown] == []


async def test_a_download_that_breaks_off_is_not_audited_as_failed(tmp_path):
    (tmp_path / "load.hex").write_text(load(400))
    async with wells(tmp_path, baud=38400) as site:
        loader = site.nodes[3].parts.loader
        client = await site.start(f"bsap download PORT {tmp_path}/load.hex --yes -a 3")
        await until(lambda: loader.state is State.LOADING, 60)
        await site.act("_gateway", "pause-line", line="line")
        await client.communicate()
        assert loader.state is State.LOADING
        assert (await site.audit(1))[0][-1] == "unknown"
