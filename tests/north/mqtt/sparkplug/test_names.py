"""`metric_names: ignition`, and the block for Ignition in the manual."""

import re
import unicodedata
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.mapping.loader import load_site
from gateway.mapping.problems import SiteError
from gateway.model import GATEWAY_DEVICE, Tag
from gateway.north.mqtt.settings import brokers_of
from gateway.north.mqtt.sparkplug.names import ignition_name, ignition_path, review
from gateway.service.catalogue import CATALOGUE
from tests.rig.machine import ROOT
from tests.rig.mqtt import Rtu, serving
from tests.rig.process import write_site
from tests.rig.sparkplug import REBIRTH

for_ignition = partial(serving, payload="sparkplug", metric_names="ignition")


def is_allowed(name):
    """The rule in Cirrus Link's "MQTT Engine String Replacement"."""
    is_plain = [char == "_" or unicodedata.category(char).startswith(("L", "Nd")) for char in name]
    return 0 < len(name) < 256 and is_plain[0] and all(is_plain[at] or name[at] in " '-:()" for at in range(len(name)))


@given(st.text() | st.text("a. -/\n³") | st.just("x" * 300))
def test_any_text_becomes_a_name_that_ignition_allows(text):
    assert is_allowed(ignition_name(text))
    assert all(map(is_allowed, ignition_path(text).split("/")))


@pytest.mark.parametrize(
    ("name", "path"),
    [("@GV.TANK.", "_GV_TANK_"), ("Höhe (m³): 1-2", "Höhe (m_): 1-2"), ("a//-b", "a/_/_b"), ("温度", "温度")],
)
def test_only_what_is_not_allowed_changes(name, path):
    assert ignition_path(name) == path


@pytest.mark.parametrize("example", sorted((ROOT / "mappings/examples").glob("*.yaml")), ids=lambda path: path.stem)
def test_the_shipped_examples_have_no_clash(example):
    assert list(review(load_site(example, CATALOGUE), "oldwire", None)) == []


def test_a_tag_keeps_clear_of_the_gateways_own_folders():
    assert [ignition_path(name) for name in ("alarms", "Alarms/x", "alarm")] == ["alarms_", "Alarms/x", "alarm"]


def site_with(folder, devices, **keys):
    def device(address, name, tags):
        return {"name": name, "address": address, "tags": [{"name": tag, "source": "A.B."} for tag in tags]}

    line = {"name": "wells", "port": "tcp://127.0.0.1:1", "protocol": "bsap"}
    line["devices"] = [device(address, *each) for address, each in enumerate(devices.items(), 1)]
    return write_site(folder, lines=[line], mqtt={"url": "mqtt://127.0.0.1:1", "payload": "sparkplug", **keys})


@pytest.mark.parametrize(
    ("devices", "keys", "error"),
    [
        ({"rtu": ["a.b", "a_b"]}, {}, "'a_b' becomes 'a_b' in Ignition, and clashes with 'a.b'"),
        ({"rtu": ["a.b", "A_B"]}, {}, "clashes with 'a.b'"),
        ({"rtu": ["pump/speed", "pump"]}, {}, "clashes with 'pump/speed'"),
        ({"rtu": ["events/alarm"]}, {}, "clashes with 'Events/Alarm'"),
        ({"rtu.1": ["a"], "rtu_1": ["a"]}, {}, "the device 'rtu_1' becomes"),
        ({"rtu": ["a"]}, {"group": "acme.com"}, "Write 'acme_com'"),
    ],
)
def test_a_clash_in_the_site_file_is_an_error(tmp_path, devices, keys, error):
    load_site(site_with(tmp_path, devices, **keys), CATALOGUE)
    with pytest.raises(SiteError, match=re.escape(error)):
        load_site(site_with(tmp_path, devices, metric_names="ignition", **keys), CATALOGUE)


@pytest.mark.parametrize("aliases", [True, False])
async def test_names_are_changed_on_the_way_out_and_back_on_the_way_in(plant, broker, host, aliases):
    rtu = Rtu(plant, "well.7", tags=(Tag("tank.level", "tank.level", writable=True, high=90),))
    rtu.read(**{"tank.level": 1.0})
    async with for_ignition(plant, broker.url, writes=True, aliases=aliases) as health:
        (birth,) = await host.until(lambda: host.of("DBIRTH", "well_7"))
        rtu.read(**{"tank.level": 95.0})
        await host.command("well_7", {"name": "tank_level", "type": "Double", "value": 5})
        await host.command("well_7", {"name": "Device Control/sync-time", "type": "Boolean", "value": True})
        await host.until(lambda: len(host.data("Events/Result")) == 2 and host.data("Alarms/tank_level_high"))
    assert all(is_allowed(level) for metric in birth.metrics for level in metric["name"].split("/"))
    assert all(("alias" in metric) is aliases for metric in birth.metrics)
    assert rtu.done == [("tank.level", 5), ("sync-time", {})]
    assert health.locate("well.7", "tank.level") == "spBv1.0/oldwire/DDATA/test/well_7 tank_level"


async def test_a_clash_found_while_running_is_an_alarm_and_commands_no_other_point(plant, broker, host):
    rtu = Rtu(plant, "a.1", tags=(Tag("x.y", "x.y"),))
    rtu.feed.add_tags([Tag("x_y", "x_y", writable=True)])
    rtu.read(**{"x.y": 1.0, "x_y": 2.0})
    twin = Rtu(plant, "a_1")
    async with for_ignition(plant, broker.url, writes=True):
        await host.until(lambda: host.of("DBIRTH"))
        rtu.read(**{"x.y": 3.0, "x_y": 4.0})
        twin.read(level=95.0)
        await host.command("a_1", {"name": "x_y", "type": "Double", "value": 5})
        (result,) = await host.until(lambda: host.data("x_y") and host.documents("Events/Result"))
        clash, limit = host.documents("Events/Alarm")
        assert (clash["name"], limit["device"]) == ("mqtt.name_clash", "a_1")
        assert "'x_y' becomes 'x_y' in Ignition, and clashes with 'x.y'" in clash["message"]
        assert (result["outcome"], rtu.done, twin.done) == ("refused", [], [])
        assert [metric["value"] for metric in host.data("x_y")] == [3]
        plant.retire("a.1")
        await host.until(lambda: host.of("DDEATH"))
        await host.command(None, REBIRTH)
        await host.until(lambda: host.strict.values.get(("a_1", "level")) == 95)
        await host.until(lambda: not plant.alarms.is_active(GATEWAY_DEVICE, "mqtt.name_clash"))


def test_the_manuals_blocks_load(tmp_path, monkeypatch):
    monkeypatch.setenv("MQTT_PASSWORD", "secret")
    blocks = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/reference/sparkplug.md").read_text(), re.DOTALL)
    for block in blocks:
        (path := tmp_path / "site.yaml").write_text(f"site: north.field\n{block}")
        (keys,) = brokers_of(load_site(path, CATALOGUE))
    assert (keys.payload, keys.metric_names, keys.primary_host) == ("sparkplug", "ignition", "ignition")
