"""A plug-in's command goes through the gateway with no code for that."""

import asyncio
import re

import pytest

from tests.examples.conftest import install  # noqa: F401
from tests.examples.test_plugin_page import PAGE, SOURCE, line, package
from tests.rig.maintenance import maintained

COMMANDS = next(code for code in re.findall(r"```py\n(.*?)```", PAGE, re.DOTALL) if "command_group" in code)
HEAD = """
from dataclasses import dataclass
from gateway.plugin import *

AcmeExplainer = None

async def request(address, text, exchange):
    await exchange.send(f"{address:02} {text}\\n".encode(), once=True)
    return await receive_reply(exchange, bytes.splitlines, bytes)
"""
TAIL = "\nAcme.commands = lambda self: COMMANDS\n"
MAINTAINER = """
class AcmeMaintainer(FrameMaintainer):
    def destination(self, frame):
        return self.line.sessions()[0]

    def describe(self, frame):
        return frame.decode().strip()

    def is_whole_reply(self, data):
        return data.endswith(b"\\n")

Acme.maintainer = lambda self: AcmeMaintainer
"""


@pytest.mark.parametrize(
    ("extra", "device", "words"), [("", "_gateway", "frame of"), (MAINTAINER, "tank", "RESTART")], ids=["none", "own"]
)
async def test_a_plug_ins_command_is_audited_and_bound_by_a_tag_out(tmp_path, install, extra, device, words):  # noqa: F811
    install(package(tmp_path, SOURCE + HEAD + COMMANDS + TAIL + extra))
    restarts = []

    async def meter(reader, writer):
        while request := await reader.readline():
            restarts.extend(re.findall(b"RESTART", request))
            writer.write(b"07 LEVEL=1\n")
        writer.close()

    async with (
        await asyncio.start_server(meter, "127.0.0.1", 0) as server,
        maintained(tmp_path, line(server.sockets[0].getsockname()[1]), simulated=server) as site,
    ):
        await site.online("tank")
        await site.shell("acme restart PORT --address 7 --yes")
        await site.act("tank", "tag-out", note="Crew")
        refused = await site.start("acme restart PORT --address 7 --yes")
        assert b"tagged out" in (await refused.communicate())[0]
        audit = await site.audit(2)
    assert [(row[1], words in row[2], row[3]) for row in audit] == [(device, True, "done"), (device, True, "refused")]
    assert len(restarts) == 1
