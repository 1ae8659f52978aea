"""A site that listens to the ControlWave capture, and what other projects' clients should then read from it."""

from itertools import groupby

from asyncua import Client

from tests.rig.machine import is_listening, until
from tests.rig.modbus import mbpoll

# As the captures' README lists them.
VALUES = {
    "@GV.AS2.": [70, 60, 20, 60, 40, 0, 10, 50, 90, 100, 60],
    "@GV.AS3.": [-0.25561148],
    "@GV.AS4.": [-0.25550938],
    "@GV.DS1.": [False],
    "@GV.DS2.": [False],
}
TAGS = [
    {"name": "@GV.AS2.", "source": "@GV.AS2.", "register": 40001, "format": "float32"},
    {"name": "@GV.AS3.", "source": "@GV.AS3.", "register": 30001, "format": "float32"},
    {"name": "@GV.AS4.", "source": "@GV.AS4."},
    {"name": "@GV.DS1.", "source": "@GV.DS1.", "register": 1},
    {"name": "@GV.DS2.", "source": "@GV.DS2.", "register": 10001},
]


def listening_site(port, broker, opcua, modbus):
    """The keys for `write_site`."""
    device = {"name": "rtu1", "address": 1, "modbus_unit": 1, "stale_after": "1h", "tags": TAGS}
    return {
        "lines": [{"name": "wells", "port": port, "protocol": "bsap", "mode": "listen", "devices": [device]}],
        "mqtt": {"url": broker.url},
        "opcua": {"listen": f"127.0.0.1:{opcua}"},
        "modbus": {"listen": f"127.0.0.1:{modbus}"},
    }


def values_heard(subscriber, names=VALUES):
    good = {name: [s["value"] for s in subscriber.on(f"/tags/{name}") if s["quality"] == "good"] for name in names}
    return {name: [value for value, _ in groupby(values)] for name, values in good.items()}


async def check_mqtt(subscriber, timeout=60):
    await until(lambda: len(values_heard(subscriber)["@GV.AS2."]) >= len(VALUES["@GV.AS2."]), timeout)
    assert values_heard(subscriber) == VALUES


async def check_modbus(port):
    read = [await mbpoll("-p", port, "-t", table, "-B", "127.0.0.1") for table in ("4:float", "3:float", "0", "1")]
    assert read == [{1: "60"}, {1: "-0.255611"}, {1: "0"}, {1: "0"}]


async def check_opcua(port, device="rtu1", expected=VALUES):
    await until(lambda: is_listening(port), 120)
    async with Client(f"opc.tcp://127.0.0.1:{port}", timeout=30) as client:
        space = await client.get_namespace_index("urn:oldwire:test")
        nodes = [client.get_node(f"ns={space};s={device}/{name}") for name in expected]

        async def has_the_last_values():
            return await client.read_values(nodes) == [values[-1] for values in expected.values()]

        await until(has_the_last_values)
