"""Who may go through the gateway, how a command finds it, and what binds a command that opens the port itself."""

import asyncio
from contextlib import AsyncExitStack

import aiohttp
import msgpack
import pytest

from gateway.service.lines import MAX_MAINTENANCE_COMMANDS
from gateway.sim.bsap.network import Network
from gateway.sim.bsap.node import Node
from gateway.sim.bsap.signals import Signal
from gateway.sim.line import SimulatedLine
from tests.north.web.test_certificate import issue
from tests.rig.machine import free_port, is_listening, until
from tests.rig.maintenance import maintained

DEVICE = {"name": "rtu", "address": 1, "tags": [{"name": "level", "source": "LEVEL..", "writable": True}]}
LINE = {"protocol": "bsap", "timezone": "UTC", "interval": "100ms", "devices": [DEVICE]}
READ, WRITE = "bsap read PORT LEVEL..", "bsap write PORT LEVEL.. 42"
WRITE_42 = bytes.fromhex("84 0F 01") + b"LEVEL..\0" + bytes.fromhex("0B 0000 2842")


async def test_each_refusal_says_what_is_lacking(tmp_path):
    async with maintained(tmp_path, LINE, writes=False) as site:
        await site.online("rtu")
        (tmp_path / "alias").symlink_to(tmp_path / "tty")
        assert "add --user" in await site.run(f"bsap read {tmp_path}/alias LEVEL..", user=None, status=1)
        assert "Set OLDWIRE_PASSWORD" in await site.run(READ, password=None, status=1)
        assert "name or password is wrong" in await site.run(READ, password="guess", status=1)
        assert "needs the role operator" in await site.run(WRITE, "vic", status=1)
        assert "needs the role operator" in await site.run("bsap memory PORT 0:0", "vic", status=1)
        assert "needs `writes: true` under `web`" in await site.run(WRITE, status=1)
        assert "has bsap, and not 'cooper2179'" in await site.run("cooper2179 status PORT -a 1", status=1)
        assert site.port in await site.run(f"bsap read /dev/other LEVEL.. --gateway {site.url}", status=1)
        assert "no reply from node 9" in await site.run(f"{READ} -a 9", status=1)
        assert "no reply" not in site.gateway.log
        assert "Add --gateway" in await site.run(f"bsap read {tmp_path}/other LEVEL..", status=1)
        assert "no name or password" in await site.run(f"{READ} --gateway http://olga:pw@127.0.0.1", status=2)
        assert "42" not in await site.run(f"{READ} --gateway {site.url}", "vic")
        assert await site.audit(2) == [
            ("maintenance:vic", "rtu", "write LEVEL.. = 42.0", "refused"),
            ("maintenance:olga", "rtu", "write LEVEL.. = 42.0", "refused"),
        ]
        async with aiohttp.ClientSession() as http:
            with pytest.raises(aiohttp.WSServerHandshakeError, match="401"):
                await http.ws_connect(f"{site.url}/api/maintenance", params={"port": "line", "protocol": "bsap"})


async def test_no_command_goes_through_until_the_site_file_allows_it(tmp_path):
    async with maintained(tmp_path, LINE, maintenance=False) as site:
        await site.online("rtu")
        for command in (READ, WRITE):
            assert "Add `maintenance: true` under `web`" in await site.run(command, status=1)


async def test_a_line_that_listens_takes_no_command(tmp_path):
    async with maintained(tmp_path, LINE | {"mode": "listen"}) as site:
        for user in ("olga", None):
            assert "only listens" in await site.run(READ, user, status=1)
        assert site.simulated.request_bytes == 0


async def test_a_console_with_a_certificate_is_trusted_only_through_its_notice(tmp_path):
    issue(certificate := tmp_path / "cert.pem", key := tmp_path / "key.pem")
    async with maintained(tmp_path, LINE, certificate=str(certificate), key=str(key)) as site:
        await site.online("rtu")
        assert await site.run(WRITE) == "done\n"
        assert "SSL_CERT_FILE" in await site.run(f"{WRITE} --gateway {site.url}", status=1)


@pytest.mark.parametrize("kind", ["serial", "terminal server"])
async def test_a_tag_out_binds_a_command_that_opens_the_port_itself(tmp_path, monkeypatch, kind):
    async def only_reads_pass(advice):
        refusal = await site.run(WRITE, user=None, status=1)
        assert f"rtu is tagged out by web:olga: Crew. {advice}" in refusal
        assert "Crew" in await site.run("bsap crashes PORT --clear --yes", user=None, status=1)
        assert "42" not in await site.run(f"{READ} --timeout 10s", user=None)

    monkeypatch.chdir(tmp_path)
    line = LINE if kind == "serial" else LINE | {"port": f"tcp://127.0.0.1:{free_port()}", "interval": "1h"}
    async with maintained(tmp_path, line) as site:
        await site.online("rtu")
        await site.act("rtu", "tag-out", note="Crew")
        if kind != "serial":
            assert "Crew. Go through" in await site.run(WRITE, user=None, status=1)
        await site.act("_gateway", "pause-line", line="line")
        await only_reads_pass("Resume the line")
        assert "was paused by" in await site.run(f"{READ} --gateway {site.url}", status=1)
        await until((tmp_path / "data" / "tag-outs.json").exists)
        await site.gateway.kill()
        await only_reads_pass("Start the gateway")
        await site.gateway.start()
        await until(lambda: is_listening(int(site.url.rpartition(":")[2])))
        await site.act("rtu", "tag-in")
        await site.gateway.stop()
        assert await site.run(f"{WRITE} --timeout 10s", user=None) == "done\n"


async def test_clients_that_hang_or_send_nonsense_hold_nothing(tmp_path):
    level = Signal("LEVEL..", 1.0)
    async with (
        SimulatedLine(Network([Node(1, [level])])) as line,
        maintained(tmp_path, LINE | {"port": await line.serve_pty()}, line) as site,
    ):
        await site.online("rtu")
        async with site.connection("bsap", "vic") as call:
            for request in ([], [7], ["carry"], ["answer", "reach", []], ["reach", "x"], ["ask", 0xA0, WRITE_42]):
                assert (await call(*request))[1][0] == "Refused"
            assert (await call("reach", None, 0, "1", None))[0] == "done"
            for function, data in ((0xA0, WRITE_42), (0xA0, b"\xee"), (0x55, b"\0")):
                assert "role operator" in (await call("ask", function, data))[2]
            # This client now says nothing more.
            level.value = 7.0
            await site.shows("rtu", "level", 7.0)
            assert await site.run(WRITE) == "done\n"
        async with AsyncExitStack() as stack:
            await until(lambda: site.gateway.log.count("has connected") == site.gateway.log.count("has gone"))
            calls = [
                await stack.enter_async_context(site.connection("bsap")) for _ in range(MAX_MAINTENANCE_COMMANDS + 1)
            ]
            assert [call.greeting[0] for call in calls] == ["done"] * MAX_MAINTENANCE_COMMANDS + ["error"]
            assert await site.gateway.stop() == 0
        assert "Traceback" not in site.gateway.log


async def test_a_change_whose_answer_is_lost_with_the_gateway_is_unknown_and_not_sent_again(tmp_path):
    async with maintained(tmp_path, LINE | {"timeout": "30s"}) as site:
        await site.online("rtu")
        node, heard = site.simulated.simulator, []
        answer = node.receive
        node.receive = lambda data, now: heard.append(data) or [] if WRITE_42[:3] in data else answer(data, now)
        writing = asyncio.create_task(site.run(WRITE, status=1))
        await until(lambda: heard)
        await site.gateway.kill()
        assert (await writing).startswith("unknown: the connection to the gateway was lost")
        await site.gateway.start()
        await until(lambda: is_listening(int(site.url.rpartition(":")[2])))
        assert ([row[-1] for row in await site.audit(1)], len(heard)) == (["unknown"], 1)


async def test_a_change_is_dropped_if_its_client_goes_while_it_waits_for_the_line(tmp_path):
    async with maintained(tmp_path, LINE | {"timeout": "25s"}) as site:
        await site.online("rtu")
        network, held, heard = site.simulated.simulator, [], []
        answer = network.receive
        async with site.connection("bsap") as call:
            await call("reach", None, 0, "1", None)
            network.receive = lambda data, now: held.extend(answer(data, now)) or []
            await until(lambda: held)
            await call.link.send_bytes(msgpack.packb(["ask", 0xA0, WRITE_42]))
            await site.get("status")
        network.receive = lambda data, now: heard.append(data) or answer(data, now)
        network.advance = lambda now: [held.pop()] if held else []
        await until(lambda: "has gone" in site.gateway.log and len(heard) > 3)
        assert not [data for data in heard if WRITE_42[:3] in data]
