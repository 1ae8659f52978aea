from asyncio import sleep

import pytest

from gateway.model import Action
from gateway.sim.bsap.maintenance import Maintenance
from gateway.sim.bsap.node import Node
from gateway.sim.bsap.signals import Signal
from tests.rig.bsap import polling, tags


@pytest.mark.looptime
async def test_a_tag_out_withholds_the_routing_table(tmp_path):
    node = Node(1, [Signal("LEVEL..", 1.0)])
    Maintenance(node)
    node.alive = False
    device = {"set_clock": False, "send_table": True, "tags": tags("LEVEL..")}
    async with polling(tmp_path, [node], device) as plant:
        await plant.commands.submit(Action(device="rtu", who="test", action="tag-out", arguments={"note": "Crew"}))
        node.alive = True
        await sleep(120)
        assert plant.devices["rtu"].online
        assert node.table is None
        await plant.commands.submit(Action(device="rtu", who="test", action="tag-in"))
        await sleep(30)
        assert node.table is not None
