"""`oldwire iso10368`, through a gateway that has the port."""

import json
import time
from contextlib import asynccontextmanager

from gateway.protocols.iso10368.address import Rate
from gateway.sim.iso10368.yard import Yard, numbered
from gateway.sim.line import SimulatedLine
from tests.rig.machine import until
from tests.rig.maintenance import maintained

FIRST, SECOND, NEW = numbered(1), numbered(2), numbered(3)
PROFILE = "--profile iso10368-simulator"


@asynccontextmanager
async def yard(folder):
    simulator = Yard(None, speed=100)
    for number, rate in ((FIRST, Rate.LOW), (SECOND, Rate.HIGH)):
        simulator.plug(number, time.time(), hours=24, rate=rate, interval=30)
    async with SimulatedLine(simulator, tick=0.01) as simulated:
        await simulated.serve_pty(folder / "tty")
        async with maintained(folder, {"protocol": "iso10368", "profile": "iso10368-simulator"}, simulated) as site:
            await site.online(FIRST, SECOND)
            yield site


@asynccontextmanager
async def one_container(folder, **keys):
    simulator = Yard(None, speed=100)
    simulator.plug(FIRST, time.time(), hours=1, rate=Rate.LOW)
    async with SimulatedLine(simulator, tick=0.01) as simulated:
        await simulated.serve_pty(folder / "tty")
        line = {"protocol": "iso10368", "profile": "iso10368-simulator", "rates": ["low"], **keys}
        async with maintained(folder, line, simulated) as site:
            site.yard = simulator
            await site.online(FIRST)
            yield site


async def test_reads_print_and_save_what_they_do_on_the_port_itself(tmp_path):
    reads = [
        f"echo PORT {FIRST}",
        f"read-memory PORT {SECOND} eprom 0 200",
        f"read-memory PORT {FIRST} rcd-datalog 0 16",
    ]
    async with yard(tmp_path) as site:
        found = await site.shell("iso10368 find PORT", "vic")
        assert sorted(found.splitlines()) == ["2 found.", f"{FIRST}  low  rate", f"{SECOND}  high rate"]
        assert "dialect" in await site.run("iso10368 mdcu PORT", "vic")
        status = json.loads(await site.run(f"iso10368 status PORT {FIRST} --json", "vic"))
        through = [await site.run(f"iso10368 {command}", "vic") for command in reads]
        await site.run(f"iso10368 trip PORT {FIRST} -o {tmp_path}/through", "vic")
        assert f"but {NEW} does not" in await site.run(f"iso10368 echo PORT {NEW}", status=1)
        assert (await site.get("history/commands"))["rows"] == []
        await site.act("_gateway", "pause-line", line="line")
        assert through == [await site.run(f"iso10368 {command}") for command in reads]
        assert status.keys() == json.loads(await site.run(f"iso10368 status PORT {FIRST} --json")).keys()
        await site.run(f"iso10368 trip PORT {FIRST} -o {tmp_path}/direct")
        rows = (tmp_path / "through.csv").read_text().splitlines()
        assert len(rows) > 48
        assert rows == (tmp_path / "direct.csv").read_text().splitlines()[: len(rows)]


async def test_changes_are_audited_and_a_tag_out_stops_them(tmp_path):
    changes = [
        *(f"set-point PORT {FIRST} -5 {PROFILE}", f"defrost PORT {FIRST} --interval 6"),
        *(f"header PORT {FIRST} product=FIGS --interval 60 --sensors two", f"self-test PORT {FIRST} eprom"),
        *(f"calibrate PORT {FIRST} supply_air -5 {PROFILE} --yes", f"disable PORT {FIRST} --yes"),
        *(f"outputs PORT {FIRST} {'00' * 24} --yes", f"rcd PORT {FIRST} --set-point-bytes 01 --yes"),
        *(f"restart PORT {FIRST} --yes", f"rcd PORT {FIRST} --reset --yes"),
    ]
    async with yard(tmp_path) as site:
        for command in changes:
            await site.run(f"iso10368 {command}")
        audit = await site.audit(len(changes))
        assert [(row[1], row[3]) for row in audit] == [(FIRST, "done")] * len(changes)
        assert "software write" in audit[0][2]
        await site.shows(FIRST, "set_point", -5)
        await site.act(FIRST, "tag-out", note="Crew inside")
        for command in (*changes, f"send PORT {FIRST} '61 00 00 00 00' --reply-size 4 --yes"):
            assert "Crew inside" in await site.run(f"iso10368 {command}", status=1)
        await site.run(f"iso10368 echo PORT {FIRST}")


async def test_the_gateway_follows_a_new_address_and_a_reset_of_the_mdcu(tmp_path):
    async with yard(tmp_path) as site:
        await site.run(f"iso10368 address PORT {FIRST} {NEW} --yes")
        await site.online(NEW)
        await site.run("iso10368 mdcu PORT --reset --yes")
        assert [row[1:] for row in await site.audit(2)] == [
            (FIRST, f"RCD address write {NEW}", "done"),
            ("line-mdcu", "reset", "done"),
        ]
        await site.act(NEW, "poll")


async def test_a_controller_on_its_own_port(tmp_path):
    line = {"protocol": "iso10368", "link": "controller", "devices": [{"name": "bay"}]}
    async with maintained(tmp_path, line) as site:
        await site.online("bay")
        assert "echoed all 64" in await site.shell("iso10368 echo PORT controller")
        await site.run("iso10368 defrost PORT controller --interval 4")
        assert [(row[1], row[3]) for row in await site.audit(1)] == [("bay", "done")]
        assert "has no MDCU" in await site.run("iso10368 find PORT", status=1)


async def test_a_tag_out_holds_for_a_container_that_is_back_but_not_yet_found(tmp_path):
    async with one_container(tmp_path, interval="1s", retire_after="1s", map_interval="1h") as site:
        await site.act(FIRST, "tag-out", note="Crew inside")
        (rcd,) = site.yard.rcds
        site.yard.unplug(rcd)

        async def is_retired():
            return not await site.device(FIRST)

        await until(is_retired, 60)
        site.yard.plug_again(rcd)
        assert "Crew inside" in await site.run(f"iso10368 self-test PORT {FIRST} short", status=1)


async def test_a_container_that_a_viewer_has_read_is_still_found(tmp_path):
    async with one_container(tmp_path, map_interval="1h") as site:
        site.yard.plug(NEW, time.time(), hours=1, rate=Rate.LOW)
        await site.run(f"iso10368 status PORT {NEW}", "vic")
        await site.online(NEW)
