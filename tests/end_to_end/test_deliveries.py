"""`oldwire run` delivers an RTU's archive to files and to a real PostgreSQL, while it and the database are killed."""

import asyncio
import csv
import json
import time
from random import Random

from gateway.model import rfc3339
from gateway.sim.bsap.archives import ArchiveFile, Archives
from gateway.sim.bsap.network import Network
from gateway.sim.bsap.node import Node
from gateway.sim.bsap.signals import Signal
from gateway.sim.line import SimulatedLine
from tests.rig.machine import until
from tests.rig.postgres import Postgres
from tests.rig.process import GatewayProcess, oldwire, write_site

KILLS, HOURS_A_LIFE = 8, 10
NEVER_LOGGED = (31, 32, 33)


async def test_each_record_is_delivered_once_and_gaps_names_those_that_the_rtu_never_logged(tmp_path):
    random, hours = Random(1), KILLS * HOURS_A_LIFE
    origin = (time.time() // 3600 - hours - 48) * 3600
    node = Node(1, [flow := Signal("FLOW..", 0.0)])
    Archives(node, [archive := ArchiveFile(node, 1, "HOURLY", [flow], capacity=1000)])
    expected = [float(hour) for hour in range(hours) if hour not in NEVER_LOGGED]

    def in_files():
        files = sorted((tmp_path / "out/rtu/hourly").glob("*.csv"))
        return [float(row["FLOW.."]) for file in files for row in csv.DictReader(file.read_text().splitlines())]

    async with SimulatedLine(Network([node])) as line, Postgres() as postgres:
        log = {"name": "hourly", "source": "archive:1", "interval": "1s"}
        device = {"name": "rtu", "address": 1, "set_clock": False, "logs": [log]}
        wells = {"name": "wells", "port": await line.serve_tcp(), "protocol": "bsap", "devices": [device]}
        site = write_site(tmp_path, lines=[wells], files={"folder": "out"}, postgres={"url": postgres.url})
        async with GatewayProcess(site) as gateway:
            for life in range(KILLS):
                for flow.value in expected[life * HOURS_A_LIFE :][:HOURS_A_LIFE]:
                    archive.store(origin + flow.value * 3600)
                await asyncio.sleep(random.uniform(0.2, 1.5))
                await gateway.kill()
                await (postgres.crash() if life == 2 else postgres.start() if life == 5 else asyncio.sleep(0))
                await gateway.start()
            query = "SELECT (fields ->> 'FLOW..')::float FROM oldwire_records ORDER BY time"
            await until(lambda: expected[-1] in in_files() and (expected[-1],) in postgres.rows(query))
            assert in_files() == [value for (value,) in postgres.rows(query)] == expected
            gaps = await oldwire("gaps", site, "--json")
            assert "Traceback" not in gateway.log
    span = {"since": rfc3339(origin + 31 * 3600), "until": rfc3339(origin + 33 * 3600)}
    assert json.loads(gaps.stdout) == [{"device": "rtu", "log": "hourly", **span, "missing": 3}]
