"""A line that listens says which of its logs it cannot collect."""

import pytest
from typer.testing import CliRunner

from gateway.cli.main import build
from gateway.mapping.loader import load_site
from gateway.model import Action
from gateway.service.catalogue import CATALOGUE
from gateway.sim.bsap.network import Network
from gateway.sim.line import SimulatedLine
from tests.rig.plant import running_plant
from tests.rig.process import write_site

NEVER, HEARD = "not collected, since the line only listens", "when the other master reads it"


def listening(folder, protocol, **keys):
    line = {"name": "tap", "port": "udp://127.0.0.1:9", "protocol": protocol, "mode": "listen", **keys}
    return write_site(folder, lines=[line])


def logs(source):
    return {"logs": [{"name": "mine", "source": source}]}


@pytest.mark.parametrize(
    ("protocol", "keys", "shown", "warnings"),
    [
        ("bsap", {"devices": [{"name": f"rtu{n}", "address": n, **logs("audit")} for n in (1, 2)]}, NEVER, 1),
        ("bsap", logs("archive:1"), NEVER, 1),
        ("bsap-ip", {"devices": [{"name": "rtu", **logs("audit")}]}, NEVER, 1),
        ("iso10368", logs("trip"), NEVER, 1),
        ("iso10368", {}, NEVER, 0),
        ("cooper2179", {"devices": [{"name": "rtu", "address": 1, **logs("history:1")}]}, HEARD, 0),
        ("rds92", {"devices": [{"name": "relay", "station": 1}]}, HEARD, 0),
    ],
)
def test_check_and_the_log_say_so(tmp_path, caplog, protocol, keys, shown, warnings):
    path = listening(tmp_path, protocol, **keys)
    load_site(path, CATALOGUE)
    assert caplog.text.count("'mine' are collected only by polling") == warnings == len(caplog.records)
    assert shown in CliRunner().invoke(build("check"), ["check", str(path)]).stdout


async def test_collect_says_so(tmp_path):
    site = load_site(listening(tmp_path, "bsap", devices=[{"name": "rtu", "address": 1, **logs("audit")}]), CATALOGUE)
    async with SimulatedLine(Network([])) as line, running_plant(site, line.open) as plant:
        result = await plant.commands.submit(Action(device="rtu", who="test", action="collect"))
    assert "while line tap only listens" in result.reason
