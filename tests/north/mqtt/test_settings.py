"""The site-file keys, and which backlog belongs to which broker after they have been edited."""

import re

import pytest
import yaml

from gateway.mapping.loader import load_site
from gateway.mapping.problems import SiteError
from gateway.model import DeviceStatus, Record, Samples
from gateway.north.mqtt.cursors import backlog_of, cursors_for
from gateway.north.mqtt.settings import MqttKeys, brokers_of, parse_url
from gateway.service.catalogue import CATALOGUE
from tests.rig.machine import ROOT
from tests.rig.mqtt import Rtu, plant_in
from tests.rig.process import write_site

A, B, C = ({"url": f"mqtt://127.0.0.1:{port}"} for port in (1, 2, 3))


def load(folder, mqtt):
    line = {"name": "wells", "port": "/dev/null", "protocol": "bsap", "mode": "listen"}
    return load_site(write_site(folder, lines=[line], mqtt=mqtt), CATALOGUE)


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("mqtt://broker", "mqtt://broker:1883"),
        ("MQTTS://[::1]/", "mqtts://[::1]:8883"),
        ("ws://broker:9001", "ws://broker:9001/mqtt"),
        ("wss://broker/a?token=hunter2", "wss://broker:443/a"),
    ],
)
def test_a_url_gets_its_defaults_and_hides_its_query(given, shown):
    assert repr(parse_url(given)) == shown


def test_a_version_may_be_a_number(tmp_path):
    assert brokers_of(load(tmp_path, A | {"version": 5}))[0].version == "5"


@pytest.mark.parametrize(
    ("mqtt", "complaint"),
    [
        ({"url": "broker:1883"}, "mqtt://host:1883"),
        ({"url": "mqtt://broker:99999"}, "mqtt://host:1883"),
        ({"url": "mqtt://a..b"}, "mqtt://host:1883"),
        ({"url": "mqtt://gw:hunter2@broker"}, "not in the URL"),
        ({"url": "mqtt://gw:hunter2/x@broker"}, "not in the URL"),
        (A | {"password": "hunter2"}, "needs a `username`"),
        (A | {"proxy": "socks5://gw:hunter2@proxy"}, "http://host:3128"),
        (A | {"alpn": "mqtt"}, "a part of TLS"),
        (A | {"max_rate": 0}, "max_rate"),
        (A | {"aliases": False}, "no effect with `payload: json`"),
        (A | {"ca": "site.yaml"}, "mqtts://"),
        (A | {"key": "-----BEGIN PRIVATE KEY-----\nhunter2"}, "the path of a file"),
        (A | {"prefix": "a/#"}, "cannot begin a topic"),
        (A | {"keepalive": "100ms"}, "from 1s"),
        (A | {"primary_host": "scada"}, "no effect with `payload: json`"),
        (A | {"payload": "sparkplug", "layout": "batch"}, "no effect"),
        (A | {"payload": "sparkplug", "group": "a/b"}, "one level"),
        ([A, A | {"payload": "msgpack"}], "another `prefix`"),
        ([A | {"name": "x"}, B | {"name": "x"}], "named 'x'"),
    ],
)
def test_a_mistake_is_named_and_no_password_is_shown(tmp_path, mqtt, complaint):
    with pytest.raises(SiteError) as caught:
        load(tmp_path, mqtt)
    assert complaint in str(caught.value)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("before", "after", "backlogs"),
    [
        ([A, B], [B, A], [0, 1]),
        ([A, B], [C, B], [1, 0]),
        ([A, B], [A, C], [1, 0]),
        ([A, B], [B, A | {"name": "scada"}], [0, 1]),
        ([A, B], [C], [1]),
        ([A, B], [C, A, B], [0, 1, 0]),
        ([A | {"name": "x"}, B | {"name": "y"}], [B | {"name": "x"}, A | {"name": "y"}], [1, 0]),
    ],
)
async def test_an_edit_of_the_list_loses_no_backlog(tmp_path, before, after, backlogs):
    def start(brokers):
        return plant_in(tmp_path, northbounds={"mqtt": tuple(MqttKeys(**keys) for keys in brokers)})

    async with start(before) as plant:
        _, up_to_date = (cursors_for(keys, plant) for keys in brokers_of(plant.site))
        Rtu(plant)
        for cursor in up_to_date.values():
            cursor.confirm(plant.journal.head)
    for _ in range(2):
        async with start(after) as plant:
            assert [backlog_of(cursors_for(keys, plant)) for keys in brokers_of(plant.site)] == backlogs


async def test_the_one_cursor_of_release_0_1_carries_over_to_every_lane(tmp_path):
    keys = MqttKeys(**A, name="scada")
    async with plant_in(tmp_path) as plant:
        position = plant.journal.cursor("mqtt:scada").position
        plant.journal.append(state={"north/mqtt/brokers": ["mqtt:scada"]})
        rtu = Rtu(plant)
        rtu.read(count=1)
        await rtu.feed.store([Record("r1", "rtu", "log", 0, {})])
    for _ in range(2):
        async with plant_in(tmp_path) as plant:
            cursors = cursors_for(keys, plant)
            assert [cursor.position for cursor in cursors.values()] == [position] * 3
            read = [await cursor.read() for cursor in cursors.values()]
            assert [type(entries[-1].event) for entries in read] == [DeviceStatus, Record, Samples]


@pytest.mark.parametrize(
    "block", re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/reference/mqtt.md").read_text(), re.DOTALL)
)
def test_each_block_in_the_manual_loads(tmp_path, block):
    for name in re.findall(r"[\w.]+\.(?:pem|key)\b", block):
        (tmp_path / name).touch()
    site = write_site(tmp_path, lines=[{"name": "wells", "port": "/dev/null", "protocol": "bsap", "mode": "listen"}])
    site.write_text(yaml.safe_dump(yaml.safe_load(site.read_text()) | yaml.safe_load(block)))
    assert len(brokers_of(load_site(site, CATALOGUE))) == block.count("url:")
