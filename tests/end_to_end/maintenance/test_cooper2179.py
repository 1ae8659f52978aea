"""`oldwire cooper2179` and `oldwire rds92`, through a gateway that has the port."""

import json
import time
from contextlib import asynccontextmanager

from gateway.protocols.cooper2179 import messages as m
from gateway.protocols.cooper2179.frames import Address
from gateway.sim.cooper2179 import Bus, Rtu
from gateway.sim.line import SimulatedLine
from tests.rig.machine import until
from tests.rig.maintenance import maintained

TAGS = [{"name": "closed", "source": "change:00.0"}, {"name": "amps", "source": "analog:82"}]


@asynccontextmanager
async def feeders(folder, **seven):
    """RTUs 7 and 8 are listed, and 9 is not."""
    rtus = {address: Rtu(address) for address in (7, 8, 9)}
    devices = [{"name": "seven", "address": 7, "tags": TAGS, **seven}, {"name": "eight", "address": 8, "tags": TAGS}]
    async with SimulatedLine(Bus(rtus.values())) as simulated:
        await simulated.serve_pty(folder / "tty")
        async with maintained(
            folder, {"protocol": "cooper2179", "interval": "200ms", "devices": devices}, simulated
        ) as site:
            site.rtus = rtus
            await site.online("seven", "eight")
            yield site


async def test_each_read_prints_what_it_prints_on_the_port_itself(tmp_path):
    reads = ("read PORT", "read PORT float:01 register:0-3", "status PORT", "tables PORT", "history PORT 1")
    reads += ("read-memory PORT rom --count 600",)
    async with feeders(tmp_path) as site:
        site.rtus[7].clock_error = 300
        assert 290 < json.loads(await site.shell("cooper2179 read-time PORT -a 7 --json", "vic"))["ahead"] < 310
        commands = [f"cooper2179 {command} -a {address}" for address in (7, 9) for command in reads]
        through = [await site.run(command, "vic") for command in commands]
        assert "no reply from RTU 10" in await site.run("cooper2179 status PORT -a 10", status=1)
        await site.act("_gateway", "pause-line", line="line")
        assert through == [await site.run(f"{command} --timeout 10s") for command in commands]


async def test_each_change_is_made_once_and_audited(tmp_path):
    async with feeders(tmp_path) as site:
        rtu = site.rtus[7]
        rtu.clock_error = 300
        rtu.count(0x40, 5)
        assert await site.shell("cooper2179 operate PORT -a 7 01 close --yes") == "done\n"
        for command in (
            "set-time PORT",
            "reset-counter PORT 40 --yes",
            f"write-memory PORT parameters {'5a' * 200} --yes",
        ):
            assert await site.run(f"cooper2179 {command} -a 7") == "done\n"
        assert "refused" in await site.run("cooper2179 operate PORT -a 7 3f open --yes", status=1)
        assert "sent to every RTU" in await site.run("cooper2179 initialise PORT -a all --yes")
        assert [(each.point, each.close) for each in rtu.ledger.operations] == [(1, True)]
        assert (abs(rtu.clock_error) < 30, rtu.words[0x40], rtu.memory[m.Ordinal.PARAMETERS][199]) == (True, 0, 0x5A)
        assert [row[1:] for row in await site.audit(6)] == [
            ("seven", "select 01 to close, and operate", "done"),
            ("seven", "set time, in UTC", "done"),
            ("seven", "reset counter 40", "done"),
            ("seven", f"write 200 bytes to ordinal {m.Ordinal.PARAMETERS:02X} at offset 0", "done"),
            ("seven", "select 3F to open, and operate", "refused"),
            ("_gateway", "line: line, for every RTU: initialise", "done"),
        ]


async def test_a_tag_out_stops_a_broadcast_and_the_gateway_decides_what_is_a_change(tmp_path):
    async with feeders(tmp_path) as site:
        await site.act("eight", "tag-out", note="Crew on the pole")
        site.rtus[8].log(1, 1, (100,), time.time())
        assert "100" in await site.run("cooper2179 history PORT -a 8 1")
        for command in ("operate PORT -a 8 00 close --yes", "set-time PORT -a all", "history PORT -a 8 1 --take --yes"):
            assert "Crew on the pole" in await site.run(f"cooper2179 {command}", status=1)
        async with site.connection("cooper2179") as call:
            for message in (m.Select(0, close=True), m.Operate(), m.Initialise()):
                assert (await call("frame", None, message.request(Address(8)).encode(), 300))[0] == "error"
        assert len(site.rtus[8].history[1]) == 1
        heard = [message for rtu in site.rtus.values() for message in rtu.ledger.messages]
        assert not [each for each in heard if isinstance(each, m.Select | m.Operate | m.Initialise | m.SetTime)]
        assert await site.run("cooper2179 operate PORT -a 7 00 close --yes") == "done\n"


async def test_flags_and_records_that_a_command_takes_are_stored(tmp_path):
    async with feeders(
        tmp_path, interval="1d", logs=[{"name": "events", "source": "history:1", "interval": "1d"}]
    ) as site:
        rtu = site.rtus[7]
        await site.shows("seven", "closed", False)
        await site.act("seven", "collect")
        rtu.set_two_bit(0, 0, True)
        await site.run("cooper2179 read PORT -a 7 change", "vic")
        await site.shows("seven", "closed", True)
        for number in range(5):
            rtu.log(1, 1, (100 + number,), time.time())
        printed = await site.run("cooper2179 history PORT -a 7 1 --take --single --yes")
        assert (len(printed.splitlines()), len(rtu.history[1])) == (5, 0)
        assert len(await site.rows("records", 5, device="seven", name="events")) == 5


async def test_the_gateway_loads_its_scan_tables_again_after_a_command_has_overwritten_them(tmp_path):
    async with feeders(tmp_path, tables=[{"points": ["change:00", "analog:82"]}]) as site:
        rtu = site.rtus[7]
        await site.shows("seven", "amps", 0)
        loaded = bytes(rtu.memory[m.Ordinal.SCAN_TABLES])
        await site.run(f"cooper2179 write-memory PORT -a 7 scan-tables {'00' * 64} --yes")
        await until(lambda: rtu.memory[m.Ordinal.SCAN_TABLES] == loaded)


async def test_a_radio_line(tmp_path):
    devices = [
        {"name": "recloser", "address": 7, "station": 5, "tags": TAGS},
        {
            "name": "well",
            "protocol": "bsap",
            "address": 1,
            "station": 9,
            "tags": [{"name": "level", "source": "LEVEL.."}],
        },
    ]
    line = {"radio": "rds92", "protocol": "cooper2179", "timezone": "UTC", "interval": "5s", "devices": devices}
    async with maintained(tmp_path, line) as site:
        await site.online("recloser", "well")
        assert "the modem is station" in await site.run("rds92 state PORT", "vic")
        rows = [json.loads(row) for row in (await site.shell("rds92 survey PORT 5 9 --json", "vic")).splitlines()]
        assert [(row["station"], row["remote_dbm"] < 0) for row in rows] == [(5, True), (9, True)]
        assert await site.run("cooper2179 operate PORT -a 7 00 open --yes --station 5") == "done\n"
        assert await site.run("bsap write PORT LEVEL.. 5 --station 9") == "done\n"
        assert "Add --station" in await site.run("cooper2179 operate PORT -a 7 00 open --yes", status=1)
        assert [row[1] for row in await site.audit(2)] == ["recloser", "well"]


async def test_a_memory_write_that_is_obeyed_in_part_is_not_audited_as_refused(tmp_path):
    async with feeders(tmp_path) as site:
        await site.run(f"cooper2179 write-memory PORT -a 7 parameters {'5a' * 300} --yes", status=1)
        assert site.rtus[7].memory[m.Ordinal.PARAMETERS][0] == 0x5A
        assert (await site.audit(1))[0][-1] == "unknown"


async def test_a_preset_register_is_written_once_if_the_reply_is_lost(tmp_path, monkeypatch):
    def writes():
        return [each for each in site.rtus[7].ledger.messages if isinstance(each, m.ExecuteWrite)]

    deliver = Bus._deliver

    def lose_first_confirmation(self, request, now):
        before, replies = len(writes()), deliver(self, request, now)
        return [] if (before, len(writes())) == (0, 1) else replies

    async with feeders(tmp_path) as site:
        monkeypatch.setattr(Bus, "_deliver", lose_first_confirmation)
        async with site.connection("cooper2179") as call:
            await call("write_memory", None, 7, 0x28, int(m.Ordinal.PSEUDO_REGISTERS), 0, b"\0\0")
        assert len(writes()) == 1
