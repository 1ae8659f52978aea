from dataclasses import replace

import pytest

from gateway.model import Tag, TagType
from gateway.north.modbus.allocation import settle
from gateway.north.modbus.listing import rows
from tests.rig.machine import until
from tests.rig.modbus import modbus_bench
from tests.rig.sites import load, one_meter, problem, with_tags

ALLOCATE = "modbus: {allocate: true}"
A, B, C = "name: a, source: any:1", "name: b, source: word:2", "name: c, source: bit:3"
YARD = """\
site: test
lines:
  - name: yard
    port: /dev/ttyS1
    protocol: yard
    modbus_unit: 10
    tags: [{name: set_point, source: any:1, register: 40003, format: int16, writable: true}]
"""


def places(folder, text):
    site = load(folder, text)
    layout, remarks = settle(site, site.northbounds["modbus"][0])
    assert remarks == []
    return {f"{row[6]}/{row[7]}": f"{row[0]}:{row[1]} {row[5]}" for row in rows(site, layout)}


def test_tags_are_allocated_around_the_written_registers(tmp_path):
    tags = (A, B, C, "name: d, source: any:4, register: 40002, format: int16", "name: e, source: text:5")
    assert places(tmp_path, with_tags(*tags, "name: f, source: word:6, format: uint16", top=ALLOCATE)) == {
        "m1/a": "1:40003 float32",
        "m1/b": "1:40005 int32",
        "m1/c": "1:00001 bit",
        "m1/d": "1:40002 int16",
        "m1/f": "1:40001 uint16",
    }


def test_adding_removing_and_reordering_moves_nothing_and_reuses_nothing(tmp_path):
    places(tmp_path, with_tags(A, B, top=ALLOCATE))
    new = "name: new, source: any:9"
    after = places(tmp_path, with_tags(new, f"{B}, writable: true", top=ALLOCATE))
    assert after == {"m1/b": "1:40003 int32", "m1/new": "1:40005 float32"}
    assert places(tmp_path, with_tags(new, B, A, top=ALLOCATE)) == after | {"m1/a": "1:40001 float32"}


def test_a_new_format_gets_a_new_address_so_that_no_client_misreads_the_old(tmp_path):
    places(tmp_path, with_tags(B, top=ALLOCATE))
    assert places(tmp_path, with_tags(f"{B}, scale: 0.1", top=ALLOCATE)) == {"m1/b": "1:40003 float32"}


def test_a_device_keeps_its_unit_when_another_is_put_before_it(tmp_path):
    text = one_meter(f"tags: [{{{A}}}]", top=ALLOCATE)
    places(tmp_path, text)
    second = "      - {name: m0, address: 2, tags: [{name: a, source: any:1}]}\n      - name: m1"
    assert places(tmp_path, text.replace("      - name: m1", second)) == {
        "m1/a": "1:40001 float32",
        "m0/a": "2:40001 float32",
    }
    intruder = second.replace("address: 2", "address: 2, modbus_unit: 1")
    assert "site.yaml:7: Modbus unit 1 belongs to device 'm1'" in problem(
        tmp_path, text.replace("      - name: m1", intruder)
    )


def test_a_written_register_cannot_push_out_an_allocated_one(tmp_path):
    places(tmp_path, with_tags(A, top=ALLOCATE))
    found = problem(tmp_path, with_tags(A, f"{B}, register: 40002", top=ALLOCATE))
    assert found.startswith("site.yaml:12: 40001 was allocated to tag 'a' of m1")


def test_a_site_with_nothing_to_allocate_leaves_the_disk_alone(tmp_path):
    assert places(tmp_path, with_tags(f"{A}, register: 40001", B, top="modbus:")) == {"m1/a": "1:40001 float32"}
    assert not (tmp_path / "data").exists()


@pytest.mark.parametrize("fault", ["damaged", "cannot write"])
def test_what_cannot_be_kept_is_not_allocated(tmp_path, fault):
    (tmp_path / "data").mkdir()
    if fault == "damaged":
        (tmp_path / "data/modbus-map.jsonl").write_text('{"version": 1}\n["device", "m1", "a", 0, "flo')
    else:
        (tmp_path / "data/.modbus-map.jsonl.new").mkdir()
    site = load(tmp_path, with_tags(A, f"{B}, register: 40011", top=ALLOCATE))
    layout, (remark,) = settle(site, site.northbounds["modbus"][0])
    assert fault in remark
    assert [row[7] for row in rows(site, layout)] == ["b"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            with_tags(f"{A}, register: 40100", top="modbus: {quality_offset: 100}"),
            ":11: tag 'a' at 40100 runs past 40100",
        ),
        (YARD.replace("40003", "40101") + "modbus:", ":7: tag 'set_point' at 40101 runs past 40100"),
        (
            YARD.replace("unit: 10", "unit: 240") + "modbus:",
            ":6: the 1,024 slots of line 'yard' take Modbus units 240 to 250",
        ),
        (YARD + "modbus: {age_offset: 500}", ":6: slots take 10000 addresses"),
    ],
)
def test_what_does_not_fit_is_told_when_the_site_is_loaded(tmp_path, text, cause):
    assert cause in problem(tmp_path, text)


def container(bench, number):
    line = bench.plant.site.lines[0]
    tags = (*line.defaults.tags, Tag("temperature", "any:2", TagType.FLOAT))
    feed = bench.attach(line, replace(line.defaults, name=f"TEST{number:07d}", tags=tags), discovered=True)
    feed.publish([("any:1", -18), ("any:2", float(number))])
    return feed


async def test_each_of_1024_containers_has_a_slot_that_names_it(tmp_path):
    async with modbus_bench(tmp_path, YARD, "writes: true, write_from: [127.0.0.1]") as bench:
        for number in range(1024):
            container(bench, number)
        await until(lambda: bench.health.locate("TEST0001023", "temperature"))
        assert bench.health.locate("TEST0001023", "temperature") == "unit 20, 42301, float32"
        assert await bench.mbpoll("-a 20 -t 4:float -B -r 2301") == {2301: "1023"}
        assert await bench.mbpoll("-a 10 -t 4:hex -r 103") == {103: "0xFFEE"}
        assert bytes.fromhex(await bench.ask("04 0956 000a", unit=20))[2:] == b"\0\1TEST0001023".ljust(20, b"\0")
        assert await bench.mbpoll("-a 20 -r 2303", 4) == {}
        assert [(result.device, result.request) for result in bench.audit] == [("TEST0001023", "4")]


async def test_a_slot_tells_whether_it_is_online_offline_or_empty_and_its_neighbour_stays(tmp_path):
    async with modbus_bench(tmp_path, YARD) as bench:
        first, _ = container(bench, 0), container(bench, 1)
        first.set_status(False, "unplugged")
        assert [await bench.ask(pdu, unit=10) for pdu in ("03 0002 0001", "04 005a 0001")] == ["83 0b", "04 02 00 02"]
        bench.plant.retire(first.device.name)
        assert [await bench.ask(pdu, unit=10) for pdu in ("03 0002 0001", "04 005a 0001")] == ["83 0b", "04 02 00 00"]
        assert await bench.ask("03 0066 0001", unit=10) == "03 02 ff ee"


async def test_a_bit_that_only_another_device_has_does_not_spoil_a_read(tmp_path):
    async with modbus_bench(tmp_path, YARD) as bench:
        for number, name in enumerate(("running", "linked")):
            container(bench, number).add_tags([Tag(name, "bit:1", TagType.BOOL)])
            bench.publish(f"TEST{number:07d}", **{name: True})
            await until(lambda: bench.health.locate(f"TEST{number:07d}", name))  # noqa: B023
        assert await bench.ask("01 0000 0002", unit=10) == "01 01 01"


async def test_tags_learned_by_listening_keep_their_registers_across_a_restart(tmp_path):
    text = one_meter().replace("protocol: meter", "protocol: meter\n    mode: listen")
    for order in (["x", "y"], ["z", "y", "x"]):
        async with modbus_bench(tmp_path, text, "allocate: true") as bench:
            bench.feeds["m1"].add_tags(Tag(name, name) for name in order)
            bench.publish(y=2.5)
            await until(lambda: bench.health.locate("m1", order[0]))  # noqa: B023
            assert await bench.mbpoll("-t 4:float -B -c 2") == {1: "nan", 3: "2.5"}


async def test_a_reload_changes_the_map_under_a_running_server(tmp_path):
    async with modbus_bench(tmp_path, with_tags(f"{A}, register: 40001")) as bench:
        site = bench.plant.site = load(tmp_path, with_tags(f"{A}, register: 40011"))
        bench.attach(site.lines[0], site.lines[0].devices[0])
        bench.publish(a=1.5)
        await until(lambda: "40011" in bench.health.locate("m1", "a"))
        assert await bench.mbpoll("-t 4:float -B -r 11") == {11: "1.5"}
        assert await bench.ask("03 0000 0002") == "83 02"
